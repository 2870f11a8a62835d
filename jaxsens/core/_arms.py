"""The problem underneath every estimand: a weighted mean whose weights are partly unknown."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxsens.core._layout import by_arm
from jaxsens.core._numerics import nonzero

# The leading axis of a pair of bounds: the lower one, then the upper one.
SIDES = (-1, 1)


class Arms(NamedTuple):
    """Both arms of one fitted resample. Rows are arranged as `(blocks, size)`.

    Hidden confounding multiplies each row's odds by some `z` in [1/Λ, Λ]. An arm's mean is

        offset + Σ (known + z mass) value / Σ (known + z mass)

    or, without stabilising, the same numerator over `target`.
    """

    arm: Array  # (blocks,)
    known: Array  # the row's weight if it stands for itself, else 0
    mass: Array  # its weight times its odds against being seen, if it stands for unseen rows
    value: Array  # its outcome, centred, or its residual
    key: Array  # the value in the full sample, by which each arm is sorted
    offset: Array  # (2,)
    target: Array  # (2,): the total weight of the rows whose mean is wanted

    def total(self, rows: Array) -> Array:
        """Sum `(..., blocks, size)` within each arm, to `(..., 2)`."""
        return by_arm(self.arm, jnp.sum(rows, axis=-1))

    def mean(self, z: Array, *, stabilised: bool) -> Array:
        """Each arm's mean, less its offset, at the given `(blocks, size)` multipliers."""
        weights = self.known + z * self.mass
        divisor = nonzero(self.total(weights)) if stabilised else self.target
        return self.total(weights * self.value) / divisor


class Query(Protocol):
    """What is asked of each resample. It is a pytree."""

    def limits(self, arms: Arms) -> Array:
        """Return each arm's least and greatest mean, less its offset: `(questions, 2, 2)`.

        The axes are the question (usually a Λ), the side and the arm.
        """
        ...


def sides(like: Array) -> Array:
    """`SIDES` as an array of the working type."""
    return jnp.array(SIDES, like.dtype)
