"""Propensities that were computed elsewhere."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxsens.core._base.numerics import static
from jaxsens.core._base.runner import Runner
from jaxsens.core._fitting.basis import Covariates
from jaxsens.core._fitting.propensity import Design, ModelColumns, Propensity
from jaxsens.core._fitting.protocol import Fit, Params
from jaxsens.core._kernels.rows import Rows, take_rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FixedScores(Propensity):
    """Nothing is fitted. `x` has the chance of treatment; or of each arm, if there are more."""

    arms: int = static(default=2)

    def features(
        self, run: Runner, x: Covariates, weights: Array, rows: Rows, order: Array
    ) -> ModelColumns:
        return ModelColumns(run.once(_logits, self, x, order))

    def fit(self, run: Runner, design: Design, weights: Array) -> Fit:
        return Fit((), True)

    def refit(self, run: Runner, design: Design, weights: Array, start: Params) -> Fit:
        return run.each(_nothing, (), weights)

    def follow(self, design: Design, weights: Array, params: Params) -> Params:
        return params

    def log_odds(self, params: Params, features: Array) -> Array:
        return features[:, int(self.arms > 2)]

    def margin(self, params: Params, features: Array, sign: Array) -> Array:
        if self.arms == 2:
            return super().margin(params, features, sign)
        return jnp.where(sign > 0, features[:, 1], features[:, 0])

    def fitted(self, params: Params, features: Array) -> Array:
        return features[:, 0] if self.arms == 2 else features.T


def _logits(model: FixedScores, x: Array, order: Array) -> Array:
    scores = take_rows(x[:, :1] if model.arms == 2 else x, order)
    return jnp.log(scores) - jnp.log1p(-scores)


def _nothing(weights: Array) -> Fit:
    return Fit((), jnp.bool(True))
