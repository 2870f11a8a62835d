"""Each arm's risk at many times, from one fit: what `measure="risk"` gives with each as horizon.

The outcome is 0 or 1, so the greatest risk gives the struck rows their highest weights and all
others their lowest. Only the factor for censoring changes with the time. So the study hands the
solver its rows as they were before that step, and the solver applies it.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens._runtime.arrays.aligned import for_core
from jaxsens.core import Fit
from jaxsens.core._parts import (
    Arms,
    ModelledStep,
    RelativeRisks,
    Runner,
    Study,
    power_of_two,
    product_limit,
)

T = TypeVar("T")
_VECTORS = 16  # the solver's working memory, in numbers a row


def before_censoring(study: Study, risks: RelativeRisks | None) -> Study:
    """Without its last step. Cox's risks, and the weights of its fit, come as further `Odds`."""
    *steps, last = study.steps
    if isinstance(last, ModelledStep):
        unapplied = dataclasses.replace(
            last, fitted=risks, passed=None, strength=None, confounded=True
        )
        weights = _Weights(Fit(study.weights, True))
        steps += [unapplied, dataclasses.replace(unapplied, fitted=weights, vectors=1)]
    estimator = study.method.estimator._replace(vectors=study.method.estimator.vectors + _VECTORS)
    # Early risks rest on a few rows, whose rounding in float32 would not average out.
    method = dataclasses.replace(study.method, estimator=estimator, scale="difference", exact=True)
    return study._replace(
        method=method,
        frame=study.frame._replace(centre=for_core(np.zeros(2))),
        steps=tuple(steps),
    )


class _Weights(NamedTuple):
    """A `Refittable` that passes on the weights that it is given."""

    full: Fit
    kept: None = None

    def refit(self, run: Runner, weights: Array) -> Fit:
        return run.each(_as_fit, (), weights)

    def follow(self, weights: Array) -> Fit:
        return _as_fit(weights)

    def odds_against(self, fit: Fit, function: Callable[..., T], *arrays: Array) -> T:
        return function(fit.params, *arrays)


def _as_fit(weights: Array) -> Fit:
    return Fit(weights, jnp.bool(True))


