"""The columns of a regression on a `SparseDesign`. They are scaled, but not whitened."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsens.core._base.numerics import dot, epsilon, gram, nonzero
from jaxsens.core._fitting.preconditioner import Preconditioner
from jaxsens.core._kernels.entries import Entries, product
from jaxsens.core._kernels.rows import Rows

# With up to this many columns, or this many squared for each row, the whole Hessian is inverted.
_FEW_COLUMNS, _SQUARES_A_ROW = 1500, 100
MOST_INVERTED = 6000
_TYPICAL_CURVATURE = 0.2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseFeatures:
    """Stands for the matrix `[dense, entries] * scale`, and can be cut into pieces like one."""

    dense: Array  # with an intercept first
    entries: Entries
    scale: Array  # of each column; 0 for one that is constant, or dense and collinear
    guess: Preconditioner | None = None  # for a fit that has no nearer one

    @property
    def shape(self) -> tuple[int, int]:
        return self.dense.shape[0], self.scale.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self.dense.dtype

    def __len__(self) -> int:
        return self.dense.shape[0]

    def astype(self, dtype: DTypeLike) -> "SparseFeatures":
        """The entries are converted as they are read."""
        return SparseFeatures(self.dense.astype(dtype), self.entries, self.scale.astype(dtype))

    def piece(self, start: ArrayLike, size: int) -> "SparseFeatures":
        """A run of the rows."""
        dense = lax.dynamic_slice_in_dim(self.dense, start, size, allow_negative_indices=False)
        return SparseFeatures(dense, self.entries.piece(start, size), self.scale)

    def __getitem__(self, places: Array) -> Array:
        """A few rows, as a dense array."""
        one = jnp.ones(1, self.dtype)
        return jnp.stack([self.piece(place, 1).totals(one) for place in places])

    def split(self, values: Array) -> tuple[Array, Array]:
        """Something of each column: of the dense ones, and of the others."""
        return values[: self.dense.shape[1]], values[self.dense.shape[1] :]

    def times(self, coef: Array) -> Array:
        """`matrix @ coef`."""
        dense, sparse = self.split(coef * self.scale)
        return dot(self.dense, dense) + product(self.entries, sparse)

    def totals(self, values: Array, power: int = 1) -> Array:
        """`values @ matrix**power`."""
        parts = dot(values, self.dense**power), product(self.entries, values, True, power)
        return jnp.concatenate(parts) * self.scale**power

    def cross_products(self, weights: Array, *, whole: bool) -> Array:
        """The weighted cross-products of all columns: with all, or with the dense ones alone."""
        zero = jnp.zeros((self.entries.width, self.dense.shape[1]), self.dtype)
        mixed = self.entries.add_product(zero, weights[:, None] * self.dense, transposed=True)
        products = jnp.hstack([gram(weights, self.dense), mixed.T])
        if whole:
            lower = jnp.hstack([mixed, self.entries.cross_products(weights)])
            products = jnp.vstack([products, lower])
        return products * self.scale[: len(products), None] * self.scale[None]


def times(z: "Array | SparseFeatures", coef: Array) -> Array:
    """The product of either kind of columns with a vector."""
    return z.times(coef) if isinstance(z, SparseFeatures) else dot(z, coef)


def sparse_features(
    dense: Array,
    entries: Entries,
    position: Array | None,
    weights: Array,
    rows: Rows,
    order: Array,
    penalty: Array | None,
) -> tuple[SparseFeatures, Array | None]:
    """A routine. `dense` is in `order` already, and the others are in the order of the table.

    Without a `penalty`, a column that the earlier ones explain is dropped, and the second result
    says which are kept.
    """
    repeats = jnp.pad(order[1:] == order[:-1], (1, 0))
    share = jnp.where(repeats, 0, weights[order]) / rows.whole.sum(jnp.sum, weights)
    entries = entries.in_order(order, cpu=rows.cpu)
    mean, square = (rows.across(product(entries, share, True, power)) for power in (1, 2))
    varies = square - mean**2 > 1000 * epsilon(share) * square
    scale = jnp.where(varies, lax.rsqrt(nonzero(square - mean**2)), 0)
    scale = scale if penalty is not None else lax.stop_gradient(scale)  # It changes no fit.
    z = SparseFeatures(dense, entries, jnp.pad(scale, (dense.shape[1], 0), constant_values=1))

    q, slopes = z.shape[1], np.arange(z.shape[1]) > 0
    most = MOST_INVERTED if penalty is None else (_SQUARES_A_ROW * rows.places) ** 0.5
    whole = q <= min(max(most, _FEW_COLUMNS), MOST_INVERTED)
    fixed, curvature, pull = lax.stop_gradient(
        (z, _TYPICAL_CURVATURE * share, (0.0 if penalty is None else penalty) * slopes)
    )
    guess = precondition(
        fixed, [(curvature,)], jnp.asarray(pull, z.dtype), rows.across, whole, position
    )
    if penalty is not None or not whole:
        return dataclasses.replace(z, guess=guess), None
    kept = guess.kept
    # A sparse one stays, since it may be the one column in which some rows' odds can run off.
    scale = jnp.where(kept | (np.arange(q) >= dense.shape[1]), z.scale, 0)
    z = dataclasses.replace(z, scale=scale, guess=guess)
    return z, kept if position is None else kept[position]


def precondition(
    z: SparseFeatures,
    curvatures: list[tuple[Array, ...]],
    penalty: Array,
    across: Callable[[Array], Array],
    whole: bool,
    position: Array | None = None,
) -> Preconditioner:
    """For the Hessian with these weighted curvatures. `across` adds up over the shards."""
    size = range(len(curvatures))
    if not whole:
        (own,), *_ = curvatures
        first, diagonal = across(z.cross_products(own, whole=False)), across(z.totals(own, 2))
        first += jnp.eye(len(first), z.shape[1], dtype=z.dtype) * penalty[None, : z.shape[1]]
        return Preconditioner.of_first_rows(first, diagonal + penalty[: z.shape[1]])
    blocks = {
        (j, k): z.cross_products(curvatures[j][k], whole=True) for j in size for k in size[j:]
    }
    hessian = across(jnp.block([[blocks[min(j, k), max(j, k)] for k in size] for j in size]))
    return Preconditioner.of(hessian + jnp.diag(penalty), position)
