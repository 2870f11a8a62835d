"""The multinomial logit, for three or more arms.

Arm 0 is the controls, whose linear predictor is zero, and arm 1 the treated.
"""

import dataclasses
import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsens.core._base.numerics import dot, static
from jaxsens.core._fitting.likelihood import Family, Vectors, predictors
from jaxsens.core._fitting.linear import Regression
from jaxsens.core._fitting.propensity import Design
from jaxsens.core._fitting.protocol import Params


def _odds(index: Vectors) -> list[Array | float]:
    """The odds of each arm against the controls."""
    cap = float(jnp.finfo(index[0].dtype).maxexp) / 4
    return [1.0, *(jnp.exp(jnp.clip(part, -cap, cap)) for part in index)]


def _sum(terms: Iterable[Array | float]) -> Array:
    return jnp.asarray(functools.reduce(operator.add, terms))


def _against_the_rest(odds: list[Array | float], arm: int) -> Array:
    return odds[arm] / _sum(odds[:arm] + odds[arm + 1 :])


@dataclasses.dataclass(frozen=True)
class _Categorical:
    """A `Family`. The response is the arm's number."""

    def margin(self, index: Vectors, response: Array) -> Array:
        odds = list(enumerate(_odds(index)))
        own = _sum(jnp.where(response == arm, part, 0) for arm, part in odds)
        return jnp.log(own / _sum(jnp.where(response == arm, 0, part) for arm, part in odds))

    def losses(self, index: Vectors, response: Array) -> Array:
        return jax.nn.softplus(-self.margin(index, response))

    def scores(self, index: Vectors, response: Array) -> Vectors:
        odds = _odds(index)
        share = 1 / _sum(odds)
        return tuple(
            (response == arm).astype(share.dtype) - odds[arm] * share for arm in range(1, len(odds))
        )

    def curvatures(self, index: Vectors, response: Array) -> list[Vectors]:
        odds = _odds(index)
        chances = [part / _sum(odds) for part in odds[1:]]
        return [
            tuple(e * (float(j == k) - f) for k, f in enumerate(chances))
            for j, e in enumerate(chances)
        ]

    def misfits(self, index: Vectors, response: Array, weights: Array) -> Array:
        """For each arm against the rest; and then the weight of each arm."""
        odds = _odds(index)
        inside = [response == arm for arm in range(len(odds))]
        wrong = [(_against_the_rest(odds, arm) > 1) != rows for arm, rows in enumerate(inside)]
        return dot(jnp.stack([*wrong, *inside]).astype(weights.dtype), weights)

    def separated(self, misfits: Array) -> Array:
        wrong, sizes = misfits.reshape(2, -1)
        return jnp.any((wrong == 0) & (sizes > 0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MultinomialLogit(Regression):
    """One fit for all arms. An arm's odds are against all the others together."""

    arms: int = static()

    @property
    def family(self) -> Family:
        return _Categorical()

    @property
    def size(self) -> int:
        return self.arms - 1

    def response(self, design: Design) -> Array:
        assert design.level is not None
        return design.level

    def log_odds(self, params: Params, features: Array) -> Array:
        return jnp.log(_against_the_rest(_odds(predictors(params, features, self.anchor)), 1))

    def margin(self, params: Params, features: Array, sign: Array) -> Array:
        return self.family.margin(predictors(params, features, self.anchor), (sign + 1) / 2)

    def odds_against(self, params: Params, features: Array, sign: Array, dtype: DTypeLike) -> Array:
        """With no logarithm, which would take most of the time."""
        _, treated, *others = _odds(predictors(params, features, self.anchor))
        return jnp.where(sign > 0, (1 + _sum(others)) / treated, treated + _sum(others))

    def fitted(self, params: Params, features: Array) -> Array:
        odds = _odds(predictors(params, features, self.anchor))
        return jnp.log(jnp.stack([_against_the_rest(odds, arm) for arm in range(self.arms)]))

    def separates(self, params: Params, design: Design, weights: Array) -> Array:
        index = predictors(params, design.features)
        return self.family.separated(self.family.misfits(index, self.response(design), weights))
