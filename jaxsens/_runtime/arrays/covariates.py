"""A table's covariates in the shape, and of the kind, that a model's programs take."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsens._runtime.arrays.aligned import pad_matrix
from jaxsens._runtime.arrays.deferred import Deferred
from jaxsens.core._parts import MOST_INVERTED, SparseDesign, entries_of


class Extent(NamedTuple):
    """The size of some covariates, without an intercept."""

    dense: int
    sparse: int = 0
    entries: int = 0

    @classmethod
    def of(cls, matrix: Any, *, sparse: bool) -> "Extent":
        """Of a design matrix. It is all dense, unless it has `sparse` columns that may stay so."""
        if sparse and hasattr(matrix, "sparse"):
            return cls(matrix.dense.shape[1], matrix.sparse.shape[1], matrix.sparse.nnz)
        return cls(matrix.shape[1])

    @classmethod
    def of_features(cls, features: Any) -> "Extent":
        """Of the columns that a regression has made."""
        if entries := getattr(features, "entries", None):
            return cls(features.dense.shape[1] - 1, entries.width, len(entries.row))
        return cls(features.shape[1] - 1)

    @property
    def sparse_bytes(self) -> int:
        """What its sparse columns take while they are fitted."""
        return 48 * (self.entries + min(self.sparse, MOST_INVERTED) ** 2)


def for_model(
    matrix: Any, parts: Sequence[range], height: int, extent: Extent, *, deferred: bool
) -> list[Any]:
    """These parts of a design matrix, padded. The basis of `deferred` ones is made on the host."""
    dense, shape = matrix.dense if extent.sparse else matrix, (height, extent.dense)
    if deferred:
        padded: list[Any] = [Deferred(dense, tuple(parts), shape)] * len(parts)
    else:
        padded = [pad_matrix(dense, shape, part) for part in parts]
    if not extent.sparse:
        return padded
    place = 1 + np.where(matrix.place < dense.shape[1], 0, extent.dense - dense.shape[1])
    used = np.append(0, place + matrix.place)
    spare = np.setdiff1d(np.arange(1 + extent.dense + extent.sparse), used, assume_unique=True)
    position = np.append(used, spare).astype(np.int32)
    pieces = (
        matrix.sparse[p.start : p.stop] if len(p) < len(matrix) else matrix.sparse for p in parts
    )
    return [
        SparseDesign.of(own, entries_of(piece, (height, extent.sparse), extent.entries), position)
        for own, piece in zip(padded, pieces, strict=True)
    ]
