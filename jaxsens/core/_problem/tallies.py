"""Outcomes of 0 and 1 need no order. Four sums in each arm settle their bounds at every Λ.

The greatest risk gives the rows with the outcome their highest weights, and the rest their lowest.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsens.core._base.numerics import dot
from jaxsens.core._kernels.layout import Layout


def tally(layout: Layout, own: Array, flags: Array, weights: Array, mass: Array) -> Array:
    """A routine: `Σ known` and `Σ mass` over the rows of each column of flags, in each arm.

    `flags` is `(places, k)`, and the result `(arm, 2, k)`. It is one product for a whole slice.
    """

    def term(arm: Array, flags: Array, weights: Array, mass: Array) -> Array:
        flags = flags.astype(mass.dtype)
        both = jnp.stack([own[arm] * dot(weights, flags), dot(mass, flags)]).astype(float)
        return jnp.where((jnp.arange(2) == arm)[:, None, None], both[None], 0)

    blocks = (v.reshape(len(layout.arm), -1, *v.shape[1:]) for v in (flags, weights, mass))
    return layout.rows.sum_blocks(term, jnp.zeros((2, 2, flags.shape[1])), layout.arm, *blocks)


def risk_limits(tallies: np.ndarray, lambdas: np.ndarray) -> np.ndarray:
    """From `(..., y, arm, 2)`, the sums at each value of the outcome, to `(..., Λ, side, arm)`."""
    z = np.stack([1 / lambdas, lambdas], axis=1)[..., None]
    known, mass = (tallies[..., None, None, :, :, part] for part in (0, 1))
    spared = known[..., 0, :] + mass[..., 0, :] / z
    struck = known[..., 1, :] + mass[..., 1, :] * z
    with np.errstate(invalid="ignore"):
        return struck / (struck + spared)
