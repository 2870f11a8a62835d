"""Both arms of a resample, in blocks of rows: the tuned form of a sensitivity model's `Arm`."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsens.core._base.numerics import nonzero, sums
from jaxsens.core._kernels.rows import Rows, by_arm, take_clipped, take_rows

# The leading axis of a pair of bounds: the lower one, then the upper one.
SIDES = (-1, 1)


class Terms(NamedTuple):
    """Some blocks of rows, each array but the first `(blocks, size)`."""

    arm: Array  # (blocks,)
    known: Array  # the row's weight if it stands for itself, else 0
    mass: Array  # its weight times its odds against being seen, if it stands for unseen rows
    value: Array  # its outcome, centred, or its residual

    def pick(self, for_arms: Array) -> Array:
        """Give each block the entry of its arm."""
        return for_arms.astype(self.value.dtype)[self.arm][:, None]


class Odds(NamedTuple):
    """A step of selection after the treatment, whose odds hidden confounding may change too."""

    against: Array  # each row's fitted odds against passing it
    strength: Array | None  # its own Λ; None if it has the treatment's

    def factors(self, against: Array, strength: Array) -> tuple[Array, Array]:
        """The least and the greatest that the step multiplies these rows' weights by."""
        own = strength if self.strength is None else self.strength.astype(against.dtype)
        return 1 + against / own, 1 + against * own


class Box(NamedTuple):
    """Each row's limits at one Λ, where they are not just `known + mass / Λ` and `known + Λ mass`.

        low = (known + mass / z) Π (1 + o / Λ)        high = (known + z mass) Π (1 + o Λ)

    They are computed in the pass that reads them, as `known = low` and `mass = high - low`.
    """

    strength: Array
    z: Array | None  # (blocks, size): each row's own Λ, if they differ
    further: tuple[Odds, ...]

    @property
    def blocks(self) -> tuple[Array, ...]:
        return *(odds.against for odds in self.further), *([] if self.z is None else [self.z])

    def terms(self, rows: Terms, *blocks: Array) -> Terms:
        z = (self.strength if self.z is None else blocks[-1]).astype(rows.mass.dtype)
        low, high = rows.known + rows.mass / z, rows.known + rows.mass * z
        for odds, against in zip(self.further, blocks, strict=False):
            least, greatest = odds.factors(against, z)
            low, high = low * least, high * greatest
        return rows._replace(known=low, mass=high - low)


class Phantom(NamedTuple):
    """A further row in each arm. No value is more extreme than its own, so it always gets Λ."""

    weight: Array  # (2,)
    own: Array
    odds: Array  # 0 if the arm stands for no others
    place: Array  # of the row that it resembles
    value: Array  # (side, arm)

    def heavy(self, z: Array) -> Array:
        """Its weight when its odds are multiplied by `z`, whose last axis is the arm or is 1."""
        shape = (1,) * (jnp.ndim(z) - 1) + (2,)
        weight, own, odds = (v.reshape(shape) for v in (self.weight, self.own, self.odds))
        return weight * (own + z * odds)


