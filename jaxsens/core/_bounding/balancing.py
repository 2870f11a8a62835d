"""Sharp bounds by quantile balancing (Dorn and Guo).

With τ = Λ / (Λ + 1), the check loss ρ, and a first-stage quantile Q, an arm's greatest mean is

    mean at z = 1  +  (Λ - 1/Λ) min Σ mass ρ(value - α - β Q) / Σ (known + mass)

Any α and β give a bound that is too wide, never too narrow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsens.core._base.numerics import epsilon, nonzero
from jaxsens.core._bounding.arms import Arms, Terms, sides

_MAX_CUTS = 400


class Balanced(NamedTuple):
    """The bounds of `quantile_balancing`."""

    lambdas: Array
    quantiles: Array  # Q, fitted to `side * value`: (len(lambdas), 2, blocks, size)

    def limits(self, arms: Arms) -> Array:
        top, total = arms.total(lambda r: ((r.known + r.mass) * r.value, r.known + r.mass))

        def limit(case: tuple[Array, Array, Array]) -> Array:
            strength, side, quantile = case
            line = _best_line(*lax.stop_gradient((arms, strength, side, quantile)))
            fixed = lax.stop_gradient((arms.value, quantile))

            def term(rows: Terms, value: Array, quantile: Array) -> tuple[Array]:
                residual = line.residual(rows._replace(value=value), side, quantile)
                slope = jnp.where(residual > 0, strength - 1, 1 / strength - 1)
                return (rows.mass * slope * residual,)

            more, weight = arms.guard(strength, side)
            return (top + more + side * arms.total(term, *fixed)[0]) / nonzero(total + weight)

        count = len(self.lambdas)
        cases = (
            jnp.repeat(self.lambdas, 2),
            jnp.tile(sides(self.lambdas), count),
            self.quantiles.reshape(2 * count, *arms.mass.shape),
        )
        limits: Array = lax.map(limit, cases)
        return limits.reshape(count, 2, 2)

    def balanced(self) -> Array:
        return self.quantiles[0]


class _Line(NamedTuple):
    """α + β Q, for each arm."""

    intercept: Array
    slope: Array

    def residual(self, rows: Terms, side: Array, quantile: Array) -> Array:
        return side * rows.value - rows.pick(self.intercept) - rows.pick(self.slope) * quantile


class _Search(NamedTuple):
    """One arm's ellipse, which holds the optimum, and the best point so far."""

    centre: Array  # (2,)
    axes: Array  # (2, 2): the ellipse is centre + axes @ (unit disc)
    best: Array
    least: Array  # the loss at `best`
    floor: Array  # no point has a smaller loss


def _best_line(arms: Arms, strength: Array, side: Array, quantile: Array) -> _Line:
    """The τ-quantile regression of `side * value` on 1 and Q.

    The ellipsoid method suits two parameters: a step is one pass over the rows, ties need no
    care, and the distance from the optimum is known throughout. It searches over the change from
    the line Q itself, in terms of 1 and the standardised Q.
    """
    tau = strength / (strength + 1)
    totals = arms.total(lambda r, q: (r.mass, r.mass * r.value, r.mass * q), quantile)
    total = nonzero(totals[0])[None]
    mean, middle = totals[1:] / total

    def squares(rows: Terms, q: Array) -> Array:
        return (q - rows.pick(middle)) ** 2

    def sizes(rows: Terms, q: Array) -> tuple[Array, ...]:
        parts = jnp.abs(rows.value), jnp.abs(rows.value - rows.pick(mean)), squares(rows, q)
        return tuple(rows.mass * part for part in parts)

    size, spread, variance = arms.total(sizes, quantile) / total
    # A Q that is constant but for rounding constrains nothing.
    varies = jnp.sqrt(variance) > epsilon(size) ** 0.4 * size
    scale = jnp.where(varies, lax.rsqrt(variance), 0)

    def line_at(point: Array) -> _Line:
        slope = point[:, 1] * scale
        return _Line(point[:, 0] - slope * middle, varies.astype(slope.dtype) + slope)

    def loss_and_gradient(point: Array) -> tuple[Array, Array]:
        line = line_at(point)

        def term(rows: Terms, q: Array) -> tuple[Array, ...]:
            r = line.residual(rows, side, q)
            pull = rows.mass * jnp.where(r > 0, tau, tau - 1)
            return pull * r, pull, pull * q

        loss, pull, moment = arms.total(term, quantile) / total
        return loss, -jnp.stack([pull, (moment - pull * middle) * scale], axis=1)

    def furthest(rows: Terms, q: Array) -> Array:
        return jnp.max(jnp.where(rows.mass > 0, squares(rows, q) * rows.pick(scale) ** 2, 0), 1)

    # Further out than this, the loss is greater than at the origin.
    origin = jnp.zeros((2, 2), size.dtype)
    reach = jnp.sqrt(1 + jnp.max(arms.map(furthest, quantile)))
    radius = 2 * (strength + 1) * reach * loss_and_gradient(origin)[0]
    tolerance = max(2e-7, 30 * epsilon(size)) * spread
    # At Λ = 1 the loss does not enter the bound, but it is the bound's slope.
    stretch = jnp.maximum(strength - 1 / strength, 1e-2)

    def open_gap(search: _Search) -> Array:
        return stretch * (search.least - search.floor) > tolerance

    def advance(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        search, cuts = state
        return jax.vmap(_cut)(search, *loss_and_gradient(search.centre), open_gap(search)), cuts + 1

    axes = radius[:, None, None] * jnp.eye(2, dtype=size.dtype)[None]
    first = _Search(origin, axes, origin, jnp.full_like(radius, jnp.inf), jnp.zeros_like(radius))
    end, _ = lax.while_loop(
        lambda state: jnp.any(open_gap(state[0])) & (state[1] < _MAX_CUTS),
        advance,
        (first, jnp.int32(0)),
    )
    return line_at(end.best)


def _cut(search: _Search, loss: Array, gradient: Array, wanted: Array) -> _Search:
    """Shrink the ellipse to hold the part where the loss could still be below the least seen."""
    best = jnp.where(loss < search.least, search.centre, search.best)
    least = jnp.minimum(loss, search.least)
    slope = search.axes[0] * gradient[0] + search.axes[1] * gradient[1]
    fall = jnp.hypot(slope[0], slope[1])  # The loss drops by no more than this in the ellipse.
    floor = jnp.maximum(search.floor, loss - fall)
    inside = loss - least < fall
    depth = jnp.where(inside, (loss - least) / fall, 0)
    normal = jnp.where(inside, slope / fall, 0)
    towards = search.axes[:, 0] * normal[0] + search.axes[:, 1] * normal[1]
    across = jnp.sqrt(4 / 3 * (1 - depth**2))
    along = 2 / 3 * (1 - depth)
    axes = across * search.axes + (along - across) * jnp.outer(towards, normal)
    cut = _Search(search.centre - (1 + 2 * depth) / 3 * towards, axes, best, least, floor)
    result: _Search = jax.tree.map(lambda new, old: jnp.where(wanted, new, old), cut, search)
    return result
