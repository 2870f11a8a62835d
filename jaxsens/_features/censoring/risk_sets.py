"""Statistics of who is at risk at each event: a hazard ratio, and curves with delayed entry.

They weigh no row for censoring. Each is smooth in the weights but is no mean, so it is searched.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens.core._base import loops
from jaxsens.core._base.numerics import dot, epsilon, nonzero, sums
from jaxsens.core._base.runner import Runner
from jaxsens.core._base.status import Status
from jaxsens.core._kernels.arms import sides
from jaxsens.core._kernels.layout import Layout
from jaxsens.core._kernels.rows import take_clipped, take_rows
from jaxsens.core._kernels.running import sums_before
from jaxsens.core._problem.means import SortedSample
from jaxsens.core._problem.statistics import Searched
from jaxsens.core._problem.values import StatisticData

_MAX_STEPS = 50
_ByArm = tuple[Array, Array]
_Newton = tuple[Array, Array, Array, Array]  # the estimate, its sums, the last step, their number


class Entries(NamedTuple):
    """Delayed entry. A row is at risk after its entry, and up to its time."""

    order: Array  # the rows by their entries
    entered: Array  # for each row, how many rows enter before its time
    missed: Array  # for each row, the last row that ends by its entry; -1 if none does


class RiskSets(NamedTuple):
    """The rows of both arms in the order of time. Among ties, events come first."""

    place: Array  # of each row, in the layout
    treated: Array
    event: Array  # It ends in an event that counts, by the horizon.
    followed: Array  # to the horizon
    # The first and the last row that has each one's time, if tied rows share one risk set.
    ties: tuple[Array, Array] | None
    entries: Entries | None

    def by_arm(self, values: Array) -> _ByArm:
        """Two copies, each with zeros for the other arm's rows."""
        return jnp.where(self.treated, 0, values), jnp.where(self.treated, values, 0)

    def own(self, both: _ByArm) -> Array:
        """Each row takes its own arm's."""
        return jnp.where(self.treated, both[1], both[0])

    def at_risk(self, weights: Array) -> _ByArm:
        """The weight that is at risk at each row's time."""

        def of_arm(own: Array) -> Array:
            totals = _running(own, self.ties and self.ties[0], reverse=True)
            if self.entries is None:
                return totals
            waiting = take_rows(own, self.entries.order)
            return totals - _running(waiting, self.entries.entered, reverse=True)

        control, treated = map(of_arm, self.by_arm(weights))
        return control, treated

    def while_at_risk(self, terms: _ByArm) -> Array:
        """For each row, the sum of its arm's terms at the times when it is at risk.

        This is the transpose of `at_risk`, which JAX would find with slow scatters.
        """

        def up_to(last: Array | None) -> Array:
            return self.own((_running(terms[0], last), _running(terms[1], last)))

        found = up_to(self.ties and self.ties[1])
        return found if self.entries is None else found - up_to(self.entries.missed)


def _running(values: Array, at: Array | None, *, reverse: bool = False) -> Array:
    """The running sums, at these positions if any are given. Just outside the rows they are 0."""

    def totals() -> Array:
        return values + sums_before(values, reverse=reverse)

    if at is None:
        return totals()
    return jnp.where(
        (at >= 0) & (at < len(at)), take_clipped(loops.apart(totals, at[0] > -2), at), 0
    )


