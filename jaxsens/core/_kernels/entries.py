"""A sparse matrix as a list of its entries, row by row, and the products with it.

No row is padded, so uneven rows cost nothing more. A CPU takes the entries a tile at a time.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxsens.core._base import loops
from jaxsens.core._base.numerics import power_of_two, static
from jaxsens.core._kernels.lanes import Lanes, in_lanes
from jaxsens.core._kernels.rows import take_clipped, take_rows

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Entries:
    """Some consecutive rows of a matrix. Entries past the last row's are padding, and are zero."""

    starts: Array  # (rows + 1,): the position of each row's first entry, and then of the end
    row: Array  # of each entry, in the whole matrix
    column: Array
    value: Array
    width: int = static()
    tile: int = static(default=0)  # how many entries are taken at once; 0 for all
    first: ArrayLike = np.int32(0)  # noqa: RUF009 - the first of these rows, in the whole matrix

    @property
    def height(self) -> int:
        return self.starts.shape[0] - 1

    def in_order(self, order: Array, *, cpu: bool) -> "Entries":
        """The rows at these positions. One that repeats the row before is padding, and empty."""
        size, first = len(self.row), take_clipped(self.starts, order)
        repeats = jnp.pad(order[1:] == order[:-1], (1, 0))
        lengths = jnp.where(repeats, 0, take_clipped(self.starts, order + 1) - first)
        starts = jnp.minimum(jnp.pad(jnp.cumsum(lengths, dtype=jnp.int32), (1, 0)), size)
        passed = jnp.zeros(size, jnp.int32).at[starts[1:-1]].add(np.int32(1), mode="drop")
        row, position = jnp.cumsum(passed, dtype=jnp.int32), lax.iota(jnp.int32, size)
        source = position + take_rows(first - starts[:-1], row)
        value = jnp.where(position < starts[-1], take_clipped(self.value, source), 0)
        tile = min(max(power_of_two(128 * size // len(order)), 256), 2048) if cpu else 0
        return Entries(starts, row, take_clipped(self.column, source), value, self.width, tile)

    def piece(self, start: ArrayLike, size: int) -> "Entries":
        """A run of the rows."""
        starts = lax.dynamic_slice_in_dim(
            self.starts, start, size + 1, allow_negative_indices=False
        )
        return dataclasses.replace(self, starts=starts, first=jnp.add(self.first, start))

    def each_tile(self, step: Callable[..., T], state: T) -> T:
        """Update `state = step(state, position, row, column, value)`. Other rows' values are 0."""
        size, end = min(self.tile or len(self.row), len(self.row)), self.starts[-1]

        def advance(pair: tuple[Array, T]) -> tuple[Array, T]:
            start, state = pair
            at = jnp.minimum(start, len(self.row) - size)
            row, column, value = (
                lax.dynamic_slice_in_dim(part, at, size, allow_negative_indices=False)
                for part in (self.row, self.column, self.value)
            )
            position = at + lax.iota(jnp.int32, size)
            value = jnp.where((position >= start) & (position < end), value, 0)
            row = jnp.clip(row - self.first, 0, self.height - 1)
            return start + size, step(state, position, row, column, value)

        if size == len(self.row):
            return advance((self.starts[0], state))[1]
        return loops.while_loop(lambda pair: pair[0] < end, advance, (self.starts[0], state))[1]

    def add_product(self, into: Array, by: Array, *, transposed: bool, power: int = 1) -> Array:
        """`into + matrix @ by`, for two arrays with lanes. Each entry is raised to the `power`."""

        def step(into: Array, _: Array, row: Array, column: Array, value: Array) -> Array:
            source, target = (row, column) if transposed else (column, row)
            terms = (value**power).astype(by.dtype)[:, None] * take_rows(by, source)
            return into.at[target].add(
                terms.astype(into.dtype), mode="promise_in_bounds", wrap_negative_indices=False
            )

        return self.each_tile(step, into)

    def cross_products(self, weights: Array) -> Array:
        """`matrixᵀ diag(weights) matrix`. Each entry is paired with the later ones of its row."""

        def step(upper: Array, position: Array, row: Array, column: Array, value: Array) -> Array:
            own, end = value * take_rows(weights, row), take_rows(self.starts, row + 1)

            def pair(shift: Array, upper: Array) -> Array:
                other = take_clipped(self.value, position + shift) * jnp.where(shift == 0, 0.5, 1)
                terms = jnp.where(position + shift < end, own * other, 0).astype(upper.dtype)
                index = column * self.width + take_clipped(self.column, position + shift)
                return upper.at[index].add(terms, mode="promise_in_bounds")

            longest = jnp.max(jnp.where(value != 0, end - position, 0))
            return loops.fori_loop(np.int32(0), longest, pair, upper)

        upper = self.each_tile(step, jnp.zeros(self.width**2, weights.dtype))
        return upper.reshape(self.width, -1) + upper.reshape(self.width, -1).T


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def product(entries: Entries, by: Array, transposed: bool = False, power: int = 1) -> Array:
    """`matrix @ by`, or `matrixᵀ @ by`, for a vector."""

    def with_lanes(entries: Entries, by: Lanes) -> Array:
        zero = jnp.zeros((entries.width if transposed else entries.height, by.count), kind)
        return entries.add_product(zero, by.piece(0, len(by)), transposed=transposed, power=power)

    kind = by.dtype
    return in_lanes(with_lanes, entries, by)


def _product_jvp(
    transposed: bool, power: int, primals: tuple[Entries, Array], tangents: tuple[Entries, Array]
) -> tuple[Array, Array]:
    """With no loop, so that it has a reverse mode."""
    (entries, by), (moved, change) = primals, tangents
    found, row = product(entries, by, transposed, power), entries.row - entries.first
    source, target = (row, entries.column) if transposed else (entries.column, row)
    value, terms = entries.value.astype(by.dtype), []
    if not isinstance(change, SymbolicZero):
        terms.append(value**power * take_clipped(change, source))
    if not isinstance(moved.value, SymbolicZero):
        terms.append(power * value ** (power - 1) * moved.value * take_clipped(by, source))
    inside = jnp.where((row >= 0) & (row < entries.height), sum(terms), 0).astype(found.dtype)
    return found, jnp.zeros_like(found).at[target].add(inside, mode="drop")


product.defjvp(_product_jvp, symbolic_zeros=True)
