"""Each arm's risk at many times, from one fit: what `measure="risk"` gives with each as horizon.

The outcome is 0 or 1, so the greatest risk gives the struck rows their highest weights and all
others their lowest. Only the factor for censoring changes with the time. So this statistic takes
the rows as they were before that step, and applies it for each time.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens._features.censoring.cox import RelativeRisks, product_limit
from jaxsens.core._base.numerics import nonzero, power_of_two
from jaxsens.core._base.runner import FullSample, Runner
from jaxsens.core._base.status import Status, first_failure
from jaxsens.core._fitting.protocol import Fit
from jaxsens.core._kernels.arms import Phantom
from jaxsens.core._problem.means import Means
from jaxsens.core._problem.study import weigh_again
from jaxsens.core._problem.values import Limits, Study, Weighted
from jaxsens.core._selection.protocol import RowWeights


class Slots(NamedTuple):
    """The rows, grouped by their time and how they end. At a tied time, events come first."""

    place: Array  # of each row, in a flattened `(arm, slot)`
    real: Array
    struck: Array  # of each slot
    lost: Array

    def total(self, values: Array) -> Array:
        """Of the rows' values: `(arm, slot)`."""
        values = jnp.where(self.real, values, 0)
        return jax.ops.segment_sum(values, self.place, 2 * len(self.lost)).reshape(2, -1)


