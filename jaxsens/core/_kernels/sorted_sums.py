"""`extremes`, for both arms and many Λ at once, on rows that were sorted before resampling.

Each row's weight is `known + z mass`, with `z` from `light` to `heavy`: as a rule from 1/Λ to Λ. If
the rows in H are heavy and the rest light, the mean is

    Σ known value + light Σ mass value + (heavy - light) Σ_H mass value
    -------------------------------------------------------------------
          Σ known + light Σ mass + (heavy - light) Σ_H mass

so cumulative sums over the sorted rows serve every Λ.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens.core._base import loops
from jaxsens.core._base.numerics import epsilon, power_of_two
from jaxsens.core._kernels.arms import Arms, Phantom, Terms, sides
from jaxsens.core._kernels.rows import by_arm, take_clipped, take_rows
from jaxsens.core._kernels.running import beyond_strips, sums_in_strips
from jaxsens.core._kernels.strips import strip_sums

_MAX_PASSES = 100


class Range(NamedTuple):
    """Of `z`. Each field has an entry for each question."""

    light: Array
    heavy: Array
    ratio: Array  # no row's greatest weight is more times its least than this


class _Totals(NamedTuple):
    known: Array
    known_value: Array
    mass: Array
    mass_value: Array

    def guarded(self, phantom: Phantom | None, z: Range) -> "_Totals":
        """With a phantom among the known rows. The last two axes are the side and the arm."""
        if phantom is None:
            return self
        leading = range(self.known.ndim - 2)
        weight = phantom.heavy(z.heavy.reshape(z.heavy.shape or (1,) * self.known.ndim))
        value = lax.expand_dims(phantom.value, leading)
        return self._replace(
            known=self.known + weight, known_value=self.known_value + weight * value
        )

    def mean(self, z: Range, heavy_mass: Array, heavy_value: Array) -> Array:
        gap = z.heavy - z.light
        top = self.known_value + self.mass_value * z.light + gap * heavy_value
        return top / (self.known + self.mass * z.light + gap * heavy_mass)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def sorted_extremes(in_order: bool, arms: Arms, z: Range) -> Array:
    """Each arm's least and greatest mean, `(questions, side, arm)`.

    For values that are not `in_order`, the sorted answer is a start to be improved.
    """
    rows = arms.rows
    totals, limits = _best_cuts(arms._replace(rows=rows.local), z)
    if rows.axis is None:
        return limits if in_order else _dinkelbach(arms, totals, z, limits)
    # Each shard is sorted by itself. The mean of their answers is a guess, and exact at Λ = 1.
    weight = (totals.known + totals.mass)[None, None]
    totals, guess = rows.across((totals, jnp.where(weight > 0, weight * limits, 0)))
    return _dinkelbach(arms, totals, z, guess / (totals.known + totals.mass)[None, None])


@sorted_extremes.defjvp
def _sorted_extremes_jvp(
    in_order: bool, primals: tuple[Arms, Range], tangents: tuple[Arms, Range]
) -> tuple[Array, Array]:
    """Differentiate with the heavy rows held fixed. At Λ = 1 that is the right derivative."""
    limits = sorted_extremes(in_order, *primals)

    def at_optimum(arms: Arms, ranges: Range) -> Array:
        def mean(z: Range, side: Array, threshold: Array) -> Array:
            def multipliers(rows: Terms) -> Array:
                return jnp.where(side * (rows.value - rows.pick(threshold)) > 0, z.heavy, z.light)

            return arms.mean(multipliers, guard=arms.guard(z.heavy, side))

        both = jax.vmap(mean, (None, 0, 0))
        return jax.vmap(both, (0, None, 0))(ranges, sides(limits), limits)

    return limits, jax.jvp(at_optimum, primals, tangents)[1]


@jax.jit
def _best_cuts(arms: Arms, ranges: Range) -> tuple[_Totals, Array]:
    """Find the best place to cut the sorted rows into heavy and light.

    A cumulative sum over all rows is slow, so it runs over the totals of short strips. Bisection
    finds the strip that holds the cut, and only that strip is summed row by row.
    """
    width = max(16, min(power_of_two(arms.mass.size // 256), 128, arms.mass.shape[1]))
    key = arms.key if arms.order is None else take_rows(arms.key.ravel(), arms.order)
    key = key.reshape(-1, width)
    count = len(key)
    arm = jnp.repeat(arms.arm, count // len(arms.arm))

    inner = jnp.clip(0, key[:, 0], key[:, -1]).astype(arms.mass.dtype)
    known, strips = strip_sums(arms, arm, inner)
    totals = _Totals(*known, *by_arm(arm, strips))
    beyond = beyond_strips(arm, strips, cpu=arms.rows.cpu)

    # One search for each Λ, side and arm. It starts at the arm's outermost strip on that side.
    shape = len(ranges.heavy), 2, 2
    z, upper = (
        Range(*(v[:, None, None] for v in ranges)),
        np.arange(2, dtype=np.int32)[None, :, None],
    )
    side, inwards = sides(key)[None, :, None], 1 - 2 * upper
    controls = jnp.sum(arm == 0, dtype=jnp.int32)
    outermost = controls * _pairs([[0, 1], [1, 0]]) + _pairs([[0, 0], [-1, count - 1]])
    length = controls * _pairs([1, -1]) + _pairs([0, count])
    edge = jnp.concatenate([key[:, 0], key[:, -1]])
    each = _Totals(*(total[None, None] for total in totals)).guarded(arms.phantom, z)

    def halve(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = span
        middle = (low + high) >> 1
        at = upper * count + outermost[None] + inwards * middle
        mean = each.mean(z, take_clipped(beyond[0], at), take_clipped(beyond[1], at))
        helps = side * (take_clipped(edge, at) - mean) > 0
        return jnp.where(helps, middle, low), jnp.where(helps, high, middle)

    span = jnp.zeros(shape, jnp.int32), jnp.broadcast_to(length, shape)
    strip = outermost[None] + inwards * loops.fori_loop(0, count.bit_length(), halve, span)[0]
    chosen = arms.strips(width, strip)
    mass, value = (
        jnp.where(upper[..., None] == 0, v, v[..., ::-1])  # from the outside in
        for v in (chosen.mass, chosen.value)
    )
    near = take_clipped(inner, strip)[..., None]
    inside = [sums_in_strips(v).astype(key.dtype) for v in (mass, mass * (value - near))]
    inside[1] += inside[0] * near.astype(key.dtype)
    outside = [take_clipped(sums, upper * count + strip)[..., None] for sums in beyond]
    means = _Totals(*(total[..., None] for total in each)).mean(
        Range(*(v[..., None] for v in z)), outside[0] + inside[0], outside[1] + inside[1]
    )
    best = jnp.max(side[..., None] * means, axis=-1)
    if arms.phantom is not None:  # It may pull the mean past every row, so that none is heavy.
        best = jnp.maximum(best, side * each.mean(z, 0 * z.heavy, 0 * z.heavy))
    return totals, side * best


def _pairs(values: list[int] | list[list[int]]) -> np.ndarray:
    return np.array(values, np.int32)


@jax.jit
def _dinkelbach(arms: Arms, totals: _Totals, ranges: Range, start: Array) -> Array:
    """Replace each threshold by the mean that it gives, until none moves. No sort is needed."""
    side = sides(start)[:, None]
    totals = jax.tree.map(lambda total: total[None], totals)

    def improve(case: tuple[Range, Array]) -> Array:
        z, start = case
        # What is left after a step is at most `ratio` times that step.
        tolerance = arms.spread * jnp.maximum(2e-7 / z.ratio, 16 * epsilon(start))

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            limits, passes, _ = state

            near = limits.astype(arms.mass.dtype)  # Sums about these lose less in float32.

            def term(rows: Terms) -> tuple[Array, ...]:
                below, above = (rows.value - rows.pick(limit) for limit in near)
                low, high = jnp.where(below < 0, rows.mass, 0), jnp.where(above > 0, rows.mass, 0)
                return low, high, low * below, high * above

            heavy = arms.total(term)
            moments = heavy[2:] + heavy[:2] * near.astype(heavy.dtype)
            means = totals.guarded(arms.phantom, z).mean(z, heavy[:2], moments)
            gain = side * (means - limits)
            if arms.rows.axis is not None:  # The start is no mean that some z gives.
                gain = jnp.where(passes == 0, jnp.abs(gain), gain)
            return jnp.where(gain > 0, means, limits), passes + 1, jnp.any(gain > tolerance)

        return loops.while_loop(
            lambda state: state[2] & (state[1] < _MAX_PASSES),
            advance,
            (start, jnp.int32(0), z.ratio > 1),
        )[0]

    limits: Array = lax.map(improve, (ranges, start))
    return limits
