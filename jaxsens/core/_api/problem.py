"""From the arguments that the core's functions share to a fitted study."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias, TypedDict, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsens._errors import InputError
from jaxsens._features.censoring.censored import Censored
from jaxsens._features.dropout.option import Dropout
from jaxsens._features.quantile.option import Quantile
from jaxsens._features.rate.option import Rate
from jaxsens.core._api.arguments import (
    Histories,
    Matrix,
    Plan,
    as_count,
    as_covariates,
    as_floats,
    as_matrix,
    as_outcomes,
    as_vector,
    is_cpu,
    is_on_host,
    working_type,
)
from jaxsens.core._base.derivatives import no_derivative
from jaxsens.core._base.runner import INLINE
from jaxsens.core._base.status import Status
from jaxsens.core._fitting.protocol import PropensityModel
from jaxsens.core._fitting.scores import FixedScores
from jaxsens.core._fitting.sparse_design import SparseDesign, as_dense
from jaxsens.core._kernels.arms import Solver
from jaxsens.core._kernels.rows import Rows
from jaxsens.core._problem.conflicts import check_together
from jaxsens.core._problem.method import Method, as_method
from jaxsens.core._problem.outcomes import prepare
from jaxsens.core._problem.questions import bounds_solver
from jaxsens.core._problem.scales import SCALES, usual_scale
from jaxsens.core._problem.values import Data, StatisticData, Study
from jaxsens.core._selection.protocol import StepData
from jaxsens.core._sensitivity.marginal import Marginal
from jaxsens.core._sensitivity.protocol import SensitivityModel

Outcomes: TypeAlias = ArrayLike | Censored | Rate

MAX_ARMS = 12
_ROUNDING = 0.005  # A log may have its chances to two decimals.

# The core's words for the options that `analyze` spells otherwise.
_SPELLING = {
    "outcome=Survival(...)": "y=Censored(...)",
    "outcome=Rate(...)": "y=Rate(...)",
    "treatment=Periods(...)": "several periods",
    "control= among three or more arms": "arms= above 2",
    "scores=": "propensity= as an array",
    "lipschitz=": "model=Lipschitz(...)",
    "interval='guarded'": "the guarded interval",
    "interval='analytic'": "analytic_interval",
    "shift=True": "a fixed shift",
}


class BoundsOptions(TypedDict, total=False):
    """The keyword arguments of `bounds`."""

    weights: ArrayLike | None
    estimand: str
    estimator: str
    propensity: str | PropensityModel | ArrayLike
    model: SensitivityModel | None
    outcome_x: ArrayLike | None
    scale: str | None
    statistic: Quantile | None
    trim: float | None
    max_weight: float | str | None
    arms: int
    dropout: Dropout | None
    treated: Plan | None
    control: Plan | None


class Problem(NamedTuple):
    """Arguments whose shapes and names have been checked, but not their values."""

    data: Data
    method: Method
    hides_outcomes: bool  # A NaN outcome marks a row that a step of selection lost.

    def fit(self, valid: ArrayLike = True, *, resampled: bool = False) -> Study:
        """Inside a trace. Bad values give a status."""
        method = self.method
        # If a caller's `jit` closes over the data, XLA would sort and fit it while compiling.
        data = jax.tree.map(lax.optimization_barrier, self.data)
        if method.estimator.first_stage is not None:
            reason = "quantile_balancing has no derivative by y or by the outcome covariates."
            fixed = ["y", "x" if data.outcome_x is None else "outcome_x"]
            data = data._replace(**{k: no_derivative(reason, getattr(data, k)) for k in fixed})
        return self.checked(prepare(INLINE, data, method, resampled=resampled), valid)

    def checked(self, study: Study, valid: ArrayLike) -> Study:
        """The study, with a status that says so if the values were bad."""
        valid = _is_valid(*self) & valid
        status = jnp.where(valid, study.full.status, jnp.int32(Status.INVALID_INPUT))
        return study._replace(full=study.full._replace(status=status))

    def check_arms(self) -> None:
        """Refuse a question about each arm, if the arms have no values."""
        if self.data.statistic is not None and not self.data.statistic.by_arm:
            raise InputError("A hazard ratio has no value for each arm. Use measure='risk'.")

    def check_model(self, status: Array) -> None:
        """Outside `jit`, a model that gives crossed bounds is an error."""
        if self.method.sensitivity is None or isinstance(status, jax.core.Tracer):
            return
        if (np.asarray(status) == Status.CROSSED).any():
            raise InputError(self.method.sensitivity.crossed_message())


def solver_at(study: Study, lambdas: Array) -> Solver:
    """An invalid Λ gives NaN."""
    valid = (lambdas >= 1) & jnp.isfinite(lambdas)
    return bounds_solver(INLINE, study, jnp.where(valid, lambdas, jnp.nan))


def as_problem(
    x: Histories,
    a: ArrayLike,
    y: Outcomes,
    asked: Mapping[str, Any] | None = None,
    /,
    *,
    weights: ArrayLike | None = None,
    estimand: str = "ate",
    estimator: str = "sipw",
    propensity: str | PropensityModel | ArrayLike = "logit",
    model: SensitivityModel | None = None,
    outcome_x: ArrayLike | None = None,
    scale: str | None = None,
    statistic: Quantile | None = None,
    trim: float | None = None,
    max_weight: float | str | None = None,
    arms: int | None = None,
    dropout: Dropout | None = None,
    treated: Plan | None = None,
    control: Plan | None = None,
) -> Problem:
    """Check, and convert to the wider type of `x` and `y`. `asked` is for `check_together`."""
    # These import the core, so they cannot be imported before it is whole.
    from jaxsens._features.censoring import step as censoring  # noqa: PLC0415
    from jaxsens._features.dropout import step as dropping  # noqa: PLC0415
    from jaxsens._features.periods import step as periods  # noqa: PLC0415
    from jaxsens._features.quantile import step as quantile  # noqa: PLC0415
    from jaxsens._features.rate import step as rate  # noqa: PLC0415

    scores = None
    if isinstance(propensity, list | tuple | float) or hasattr(propensity, "shape"):
        scores, propensity = cast(ArrayLike, propensity), "logit"
    count = arms_of(arms, scores)
    # An ATT or ATC is among the rows of its two arms alone.
    arms, repeated = 2 if estimand in ("att", "atc") else count, len(shape_of(a)) == 2
    chosen: dict[str, Any] = {"trim": trim, "max_weight": max_weight, "arms": arms, "model": model}
    scale = usual_scale(y) if scale is None else scale
    fitted = propensity if scores is None else FixedScores(arms)
    guarded = (asked or {}).get("interval") == "guarded"
    method = as_method(estimand, estimator, fitted, scale, guarded=guarded, **chosen)
    if isinstance(propensity, str) and propensity == "ridge":
        raise InputError(
            "propensity='ridge' is for analyze, which chooses the penalty by cross-validation. "
            "In the core, give propensity=core.RidgeLogistic(penalty)."
        )
    if method.estimator.learned:
        raise InputError("For estimator='dvds', give your own models' values to core.dvds_bounds.")
    chosen |= {"estimand": estimand, "estimator": estimator, "scale": scale, "dropout": dropout}
    chosen |= {
        "propensity": propensity,
        "scores": scores if arms == 2 else None,
        "power": model.power if type(model) is Marginal else None,
        "lipschitz": model if model is not None and model._lipschitz else None,
        "own_model": method.sensitivity,
        "censoring": y if isinstance(y, Censored) else None,
        "rate": y if isinstance(y, Rate) else None,
        "quantile": statistic,
        "periods": a if repeated else None,
    }
    check_together(chosen | dict(asked or {}), _SPELLING)
    if not repeated and (treated is not None or control is not None):
        raise InputError("treated= and control= are plans, for an a with a column for each period.")

    histories, treatments, steps = x, a, list[StepData]()
    x = periods.first_covariates(x, a) if repeated else cast(Matrix, x)
    own: StatisticData | StepData | None = None
    if isinstance(y, Censored):
        y, own = censoring.from_arrays(x, y)
    elif isinstance(y, Rate):
        y, own = rate.from_arrays(x, y)
    y = as_outcomes("y", y, working_type(x, y))
    if statistic is not None:
        own = quantile.from_arrays(statistic, y)
    if isinstance(own, StepData):
        steps, own = [own], None
    elif own is not None and own.float64:
        method = dataclasses.replace(method, exact=True)
    x = as_covariates("x", x, y)
    a = jnp.zeros_like(y) if repeated else as_vector("a", a, y)
    weights = jnp.ones(y.shape, y.dtype) if weights is None else as_vector("weights", weights, y)
    if arms < count:
        further = (a > 1) & (a < count) & (a % 1 == 0)
        a, weights = jnp.where(further, 0, a), jnp.where(further, 0, weights)
    data = Data(
        x if method.takes_sparse(outcome_x is not None) else as_dense(x),
        a if arms == 2 else (a == 1).astype(a.dtype),
        y,
        weights,
        None if outcome_x is None else as_matrix("outcome_x", outcome_x, y),
        Rows.exact(len(y), cpu=is_cpu(x.dense if isinstance(x, SparseDesign) else x)),
        x.shape[1],
        level=None if arms == 2 else jnp.where(a < arms, a, -1),
        steps=tuple(steps),
        statistic=own,
    )
    if repeated:
        data = periods.from_arrays(data, histories, treatments, treated, control)
    if dropout is not None:
        data = dropping.from_arrays(data, dropout, x, arms)
    if isinstance(model, Marginal) and method.sensitivity is None:
        data = data._replace(power=_as_power(model.power, y))
    elif model is not None:
        data = data._replace(model_x=model._columns(as_dense(x), y, weights))
    if scores is not None:
        covariates = as_dense(x) if data.outcome_x is None else data.outcome_x
        data = data._replace(x=_as_scores(scores, y, count, arms), outcome_x=covariates)
    return Problem(data, method, dropout is not None and not steps)


def shape_of(values: Any) -> tuple[int, ...]:
    """Of an argument that may be a list, a table or a traced array."""
    if isinstance(values, list | tuple) and not is_on_host(values):
        return jnp.asarray(values).shape
    return np.shape(values) if isinstance(values, list | tuple) else getattr(values, "shape", ())


def arms_of(arms: object, propensity: object) -> int:
    """As given; or else two, unless known propensities have more columns."""
    width = shape_of(propensity)[1:]
    usual = width[0] if width and 2 < width[0] <= MAX_ARMS else 2
    return as_count("arms", usual if arms is None else arms, 2, MAX_ARMS)


def _as_scores(given: ArrayLike, y: Array, count: int, arms: int) -> Array:
    """The `x` of `FixedScores`, for the first `arms` of `count`. A row that is invalid is NaN."""
    scores, shapes = as_floats("propensity", given, y.dtype), [(len(y), count), y.shape]
    if scores.shape not in shapes[: 1 + (count == 2)]:
        raise InputError(
            f"propensity must have shape {shapes[0]}, each row's chance of each arm; or with two "
            f"arms {shapes[1]}, its chance that a is 1. It has {scores.shape}."
        )
    scores = scores.reshape(len(y), -1)
    valid = jnp.all((scores > 0) & (scores < 1), axis=1)
    if scores.shape[1] > 1:
        valid &= jnp.abs(jnp.sum(scores, axis=1) - 1) <= _ROUNDING * count
        scores = scores[:, :arms] / jnp.sum(scores[:, :arms], axis=1, keepdims=True)
    if not isinstance(valid, jax.core.Tracer) and not valid.all():
        raise InputError(
            f"propensity must hold chances strictly between 0 and 1 in {y.dtype}, and those of a "
            f"row's arms must add up to 1. Row {int(valid.argmin())} is the first that does not."
        )
    return jnp.where(valid[:, None], scores[:, -1:] if arms == 2 else scores, jnp.nan)


def _as_power(power: object, y: Array) -> Array | None:
    if power is None:
        return None
    if isinstance(power, str):
        raise InputError(
            f"The core has no table in which to find {power!r}. Give an array as the power."
        )
    given: ArrayLike = power  # type: ignore[assignment]
    if jnp.ndim(jnp.asarray(given)) == 0:
        return jnp.full(y.shape, given, y.dtype)
    return as_vector("power", given, y)


def _is_valid(data: Data, method: Method, hides_outcomes: ArrayLike) -> Array:
    seen = jnp.where(data.a == 1, method.estimand.seen[1], method.estimand.seen[0])
    arm, limits = data.a, SCALES[method.scale]
    rows = (arm == 0) | (arm == 1)
    if data.level is not None:
        rows = (data.level >= 0) & (data.level % 1 == 0)
        seen &= data.level < 2
    seen &= ~(jnp.isnan(data.y) & hides_outcomes)
    y_fits = jnp.isfinite(data.y) & (data.y >= limits.least) & (data.y <= limits.greatest)
    rows &= y_fits | ~seen | (data.weights == 0)
    for values in (data.weights, data.power):
        rows &= True if values is None else jnp.isfinite(values) & (values >= 0)
    valid = jnp.all(rows)
    for strength in jax.tree.leaves([step.strength for step in data.steps]):
        valid &= (strength >= 1) & jnp.isfinite(strength)
    for matrix in jax.tree.leaves((data.x, data.outcome_x, [step.x for step in data.steps])):
        valid &= jnp.all(jnp.isfinite(matrix))
    return valid
