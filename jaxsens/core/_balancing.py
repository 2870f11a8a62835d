"""Sharp bounds by quantile balancing (Dorn and Guo).

With τ = Λ / (Λ + 1), the check loss ρ, and a first-stage quantile Q, an arm's greatest mean is

    mean at z = 1  +  (Λ - 1/Λ) min Σ mass ρ(value - α - β Q) / Σ (known + mass)

Any α and β give a bound that is too wide, never too narrow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsens.core._arms import Arms, sides
from jaxsens.core._layout import by_arm
from jaxsens.core._numerics import dot, epsilon, nonzero, sums
from jaxsens.core._quantile_regression import quantile_regression

_MAX_CUTS = 400


def fit_quantiles(z: Array, weights: Array, arms: Arms, lambdas: Array) -> Array:
    """Fit Q for each Λ and side, to `side * value`: `(len(lambdas), 2, blocks, size)`.

    Between equally good fits the choice goes towards the narrower bound.
    """
    z, weights, arms, lambdas = lax.stop_gradient((z, weights, arms, lambdas))
    arm, value = arms.arm, arms.value
    rows = z.reshape(-1, z.shape[-1])
    tie_break = (arms.mass + epsilon(z) * weights).ravel()

    def fit(case: tuple[Array, ...]) -> Array:
        strength, side, which = case
        own = jnp.where(arm[:, None] == which, weights, 0)
        tau = strength / (strength + 1)
        return quantile_regression(rows, side * value.ravel(), own.ravel(), tau, tie_break)

    grid = jnp.meshgrid(lambdas, sides(lambdas), jnp.arange(2, dtype=z.dtype), indexing="ij")
    coef = lax.map(fit, tuple(axis.ravel() for axis in grid))
    fitted = dot(coef, rows.T).reshape(len(lambdas), 2, 2, *value.shape)
    return jnp.where(arm[None, None, :, None] == 1, fitted[:, :, 1], fitted[:, :, 0])


class Balanced(NamedTuple):
    """The bounds of `quantile_balancing`."""

    lambdas: Array
    quantiles: Array

    def limits(self, arms: Arms) -> Array:
        centre = arms.mean(jnp.ones_like(arms.mass), stabilised=True)
        total = nonzero(arms.total(arms.known + arms.mass))

        def limit(case: tuple[Array, Array, Array]) -> Array:
            strength, side, quantile = case
            residual = best_residual(*lax.stop_gradient((arms, strength, side, quantile)))
            slope = jnp.where(residual > 0, strength - 1, 1 / strength - 1)
            return centre + side * arms.total(arms.mass * slope * residual) / total

        count = len(self.lambdas)
        cases = (
            jnp.repeat(self.lambdas, 2),
            jnp.tile(sides(self.lambdas), count),
            self.quantiles.reshape(2 * count, *arms.mass.shape),
        )
        limits: Array = lax.map(limit, cases)
        return limits.reshape(count, 2, 2)


class _Search(NamedTuple):
    """One arm's ellipse, which holds the optimum, and the best point so far."""

    centre: Array  # (2,)
    axes: Array  # (2, 2): the ellipse is centre + axes @ (unit disc)
    best: Array
    least: Array  # the loss at `best`
    floor: Array  # no point has a smaller loss


def best_residual(arms: Arms, strength: Array, side: Array, quantile: Array) -> Array:
    """Return the residuals of the τ-quantile regression of `side * value` on 1 and Q.

    The ellipsoid method suits two parameters: a step is one pass over the rows, ties need no
    care, and the distance from the optimum is known throughout.
    """
    tau = strength / (strength + 1)
    total = arms.total(arms.mass)
    share = arms.mass / nonzero(total)[arms.arm, None]

    def centred(rows: Array) -> Array:
        return rows - arms.total(share * rows)[arms.arm, None]

    spread = arms.total(share * jnp.abs(centred(arms.value)))
    u = centred(quantile)
    deviation = jnp.sqrt(arms.total(share * u**2))
    # A Q that is constant but for rounding constrains nothing.
    varies = deviation > epsilon(u) ** 0.4 * arms.total(share * jnp.abs(arms.value))
    u *= jnp.where(varies, 1 / deviation, 0)[arms.arm, None]
    start = side * arms.value - jnp.where(varies[arms.arm, None], quantile, 0)

    def residual(point: Array) -> Array:
        return start - point[arms.arm, :1] - point[arms.arm, 1:] * u

    def loss_and_gradient(point: Array) -> tuple[Array, Array]:
        r = residual(point)
        pull = share * jnp.where(r > 0, tau, tau - 1)
        loss, *gradient = by_arm(arms.arm, jnp.stack(sums(pull * r, pull, pull * u)))
        return loss, -jnp.stack(gradient, axis=1)

    # Further out than this, the loss is greater than at the origin.
    origin = jnp.zeros((2, 2), u.dtype)
    reach = jnp.sqrt(1 + jnp.max(jnp.where(share > 0, u**2, 0)))
    radius = 2 * (strength + 1) * reach * loss_and_gradient(origin)[0]
    tolerance = max(2e-7, 30 * epsilon(u)) * spread
    # At Λ = 1 the loss does not enter the bound, but it is the bound's slope.
    stretch = jnp.maximum(strength - 1 / strength, 1e-2)

    def open_gap(search: _Search) -> Array:
        return stretch * (search.least - search.floor) > tolerance

    def advance(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        search, cuts = state
        return jax.vmap(_cut)(search, *loss_and_gradient(search.centre), open_gap(search)), cuts + 1

    axes = radius[:, None, None] * jnp.eye(2, dtype=u.dtype)[None]
    first = _Search(origin, axes, origin, jnp.full_like(radius, jnp.inf), jnp.zeros_like(radius))
    end, _ = lax.while_loop(
        lambda state: jnp.any(open_gap(state[0])) & (state[1] < _MAX_CUTS),
        advance,
        (first, jnp.int32(0)),
    )
    return residual(end.best)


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
