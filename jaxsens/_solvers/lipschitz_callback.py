"""The Lipschitz model inside a caller's trace: the host finds the multipliers, and JAX the mean."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens._solvers import lipschitz_lp
from jaxsens.core import Arm
from jaxsens.core._parts import SIDES, no_derivative

_REASON = "The Lipschitz model has no derivative by x, y or Λ, which move its constraints."


def smooth_extremes(
    arm: Arm, strength: Array, reach: Callable[[np.ndarray], np.ndarray]
) -> tuple[Array, Array]:
    """`reach` gives the constant times the distances among some rows of `arm.x`."""
    known, mass, dtype = arm.own * arm.weights, arm.weights * arm.odds, arm.y.dtype
    points, strength = no_derivative(_REASON, (arm.x, strength))

    def solve(*words: np.ndarray) -> np.ndarray:
        known, mass, y, points, strength = (
            np.ascontiguousarray(part).view(dtype)[..., 0].astype(np.float64) for part in words
        )
        z, rows = np.full((2, len(y)), 1.0 if strength >= 1 else np.nan), np.flatnonzero(mass > 0)
        if strength > 1 and len(rows) and np.isfinite([known, mass, y]).all():
            among, y = reach(points[rows]), y - np.average(y, weights=mass)
            for multipliers, side in zip(z, SIDES, strict=True):
                one = lipschitz_lp.ArmTerms(known[rows], mass[rows], side * y[rows], None)
                multipliers[rows] = lipschitz_lp.maximise(
                    one, among, float(strength), multipliers[rows]
                )
        return z.astype(dtype)[..., None].view(np.uint16)

    # The numbers go as plain bits: the callback's thread may not have x64 mode, and would round.
    given = lax.stop_gradient((known, mass, arm.y, points, strength))
    result = jax.ShapeDtypeStruct((2, len(mass), dtype.itemsize // 2), np.uint16)
    words = (lax.bitcast_convert_type(values, np.uint16) for values in given)
    z = jax.pure_callback(solve, result, *words, vmap_method="sequential")
    weights = known[None] + lax.bitcast_convert_type(z, dtype) * mass[None]
    least, greatest = jnp.sum(weights * arm.y[None], axis=1) / jnp.sum(weights, axis=1)
    return least, greatest