class Timeline(NamedTuple):
    """The rows, in slots by their time and how they end. At a tied time, events come first."""

    keys: np.ndarray  # of the slots in use
    distinct: np.ndarray  # the times that they count
    slots: "_Slots"

    @classmethod
    def of(
        cls, study: Study, time: np.ndarray, event: np.ndarray, struck: np.ndarray, horizon: float
    ) -> "Timeline":
        """The arrays are in the order of the table. `struck` marks the events that count."""
        distinct, rank = np.unique(np.where(time > horizon, np.inf, time), return_inverse=True)
        keys, slot = np.unique(3 * rank + 2 - event - struck, return_inverse=True)
        size = 2 * power_of_two(max(len(keys), 32))  # Studies share sizes, and the last is empty.
        kinds = keys % 3 == 0, (keys % 3 == 2) & (distinct[keys // 3] < horizon)
        layout = study.frame.layout
        arm = np.repeat(layout.arm, layout.rows.block)
        place = (arm * size + slot[layout.row]).astype(np.int32)
        padded = (for_core(np.pad(flags, (0, size - len(keys)))) for flags in kinds)
        return cls(keys, distinct, _Slots(for_core(place), layout.real, *padded))

    def risks(self, study: Study, strength: float, times: np.ndarray) -> "Risks":
        """The solver, for the study as it was before `before_censoring`."""
        # The events at a time have happened by then, and the rows censored at it are still at risk.
        earlier, reached = (np.searchsorted(self.distinct, times, end) for end in ("left", "right"))
        cuts = np.searchsorted(self.keys, np.where(reached > earlier, 3 * earlier + 2, 3 * earlier))
        cuts = np.resize(cuts, power_of_two(2 * len(cuts) - 1)).astype(np.int32)
        last, dropout = study.steps[-1], None
        if isinstance(last, ModelledStep):
            dropout = for_core(np.asarray(1.0 if last.strength is None else last.strength, float))
        return Risks(
            for_core(np.asarray(strength)), study.power, dropout, self.slots, for_core(cuts)
        )


class _Slots(NamedTuple):
    place: Array  # of each row, in a flattened `(arm, slot)`
    real: Array
    struck: Array  # of each slot
    lost: Array

    def total(self, values: Array) -> Array:
        """Of the rows' values: `(arm, slot)`."""
        values = jnp.where(self.real, values.ravel(), 0)
        return jax.ops.segment_sum(values, self.place, 2 * len(self.lost)).reshape(2, -1)


class Risks(NamedTuple):
    """A `Solver` whose questions are times."""

    strength: Array
    power: Array | None
    dropout: Array | None  # its Λ under Cox's model; None for Kaplan–Meier
    slots: _Slots
    cuts: Array  # for each time, the number of slots that have ended

    def limits(self, arms: Arms) -> Array:
        power = jnp.ones_like(arms.mass) if self.power is None else self.power
        z = jnp.exp(jnp.minimum(power * jnp.log(self.strength), 170)).reshape(arms.mass.shape)
        rows = arms if self.dropout is None else arms._replace(further=arms.further[:-2])
        rows = rows.between_limits(self.strength, z)
        _, low, gap, _ = rows.terms
        ends = low.ravel(), (low + gap).ravel()
        if self.dropout is None:
            ended, at_risk = self._by_kaplan_meier(ends, arms.terms.known + arms.terms.mass)
        else:
            ended, at_risk = self._by_cox(ends, *(o.against.ravel() for o in arms.further[-2:]))
        # Each is (low or high, arm, time).
        struck, others = (
            _before(jnp.where(kind[None, None], ended, 0))[..., self.cuts]
            for kind in (self.slots.struck, ~self.slots.struck & ~self.slots.lost)
        )
        spared = others + at_risk
        if rows.phantom is not None:
            phantom = rows.phantom.heavy(jnp.ones(1))[:, None]
            struck, spared = struck.at[1].add(phantom), spared.at[1].add(phantom)
        return jnp.moveaxis(struck / (struck + spared[::-1]), -1, 0)

    def _by_kaplan_meier(self, ends: tuple[Array, Array], fitted: Array) -> tuple[Array, Array]:
        """The weight that ends in each slot, and that which is at risk at each time."""
        held, lost = self.slots.total(fitted), self.slots.lost[None]
        behind = _after(held)
        handed = jnp.where(lost & (behind > 0), held / jnp.where(behind > 0, behind, 1), 0)
        factor = jnp.exp(_before(jnp.log1p(handed)))[None]
        weights = jnp.stack([self.slots.total(end) for end in ends])
        stranded = _before(jnp.where(lost & (behind == 0), held, 0))[None] > 0
        at_risk = jnp.where(stranded, jnp.nan, (weights + _after(weights)) * factor)
        return weights * factor, at_risk[..., self.cuts]

    def _by_cox(
        self, ends: tuple[Array, Array], risk: Array, weights: Array
    ) -> tuple[Array, Array]:
        """The same, where a row's hazard of censoring is its `risk` times its arm's baseline."""
        slots, strength = self.slots, self.dropout
        held, exposed = slots.total(weights), slots.total(weights * risk)
        lost = product_limit(jnp.where(slots.lost[None], held, 0), held + _after(held))
        exposed += _after(exposed)
        baseline = _before(lost / jnp.where(exposed > 0, exposed, 1))
        arm, slot = jnp.divmod(slots.place, len(slots.lost))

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
        return ended, jnp.moveaxis(lax.map(at_risk, self.cuts), 0, -1)


def _before(values: Array) -> Array:
    """The sum over the earlier slots."""
    padding = [(0, 0)] * (values.ndim - 1) + [(1, 0)]
    return lax.associative_scan(jnp.add, jnp.pad(values[..., :-1], padding), axis=values.ndim - 1)


def _after(values: Array) -> Array:
    return _before(values[..., ::-1])[..., ::-1]
