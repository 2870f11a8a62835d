"""Covariates that are mostly zero, as they are given."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsens._errors import InputError
from jaxsens.core._kernels.entries import Entries

MAX_ENTRIES = 2**31 - 2**12


@jax.tree_util.register_pytree_node_class
class SparseDesign:
    """Covariates of which many are mostly zero, to give in place of `x`. It is a pytree.

    The built-in propensity models, `RidgeLogistic` and the model of dropout then take time in
    proportion to the entries that are not zero. Whatever else reads `x`, such as an outcome
    regression or a model of your own, gets all its columns as a dense array, `dense` first.

    Args:
        sparse: A SciPy sparse matrix or array, `(n, m)`: factors' indicators, codes or counts.
        dense: Further columns, `(n, p)`, which may be traced. Put continuous covariates here.

    Examples:
        >>> from scipy.sparse import csr_array
        >>> from jaxsens import core, datasets
        >>> data = datasets.load_nhefs().dropna()
        >>> levels = csr_array(data[["education"]].to_numpy() == [2, 3, 4, 5])
        >>> x = core.SparseDesign(levels, dense=data[["age", "wt71"]])
        >>> print(f"{core.bounds(x, data['qsmk'], data['wt82_71'], 1.5).lower[0]:.2f}")
        0.90
    """

    dense: Any  # `Covariates`
    entries: Entries
    # For the intercept and each covariate in the caller's order, its place among the columns.
    position: Array | None

    def __init__(self, sparse: Any, dense: ArrayLike | None = None) -> None:
        if not hasattr(sparse, "tocsr") or len(sparse.shape) != 2:
            raise InputError(
                f"SparseDesign needs a two-dimensional SciPy sparse matrix, not "
                f"{type(sparse).__name__}. scipy.sparse.csr_array makes one from an array."
            )
        if sparse.dtype.kind not in "biuf" or sparse.nnz > MAX_ENTRIES:
            raise InputError(f"SparseDesign needs real numbers, and at most {MAX_ENTRIES:,}.")
        matrix, n = sparse.tocsr().astype(np.float64), sparse.shape[0]
        matrix.sum_duplicates()
        self.dense = np.zeros((n, 0), np.float32) if dense is None else dense
        if not isinstance(self.dense, jax.Array):
            self.dense = np.asarray(self.dense)
        if self.dense.ndim != 2 or len(self.dense) != n:
            raise InputError(f"dense must have shape ({n}, p), not {self.dense.shape}.")
        self.entries = entries_of(matrix, (n, max(matrix.shape[1], 1)), max(matrix.nnz, 1))
        self.position = None

    @classmethod
    def of(cls, dense: Any, entries: Entries, position: Any = None) -> "SparseDesign":
        """From parts that need no check."""
        design = object.__new__(cls)
        design.dense, design.entries, design.position = dense, entries, position
        return design

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.dense, self.entries, self.position), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[Any, ...]) -> "SparseDesign":
        return cls.of(*parts)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of all columns."""
        return self.entries.height, self.dense.shape[1] + self.entries.width


def entries_of(matrix: Any, shape: tuple[int, int], capacity: int) -> Entries:
    """A CSR matrix with no duplicates, padded to a shape and a number of entries."""

    def padded(values: np.ndarray, dtype: type) -> Array:
        return cast(Array, np.pad(values.astype(dtype, copy=False), (0, capacity - matrix.nnz)))

    starts = np.pad(matrix.indptr.astype(np.int32), (0, shape[0] - matrix.shape[0]), mode="edge")
    row = np.repeat(np.arange(shape[0], dtype=np.int32), np.diff(starts))
    with np.errstate(over="ignore"):
        kind = np.float32 if np.array_equal(matrix.data.astype(np.float32), matrix.data) else float
    parts = padded(row, np.int32), padded(matrix.indices, np.int32), padded(matrix.data, kind)
    return Entries(cast(Array, starts), *parts, shape[1])


def as_dense(x: "Array | SparseDesign") -> Array:
    """All the columns as one array."""
    if not isinstance(x, SparseDesign):
        return x
    entries = x.entries
    others = jnp.zeros((entries.height, entries.width), x.dense.dtype)
    return jnp.hstack([x.dense, others.at[entries.row, entries.column].add(entries.value)])


def with_columns(x: "Array | SparseDesign", more: Array) -> "Array | SparseDesign":
    """Add some dense columns."""
    if not isinstance(x, SparseDesign):
        return jnp.hstack([x, more])
    return SparseDesign.of(jnp.hstack([x.dense, more]), x.entries)


def with_values(x: SparseDesign, dense: Array) -> SparseDesign:
    """With these dense columns, and with the entries in their type."""
    value = jnp.asarray(x.entries.value, dense.dtype)
    return SparseDesign.of(dense, dataclasses.replace(x.entries, value=value))
