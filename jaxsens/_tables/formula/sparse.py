"""A design matrix whose factors and rare columns are held as their entries alone."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsens import _machine
from jaxsens._peers import ALONE, Peers
from jaxsens._tables.formula.matrix import from_columns
from jaxsens._tables.table import Table

RARE = 0.15  # A column with a greater share of entries is quicker in a dense product.
MANY_COLUMNS = 32
_WORTH_IT = 5e6  # rows × sparse columns²
_OFFSET = 1e3  # Entries this many deviations from zero, such as years, must be centred.


class SparseMatrix:
    """Indexed like an `(n, p)` array, it gives a dense one. Its methods build none.

    Attributes:
        dense: An array, or `Columns`.
        sparse: A CSR array.
        place: Of each column, among the dense ones and then the sparse.
    """

    def __init__(self, dense: Any, sparse: Any, place: np.ndarray) -> None:
        self.dense, self.sparse, self.place = dense, sparse, place
        self.shape = sparse.shape[0], len(place)
        # The columns that each part holds.
        self.in_dense, self.in_sparse = np.split(np.argsort(place), [dense.shape[1]])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        if isinstance(index, tuple):
            rows, j = index[0], self.place[index[1]]
            if j < len(self.in_dense):
                return self.dense[rows, j]
            return self.sparse[:, [j - len(self.in_dense)]].toarray()[rows, 0]
        if np.ndim(index) == 0 and not isinstance(index, slice):
            return self[np.array([index])][0]
        sparse = self.sparse[index]
        n, p = sparse.shape[0], self.shape[1]
        _machine.check_fits(16 * n * p, _machine.host_memory(), "this machine has", n, p)
        return np.hstack([self.dense[index], sparse.toarray()])[:, self.place]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def with_rare(self, flags: Sequence[np.ndarray]) -> "SparseMatrix":
        """With further sparse columns, which come last."""
        from scipy import sparse  # noqa: PLC0415 - slow to import

        if not flags:
            return self
        more = (sparse.csr_array(rows[:, None], dtype=float) for rows in flags)
        place = np.append(self.place, len(self.place) + np.arange(len(flags)))
        return SparseMatrix(self.dense, sparse.hstack([self.sparse, *more], "csr"), place)

    def summed(self, pairs: Sequence[tuple[int, int]]) -> "SparseMatrix":
        """Add the first column of each pair to the second, in a matrix of zeros.

        No dense column may be added to a sparse one.
        """
        entries = np.ones(len(pairs)), tuple(np.array(pairs, int).reshape(-1, 2).T)
        transform = type(self.sparse)(entries, shape=(self.shape[1],) * 2)
        dense, sparse = transform[self.in_dense], transform[self.in_sparse]
        own = np.asarray(self.dense) @ dense[:, self.in_dense].toarray()
        own += (self.sparse @ sparse[:, self.in_dense]).toarray()
        return SparseMatrix(own, self.sparse @ sparse[:, self.in_sparse], self.place)


def may_be_sparse(columns: int, n: int) -> bool:
    """Whether so many sparse columns would be worth their own programs."""
    return columns >= MANY_COLUMNS and n * columns**2 >= _WORTH_IT


def from_blocks(
    blocks: Sequence[Any], n: int, table: Table, check: Callable[[np.ndarray], None]
) -> Any:
    """The matrix of these vectors and SciPy arrays, side by side. It is dense if that is better.

    `check` hears which columns will be dense, before they are built.
    """
    from scipy import sparse  # noqa: PLC0415 - slow to import

    peers = table.peers
    listed = [block for block in blocks if sparse.issparse(block)]
    whole = sparse.hstack([sparse.csc_array((n, 0)), *map(sparse.csc_array, listed)], "csc", float)
    whole.eliminate_zeros()
    counts, column = np.diff(whole.indptr), np.arange(whole.shape[1], dtype=np.int32)
    owner, total = np.repeat(column, counts), peers.sum(n)
    with np.errstate(all="ignore"):
        sums = (np.bincount(owner, v, len(counts)) for v in (whole.data, whole.data**2))
        counts, sums, squares = peers.sum(np.array([counts, *sums]))
        offset = (sums**2 > (1 - _OFFSET**-2) * squares * counts) & ~constant(whole, peers)
    stays = (counts <= RARE * total) & ~offset
    stays &= may_be_sparse(int(stays.sum()), total)

    widths = [block.shape[1] if sparse.issparse(block) else 1 for block in blocks]
    block_of = np.repeat(np.arange(len(blocks)), widths)
    held = np.array(list(map(sparse.issparse, blocks)), bool)[block_of]
    number = np.where(held, np.cumsum(held) - 1, -1)  # of each column in `whole`
    held[held] = stays
    check(others := np.flatnonzero(~held))
    vectors = [
        blocks[block_of[j]] if number[j] < 0 else whole[:, [number[j]]].toarray()[:, 0]
        for j in others
    ]
    dense = from_columns(vectors, n, table.owners)
    if not stays.any():
        return dense
    place = np.argsort(np.argsort(held, kind="stable"))
    return SparseMatrix(dense, (whole if stays.all() else whole[:, stays]).tocsr(), place)


def constant(entries: Any, peers: Peers) -> np.ndarray:
    """Which columns of a SciPy array have entries of just one value."""
    if peers.min((entries.data == 1).all()):
        return np.ones(entries.shape[1], bool)
    listed, ends = entries.tocoo(), np.full((2, entries.shape[1]), -np.inf)
    np.maximum.at(ends[0], listed.col, listed.data)
    np.maximum.at(ends[1], listed.col, -listed.data)
    high, minus_low = peers.max(ends)
    return high == -minus_low


def indicators(codes: np.ndarray, levels: int) -> Any:
    """A column for each level but the first."""
    from scipy import sparse  # noqa: PLC0415 - slow to import

    rows = np.flatnonzero(codes).astype(np.int32)
    entries = np.ones(len(rows)), (rows, codes[rows].astype(np.int32) - 1)
    return sparse.csc_array(entries, shape=(len(codes), levels - 1))


def as_block(column: Any, peers: Peers = ALONE) -> Any:
    """A numeric column as a SciPy array if it is rare, and otherwise as a vector."""
    if is_compact(column):
        return stored_entries(column)
    values = np.asarray(column, np.float64)
    if peers.sum(np.count_nonzero(values)) > RARE * peers.sum(len(values)):
        return values
    rows = np.flatnonzero(values).astype(np.int32)
    return _one_column(values[rows], rows, len(column))


def stored_entries(column: Any) -> Any:
    """What a sparse pandas column lists, as a SciPy array that is zero elsewhere."""
    rows = column.array.sp_index.to_int_index().indices
    return _one_column(column.array.sp_values, rows, len(column))


def _one_column(values: np.ndarray, rows: np.ndarray, length: int) -> Any:
    from scipy import sparse  # noqa: PLC0415 - slow to import

    return sparse.csc_array((values, rows, np.array([0, len(rows)], np.int32)), (length, 1))


def compact(column: Any) -> Any:
    """A rare numeric column with no nulls, as one that `is_compact`; or None."""
    if not is_compact(column):
        if not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "biuf":
            return None
        values = column.to_numpy()
        if np.count_nonzero(values) > RARE * len(values):
            return None
        column = pd.Series(
            pd.arrays.SparseArray(values, fill_value=values.dtype.type(0)), name=column.name
        )
    column = pd.Series(column.array.astype(pd.SparseDtype(np.float64, 0.0)), name=column.name)
    return None if np.isnan(column.array.sp_values).any() else column


def is_compact(column: Any) -> bool:
    """Whether it is a pandas column that lists only what is not zero."""
    return getattr(getattr(column, "dtype", None), "fill_value", None) == 0


def widened(column: Any) -> Any:
    """Undo `compact`, for a column that is to be computed with."""
    return column.sparse.to_dense() if is_compact(column) else column


def take_rows(matrix: Any, rows: np.ndarray) -> Any:
    """Some rows of any design matrix."""
    if isinstance(matrix, SparseMatrix):
        return SparseMatrix(matrix.dense[rows], matrix.sparse[rows], matrix.place)
    return matrix[rows]


def take_columns(matrix: Any, used: np.ndarray, more: Sequence[np.ndarray] = ()) -> Any:
    """The `used` columns of any design matrix, and then some `more`."""
    if used.all() and not more:
        return matrix
    if not isinstance(matrix, SparseMatrix):
        return np.column_stack([matrix if used.all() else np.asarray(matrix)[:, used], *more])
    held = np.append((matrix.place >= len(matrix.in_dense))[used], np.zeros(len(more), bool))
    dense = take_columns(matrix.dense, used[matrix.in_dense], more)
    sparse = matrix.sparse if used.all() else matrix.sparse[:, used[matrix.in_sparse]]
    return SparseMatrix(dense, sparse, np.argsort(np.argsort(held, kind="stable")))


def split(matrix: Any) -> tuple[Any, np.ndarray, Any, np.ndarray]:
    """Any design matrix's dense part and its columns, then its sparse part (or None) and its."""
    if isinstance(matrix, SparseMatrix):
        return matrix.dense, matrix.in_dense, matrix.sparse, matrix.in_sparse
    return matrix, np.arange(matrix.shape[1]), None, np.arange(0)
