"""Where a resample's multipliers come from. A seeded one depends only on seed and number."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsens.core._base.loops import with_batch_axis
from jaxsens.core._base.typing import HostOrDevice
from jaxsens.core._inference.units import Numbering
from jaxsens.core._kernels.rows import Rows, take_rows
from jaxsens.core._kernels.words import many_words, random_words, word_pair

# A word from each of these on adds one to a Poisson count. Beyond them, 32 bits resolve nothing.
_POISSON_STEPS = np.floor(2**32 * np.cumsum([1 / math.factorial(k) for k in range(12)]) / math.e)

RESAMPLINGS = "multinomial", "poisson"
Lookup = Callable[[Array], Array]


class Resampler(Protocol):
    """A way to resample. It is a pytree whose shapes depend on `Rows.places` alone."""

    def draw(self, item: Array, rows: Rows) -> Lookup:
        """Make one resample, and return the function from row numbers to their multipliers."""
        ...


def resample_weights(
    resampler: Resampler, rows: Rows, order: Array, weights: Array, like: Array, item: Array
) -> Array:
    """The weights of one resample, in the type of `like`. `order` is the row in each place."""

    def multipliers(resampler: Resampler, rows: Rows, order: Array, item: Array) -> Array:
        return resampler.draw(item, rows)(order)

    def times(weights: Array, multipliers: Array) -> Array:
        return weights.astype(like.dtype) * multipliers.astype(like.dtype)

    if rows.many and not isinstance(resampler, Poisson):
        drawn = jax.custom_batching.sequential_vmap(multipliers)(resampler, rows, order, item)
        return rows.map(times, weights, drawn)
    lookup = resampler.draw(item, rows)
    return rows.map(lambda weights, order: times(weights, lookup(order)), weights, order)


class Multinomial(NamedTuple):
    """n draws with replacement from n rows. The item is the resample's number.

    32 bits do not divide evenly among n rows: at n = 10⁷ some would be 0.2% more likely than
    others. So a word past the last whole share is rejected, and a spare one takes its place.
    """

    seed: HostOrDevice  # two 32-bit words
    share: Array | np.uint32  # the words that pick each row
    words: Array | np.uint32  # n, and the spare ones

    @classmethod
    def of(cls, seed: HostOrDevice, n: int) -> "Multinomial":
        share = (2**32 - 1) // n
        return cls(seed, np.uint32(share), np.uint32(n + _spare(n * (2**32 / (share * n) - 1))))

    def draw(self, item: Array, rows: Rows) -> Lookup:
        # Word i is the first of position i, or from half-way on the second of position i - half.
        n, half = jnp.asarray(rows.count, jnp.uint32), (jnp.asarray(self.words) + 1) >> 1
        spare = _spare(rows.places * (rows.places + 1) / (2**32 - rows.places))

        def picks(words: Array, wanted: Array) -> Array:
            found = _divide(words, jnp.asarray(self.share))
            return jnp.where(wanted & (found < n), found, np.uint32(rows.places))

        def add(positions: Array, counts: Array) -> Array:
            index = positions[None] + half * np.array([[0], [1]], np.uint32)
            wanted = (positions[None] < half) & (index < n)
            words = (many_words if rows.cpu else random_words)(self.seed, item, positions)
            return _tally(counts, picks(words, wanted).ravel())

        counts = rows.fold(add, _blank(rows), half, (rows.places + spare + 1) // 2)
        rejected = n - _total(counts)
        index = n + lax.iota(jnp.uint32, spare)
        both = random_words(self.seed, item, jnp.where(index < half, index, index - half))
        more = picks(jnp.where(index < half, both[0], both[1]), index < self.words)
        needed = jnp.cumsum(more < n, dtype=jnp.uint32) <= rejected
        counts = _tally(counts, jnp.where(needed, more, np.uint32(rows.places)))
        return lambda order: take_rows(counts, order)


def _divide(words: Array, divisor: Array) -> Array:
    """Whole division, for which a CPU has no vector instruction.

    Two estimates in float32, each a little low, leave at most one divisor. Float64 would need one,
    but would halve the vectors of the loop that makes the words.
    """
    inverse, quotient = np.float32(2 - 2**-19) / divisor.astype(np.float32), jnp.uint32(0)
    for _ in range(2):
        half = ((words - quotient * divisor) >> 1).astype(np.int32).astype(np.float32)
        quotient += (half * inverse).astype(np.int32).astype(np.uint32)
    return quotient + (words - quotient * divisor >= divisor).astype(np.uint32)


def _spare(rejections: float) -> int:
    """Enough words to replace the rejected ones, given how many of those are expected."""
    return math.ceil(rejections + 12 * math.sqrt(rejections)) + 16


class Units(NamedTuple):
    """Clusters, or rows, drawn within strata. The item is the resample's number."""

    seed: HostOrDevice
    of_row: HostOrDevice  # each row's unit
    factor: HostOrDevice  # what each row's count is multiplied by
    first: HostOrDevice  # for each draw, the first unit of the stratum that it is made from
    size: HostOrDevice  # and the number of units in that stratum
    draws: Array | np.uint32

    @classmethod
    def of(
        cls, seed: HostOrDevice, unit: np.ndarray, stratum: np.ndarray | None, rows: Rows
    ) -> "Units":
        """From each row's unit and each unit's stratum. Units go stratum by stratum.

        Without strata, as many clusters are drawn as there are. With strata, m - 1 of a stratum's
        m units are drawn and scaled by m / (m - 1) (Rao and Wu).
        """
        size = np.array([unit.max() + 1]) if stratum is None else np.bincount(stratum)
        draws = size if stratum is None else size - 1

        def padded(values: np.ndarray, dtype: type) -> np.ndarray:
            return np.pad(values.astype(dtype), (0, rows.places - len(values)), mode="edge")

        return cls(
            seed,
            padded(unit, np.int32),
            padded(np.repeat(size / draws, size)[unit], np.float64),
            padded(np.repeat(np.cumsum(size) - size, draws), np.uint32),
            padded(np.repeat(size, draws), np.uint32),
            np.uint32(draws.sum()),
        )

    @classmethod
    def traced(
        cls, seed: HostOrDevice, units: Numbering, rows: Rows, dtype: DTypeLike, *, strata: bool
    ) -> "Units":
        """`of`, inside a trace. A stratum of one unit has an infinite factor."""
        size = units.sizes
        draws = jnp.maximum(size - int(strata), 0)
        source = jnp.searchsorted(
            jnp.cumsum(draws), np.arange(rows.places, dtype=np.int32), "right"
        )
        first, among = (
            values.at[source].get(mode="clip").astype(jnp.uint32)
            for values in (jnp.cumsum(size) - size, jnp.maximum(size, 1))
        )
        factor = (size.astype(dtype) / draws.astype(dtype))[units.stratum]
        return cls(seed, units.unit, factor, first, among, jnp.sum(draws, dtype=jnp.uint32))

    def draw(self, item: Array, rows: Rows) -> Lookup:
        def add(positions: Array, counts: Array) -> Array:
            first, size = take_rows(self.first, positions), take_rows(self.size, positions)
            words = random_words(self.seed, item, positions)
            pick = lax.div(words[0], lax.div(np.uint32(2**32 - 1), size))
            # One second chance leaves a unit's probability off by under (size / 2³²)².
            pick = first + jnp.where(pick < size, pick, lax.rem(words[1], size))
            return _tally(counts, jnp.where(positions < self.draws, pick, np.uint32(rows.places)))

        counts = rows.fold(add, _blank(rows), self.draws, rows.places)
        return lambda order: (
            take_rows(counts, take_rows(self.of_row, order)) * take_rows(self.factor, order)
        )


