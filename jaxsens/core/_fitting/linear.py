"""The propensity models that are linear in the covariates."""

import dataclasses
import functools
import numbers
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsens._errors import InputError
from jaxsens.core._base.derivatives import at_root
from jaxsens.core._base.numerics import dot, static
from jaxsens.core._base.runner import INLINE, Runner
from jaxsens.core._fitting import sparse_newton, sparse_refit
from jaxsens.core._fitting.basis import Covariates, make_basis, standardise, with_intercept
from jaxsens.core._fitting.likelihood import (
    LINKS,
    Binary,
    Family,
    Likelihood,
    curvature,
    predictors,
    score,
)
from jaxsens.core._fitting.newton import by_newton
from jaxsens.core._fitting.propensity import Design, ModelColumns, Propensity
from jaxsens.core._fitting.protocol import Fit, Params, PropensityModel
from jaxsens.core._fitting.quasi_newton import WarmStart, quasi_newton, warm_start
from jaxsens.core._fitting.sparse_design import SparseDesign
from jaxsens.core._fitting.sparse_features import sparse_features
from jaxsens.core._kernels.rows import Rows, take_rows

_PILOT_ROWS = 2**17
_FAR = 1e12  # times coefficients that separate the responses, for their limit


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Regression(Propensity):
    """Maximum likelihood on an intercept and the covariates. Its parameters are a vector.

    `tight` asks for refits to full precision. An unstabilised estimate needs that: it multiplies
    an error in the odds by Λ and by the size of the outcome.
    """

    orthonormal: ClassVar[bool] = True

    tight: ArrayLike
    penalty: ArrayLike
    link: str = static()
    # The full sample's coefficients, if the passes over the rows are to be in float32.
    anchor: Array | None = dataclasses.field(default=None, kw_only=True)
    # A fit that separates the responses counts as converged, to odds of zero against each.
    separable: ArrayLike = dataclasses.field(default=False, kw_only=True)

    @property
    def family(self) -> Family:
        return Binary(LINKS[self.link])

    @property
    def size(self) -> int:
        """The number of linear predictors."""
        return 1

    def response(self, design: Design) -> Array:
        """Each row's arm, as the family codes it."""
        return design.sign

    def features(
        self, run: Runner, x: Covariates, weights: Array, rows: Rows, order: Array
    ) -> ModelColumns:
        if not isinstance(x, SparseDesign):
            return self._dense(run, x, weights, rows, order)
        dense, _ = self._dense(run, x.dense, weights, rows, order)
        known = x.entries, x.position, weights, rows, order
        penalty = None if self.orthonormal else self.penalty
        features, kept = run.once(sparse_features, dense, *known, penalty, heavy=True)
        return ModelColumns(cast(Array, features), kept)

    def _dense(
        self, run: Runner, x: Covariates, weights: Array, rows: Rows, order: Array
    ) -> ModelColumns:
        basis = make_basis(run, x, weights, rows, order)
        return ModelColumns(basis.z, basis.kept)

    def fit(self, run: Runner, design: Design, weights: Array) -> Fit:
        zeros = np.zeros(self.size * design.features.shape[1], design.features.dtype)
        start, whitened = Fit(zeros, False), self.orthonormal and not design.sparse
        if design.rows.skips and design.rows.places > 2 * _PILOT_ROWS and whitened:
            start = self._pilot(run, design, weights, start)
        return run.once(_settle, self, design, weights, start, heavy=True)

    def fit_each(self, run: Runner, design: Design, weights: Array, start: Array) -> Fit:
        """Fit under each of a few sets of weights, by Newton's steps from its own `start`."""
        trial = Fit(start, np.zeros(len(start), bool))  # type: ignore[arg-type]
        shared = self, design._replace(rows=design.rows.fine)
        return run.each(_settle, shared, weights, trial, heavy=True)

    def _pilot(self, run: Runner, design: Design, weights: Array, start: Fit) -> Fit:
        """As a rule the fit, with no Hessian of all the rows: that of a few steers steps on all.

        A small penalty keeps a level finite that those few rows have in one arm only.
        """
        few = design._replace(rows=design.rows.thinned(_PILOT_ROWS))
        penalised = dataclasses.replace(self, penalty=1 / _PILOT_ROWS, tight=True)
        coef = run.once(_settle, penalised, few, weights, start, heavy=True).params
        warm = penalised.start(run, few, weights, coef)
        return run.once(_try, self, design, warm, weights, heavy=True)

    def start(self, run: Runner, design: Design, weights: Array, params: Params) -> WarmStart:
        return run.once(_warm, self, design, weights, params, heavy=design.sparse)

    def refit(self, run: Runner, design: Design, weights: Array, start: Params) -> Fit:
        trial = run.each(_try, (self, design, start), weights, heavy=design.sparse)
        if self.anchor is not None and not run.retries_singly:
            return trial  # One that has not converged will be done again in float64.
        plain = dataclasses.replace(self, anchor=None)
        return run.retry(_settle, (plain, design._replace(rows=design.rows.fine)), weights, trial)

    def follow(self, design: Design, weights: Array, params: Params) -> Array:
        if design.sparse:
            return sparse_newton.follow(self.family, params, self.problem(design, weights))
        equations = functools.partial(score, self.family), functools.partial(curvature, self.family)
        return at_root(*equations, params, self.problem(design, weights))

    def log_odds(self, params: Params, features: Array) -> Array:
        return LINKS[self.link](predictors(params, features, self.anchor)[0])

    def problem(self, design: Design, weights: Array) -> Likelihood:
        """The likelihood to maximise. The intercept has no penalty."""
        z = design.features
        slopes = np.tile(np.arange(z.shape[1]) > 0, self.size)
        penalty = jnp.asarray(self.penalty, z.dtype) * slopes.astype(z.dtype)
        return Likelihood(z, self.response(design), weights, penalty, design.rows)


