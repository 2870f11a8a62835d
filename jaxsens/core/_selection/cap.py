"""Capped weights: `max_weight=`. A row's weight in the sample is cut until its product fits."""

import contextlib
import dataclasses
import math
import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens._errors import InputError
from jaxsens.core._base import loops
from jaxsens.core._base.numerics import epsilon, nonzero, static
from jaxsens.core._base.runner import Runner
from jaxsens.core._base.typing import HostOrDevice
from jaxsens.core._fitting.protocol import Fit
from jaxsens.core._kernels.layout import Layout
from jaxsens.core._kernels.rows import Rows
from jaxsens.core._selection.protocol import RowWeights


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cap:
    """The greatest inverse-probability weight; or the share of the rows that lie above it."""

    value: Array | float
    is_share: bool = static()


def as_cap(given: object) -> Cap | None:
    """Check the option `max_weight`."""
    if given is None:
        return None
    if isinstance(given, str) and given.strip().endswith("%"):
        with contextlib.suppress(ValueError):
            if 50 <= (percent := float(given.strip()[:-1])) <= 100:
                return Cap((100 - percent) / 100, is_share=True)
    elif isinstance(given, numbers.Real) and 1 < float(given) < math.inf:
        return Cap(float(given), is_share=False)
    raise InputError(
        "max_weight must be a number above 1, such as 10, or a percentile from 50% to 100% as a "
        f"text, such as '99%'. It is {given!r}."
    )


class Capped(NamedTuple):
    """A `Step` that follows the treatment's. The later steps start from the capped weights."""

    cap: Cap
    layout: Layout
    own: HostOrDevice  # see `Estimand`
    fitted: None = None

    @property
    def vectors(self) -> int:
        return 3

    def weigh(self, run: Runner, rows: RowWeights, fit: Fit | None) -> RowWeights:
        weights, mass = run.each(_cap, (self,), *rows[:2])
        return rows._replace(weights=weights, mass=mass)

    def factors(self, weights: Array, mass: Array) -> tuple[Array, Array]:
        """What each row's weight is multiplied by, and the cap."""
        limit = self.limit(weights, mass)
        return _factor(limit, self.flags(mass), weights, mass), limit

    def limit(self, weights: Array, mass: Array) -> Array:
        if not self.cap.is_share:
            return jnp.asarray(self.cap.value, mass.dtype)
        given = self.layout.rows, self.cap.value, self.flags(mass), weights, mass
        return self.layout.rows.singly(_percentile)(*given)

    def flags(self, like: Array) -> Array:
        """1 for each place that stands for itself."""
        own = jnp.asarray(self.own, like.dtype)[self.layout.arm]
        return jnp.repeat(own, self.layout.rows.block)


def _cap(step: Capped, weights: Array, mass: Array) -> tuple[Array, Array]:
    limit = step.limit(weights, mass)

    def blocks(own: Array, weights: Array, mass: Array) -> tuple[Array, Array]:
        factor = _factor(limit, own, weights, mass)
        return weights * factor, mass * factor

    return step.layout.rows.map(blocks, step.flags(mass), weights, mass)


def _factor(limit: Array, own: Array, weights: Array, mass: Array) -> Array:
    ratio = own + mass / nonzero(weights)
    return jnp.where(ratio > limit, limit / nonzero(ratio), 1)


def _percentile(rows: Rows, share: Array, own: Array, weights: Array, mass: Array) -> Array:
    """Bisect the bits of the weights, which are in the same order as their values. No sort."""
    ratio, kind = own + mass / nonzero(weights), jnp.finfo(mass.dtype)
    fixed, weights = lax.stop_gradient((ratio, weights))
    bits = lax.bitcast_convert_type(fixed, f"int{kind.bits}")
    allowed = share * jnp.sum(weights.astype(float)) * (1 + 64 * epsilon(mass))

    def halve(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = span
        middle = low + ((high - low) >> 1)
        enough = (
            jnp.sum(rows.coarse.sum(lambda b, w: jnp.where(b > middle, w, 0), bits, weights))
            <= allowed
        )
        return jnp.where(enough, low, middle + 1), jnp.where(enough, middle, high)

    span = jnp.zeros((), bits.dtype), jnp.full((), np.iinfo(bits.dtype).max, bits.dtype)
    found = bits == loops.fori_loop(0, kind.bits - 1, halve, span)[1]
    return jnp.max(jnp.where(found, ratio, 0))
