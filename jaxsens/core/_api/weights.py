"""The fitted weights themselves, in the full sample and in each resample."""

from collections.abc import Callable
from typing import NamedTuple, TypedDict, TypeVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsens._errors import InputError
from jaxsens._features.dropout.option import Dropout
from jaxsens.core._api.arguments import Matrix, as_lambdas, as_sampling, as_scalar, working_type
from jaxsens.core._api.bootstrap import as_slicing
from jaxsens.core._api.every_arm import count_arms
from jaxsens.core._api.problem import Problem, as_problem, shape_of
from jaxsens.core._base.entry import compiled, exportable
from jaxsens.core._base.runner import INLINE
from jaxsens.core._base.status import Status, first_failure
from jaxsens.core._base.traced import Traced
from jaxsens.core._base.typing import PyTree
from jaxsens.core._fitting.protocol import PropensityModel
from jaxsens.core._inference.sampling import Sampling
from jaxsens.core._kernels.rows import take_rows
from jaxsens.core._kernels.slices import map_slices
from jaxsens.core._problem.draws import Slicing
from jaxsens.core._problem.line import refit
from jaxsens.core._problem.study import fit_study, lay_out
from jaxsens.core._problem.values import Study, Weighted
from jaxsens.core._selection.protocol import LaidOut

T = TypeVar("T")
_LIVE_ARRAYS = 8  # A user's function is taken to hold this many of its largest at once.


@exportable
class Weights(NamedTuple):
    """The fitted weights of a sample or resample. Each array is `(n,)`, in the caller's order.

    With no hidden confounding, a row's weight in its arm is `weights * (own + odds)`.

    Attributes:
        weights: The row's count in the resample, times its given weight and the factors of the
            population and of dropout. It is zero for a row that dropped out.
        odds: The fitted odds against the row's own arm; zero if that arm is not reweighted, like
            the treated under the ATT.
        own: 1 if the row is part of the target population, and otherwise 0.
        status: A `Status` code. Any but `OK` comes with NaN weights.
        leeway: The least and greatest factor on each weight from the dropout's own Λ; or 1 and 1.
    """

    weights: Array
    odds: Array
    own: Array
    status: Array
    leeway: tuple[Array, Array]

    def limits(self, Lambda: ArrayLike) -> tuple[Array, Array]:
        """Each row's least and greatest weight under hidden confounding of strength Λ.

        They are `weights * (own + odds / Λ)` and `weights * (own + odds * Λ)`, times the `leeway`.
        """
        strength = as_scalar("Lambda", as_lambdas(Lambda, self.odds), self.odds)
        strength = jnp.where(strength >= 1, strength, jnp.nan)
        low, high = self.own + self.odds / strength, self.own + self.odds * strength
        return self.weights * low * self.leeway[0], self.weights * high * self.leeway[1]


class WeightOptions(TypedDict, total=False):
    """The keyword arguments of `fit_weights`."""

    weights: ArrayLike | None
    estimand: str
    propensity: str | PropensityModel | ArrayLike
    arms: int | None
    trim: float | None
    dropout: Dropout | None
    stayed: ArrayLike | None


def fit_weights(x: Matrix, a: ArrayLike, **options: Unpack[WeightOptions]) -> Weights:
    """Fit the inverse-probability weights, with no outcome. Every array may be traced.

    The options `weights`, `estimand`, `propensity`, `arms`, `trim` and `dropout` are those of
    `bounds`. With `dropout`, give also `stayed`: `(n,)`, true for the rows that have an outcome.
    The number of `arms` is read from `a`, unless that is traced. The rows of all arms are
    weighted, and an arm with none is a failure.

    Examples:
        >>> from jaxsens import core, datasets
        >>> data = datasets.load_nhefs().dropna()
        >>> x, a, y = (data[name].to_numpy() for name in (["age", "wt71"], "qsmk", "wt82_71"))
        >>> low, high = core.fit_weights(x, a).limits(1.5)
        >>> least, greatest = core.extremes(y, low * a, high * a)  # The mean, had all quit
        >>> print(f"{least:.2f} to {greatest:.2f}")
        3.21 to 6.96
    """
    return _fit_weights(_as_problem(x, a, options))


def resample(
    key: Array,
    f: Callable[[Weights], T],
    x: Matrix,
    a: ArrayLike,
    *,
    n_boot: int = 1000,
    cluster: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    resampling: str = "multinomial",
    slice_size: int | None = None,
    **options: Unpack[WeightOptions],
) -> tuple[T, Array]:
    """`f(fit_weights(...))` in each of the resamples of `bootstrap`, as one compiled program.

    `f` is written in JAX, and returns any pytree of arrays. The rows stay in the caller's order and
    a resample only changes their weights, so `f` may close over any `(n,)` array. The other
    arguments are those of `bootstrap` and `fit_weights`.

    Returns:
        What `f` returns, with a first axis for the resamples; and their `Status`, `(n_boot,)`.
        Where a fit failed the values are NaN, so integers and booleans come back as floats.

    Examples:
        >>> import jax
        >>> from jaxsens import core, datasets
        >>> data = datasets.load_nhefs().dropna()
        >>> x, a, y = (data[name].to_numpy() for name in (["age", "wt71"], "qsmk", "wt82_71"))
        >>> def treated_mean(fitted):
        ...     low, high = fitted.limits(1.5)
        ...     return core.extremes(y, low * a, high * a)
        >>> ends, status = core.resample(jax.random.key(0), treated_mean, x, a, n_boot=100)
        >>> interval = core.percentile_interval(core.Bounds(*ends, status))
        >>> print(f"{interval.lower:.1f} to {interval.upper:.1f}")
        2.3 to 7.6
    """
    problem = _as_problem(x, a, options)
    sampling = as_sampling(cluster, strata, resampling, problem.data.y)
    function = Traced.of(f, jax.eval_shape(_fit_weights, problem))
    slicing = as_slicing(problem, n_boot, slice_size)
    return _resample(jax.random.key_data(key), problem, sampling, function, slicing=slicing)


