"""The loops over rows. Every sum over rows goes through them.

Arrays have more places than the sample has rows, so that samples of similar size share a compiled
program. The number of rows is data, and the loops stop there: the padding costs memory, but next
to no time. A loop whose length is data has no reverse mode, so derivatives use `whole` rows.

The rows may be one device's shard of a table. Sums are then over all the shards.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsens.core._base import loops
from jaxsens.core._base.numerics import dot, power_of_two, static
from jaxsens.core._base.typing import HostOrDevice

T = TypeVar("T")

# With up to this many, work that is done once spends far longer compiling than running.
TINY_PLACES = 4_000
# With fewer places, a whole slice of resamples stays in a CPU's cache.
_MANY_PLACES = 16_000
# From this many places on, chunks that all the cores share are this many times as long.
_WIDE_PLACES, _WIDER = 2**16, 8
_ONE = np.int32(1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """How many rows there are, and in what pieces they are visited.

    The loops take arrays whose first axis has an entry for each place, or for each block.
    """

    count: Array | np.int32
    places: int = static()
    block: int = static()  # Each arm is padded to whole blocks.
    chunk: int = static()  # what stays in a CPU's cache during a product; on a GPU, all
    stride: int = static()  # the step of the other loops; `places` if they do not skip the padding
    cpu: bool = static()
    axis: str | None = static(default=None)  # of the mesh over which the rows are sharded
    first: ArrayLike | None = None  # the position of a shard's first row in the whole table
    every: ArrayLike = _ONE  # `sum` takes one chunk in this many; only where the loops skip

    @classmethod
    def exact(cls, count: int, *, cpu: bool) -> "Rows":
        """With no more places than the arms' blocks need."""
        most = 384 if cpu else 65536
        block = max(32, power_of_two(min(count // 32, most)))
        blocks = _divide_up(count, block) + 1
        chunks = _divide_up(blocks, most // block) if cpu else 1
        chunk = _divide_up(blocks, chunks) * block
        if cpu and chunks * chunk >= _WIDE_PLACES:
            chunks = _divide_up(chunks, _WIDER) * _WIDER
        return cls(np.int32(count), chunks * chunk, block, chunk, chunks * chunk, cpu)

    @classmethod
    def padded(cls, count: int, capacity: int, *, cpu: bool) -> "Rows":
        """With the same places and pieces for any count up to `capacity`."""
        if not cpu:  # A GPU would wait on the host to learn whether a loop has ended.
            return dataclasses.replace(cls.exact(capacity, cpu=cpu), count=np.int32(count))
        block = max(32, power_of_two(min(capacity // 128, 256)))
        chunk = max(block, 128 if capacity > 512 else 64)
        stride = max(chunk, power_of_two(capacity // 64))
        places = _divide_up(capacity + block, stride) * stride
        return cls(np.int32(count), places, block, chunk, stride, cpu)

    @classmethod
    def single(cls, count: int, *, cpu: bool) -> "Rows":
        """With no padding, no arms and no loops."""
        return cls(np.int32(count), count, count, count, count, cpu)

    def holding(self, count: int) -> "Rows":
        """The same places, for fewer rows."""
        return dataclasses.replace(self, count=np.int32(count))

    @property
    def skips(self) -> bool:
        """Whether the loops stop at the padding."""
        return self.stride < self.places

    @property
    def whole(self) -> "Rows":
        """These rows with no loops."""
        return dataclasses.replace(self, chunk=self.places, stride=self.places)

    @property
    def single_use(self) -> "Rows":
        """These rows for work that is done once, where a loop may not repay its compiling."""
        return self.whole if self.places <= TINY_PLACES else self

    @property
    def coarse(self) -> "Rows":
        """These rows for a sum without a matrix product, which gains nothing from small chunks."""
        return dataclasses.replace(self, chunk=self.stride)

    @property
    def wide(self) -> "Rows":
        """These rows for thin products. In the public core, XLA splits each among the cores."""
        if self.skips or self.places < _WIDE_PLACES or self.places % (_WIDER * self.chunk):
            return self
        return dataclasses.replace(self, chunk=_WIDER * self.chunk)

    @property
    def fine(self) -> "Rows":
        """These rows for cross-products in each resample, which would fill a GPU's memory."""
        return self if self.cpu else dataclasses.replace(self, chunk=self.block)

    def thinned(self, places: int) -> "Rows":
        """About this many, spread over all. They are sorted, so that is a stratified sample."""
        return dataclasses.replace(self, every=np.int32(max(self.places // places, 1)))

    @property
    def local(self) -> "Rows":
        """This shard by itself."""
        return dataclasses.replace(self, axis=None)

    @property
    def many(self) -> bool:
        """Whether work that jumps among the rows should take one resample at a time."""
        return self.cpu and self.places >= _MANY_PLACES

    def across(self, value: T) -> T:
        """Add up something of each shard."""
        return value if self.axis is None else lax.psum(value, self.axis)

    def greatest(self, value: Array) -> Array:
        """The greatest of something of each shard."""
        return value if self.axis is None else lax.pmax(value, self.axis)

    def total(self, dtype: DTypeLike) -> Array:
        """The number of rows in all the shards."""
        return self.across(jnp.asarray(self.count, dtype))

    def sum(self, term: Callable[..., T], *arrays: Array) -> T:
        """Add up `term(*arrays)`, itself a sum over rows, a chunk at a time."""
        return self.across(self._sum(term, arrays))

    def _sum(self, term: Callable[..., T], arrays: tuple[Array, ...]) -> T:
        length = max(map(len, arrays))
        chunks, rest = divmod(length, self.chunk)
        if not self.skips and length <= self.chunk:
            return term(*arrays)
        scale, term = self.places if self.skips else length, jax.jit(term, inline=True)

        def add(index: Array, total: T) -> T:
            return _add(total, term(*_pieces(arrays, index, self.chunk, scale)))

        shapes = jax.eval_shape(term, *_piece_shapes(arrays, self.chunk, scale))
        zero = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        if self.skips:
            return self._visit(add, zero, self.chunk, self.every)
        total: T = loops.fori_loop(0, chunks, add, zero)
        return _add(total, term(*(array[-rest:] for array in arrays))) if rest else total

    def accumulate(self, step: Callable[..., T], zero: T, narrow: T, *arrays: Any) -> T:
        """Update `totals = step(totals, *pieces)` for each chunk, where the totals are large.

        A CPU adds up a 32nd of the rows at a time from the `narrow` zeros, and then those sums.
        """
        if (chunks := self.places // self.chunk) == 1:
            return self.across(step(zero, *_pieces(arrays, 0, self.places, self.places)))
        run, size = np.int32(_divide_up(chunks, 32)), np.int32(self.chunk)
        used = jnp.minimum((self.count + np.int32(self.block - 2)) // size + 1, chunks)

        def add(index: Array, totals: T) -> T:
            return step(totals, *_pieces(arrays, index, self.chunk, self.places))

        def add_run(index: Array, totals: T) -> T:
            found = loops.fori_loop(index * run, jnp.minimum((index + 1) * run, used), add, narrow)
            return jax.tree.map(jnp.add, totals, found)

        return self.across(loops.fori_loop(np.int32(0), (used + run - 1) // run, add_run, zero))

    def sum_blocks(self, term: Callable[..., Array], zero: Array, *arrays: Array) -> Array:
        """Add up `term` of each block. The first axis of `arrays` is the block."""

        def add(total: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
            return total + term(*block), None

        if not self.skips:
            return self.across(loops.scan(jax.checkpoint(add, prevent_cse=False), zero, arrays)[0])

        def add_at(index: Array, total: Array) -> Array:
            return add(total, tuple(v[0] for v in _pieces(arrays, index, 1, len(arrays[0]))))[0]

        return self.across(self._visit(add_at, zero, self.block))

    def sweep_back(self, step: Callable[..., T], state: T, *arrays: Array) -> T:
        """Update `state = step(state, *pieces)` for each block in turn, from the last."""
        used = self.count + np.int32(2 * self.block - 2) if self.skips else np.int32(self.places)
        blocks = lax.div(used, np.int32(self.block)) if self.skips else used // self.block

        def advance(index: Array, state: T) -> T:
            return step(state, *_pieces(arrays, blocks - 1 - index, self.block, self.places))

        return loops.fori_loop(np.int32(0), blocks, advance, state)

    def singly(self, function: Callable[..., T]) -> Callable[..., T]:
        """For work that jumps among the rows: one resample at a time stays in the cache.

        That has no reverse mode, so it is only for rows whose loops have none either.
        """
        return (
            jax.custom_batching.sequential_vmap(function) if self.many and self.skips else function
        )

    def map(self, function: Callable[..., T], *arrays: Array) -> T:
        """Apply a function that treats each block by itself. Skipped padding gets zeros."""
        if not self.skips:
            return function(*arrays)

        function = jax.jit(function, inline=True)

        def write(index: Array, results: T) -> T:
            parts = function(*_pieces(arrays, index, self.stride, self.places))
            return jax.tree.map(functools.partial(_put_piece, index), results, parts)

        def blank(part: jax.ShapeDtypeStruct) -> Array:
            length = part.shape[0] * self.places // self.stride
            return jnp.zeros((length, *part.shape[1:]), part.dtype)

        shapes = jax.eval_shape(function, *_piece_shapes(arrays, self.stride, self.places))
        return self._visit(write, jax.tree.map(blank, shapes), self.stride)

    def fold(
        self, step: Callable[[Array, T], T], state: T, stop: Array | np.uint32, most: int
    ) -> T:
        """Update `state = step(positions, state)` for all positions below `stop`, and a few more.

        `most` is a limit on `stop` that is known when compiling.
        """
        if not self.skips:
            return step(lax.iota(jnp.uint32, most), state)

        def advance(pair: tuple[Array, T]) -> tuple[Array, T]:
            start, state = pair
            return start + self.stride, step(start + lax.iota(jnp.uint32, self.stride), state)

        return loops.while_loop(lambda pair: pair[0] < stop, advance, (jnp.uint32(0), state))[1]

    def _visit(
        self, step: Callable[[Array, T], T], state: T, size: int, every: ArrayLike = _ONE
    ) -> T:
        """Update `state = step(index, state)` for the runs of `size` places that have rows."""

        def unfinished(pair: tuple[Array, T]) -> Array:
            """The padding of the first arm moves the last row up by less than a block."""
            return lax.lt(lax.mul(pair[0], np.int32(size)), self.count + np.int32(self.block - 1))

        def advance(pair: tuple[Array, T]) -> tuple[Array, T]:
            return lax.add(pair[0], every), step(*pair)

        return loops.while_loop(unfinished, advance, (jnp.int32(0), state))[1]


def take_rows(values: HostOrDevice, order: Array) -> Array:
    """The rows at these positions, which are in range."""
    return jnp.asarray(values).at[order].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_clipped(values: Array, index: Array | np.ndarray) -> Array:
    """The rows at these positions, or at the nearest that is in range."""
    return values.at[index].get(mode="clip", wrap_negative_indices=False)


def by_arm(arm: Array, block_totals: Array) -> Array:
    """Add `(..., blocks)` totals up to `(..., 2)`: controls, then treated."""
    return dot(
        block_totals,
        (arm[:, None] == np.arange(2, dtype=np.int32)[None]).astype(block_totals.dtype),
    )


def _pieces(arrays: tuple[Array, ...], index: Any, size: int, length: int) -> list[Array]:
    """The piece of each array that goes with the `index`th run of `size` places in `length`."""
    sizes = (size * len(array) // length for array in arrays)
    return [
        array.piece(index * own, own)  # Sparse columns cut themselves.
        if hasattr(array, "piece")
        else lax.dynamic_slice_in_dim(array, index * own, own, allow_negative_indices=False)
        for array, own in zip(arrays, sizes, strict=True)
    ]


def _piece_shapes(arrays: tuple[Array, ...], size: int, length: int) -> list[Any]:
    return jax.eval_shape(lambda: _pieces(arrays, 0, size, length))


def _put_piece(index: Array, whole: Array, piece: Array, axis: int = 0) -> Array:
    """JAX's own rule for `vmap` would make it a scatter, which reads what it overwrites."""

    @jax.custom_batching.custom_vmap
    def put(index: Array, whole: Array, piece: Array) -> Array:
        start = lax.mul(index, np.int32(piece.shape[axis]))
        return lax.dynamic_update_slice_in_dim(
            whole, piece, start, axis, allow_negative_indices=False
        )

    @put.def_vmap
    def _(size: int, mapped: list[bool], index: Array, *arrays: Array) -> tuple[Array, bool]:
        whole, piece = loops.with_batch_axis(size, mapped[1:], arrays)
        return _put_piece(index, whole, piece, axis + 1), True

    return put(index, whole, piece)


def _add(first: T, second: T) -> T:
    return jax.tree.map(lax.add, first, second)


def _divide_up(top: int, bottom: int) -> int:
    return -(-top // bottom)