@jax.jit
def _settle(model: Regression, design: Design, weights: Array, trial: Fit) -> Fit:
    problem, start = lax.stop_gradient((model.problem(design, weights), trial.params))
    settle = sparse_newton.settle if design.sparse else by_newton
    coef, converged, separated = settle(model.family, problem, start, jnp.asarray(trial.converged))
    limit = separated & model.separable
    return Fit(
        jnp.where(limit, _FAR * coef, model.follow(design, weights, coef)), converged | limit
    )


def _warm(model: Regression, design: Design, weights: Array, coef: Array) -> WarmStart:
    design = design._replace(rows=design.rows.single_use)
    problem, coef = lax.stop_gradient((model.problem(design, weights), coef))
    collect = sparse_refit.warm_start if design.sparse else warm_start
    return collect(model.family, problem, coef, model.size * (design.columns + 1), model.tight)


def _try(model: Regression, design: Design, warm: WarmStart, weights: Array) -> Fit:
    problem = lax.stop_gradient(model.problem(design, weights))
    refit = sparse_refit.quasi_newton if design.sparse else quasi_newton
    return Fit(*refit(model.family, problem, warm))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ridge(Regression):
    """`RidgeLogistic`. The penalty depends on the basis, so the columns are only standardised."""

    orthonormal: ClassVar[bool] = False
    weighs_features: ClassVar[bool] = True

    def _dense(
        self, run: Runner, x: Covariates, weights: Array, rows: Rows, order: Array
    ) -> ModelColumns:
        return ModelColumns(run.once(take_rows, run.once(_standardised, x, weights), order))


def _standardised(x: Array, weights: Array) -> Array:
    return with_intercept(standardise(x, weights))


class _RidgeParams(NamedTuple):
    coef: Array
    warm: WarmStart


@jax.tree_util.register_pytree_node_class
class RidgeLogistic(PropensityModel):
    """Logistic regression with a ridge penalty on the standardised covariates.

    It minimises the mean negative log-likelihood plus `penalty / 2` times the sum of squared
    coefficients. The intercept is free. `penalty` may be traced and differentiated.

    Examples:
        >>> from jaxsens import core, datasets
        >>> data = datasets.load_nhefs().dropna()
        >>> x, a, y = (data[name].to_numpy() for name in (["age", "wt71"], "qsmk", "wt82_71"))
        >>> found = core.bounds(x, a, y, 1.5, propensity=core.RidgeLogistic(0.1))
        >>> print(f"{found.lower[0]:.2f} to {found.upper[0]:.2f}")
        0.60 to 5.53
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
        return _standardised(x, weights)

    def fit(self, x: Array, a: Array, weights: Array, start: Params) -> Fit:
        model, rows = ridge(self), Rows.exact(len(x), cpu=jax.default_backend() == "cpu")
        design = Design(x, 2 * a - 1, rows, x.shape[1] - 1)
        if start is None:
            coef, converged = model.fit(INLINE, design, weights)
            return Fit(_RidgeParams(coef, model.start(INLINE, design, weights, coef)), converged)
        coef, converged = model.refit(INLINE, design, weights, start.warm)
        return Fit(_RidgeParams(coef, start.warm), converged)

    def log_odds(self, params: Params, x: Array) -> Array:
        return dot(x, params.coef)


def ridge(model: RidgeLogistic, tight: bool = True) -> Ridge:
    """The built-in model behind the public one."""
    return Ridge(tight, model.penalty, "logit")
