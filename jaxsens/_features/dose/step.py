"""The model of a dose: normal, with a mean that is linear in the covariates."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsens.core._base.numerics import dot, nonzero, pseudo_inverse, resolution
from jaxsens.core._base.runner import Runner
from jaxsens.core._fitting.basis import Covariates, make_basis
from jaxsens.core._fitting.outcome import cross_products
from jaxsens.core._fitting.propensity import Design, ModelColumns, Propensity
from jaxsens.core._fitting.protocol import Fit, Params
from jaxsens.core._kernels.rows import Rows
from jaxsens.core._problem.estimands import ARMLESS
from jaxsens.core._problem.method import Method


class Densities(NamedTuple):
    """Of the dose: given the covariates, and overall."""

    coef: Array
    residual_variance: Array
    mean: Array
    variance: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DoseModel(Propensity):
    """The design's `sign` has the dose. A row's ratio of densities takes the place of its odds."""

    orthonormal: ClassVar[bool] = True

    people: Array | float  # in the sample, for the variances' degrees of freedom

    def features(
        self, run: Runner, x: Covariates, weights: Array, rows: Rows, order: Array
    ) -> ModelColumns:
        basis = make_basis(run, x, weights, rows, order)
        return ModelColumns(basis.z, basis.kept)

    def fit(self, run: Runner, design: Design, weights: Array) -> Fit:
        return run.once(_regress, self, design, weights)

    def refit(self, run: Runner, design: Design, weights: Array, start: Params) -> Fit:
        return run.each(_regress, (self, design), weights)

    def follow(self, design: Design, weights: Array, params: Params) -> Params:
        return _regress(self, design, weights).params

    def log_odds(self, params: Params, features: Array) -> Array:
        """The fitted dose."""
        return dot(features, params.coef)

    def odds_against(self, params: Params, features: Array, sign: Array, dtype: DTypeLike) -> Array:
        given = (sign - self.log_odds(params, features)) ** 2 / params.residual_variance
        overall = (sign - params.mean) ** 2 / params.variance
        exponent = (given - overall + jnp.log(params.residual_variance / params.variance)) / 2
        return jnp.exp(jnp.minimum(exponent, float(jnp.finfo(dtype).maxexp) / 3)).astype(dtype)

    def separates(self, params: Params, design: Design, weights: Array) -> Array:
        """The only way for the fit to fail is that the covariates determine the dose."""
        return jnp.bool(True)


def _regress(model: DoseModel, design: Design, weights: Array) -> Fit:
    rows = design.rows
    count = rows.places // rows.block
    z, dose, weights = (
        v.reshape(count, -1, *v.shape[1:]) for v in (design.features, design.sign, weights)
    )
    products = cross_products(z, dose, jnp.zeros(count, jnp.int32), weights, rows)[0]
    products /= nonzero(products[0, 0])
    coef = dot(pseudo_inverse(products[:-1, :-1]), products[:-1, -1])
    mean, square = products[0, -1], products[-1, -1]
    spreads = square - dot(coef, products[:-1, -1]), square - mean**2
    spare = model.people - jnp.sum(jnp.diag(products)[:-1] > 0), model.people - 1
    given, overall = (
        nonzero(v * model.people / jnp.maximum(df, 1)) for v, df in zip(spreads, spare, strict=True)
    )
    converged = (spreads[0] > resolution(square) * square) & (spare[0] > 0)
    return Fit(Densities(coef, given, mean, overall), converged)


def for_dose(method: Method, people: int) -> Method:
    """The same method, with the model of a dose in place of the propensity's."""
    return dataclasses.replace(method, estimand=ARMLESS, propensity=DoseModel(float(people)))
