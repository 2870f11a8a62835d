"""Sums over the strips of each sorted arm: runs of rows whose values are next to each other."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsens.core._base.loops import apart
from jaxsens.core._base.numerics import sums
from jaxsens.core._kernels.arms import Arms, Terms
from jaxsens.core._kernels.rows import by_arm, take_rows


def strip_sums(arms: Arms, arm: Array, inner: Array) -> tuple[Array, Array]:
    """`Σ known` and `Σ known value` in each arm, and `Σ mass` and `Σ mass value` in each strip.

    A strip's sums are about its `inner` value, so that float32 loses no more in the tails. `arm` is
    that of each strip.
    """
    if arms.order is None:
        strips, near = arms.map(_in_order, inner.reshape(len(arms.arm), -1)).T, inner
    else:
        # Gathers stay in the cache if the resamples take turns. This is never differentiated.
        each = jax.custom_batching.sequential_vmap(_gathered) if arms.rows.many else _gathered
        value, order = arms.value.astype(inner.dtype), arms.order.reshape(len(inner), -1)
        centred = take_rows(value.ravel(), order) - inner[:, None]
        strips, near = each(arms._replace(value=value), order, centred), 0 * inner
    known, mass, known_value, mass_value = strips.astype(arms.key.dtype)
    totals = by_arm(arm, jnp.stack([known, known_value + known * near]))
    return totals, jnp.stack([mass, mass_value + mass * inner])


def _in_order(rows: Terms, inner: Array) -> Array:
    known, mass, value = (v.reshape(inner.size, -1) for v in rows[1:])
    value -= inner.reshape(-1, 1)
    return jnp.stack(sums(known, mass, known * value, mass * value), axis=1)


def _gathered(arms: Arms, order: Array, centred: Array) -> Array:
    """Only the arms' totals of `known` are wanted, so it stays in the order that it has."""
    known, mass, value = (v.reshape(order.shape) for v in arms.terms[1:])
    moved = apart(lambda: take_rows(mass.ravel(), order), order[0, 0] >= 0)
    return jnp.stack(sums(known, moved, known * value, moved * centred))
