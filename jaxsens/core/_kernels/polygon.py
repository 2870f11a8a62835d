"""Minimising a convex function of two parameters, by cuts through the centre of a polygon.

The polygon holds the optimum, and each cut takes at least four ninths of it. Ties need no care, and
the distance from the least value is known throughout.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsens.core._base.numerics import nonzero

# Such polygons have four or five corners as a rule. One too many is left off.
_CORNERS = 10


class Polygon(NamedTuple):
    """The region that still holds the optimum, and the best point so far."""

    centre: Array  # (2,): where to look next
    corners: Array  # (2, _CORNERS), from the centre. Spare ones repeat the first.
    size: Array  # the number of corners
    best: Array
    least: Array  # the value at `best`
    floor: Array  # no point has a smaller value


def square(radius: Array) -> Polygon:
    """The start, for a function that is never negative and is least within `radius` of zero."""
    signs = np.ones((2, _CORNERS), radius.dtype)
    signs[0, 1:3] = signs[1, 2:4] = -1
    origin, zero = jnp.zeros(2, radius.dtype), jnp.zeros_like(radius)
    return Polygon(origin, radius * signs, jnp.int32(4), origin, zero + jnp.inf, zero)


def cut(polygon: Polygon, value: Array, gradient: Array, wanted: Array) -> Polygon:
    """Keep the part where the value could still be below the least seen."""
    best = jnp.where(value < polygon.least, polygon.centre, polygon.best)
    least, corners = jnp.minimum(value, polygon.least), polygon.corners
    rise = value - least + gradient[0] * corners[0] + gradient[1] * corners[1]
    floor = jnp.maximum(polygon.floor, least + jnp.min(rise))

    # Each side gives its first corner if that stays, and then the point where it crosses the cut.
    place = np.arange(_CORNERS, dtype=np.int32)
    following, used = jnp.roll(rise, -1), place < polygon.size
    stays, crosses = used & (rise <= 0), used & ((rise <= 0) != (following <= 0))
    share = jnp.abs(rise) / nonzero(jnp.abs(rise - following))
    crossings = corners + share[None] * (jnp.roll(corners, -1, axis=1) - corners)
    given = stays.astype(jnp.int32) + crosses.astype(jnp.int32)
    count = jnp.minimum(jnp.sum(given, dtype=jnp.int32), _CORNERS)
    wanted_rank = jnp.where(place < count, place, 0)
    kept, before = jnp.zeros_like(corners), jnp.int32(0)
    for side in range(_CORNERS):
        point = jnp.where(
            ((wanted_rank == before) & stays[side])[None],
            corners[:, side, None],
            crossings[:, side, None],
        )
        kept = jnp.where((wanted_rank >= before)[None] & (given[side] > 0), point, kept)
        before += given[side]

    shift = _centre(kept)
    moved = Polygon(polygon.centre + shift, kept - shift[:, None], count, best, least, floor)
    result: Polygon = jax.tree.map(lambda new, old: jnp.where(wanted, new, old), moved, polygon)
    return result


def _centre(corners: Array) -> Array:
    """Of gravity, from a fan of triangles. Whatever the rounding, it lies within the polygon."""
    spokes = corners - corners[:, :1]
    following = jnp.roll(spokes, -1, axis=1)
    areas = jnp.abs(spokes[0] * following[1] - spokes[1] * following[0])
    areas = jnp.where(jnp.sum(areas) > 0, areas, 1)
    return corners[:, 0] + jnp.sum(areas[None] * (spokes + following), axis=1) / (
        3 * jnp.sum(areas)
    )