class Poisson(NamedTuple):
    """An independent count for each row or cluster, from its position in the whole table alone."""

    seed: HostOrDevice
    of_row: HostOrDevice | None = None  # each row's cluster, if it has one

    def draw(self, item: Array, rows: Rows) -> Lookup:
        def counts(order: Array) -> Array:
            own = order if self.of_row is None else take_rows(self.of_row, order)
            position = own.astype(jnp.uint32) + (np.uint32(0) if rows.first is None else rows.first)
            word, _ = word_pair(self.seed, item, position)
            passed = ((word >= step).astype(jnp.int32) for step in _POISSON_STEPS.astype(np.uint32))
            return functools.reduce(lax.add, passed)

        return counts


class Given(NamedTuple):
    """The caller's own resamples. The item is the multiplier of each row."""

    def draw(self, item: Array, rows: Rows) -> Lookup:
        return lambda order: take_rows(item, order)


def _blank(rows: Rows) -> Array:
    """A count is at most Poisson(1), so one byte holds it. But a GPU adds no less than 32 bits."""
    return jnp.zeros(rows.places, jnp.uint8 if rows.cpu else jnp.uint32)


@jax.custom_batching.custom_vmap
def _tally(counts: Array, picks: Array) -> Array:
    """Count the picks. Those past the end are dropped."""
    return _add_ones(counts, picks)


@_tally.def_vmap
def _tally_slice(size: int, mapped: list[bool], *arrays: Array) -> tuple[Array, bool]:
    """One index for each pick is made several times as fast as JAX's pair of them."""
    counts, picks = with_batch_axis(size, mapped, arrays)
    if counts.size >= 2**31:
        return jax.vmap(_add_ones)(counts, picks), True
    places = np.uint32(counts.shape[1])
    flat = picks + places * lax.broadcasted_iota(jnp.uint32, picks.shape, 0)
    flat = jnp.where(picks < places, flat, np.uint32(counts.size))
    return _tally(counts.ravel(), flat.ravel()).reshape(counts.shape), True


def _add_ones(counts: Array, picks: Array) -> Array:
    return counts.at[picks].add(counts.dtype.type(1), mode="drop", wrap_negative_indices=False)


def _total(counts: Array) -> Array:
    """XLA stores the counts that it widens, so 16 are added first. A byte holds those too."""
    return jnp.sum(jnp.sum(counts.reshape(16, -1), axis=0, dtype=counts.dtype), dtype=jnp.uint32)
