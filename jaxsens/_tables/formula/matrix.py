"""A large design matrix that is left in the columns of its table, and not copied."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsens._errors import InputError

_LARGE = 2**24  # numbers


class Columns:
    """A design matrix held as separate columns. Indexed like an `(n, p)` array, it gives one.

    `owners` are the table's own objects for those columns. While they live, pandas copies a column
    before it is edited.
    """

    def __init__(self, columns: Sequence[np.ndarray], owners: Sequence[object]) -> None:
        self._columns, self._owners = tuple(columns), tuple(owners)
        self.shape = len(columns[0]), len(columns)
        self._sums = self._checksums()

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        if isinstance(index, tuple):
            return np.asarray(self._columns[index[1]][index[0]], np.float64)
        return np.stack([column[index] for column in self._columns], dtype=np.float64).T

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_owners": ()}

    def check_unchanged(self) -> None:
        """An array that the table was made from can still be written to."""
        if self._checksums() != self._sums:
            raise InputError(
                "The array under a covariate has been changed since the analysis, and a table this "
                "large is not copied. Run analyze again."
            )

    def _checksums(self) -> list[int]:
        numbers = (column.view(np.uint64) for column in self._columns if column.dtype == np.float64)
        return [int(bits[start::2].sum()) for bits in numbers for start in (0, 1)]


def from_columns(columns: Sequence[np.ndarray], n: int, owners: Sequence[object] | None) -> Any:
    """An `(n, len(columns))` matrix. With no `owners`, the columns are not safe from edits."""
    if owners is not None and n * len(columns) > _LARGE:
        return Columns(columns, owners)
    return np.array(columns, np.float64).reshape(len(columns), n).T