class Arms(NamedTuple):
    """Both arms of one fitted resample. Rows are arranged as `(blocks, size)`.

    Hidden confounding multiplies each row's odds by some `z` in [1/Λ, Λ]. An arm's mean is

        Σ (known + z mass) value / Σ (known + z mass)

    or, without stabilising, the same numerator over `target`. `Terms` explains the names. The
    rows' terms have the type of `mass`, and their totals that of `key`, which may be wider.
    """

    rows: Rows
    arm: Array  # (blocks,)
    own: Array  # (blocks,): whether the rows stand for themselves
    weights: Array
    mass: Array
    value: Array
    key: Array  # the value in the full sample, by which each arm is sorted; or see `order`
    spread: Array  # the mean size of a key
    target: Array  # (2,): the total weight of the rows whose mean is wanted
    phantom: Phantom | None = None  # only for the solver of an estimator that `guards`
    further: tuple[Odds, ...] = ()
    odds: tuple[Array, Array] | None = None  # against each arm, by place; only for a user's model
    box: Box | None = None  # With it, `z` runs from 0 to 1.
    order: Array | None = None  # the places by arm and key, if the layout is not sorted so

    @property
    def terms(self) -> Terms:
        """All the blocks."""
        return self._terms(*self._blocks)

    def between_limits(self, strength: Array, z: Array | None) -> "Arms":
        """These arms at one Λ, with a `Box`."""
        phantom = self.phantom
        if phantom is not None and z is not None:
            phantom = phantom._replace(odds=phantom.odds * z.ravel()[phantom.place])
        return self._replace(box=Box(strength, z, self.further), further=(), phantom=phantom)

    def total(self, term: Callable[..., tuple[Array, ...]], *more: Array) -> Array:
        """Sum each of the k arrays of `term(terms, *more)` within each arm, to `(k, 2)`."""

        def add(terms: Terms, *more: Array) -> Array:
            return by_arm(terms.arm, jnp.stack(sums(*term(terms, *more))).astype(self.key.dtype))

        return self.rows.coarse.sum(self._on_blocks(add), *self._blocks, *more)

    def map(self, function: Callable[..., Array], *more: Array) -> Array:
        """Compute `function(terms, *more)`, whose first axis must follow the blocks."""
        return self.rows.map(self._on_blocks(function), *self._blocks, *more)

    def strips(self, width: int, index: Array) -> Terms:
        """Some strips of `width` sorted rows, by their numbers."""

        def take(blocks: Array) -> Array:
            if blocks.ndim == 1:
                return take_clipped(blocks, index // (self.mass.shape[1] // width))
            if self.order is not None:
                places = take_clipped(self.order.reshape(-1, width), index)
                return take_rows(blocks.ravel(), places)
            return take_clipped(blocks.reshape(-1, width), index)

        return self._terms(*map(take, self._blocks))

    def guard(self, z: Array, side: Array) -> tuple[ArrayLike, ArrayLike]:
        """What the phantom adds to the numerator and the denominator of each arm's mean."""
        if self.phantom is None:
            return 0, 0
        weight, value = self.phantom.heavy(z), self.phantom.value
        return weight * jnp.where(side > 0, value[1], value[0]), weight

    def mean(
        self,
        z: Callable[..., ArrayLike],
        *more: Array,
        stabilised: bool = True,
        guard: tuple[ArrayLike, ArrayLike] = (0, 0),
    ) -> Array:
        """Each arm's mean at the multipliers `z(terms, *more)`."""

        def term(terms: Terms, *more: Array) -> tuple[Array, Array]:
            weights = terms.known + terms.mass * z(terms, *more)
            return weights * terms.value, weights

        top, bottom = self.total(term, *more)
        return (top + guard[0]) / (nonzero(bottom + guard[1]) if stabilised else self.target)

    @property
    def _blocks(self) -> tuple[Array, ...]:
        more = () if self.box is None else self.box.blocks
        return self.arm, self.own, self.weights, self.mass, self.value, *more

    def _terms(self, *blocks: Array) -> Terms:
        arm, own, weights, mass, value, *more = blocks
        terms = Terms(arm, own[..., None] * weights, mass, value.astype(mass.dtype))
        return terms if self.box is None else self.box.terms(terms, *more)

    def _on_blocks(self, function: Callable[..., Array]) -> Callable[..., Array]:
        count = len(self._blocks)
        return lambda *blocks: function(self._terms(*blocks[:count]), *blocks[count:])


class Solver(Protocol):
    """What is asked of each resample. It is a pytree, usually a named tuple that starts with Λ."""

    def limits(self, arms: Arms) -> Array:
        """Return each arm's least and greatest mean: `(questions, 2, 2)`.

        The axes are the question (usually a Λ), the side and the arm. The derivatives by
        `arms.value` are the worst-case weights.
        """
        ...


def sides(like: Array) -> Array:
    """`SIDES` as an array of the working type."""
    return jnp.asarray(np.array(SIDES, like.dtype))
