"""Censored times: a row that is lost hands its weight on to those still at risk in its arm.

The factor on a row's weight is one over the Kaplan-Meier curve of censoring, just before its time.
That is a product over the censored rows ahead of it, each of 1 + its weight / the weight behind it.
Tied rows telescope, so they need only be in order: events first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsens.core._base.numerics import nonzero
from jaxsens.core._base.rows import take_rows
from jaxsens.core._base.running import beyond
from jaxsens.core._base.status import Status, first_failure
from jaxsens.core._study.layout import Layout


class Course(NamedTuple):
    """The places of each arm in the order of time. Padding stays where it is."""

    order: Array  # the place that has each rank
    rank: Array  # of each place
    lost: Array  # by rank: censored before the horizon


def order_in_time(layout: Layout, time: Array, lost: Array) -> Course:
    """A step. `time` and `lost` are in the order of the table."""
    place = lax.iota(jnp.int32, layout.rows.places)
    group = 2 * jnp.repeat(layout.arm, layout.rows.block) + (~layout.real).astype(jnp.int32)
    keys = group, layout.take(time), layout.take(lost)
    *_, lost, order = lax.sort((*keys, place), num_keys=3)
    return Course(order, jnp.zeros_like(place).at[order].set(place), lost > 0)


def censor(
    layout: Layout, own: Array, course: Course, weights: Array, mass: Array, status: Array
) -> tuple[Array, Array, Array]:
    """A step: the `weights`, `mass` and `status` of a `Resample`, with the factor applied."""
    rows, arm = layout.rows, layout.arm
    whole = jnp.repeat(own[arm], rows.block).astype(mass.dtype) * weights + mass
    held = rows.map(lambda order: take_rows(whole, order), course.order)
    behind = beyond(arm, held, after=True)

    def handed_on(lost: Array, held: Array, behind: Array) -> Array:
        return jnp.where(lost, jnp.log1p(held / nonzero(behind)), 0)

    gained = beyond(arm, rows.map(handed_on, course.lost, held, behind), after=False)
    factors = rows.map(lambda lost, gain: jnp.where(lost, 0, jnp.exp(gain)), course.lost, gained)

    def apply(rank: Array, weights: Array, mass: Array) -> tuple[Array, Array]:
        factor = take_rows(factors, rank)
        return weights * factor, mass * factor

    stranded = jnp.any(course.lost & (held > 0) & (behind == 0))
    status = first_failure(status, (stranded, Status.SHORT_FOLLOW_UP))
    return *rows.map(apply, course.rank, weights, mass), status
