"""Censored times: a row that is lost hands its weight on to those still at risk in its arm.

The factor on a row's weight is one over the Kaplan-Meier curve of censoring, just before its time.
That is a product over the censored rows ahead of it, each of 1 + its weight / the weight behind it.
Tied rows telescope, so they need only be in order: events first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsens.core._base import loops
from jaxsens.core._base.numerics import dot, nonzero
from jaxsens.core._base.runner import Runner
from jaxsens.core._base.status import Status, first_failure
from jaxsens.core._fitting.protocol import Fit
from jaxsens.core._kernels.layout import Layout
from jaxsens.core._kernels.rows import Rows, take_rows
from jaxsens.core._kernels.running import beyond_strips
from jaxsens.core._selection.protocol import RowWeights

# Each arm's rows, in the order of time, are cut into strips of this many. It divides every block.
# The strips lie side by side, so that a running sum or product takes one vector step for each row.
_DEPTH = 32


class TimeOrder(NamedTuple):
    """The places in the order of time, as `(_DEPTH, strips)`. Padding stays last in its arm."""

    order: Array  # the place that has each position
    lost: Array  # censored before the horizon
    position: Array  # of each place, in the flattened array


def order_in_time(layout: Layout, time: Array, uncensored: Array) -> TimeOrder:
    """`time` and `uncensored` are in the order of the table."""
    place = lax.iota(jnp.int32, layout.rows.places)
    group = 2 * jnp.repeat(layout.arm, layout.rows.block) + (~layout.real).astype(jnp.int32)
    keys = group, *(layout.take(lax.stop_gradient(v)) for v in (time, 1 - uncensored))
    lost, order = (v.reshape(-1, _DEPTH).T for v in lax.sort((*keys, place), num_keys=3)[2:])
    return TimeOrder(order, lost > 0, jnp.zeros_like(place).at[order.ravel()].set(place))


class KaplanMeier(NamedTuple):
    """A `Step`: censoring that is independent of the event within each arm."""

    layout: Layout
    own: Array  # see `Estimand`; in the sample's type, since long products need all its digits
    by_time: TimeOrder
    fitted: None = None

    @property
    def vectors(self) -> int:
        return 7

    def weigh(self, run: Runner, rows: RowWeights, fit: Fit | None) -> RowWeights:
        return RowWeights(*run.each(_censor, self[:3], *rows[:3]), *rows[3:])


def _censor(
    layout: Layout, own: Array, by_time: TimeOrder, weights: Array, mass: Array, status: Array
) -> tuple[Array, Array, Array]:
    rows = layout.rows
    own = jnp.repeat(own[layout.arm], rows.block)
    arm = jnp.repeat(layout.arm, rows.block // _DEPTH)
    weights, mass, stranded = rows.singly(_apply)(rows, arm, own, by_time, weights, mass)
    return weights, mass, first_failure(status, (stranded, Status.SHORT_FOLLOW_UP))


def _apply(
    rows: Rows, arm: Array, own: Array, by_time: TimeOrder, weights: Array, mass: Array
) -> tuple[Array, Array, Array]:
    """Also say whether a lost row has none to hand its weight on to."""
    # The loop of `map` keeps XLA from fusing the sum into the gather, which would then be three.
    whole = rows.map(lambda own, w, mass: own.astype(w.dtype) * w + mass, own, weights, mass)
    held = take_rows(whole, by_time.order).astype(own.dtype)
    strips = len(arm)

    def go_back(
        state: tuple[Array, Array], row: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        """`share` is the factor here, over the factor at the end of the strip."""
        (behind, share), (held, lost) = state, row
        total = behind + held
        kept = jnp.where(lost & (total > 0), behind / nonzero(total), 1)
        return (total, share * kept), jnp.where(lost, 0, share)

    totals = dot(jnp.ones((1, _DEPTH), held.dtype), held)
    behind = beyond_strips(arm, totals, cpu=rows.cpu)[0, strips:]
    start = behind, jnp.ones_like(behind)
    (_, share), shares = loops.scan(go_back, start, (held, by_time.lost), reverse=True)
    gain = -jnp.log(nonzero(share))
    at_end = jnp.exp(beyond_strips(arm, gain[None], cpu=rows.cpu)[0, :strips] + gain)
    factor = take_rows((shares * at_end[None]).astype(mass.dtype).ravel(), by_time.position)
    return weights * factor, mass * factor, jnp.any(share == 0)