def _as_problem(x: Matrix, a: ArrayLike, options: WeightOptions) -> Problem:
    """With outcomes that say only who has one."""
    if unknown := options.keys() - WeightOptions.__annotations__:
        raise InputError(
            f"The weights do not depend on {min(unknown)}=. They take "
            f"{', '.join(WeightOptions.__annotations__)}."
        )
    shape, stayed = shape_of(a), options.pop("stayed", None)
    if len(shape) != 1:
        raise InputError(f"a must have shape (n,), not {shape}: several periods are not covered.")
    if (stayed is None) != (options.get("dropout") is None):
        raise InputError("dropout= and stayed= go together. stayed marks the rows with an outcome.")
    options["arms"] = count_arms(a, options)
    y: ArrayLike = np.zeros(shape, working_type(x))
    if stayed is not None:
        if shape_of(stayed) != shape:
            raise InputError(f"stayed must have shape {shape} like a, not {shape_of(stayed)}.")
        flags = jnp.asarray(stayed).astype(np.float32)  # Any but 0 and 1 is an invalid outcome.
        y = jnp.where(flags == 1, y, jnp.where(flags == 0, np.nan, np.inf).astype(working_type(x)))
    return as_problem(x, a, y, **options)  # type: ignore[misc]


def _study(problem: Problem, valid: ArrayLike = True, *, resampled: bool) -> Study:
    data, method = jax.tree.map(lax.optimization_barrier, problem.data), problem.method
    scaled = data.weights / lax.stop_gradient(jnp.max(data.weights))
    order = INLINE.order(data.a, data.a, data.rows.count)
    layout, weights, sign = lay_out(order, data.a, scaled, data.rows)
    sample = LaidOut(layout, scaled, weights, method.estimand.own, resampled)
    return problem.checked(fit_study(INLINE, data, method, sample, sign, every_arm=True), valid)


def _in_table(problem: Problem, study: Study, weighted: Weighted) -> Weights:
    """From the layout to the caller's order, and to the scale of the caller's weights."""
    layout, design, model, rows = study.layout, study.design, study.treatment.model, weighted.rows
    like, status, params = rows.weights, rows.status, weighted.fits[0].params  # type: ignore[union-attr]
    if design.level is None:
        odds = model.odds_against(params, design.features, design.sign, like.dtype)
    else:
        each = model.fitted(params, design.features)
        inside = design.level[None] == jnp.arange(len(each), dtype=like.dtype)[:, None]
        odds = jnp.exp(-jnp.sum(jnp.where(inside, each, 0), axis=0))
        empty = ~jnp.all(jnp.any(inside & (like > 0)[None], axis=1))
        status = first_failure(status, (empty, Status.EMPTY_ARM))
    weights = like * lax.stop_gradient(jnp.max(problem.data.weights))
    leeway = [jnp.ones_like(like)] * 2
    for later in rows.further:
        weights *= 1 + later.against
        ends = later.factors(later.against, jnp.ones((), like.dtype))
        leeway = [
            so_far * end / (1 + later.against) for so_far, end in zip(leeway, ends, strict=True)
        ]
    own, other, _ = (jnp.where(design.sign > 0, v[1], v[0]) for v in study.method.estimand)
    found = weights, jnp.where(other, odds, 0), own.astype(like.dtype), *leeway
    place = layout.restore(lax.iota(jnp.int32, len(like)))[: len(problem.data.a)]
    weights, odds, own, least, greatest = (take_rows(values, place) for values in found)
    return Weights(weights, odds, own, status, (least, greatest))


@compiled
def _fit_weights(problem: Problem) -> Weights:
    study = _study(problem, resampled=False)
    found = _in_table(problem, study, study.weighted)
    return found._replace(weights=jnp.where(found.status == Status.OK, found.weights, jnp.nan))


@compiled
def _resample(
    seed: Array, problem: Problem, sampling: Sampling, function: Traced, *, slicing: Slicing
) -> tuple[PyTree, Array]:
    resampler, valid = sampling.resampler(seed, problem.data.y, problem.data.rows)
    study = _study(problem, valid, resampled=True)
    full = _in_table(problem, study, study.weighted)

    def one(number: Array) -> tuple[object, Array]:
        found = _in_table(problem, study, refit(INLINE, study, resampler, number))
        good = found.status == Status.OK

        def unless_failed(value: Array) -> Array:
            if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
                return value
            kind = value.dtype if jnp.issubdtype(value.dtype, jnp.inexact) else float
            return jnp.where(good, value.astype(kind), jnp.nan)

        # A failed resample gets the full sample's weights, so that no NaN reaches a gradient.
        values = function(jax.tree.map(lambda new, old: jnp.where(good, new, old), found, full))
        return jax.tree.map(lambda v: unless_failed(jnp.asarray(v)), values), found.status

    extra = _LIVE_ARRAYS * function.largest * full.weights.dtype.itemsize
    return map_slices(one, slicing.n_boot, slicing.size(study, extra))