def _risk_sets(layout: Layout, columns: dict[str, Array], horizon: Array, ties: bool) -> RiskSets:
    given = {name: layout.take(lax.stop_gradient(v)) for name, v in columns.items()}
    event = (given["event"] > 0) & (given["time"] <= horizon) & layout.real
    given["time"] = jnp.where(layout.real, given["time"], jnp.inf)  # Loops stop at the padding.
    number = lax.iota(jnp.int32, len(event))
    time, _, place = lax.sort((given["time"], ~event, number), num_keys=2)

    def count(values: Array, limits: Array, side: str) -> Array:
        return jnp.searchsorted(values, limits, side).astype(jnp.int32)

    entries = None
    if "entry" in given:
        entry = take_rows(given["entry"], place)
        ordered, order = lax.sort((entry, number), num_keys=1)
        entries = Entries(order, count(ordered, time, "left"), count(time, entry, "right") - 1)
    return RiskSets(
        place,
        take_rows(layout.arm, place // layout.rows.block) == 1,
        take_rows(event, place),
        time >= horizon,
        (count(time, time, "left"), count(time, time, "right") - 1) if ties else None,
        entries,
    )


@dataclasses.dataclass(frozen=True)
class _OfRiskSets(Searched):
    sets: RiskSets

    def arranged(self, values: Array) -> Array:
        return take_rows(values, self.sets.place)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HazardRatio(_OfRiskSets):
    """Cox's model with the arm as its one covariate, and Breslow's ties.

    Let p be the treated's share of the hazard at an event, and q the controls'. The estimate makes
    the sum of q over the treated's events equal to the sum of p over the controls'.
    """

    def value(self, weights: Array) -> Array:
        fixed, at = lax.stop_gradient((self, weights))
        values, gradient = fixed.gradient(at)
        return values.at[1].add(dot(gradient, weights - at))  # Zero, but it has the derivative.

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        sets, at_risk = self.sets, self.sets.at_risk(weights)
        if sets.entries is not None:
            control, treated = (jnp.where(v > _rounding(weights), v, 0) for v in at_risk)
            at_risk = control, treated
        events = jnp.where(sets.event, weights, 0)
        log_ratio, (control, treated, *changes) = self._solve(sets.by_arm(events), at_risk)
        ratio, defined = jnp.exp(log_ratio), (control > 0) & (treated > 0)
        slope = jnp.where(defined, ratio / nonzero(changes[0] + changes[1]), 0).astype(
            weights.dtype
        )
        p, q, each = _shares(ratio.astype(weights.dtype), *at_risk)
        direct = jnp.where(sets.event, sets.own((-p, q)), 0)
        through_sets = events * each * p, -events * each * q * ratio.astype(weights.dtype)
        # An arm may have no event while the other is at risk.
        edge = jnp.where(treated > 0, jnp.inf, jnp.where(control > 0, 0, jnp.nan))
        values = jnp.stack([1, jnp.where(defined, ratio, edge)])
        return values, slope * (direct + sets.while_at_risk(through_sets))

    def _solve(self, events: _ByArm, at_risk: _ByArm) -> tuple[Array, Array]:
        """The log of the hazard ratio; and the two sums, with how fast each changes with that.

        The log of their ratio is nearly linear in it, so a few Newton steps do from any start.
        """
        kind, zero = events[0].dtype, jnp.zeros((), self.centre.dtype)
        rows = self.frame.layout.rows
        last_step = epsilon(events[0]) ** 0.4  # What is left after it is less than its square.

        def advance(state: _Newton) -> _Newton:
            def terms(first: Array, second: Array, *at_risk: Array) -> list[Array]:
                p, q, _ = _shares(jnp.exp(state[0]).astype(kind), *at_risk)
                return [first * p, second * q, first * p * q, second * q * p]

            # A CPU adds whole pieces to each other faster than it sums one.
            pieces = (
                rows.coarse.sum(terms, *events, *at_risk)
                if rows.skips
                else terms(*events, *at_risk)
            )
            sums = jnp.sum(jnp.stack(pieces).astype(zero.dtype), axis=1)
            control, treated = nonzero(sums[:2])
            slope = nonzero(sums[2] / control + sums[3] / treated)
            step = jnp.clip(jnp.log(treated / control) / slope, -5, 5)
            step = jnp.where(jnp.all(sums[:2] > 0), step, 0)
            return state[0] + step, sums, step, state[3] + 1

        def unfinished(state: _Newton) -> Array:
            return (jnp.abs(state[2]) > last_step) & (state[3] < _MAX_STEPS)

        start = zero, jnp.zeros(4, zero.dtype), zero + 1, jnp.int32(0)
        log_ratio, sums, step, _ = loops.while_loop(unfinished, advance, start)
        return jnp.where(jnp.abs(step) > last_step, jnp.nan, log_ratio), sums


def _shares(ratio: Array, control: Array, treated: Array) -> tuple[Array, Array, Array]:
    """Of the hazard in each risk set: the treated's, the controls', and that of a unit weight."""
    each = 1 / nonzero(control + treated * ratio)
    return treated * ratio * each, control * each, each


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ProductLimit(_OfRiskSets):
    """Each arm's mean outcome under its Kaplan–Meier or Aalen–Johansen curve.

    Tied events leave the risk set one by one, which gives the same product as all at once.
    """

    y: Array  # of each row that has an event
    spared: Array  # the outcome of those who have none by the horizon

    def value(self, weights: Array) -> Array:
        return self._of_sets(weights, self.sets.at_risk(weights))

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        values, back = jax.vjp(self._of_sets, weights, self.sets.at_risk(weights))
        direct, through_sets = back(sides(values))
        return values, direct + self.sets.while_at_risk(through_sets)

    def _of_sets(self, weights: Array, at_risk: _ByArm) -> Array:
        sets, own = self.sets, self.sets.own(at_risk)
        hazard = jnp.where(sets.event, weights / nonzero(own), 0)
        last = (hazard > 0) & (own - weights <= _rounding(weights))  # It ends its arm's curve.
        control, treated = sets.by_arm(jnp.where(last, -80, jnp.log1p(-jnp.where(last, 0, hazard))))
        survival = jnp.exp(sets.own((sums_before(control), sums_before(treated))))
        terms = survival * jnp.where(last, 1, hazard) * (self.y - self.spared).astype(own.dtype)
        return self.spared + jnp.stack(sums(*sets.by_arm(terms)))

    def status(self, weights: Array) -> Array:
        number = jnp.where(weights > 0, lax.iota(jnp.int32, len(weights)), 0)
        last = jnp.stack([jnp.max(own) for own in self.sets.by_arm(number)])
        whole = jnp.all(take_rows(self.sets.event | self.sets.followed, last))
        return jnp.where(whole, np.int32(Status.OK), np.int32(Status.SHORT_FOLLOW_UP))


def _rounding(weights: Array) -> Array:
    """What may be left of an empty risk set, which under delayed entry is a difference."""
    return 16 * epsilon(weights) * jnp.sum(weights)


def hazard_ratio(run: Runner, given: StatisticData, frame: SortedSample) -> HazardRatio:
    """See `StatisticData`. The columns are `time`, `event` and perhaps `entry`."""
    return HazardRatio(
        frame, run.once(_tied, frame.layout, given.columns, given.settings["horizon"])
    )


def _tied(layout: Layout, columns: dict[str, Array], horizon: Array) -> RiskSets:
    return _risk_sets(layout, columns, horizon, ties=True)


def product_limit(run: Runner, given: StatisticData, frame: SortedSample) -> ProductLimit:
    """The same. Here `event` marks those of every cause."""
    settings = given.settings
    sets, y = run.once(_in_turn, frame.layout, given.columns, settings["horizon"], frame.value)
    return ProductLimit(frame, sets, y, settings["spared"])


def _in_turn(
    layout: Layout, columns: dict[str, Array], horizon: Array, y: Array
) -> tuple[RiskSets, Array]:
    sets = _risk_sets(layout, columns, horizon, ties=False)
    return sets, take_rows(y, sets.place)


def statistic(
    measure: str, columns: dict[str, Array], struck: Array, horizon: Array
) -> StatisticData:
    """In JAX or NumPy. `struck` marks the events of the measured cause."""
    kind = {"searched": True, "float64": "entry" in columns}  # Its risk sets are differences.
    if measure == "hazard_ratio":  # The other causes censor.
        columns = columns | {"event": struck}
        return StatisticData(hazard_ratio, columns, {"horizon": horizon}, by_arm=False, **kind)
    settings = {"horizon": horizon, "spared": horizon * (measure == "rmst")}
    return StatisticData(product_limit, columns, settings, **kind)
