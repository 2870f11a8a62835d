"""Each arm's risk at many times, from one fit: what `measure="risk"` gives with each as horizon.

The outcome is 0 or 1, so the greatest risk gives the struck rows their highest weights and all
others their lowest. Only the factor for censoring changes with the time. So this statistic takes
the rows as they were before that step, and applies it for each time.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsens._features.censoring.cox import RelativeRisks, product_limit
from jaxsens.core._base.numerics import nonzero, power_of_two, sums
from jaxsens.core._base.runner import FullSample, Runner
from jaxsens.core._base.status import Status, first_failure
from jaxsens.core._fitting.protocol import Fit
from jaxsens.core._kernels.arms import Phantom
from jaxsens.core._kernels.layout import Layout
from jaxsens.core._kernels.rows import by_arm, take_rows
from jaxsens.core._kernels.running import sums_after, sums_before
from jaxsens.core._problem.means import Means
from jaxsens.core._problem.study import weigh_again
from jaxsens.core._problem.values import Limits, Study, Weighted
from jaxsens.core._selection.protocol import RowWeights

_TIMES = 4
ACCELERATOR_VECTORS = 80  # There, all the resamples of a slice hold their slots at once.
_ARM = np.arange(2, dtype=np.int32)[:, None]


class Slots(NamedTuple):
    """Each arm's rows, grouped by their time and how they end. Among ties, events come first."""

    place: Array  # of each row, in a flattened `(arm, slot)`
    struck: Array  # (arm, slot)
    lost: Array

    def total(self, values: Array) -> Array:
        """Of the rows' values: `(arm, slot)`. Many may be tied, so they are added in float64."""
        totals = jnp.zeros(self.lost.size).at[self.place]
        return totals.add(values.astype(float), mode="promise_in_bounds").reshape(2, -1)


