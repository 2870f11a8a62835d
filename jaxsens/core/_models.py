"""The built-in propensity models."""

import dataclasses
import functools
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsens._errors import InputError, check_choice
from jaxsens.core._basis import orthonormalise, standardise, with_intercept
from jaxsens.core._derivatives import at_root
from jaxsens.core._likelihood import LINKS, Problem, curvature, score
from jaxsens.core._newton import newton
from jaxsens.core._numerics import dot
from jaxsens.core._protocol import Constant, Fit, PropensityModel
from jaxsens.core._quasi_newton import WarmStart, quasi_newton, warm_start


class _Params(NamedTuple):
    coef: Array
    warm: WarmStart


@functools.partial(jax.jit, static_argnums=(0, 1))
def _fit(
    name: str, tight: bool, penalty: ArrayLike, z: Array, a: Array, weights: Array, start: Any
) -> Fit:
    link = LINKS[name]
    penalties = jnp.full(z.shape[1], penalty, z.dtype).at[0].set(0)
    problem = Problem(z, 2 * a - 1, weights, penalties)
    fixed = lax.stop_gradient(problem)
    if start is None:
        coef, hessian, converged = newton(link, fixed, jnp.zeros_like(penalties), jnp.bool(False))
        warm = warm_start(link, fixed, coef, hessian)
    else:
        coef, warm = lax.stop_gradient(start)
        coef, converged = quasi_newton(link, fixed, coef, warm, tight=tight)
        coef, _, converged = newton(link, fixed, coef, converged)
    equations = functools.partial(score, link), functools.partial(curvature, link)
    return Fit(_Params(at_root(*equations, coef, problem), warm), converged)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Regression(PropensityModel):
    """Maximum-likelihood regression on an intercept and the covariates."""

    link: str
    tight: bool

    def transform(self, x: Array, weights: Array) -> Array:
        return orthonormalise(x, weights).z

    def fit(self, x: Array, a: Array, weights: Array, start: Any) -> Fit:
        return _fit(self.link, self.tight, 0.0, x, a, weights, start)

    def log_odds(self, params: Any, x: Array) -> Array:
        return LINKS[self.link](dot(x, params.coef))


@jax.tree_util.register_pytree_node_class
class RidgeLogistic(PropensityModel):
    """Logistic regression with a ridge penalty on the standardised covariates.

    It minimises the mean negative log-likelihood plus `penalty / 2` times the sum of squared
    coefficients. The intercept is free. `penalty` may be traced and differentiated.
    """

    def __init__(self, penalty: ArrayLike) -> None:
        if isinstance(penalty, str | None) or (
            isinstance(penalty, numbers.Real) and not 0 <= float(penalty) < float("inf")
        ):
            raise InputError(f"The ridge penalty must be a finite number ≥ 0, not {penalty!r}.")
        self.penalty = penalty

    def __repr__(self) -> str:
        return f"RidgeLogistic(penalty={self.penalty})"

    def tree_flatten(self) -> tuple[tuple[ArrayLike], None]:
        return (self.penalty,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[ArrayLike]) -> "RidgeLogistic":
        model = object.__new__(cls)
        (model.penalty,) = leaves
        return model

    def transform(self, x: Array, weights: Array) -> Array:
        return with_intercept(standardise(x, weights))

    def fit(self, x: Array, a: Array, weights: Array, start: Any) -> Fit:
        return _fit("logit", True, self.penalty, x, a, weights, start)

    def log_odds(self, params: Any, x: Array) -> Array:
        return dot(x, params.coef)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FixedScores(PropensityModel):
    """Precomputed propensities, the single column of `x`. Nothing is refitted."""

    def transform(self, x: Array, weights: Array) -> Array:
        return jnp.log(x) - jnp.log1p(-x)

    def fit(self, x: Array, a: Array, weights: Array, start: Any) -> Fit:
        return Fit((), True)

    def log_odds(self, params: Any, x: Array) -> Array:
        return x[:, 0]


def resolve_model(propensity: object, *, tight: bool) -> PropensityModel:
    """Turn the `propensity` option into a model that can pass through `jit`.

    `tight` asks for refits to full precision. An unstabilised estimate needs that: it multiplies
    an error in the odds by Λ and by the size of the outcome.
    """
    if isinstance(propensity, str):
        check_choice("propensity", propensity, LINKS)
        return Regression(propensity, tight)
    if not isinstance(propensity, PropensityModel):
        raise InputError(
            "propensity must be 'logit', 'probit', 'cloglog' or an instance of a "
            f"jaxsens.core.PropensityModel subclass, not {type(propensity).__name__}."
        )
    return Constant(propensity) if jax.tree_util.all_leaves([propensity]) else propensity