class Timeline(NamedTuple):
    """The `Slots` of a study, with the times that they stand for. It stays on the host."""

    keys: np.ndarray  # of the slots in use
    distinct: np.ndarray  # the times that they count
    slots: Slots

    @classmethod
    def of(
        cls, study: Study, time: np.ndarray, event: np.ndarray, struck: np.ndarray, horizon: float
    ) -> "Timeline":
        """The arrays are in the order of the table. `struck` marks the events that count."""
        distinct, rank = np.unique(np.where(time > horizon, np.inf, time), return_inverse=True)
        keys, slot = np.unique(3 * rank + 2 - event - struck, return_inverse=True)
        size = 2 * power_of_two(max(len(keys), 32))  # Studies share sizes, and the last is empty.
        kinds = keys % 3 == 0, (keys % 3 == 2) & (distinct[keys // 3] < horizon)
        rows, row, real, arm = study.layout
        place = (np.repeat(arm, rows.block) * size + slot[row]).astype(np.int32)
        padded = (np.pad(flags, (0, size - len(keys))) for flags in kinds)
        return cls(keys, distinct, Slots(place, real, *padded))  # type: ignore[arg-type]

    def cuts(self, times: np.ndarray) -> np.ndarray:
        """For each time, the number of slots that have ended; repeated to a usual length."""
        # The events at a time have happened by then, and the rows censored at it are still at risk.
        earlier, reached = (np.searchsorted(self.distinct, times, end) for end in ("left", "right"))
        cuts = np.searchsorted(self.keys, np.where(reached > earlier, 3 * earlier + 2, 3 * earlier))
        return np.resize(cuts, power_of_two(2 * len(cuts) - 1)).astype(np.int32)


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
        # Early risks rest on a few rows, whose rounding in float32 would not average out.
        method = dataclasses.replace(study.method, scale="difference", exact=True)
        statistic = cls(slots, Means.of(study), np.zeros(2))  # type: ignore[arg-type]
        return weigh_again(
            run, study._replace(method=method, steps=tuple(steps), statistic=statistic)
        )

    @property
    def vectors(self) -> int:
        return 16

    def limits(
        self, run: Runner, study: Study, weighted: Weighted, solvers: Sequence[Times]
    ) -> Limits:
        rows, phantom, cox = weighted.rows, self.means.refit(run, study, weighted).phantom, None
        if study.steps and isinstance(study.steps[-1], _Unapplied):
            cox = weighted.fits[-1].params, weighted.counted  # type: ignore[union-attr]
        shared = self.slots, study.method.estimand.own, study.power
        found = [run.each(_risks, (*shared, one), rows, phantom, cox) for one in solvers]
        return Limits(found, None, rows.status)

    def full_limits(self, run: Runner, study: Study, solver: Times) -> Array:
        return self.limits(FullSample(run), study, study.weighted, [solver]).found[0]


def _risks(
    slots: Slots,
    own: Array,
    power: Array | None,
    asked: Times,
    rows: RowWeights,
    phantom: Phantom | None,
    cox: tuple[Array, Array] | None,
) -> Array:
    """`cox` has each row's relative risk of censoring, and its weight in the fit of that."""
    power = jnp.ones_like(rows.mass) if power is None else power
    z = jnp.exp(jnp.minimum(power * jnp.log(asked.strength), 170))
    known = jnp.where(own[slots.place // len(slots.lost)], rows.weights, 0)
    ends = known + rows.mass / z, known + rows.mass * z
    for odds in rows.further:
        least, greatest = odds.factors(odds.against, z)
        ends = ends[0] * least, ends[1] * greatest
    if cox is None:
        ended, at_risk = _by_kaplan_meier(slots, asked, ends, known + rows.mass)
    else:
        ended, at_risk = _by_cox(slots, asked, ends, *cox)
    # Each is (low or high, arm, time).
    struck, others = (
        _before(jnp.where(kind[None, None], ended, 0))[..., asked.cuts]
        for kind in (slots.struck, ~slots.struck & ~slots.lost)
    )
    spared = others + at_risk
    if phantom is not None:
        heavy = phantom.heavy(z[phantom.place])[:, None]
        struck, spared = struck.at[1].add(heavy), spared.at[1].add(heavy)
    return jnp.moveaxis(struck / (struck + spared[::-1]), -1, 0)


def _by_kaplan_meier(
    slots: Slots, asked: Times, ends: tuple[Array, Array], fitted: Array
) -> tuple[Array, Array]:
    """The weight that ends in each slot, and that which is at risk at each time."""
    held, lost = slots.total(fitted), slots.lost[None]
    behind = _after(held)
    handed = jnp.where(lost & (behind > 0), held / nonzero(behind), 0)
    factor = jnp.exp(_before(jnp.log1p(handed)))[None]
    weights = jnp.stack([slots.total(end) for end in ends])
    stranded = _before(jnp.where(lost & (behind == 0), held, 0))[None] > 0
    at_risk = jnp.where(stranded, jnp.nan, (weights + _after(weights)) * factor)
    return weights * factor, at_risk[..., asked.cuts]


def _by_cox(
    slots: Slots, asked: Times, ends: tuple[Array, Array], risk: Array, weights: Array
) -> tuple[Array, Array]:
    """The same, where a row's hazard of censoring is its `risk` times its arm's baseline."""
    held, exposed = slots.total(weights), slots.total(weights * risk)
    lost = product_limit(jnp.where(slots.lost[None], held, 0), held + _after(held))
    baseline = _before(lost / nonzero(exposed + _after(exposed)))
    (arm, slot), strength = jnp.divmod(slots.place, len(slots.lost)), asked.censoring_strength

    def weighted(baseline: Array) -> tuple[Array, Array]:
        odds = jnp.expm1(jnp.minimum(risk * baseline, 170))
        return ends[0] * (1 + odds / strength), ends[1] * (1 + odds * strength)

    def at_risk(cut: Array) -> Array:
        inside = slots.real & (slot >= cut)
        both = weighted(jnp.where(arm == 1, baseline[1, cut], baseline[0, cut]))
        return jnp.array(
            [[jnp.sum(end, where=inside & (arm == i)) for i in (0, 1)] for end in both]
        )

    ended = jnp.stack([slots.total(end) for end in weighted(baseline.ravel()[slots.place])])
    return ended, jnp.moveaxis(lax.map(at_risk, asked.cuts), 0, -1)


def _before(values: Array) -> Array:
    """The sum over the earlier slots."""
    padding = [(0, 0)] * (values.ndim - 1) + [(1, 0)]
    return lax.associative_scan(jnp.add, jnp.pad(values[..., :-1], padding), axis=values.ndim - 1)


def _after(values: Array) -> Array:
    return _before(values[..., ::-1])[..., ::-1]