class Timeline(NamedTuple):
    """The `Slots` of a study, with the times that they stand for. It stays on the host."""

    keys: list[np.ndarray]  # of each arm's slots in use
    distinct: np.ndarray  # the times that they count
    slots: Slots

    @classmethod
    def of(
        cls, study: Study, time: np.ndarray, event: np.ndarray, struck: np.ndarray, horizon: float
    ) -> "Timeline":
        """The arrays are in the order of the table. `struck` marks the events that count."""
        distinct, rank = np.unique(np.where(time > horizon, np.inf, time), return_inverse=True)
        rows, row, _, arm = study.layout
        key, arms = (3 * rank + 2 - event - struck)[row], np.repeat(arm, rows.block)
        keys = [np.unique(key[arms == one]) for one in (0, 1)]
        step = max(power_of_two(most := max(map(len, keys))) // 2, 64)
        size = (most // step + 1) * step  # Studies share sizes, and the last slot is empty.
        place = np.where(arms, size + np.searchsorted(keys[1], key), np.searchsorted(keys[0], key))
        kinds = np.zeros((2, 2, size), bool)
        for one, own in enumerate(keys):
            kinds[:, one, : len(own)] = (
                own % 3 == 0,
                (own % 3 == 2) & (distinct[own // 3] < horizon),
            )
        return cls(keys, distinct, Slots(place.astype(np.int32), *kinds))

    def cuts(self, times: np.ndarray) -> np.ndarray:
        """For each arm and time, how many slots have ended; repeated up to a usual length."""
        # The events at a time have happened by then, and the rows censored at it are still at risk.
        earlier, reached = (np.searchsorted(self.distinct, times, end) for end in ("left", "right"))
        edges = np.where(reached > earlier, 3 * earlier + 2, 3 * earlier)
        edges = np.resize(edges, power_of_two(2 * len(edges) - 1))
        return np.array([np.searchsorted(own, edges) for own in self.keys], np.int32)


class Times(NamedTuple):
    """What is asked of `Risks`."""

    strength: np.ndarray
    censoring_strength: np.ndarray  # It is read only under Cox's model.
    cuts: np.ndarray  # see `Timeline.cuts`


class _Unapplied(NamedTuple):
    """A `Step` that is refitted in each resample, and leaves the rows as they are."""

    fitted: RelativeRisks

    @property
    def vectors(self) -> int:
        return 11

    def weigh(self, run: Runner, rows: RowWeights, fit: Fit | None) -> RowWeights:
        return rows._replace(status=run.each(_status, (), rows.status, fit))


def _status(status: Array, fit: Fit) -> Array:
    return first_failure(status, (jnp.logical_not(fit.converged), Status.NOT_CONVERGED))


class Risks(NamedTuple):
    """A `Statistic`, whose solvers are `Times`."""

    slots: Slots
    means: Means  # for the phantoms of the guarded interval
    centre: Array
    offset: None = None

    @classmethod
    def replacing(cls, run: Runner, study: Study, slots: Slots) -> Study:
        """The study with this statistic. Its last step must be the censoring."""
        *steps, last = study.steps
        if last.fitted is not None:
            model = RelativeRisks(*last.fitted)  # type: ignore[misc]
            full = run.once(RelativeRisks.follow, model, study.weights)
            steps.append(_Unapplied(model._replace(full=full)))
        method = dataclasses.replace(study.method, scale="difference")
        statistic = cls(slots, Means.of(study), np.zeros(2))  # type: ignore[arg-type]
        return weigh_again(
            run, study._replace(method=method, steps=tuple(steps), statistic=statistic)
        )

    @property
    def vectors(self) -> int:
        rows = self.means.frame.layout.rows
        return (4 if rows.many else 16) if rows.cpu else ACCELERATOR_VECTORS

    def limits(
        self, run: Runner, study: Study, weighted: Weighted, solvers: Sequence[Times]
    ) -> Limits:
        rows, phantom, cox = weighted.rows, self.means.refit(run, study, weighted).phantom, None
        if study.steps and isinstance(study.steps[-1], _Unapplied):
            cox = weighted.fits[-1].params, weighted.counted  # type: ignore[union-attr]
        shared = self.slots, study.layout, study.method.estimand.own, study.power
        found = [run.each(_risks, (*shared, one), rows, phantom, cox) for one in solvers]
        return Limits(found, None, rows.status)

    def full_limits(self, run: Runner, study: Study, solver: Times) -> Array:
        return self.limits(FullSample(run), study, study.weighted, [solver]).found[0]


def _risks(slots: Slots, layout: Layout, *given: Any) -> Array:
    return layout.rows.singly(_of_one)(slots, layout, *given)


def _of_one(
    slots: Slots,
    layout: Layout,
    own: Array,
    power: Array | None,
    asked: Times,
    rows: RowWeights,
    phantom: Phantom | None,
    cox: tuple[Array, Array] | None,
) -> Array:
    """`cox` has each row's relative risk of censoring, and its weight in the fit of that."""
    kind, z = rows.mass.dtype, jnp.asarray(asked.strength)
    if power is not None:
        z = jnp.exp(jnp.minimum(power * jnp.log(z), _cap(kind)))
    known = jnp.where(jnp.repeat(own[layout.arm], layout.rows.block), rows.weights, 0)
    ends = known + rows.mass / z.astype(kind), known + rows.mass * z.astype(kind)
    for odds in rows.further:
        least, greatest = odds.factors(odds.against, z.astype(kind))
        ends = ends[0] * least, ends[1] * greatest
    if cox is None:
        ended, at_risk = _by_kaplan_meier(slots, asked, ends, known + rows.mass)
    else:
        ended, at_risk = _by_cox(slots, layout, asked, ends, *cox)

    # Each is (low or high, arm, time).
    struck, others = (
        _at(sums_before(jnp.where(flags[None], ended, 0)), asked.cuts)
        for flags in (slots.struck, ~slots.struck & ~slots.lost)
    )
    spared = others + at_risk
    if phantom is not None:
        heavy = phantom.heavy(z[None] if power is None else z[phantom.place])[:, None]
        struck, spared = struck.at[1].add(heavy), spared.at[1].add(heavy)
    return jnp.moveaxis(struck / (struck + spared[::-1]), -1, 0)


def _by_kaplan_meier(
    slots: Slots, asked: Times, ends: tuple[Array, Array], fitted: Array
) -> tuple[Array, Array]:
    """The weight that ends in each slot, and that which is at risk at each time."""
    held = slots.total(fitted)
    behind = sums_after(held)
    handed = jnp.where(slots.lost & (behind > 0), held / nonzero(behind), 0)
    factor = jnp.exp(sums_before(jnp.log1p(handed)))[None]
    weights = jnp.stack([slots.total(end) for end in ends])
    stranded = sums_before(jnp.where(slots.lost & (behind == 0), held, 0))[None] > 0
    at_risk = jnp.where(stranded, jnp.nan, (weights + sums_after(weights)) * factor)
    return weights * factor, _at(at_risk, asked.cuts)


def _by_cox(
    slots: Slots,
    layout: Layout,
    asked: Times,
    ends: tuple[Array, Array],
    risk: Array,
    weights: Array,
) -> tuple[Array, Array]:
    """The same, where a row's hazard of censoring is its `risk` times its arm's baseline."""
    kind, held, exposed = risk.dtype, slots.total(weights), slots.total(weights * risk)
    lost = product_limit(jnp.where(slots.lost, held, 0), held + sums_after(held))
    baseline = sums_before(lost / nonzero(exposed + sums_after(exposed))).astype(kind)
    strength = jnp.asarray(asked.censoring_strength, kind)
    heights, cuts = _at(baseline, asked.cuts), jnp.add(asked.cuts, slots.lost.shape[1] * _ARM)

    def weighted(hazard: Array, low: Array, high: Array) -> tuple[Array, Array]:
        odds = jnp.exp(jnp.minimum(hazard, _cap(kind))) - 1
        return low * (1 + odds * (1 / strength)), high * (1 + odds * strength)

    def at_risk(heights: Array, cuts: Array, arm: Array, *rows: Array) -> Array:
        """One exponential for each row and time, which is most of the work."""
        place, risk, *ends = (v.reshape(len(arm), 1, -1) for v in rows)
        both = weighted(risk * heights[arm][..., None], *ends)
        totals = jnp.stack(sums(*(jnp.where(place >= cuts[arm][..., None], v, 0) for v in both)))
        return by_arm(arm, totals.swapaxes(1, 2).astype(float)).swapaxes(1, 2)

    def at_times(pair: tuple[Array, Array]) -> Array:
        total = functools.partial(at_risk, *pair)
        return layout.rows.coarse.sum(total, layout.arm, slots.place, risk, *ends)

    own = weighted(risk * take_rows(baseline.ravel(), slots.place), *ends)
    ended = jnp.stack([slots.total(end) for end in own])
    if layout.rows.cpu:
        return ended, at_times((heights, cuts))
    # An accelerator takes all the rows at once, and would hold a number for each row and time.
    each = lax.map(at_times, (heights.T[..., None], cuts.T[..., None]), batch_size=_TIMES)
    return ended, jnp.moveaxis(each[..., 0], 0, -1)


def _cap(kind: DTypeLike) -> float:
    """Of an exponent, so that sums of products of a few powers stay finite."""
    return float(jnp.finfo(kind).maxexp) / 6


def _at(values: Array, cuts: ArrayLike) -> Array:
    """From `(..., arm, slot)` to `(..., arm, time)`."""
    return values[..., _ARM, cuts]
