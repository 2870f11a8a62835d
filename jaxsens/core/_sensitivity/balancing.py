"""Sharp bounds by quantile balancing (Dorn and Guo).

With τ = Λ / (Λ + 1), the check loss ρ, and a first-stage quantile Q, an arm's greatest mean is

    mean at z = 1  +  (Λ - 1/Λ) min Σ mass ρ(value - α - β Q) / Σ (known + mass)

Any α and β give a bound that is too wide, never too narrow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsens.core._base import loops
from jaxsens.core._base.numerics import epsilon, nonzero
from jaxsens.core._kernels import polygon
from jaxsens.core._kernels.arms import Arms, Terms, sides

_MAX_CUTS = 200


class Balanced(NamedTuple):
    """The bounds of `quantile_balancing`."""

    lambdas: Array
    quantiles: Array  # Q, fitted to `side * value`: (len(lambdas), 2, blocks, size)

    def limits(self, arms: Arms) -> Array:
        top, total = arms.total(lambda r: ((r.known + r.mass) * r.value, r.known + r.mass))

        def limit(case: tuple[Array, Array, Array]) -> Array:
            strength, side, quantile = case
            line = _best_line(
                *lax.stop_gradient((arms, strength, side, quantile, _stretch(strength)))
            )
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


@jax.custom_jvp
def _stretch(strength: Array) -> Array:
    """How much the loss matters. At Λ = 1 it does not enter the bound, so there is no search."""
    return strength - 1 / strength


@_stretch.defjvp
def _stretch_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """At Λ = 1 the loss is still the bound's slope, so a derivative needs the search."""
    return jnp.maximum(_stretch(*primals), 1e-2), jnp.zeros_like(tangents[0])


class _Line(NamedTuple):
    """α + β Q, for each arm."""

    intercept: Array
    slope: Array

    def residual(self, rows: Terms, side: Array, quantile: Array) -> Array:
        return side * rows.value - rows.pick(self.intercept) - rows.pick(self.slope) * quantile


def _best_line(arms: Arms, strength: Array, side: Array, quantile: Array, stretch: Array) -> _Line:
    """The τ-quantile regression of `side * value` on 1 and Q.

    Each cut is one pass over the rows. The search is over the change from the line Q itself, in
    terms of 1 and the standardised Q.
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

    def open_gap(search: polygon.Polygon) -> Array:
        return stretch * (search.least - search.floor) > tolerance

    def advance(state: tuple[polygon.Polygon, Array]) -> tuple[polygon.Polygon, Array]:
        search, cuts = state
        return jax.vmap(polygon.cut)(
            search, *loss_and_gradient(search.centre), open_gap(search)
        ), cuts + 1

    end, _ = loops.while_loop(
        lambda state: jnp.any(open_gap(state[0])) & (state[1] < _MAX_CUTS),
        advance,
        (jax.vmap(polygon.square)(radius), jnp.int32(0)),
    )
    return line_at(end.best)
