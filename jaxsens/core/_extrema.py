"""The extremes of the stabilised mean over all `z` in [1/Λ, Λ].

The greatest mean `t` gives Λ to the rows whose value is above `t`, and 1/Λ to the rest; the least
is its mirror image. With `heavy` for the rows that get Λ, the mean is

    Σ known value + Σ mass value / Λ + (Λ - 1/Λ) Σ_heavy mass value
    ---------------------------------------------------------------
          Σ known + Σ mass / Λ + (Λ - 1/Λ) Σ_heavy mass

so cumulative sums over the sorted rows serve every Λ.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsens.core._arms import Arms, sides
from jaxsens.core._layout import by_arm
from jaxsens.core._numerics import dot, epsilon, power_of_two, sums

_MAX_PASSES = 100


class _Totals(NamedTuple):
    known: Array
    known_value: Array
    mass: Array
    mass_value: Array

    def mean(self, strength: Array, heavy_mass: Array, heavy_value: Array) -> Array:
        gap = strength - 1 / strength
        top = self.known_value + self.mass_value / strength + gap * heavy_value
        return top / (self.known + self.mass / strength + gap * heavy_mass)


def worst_case(arms: Arms, strength: Array, side: Array, threshold: Array) -> Array:
    """The multipliers that give Λ to the rows beyond each arm's threshold."""
    heavy = side * (arms.value - threshold[arms.arm, None]) > 0
    return jnp.where(heavy, strength, 1 / strength)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def extrema(in_order: bool, arms: Arms, lambdas: Array) -> Array:
    """The least and greatest mean of each arm, `(len(lambdas), 2, 2)`.

    `in_order` says that the values are the keys by which the rows are sorted. Refitted residuals
    are only nearly in that order, so for them the sorted answer is a start to be improved.
    """
    totals, limits = _best_cuts(arms, lambdas)
    return limits if in_order else _dinkelbach(arms, totals, lambdas, limits)


@extrema.defjvp
def _extrema_jvp(in_order: bool, primals: Any, tangents: Any) -> Any:
    """Differentiate with the heavy rows held fixed. At Λ = 1 that is the right derivative."""
    limits = extrema(in_order, *primals)

    def at_optimum(arms: Arms, lambdas: Array) -> Array:
        def mean(strength: Array, side: Array, threshold: Array) -> Array:
            return arms.mean(worst_case(arms, strength, side, threshold), stabilised=True)

        both = jax.vmap(mean, (None, 0, 0))
        return jax.vmap(both, (0, None, 0))(lambdas, sides(lambdas), limits)

    return limits, jax.jvp(at_optimum, primals, tangents)[1]


@jax.jit
def _best_cuts(arms: Arms, lambdas: Array) -> tuple[_Totals, Array]:
    """Find the best place to cut the sorted rows into heavy and light.

    A cumulative sum over all rows is slow, so it runs over the totals of short strips. Bisection
    finds the strip that holds the cut, and only that strip is summed row by row.
    """
    width = max(16, min(power_of_two(arms.mass.size // 1024), 128, arms.mass.shape[1]))
    known, mass, value, key = (
        rows.reshape(-1, width) for rows in (arms.known, arms.mass, arms.value, arms.key)
    )
    count = len(mass)
    arm = jnp.repeat(arms.arm, count // len(arms.arm))
    strips = jnp.stack(sums(known, known * value, mass, mass * value))
    totals = _Totals(*by_arm(arm, strips))

    # Each side counts from its own extreme, so that no small sum is a difference of large ones.
    member = arm[None] == jnp.arange(2)[:, None]
    own = jnp.where(member[:, None], strips[None, 2:], 0)
    running = jnp.cumsum(jnp.stack([own, own[..., ::-1]]), axis=-1)
    before = jnp.pad(running, ((0, 0), (0, 0), (0, 0), (1, 0)))  # (side, arm, 2, count + 1)
    edges = jnp.stack([key[:, 0], key[::-1, -1]])
    controls = jnp.sum(member[0], dtype=jnp.int32)
    first = jnp.array([[0, controls], [count - controls, 0]], jnp.int32)
    length = jnp.stack([controls, count - controls])
    triangle = jnp.triu(jnp.ones((width, width), mass.dtype))

    def solve(
        strength: Array,
        side: Array,
        edge: Array,
        before: Array,
        first: Array,
        length: Array,
        totals: _Totals,
    ) -> Array:
        def halve(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = span
            middle = (low + high) >> 1
            mean = totals.mean(strength, before[0, middle], before[1, middle])
            helps = side * (edge[middle] - mean) > 0
            return jnp.where(helps, middle, low), jnp.where(helps, high, middle)

        cut = lax.fori_loop(0, count.bit_length(), halve, (first, first + length))[0]
        strip = jnp.where(side > 0, count - 1 - cut, cut)
        rows = jnp.stack([mass[strip], mass[strip] * value[strip]])
        inside = dot(rows, jnp.where(side > 0, triangle.T, triangle))
        means = totals.mean(strength, before[0, cut] + inside[0], before[1, cut] + inside[1])
        return side * jnp.max(side * means)

    solve_arms = jax.vmap(solve, (None, None, None, 0, 0, 0, 0))
    solve_sides = jax.vmap(solve_arms, (None, 0, 0, 0, 0, None, None))
    side = sides(lambdas)
    limits = jax.vmap(lambda s: solve_sides(s, side, edges, before, first, length, totals))(lambdas)
    return totals, limits


@jax.jit
def _dinkelbach(arms: Arms, totals: _Totals, lambdas: Array, start: Array) -> Array:
    """Replace each threshold by the mean that it gives, until none moves. No sort is needed."""
    side = sides(lambdas)[:, None]
    spread = jnp.mean(jnp.abs(arms.key))
    totals = jax.tree.map(lambda total: total[None], totals)

    def improve(case: tuple[Array, Array]) -> Array:
        strength, start = case
        # What is left after a step is at most Λ² times that step.
        tolerance = spread * jnp.maximum(2e-7 / strength**2, 16 * epsilon(lambdas))

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            limits, passes, _ = state
            low = jnp.where(arms.value < limits[0, arms.arm, None], arms.mass, 0)
            high = jnp.where(arms.value > limits[1, arms.arm, None], arms.mass, 0)
            heavy = by_arm(
                arms.arm, jnp.stack(sums(low, high, low * arms.value, high * arms.value))
            )
            means = totals.mean(strength, heavy[:2], heavy[2:])
            gain = side * (means - limits)
            return jnp.where(gain > 0, means, limits), passes + 1, jnp.any(gain > tolerance)

        return lax.while_loop(
            lambda state: state[2] & (state[1] < _MAX_PASSES),
            advance,
            (start, jnp.int32(0), strength > 1),
        )[0]

    limits: Array = lax.map(improve, (lambdas, start))
    return limits
