"""The option `sparse_covariates`: further columns that are given apart from the table."""

import collections
import functools
import hashlib
from typing import Any

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, listing
from jaxsens._tables.formula.sparse import as_block, is_compact, stored_entries
from jaxsens._tables.table import Table

ROLE = "sparse_covariates"
MAX_COLUMNS = 1_000_000


class SparseCovariates:
    """A checked copy of the user's matrix or data frame."""

    def __init__(self, given: Any) -> None:
        from scipy import sparse  # noqa: PLC0415 - slow to import

        frame = isinstance(given, pd.DataFrame)
        if not (frame or sparse.issparse(given)) or len(given.shape) != 2:
            raise InputError(
                "sparse_covariates must be a two-dimensional SciPy sparse matrix, or a pandas data "
                f"frame of sparse columns, not {type(given).__name__}. Columns of the table go in "
                "covariates=."
            )
        if not 0 < given.shape[1] <= MAX_COLUMNS:
            raise InputError(
                f"sparse_covariates has {given.shape[1]:,} columns. It takes 1 to {MAX_COLUMNS:,}."
            )
        self.index = given.index if frame else None
        self.names = [f"sparse[{j}]" for j in range(given.shape[1])]
        if frame:
            self.names = list(map(str, given.columns))
            given = sparse.hstack([_column(values) for _, values in given.items()], "csc")
        if given.dtype.kind not in "biuf":
            raise InputError(f"sparse_covariates must hold real numbers, not {given.dtype}.")
        self.matrix = sparse.csr_array(given, dtype=np.float64, copy=True)
        self.matrix.sum_duplicates()
        self.matrix.eliminate_zeros()
        if not (fine := np.abs(self.matrix.data) <= 1e150).all():
            entry = int(fine.argmin())
            raise InputError(
                f"sparse_covariates has {self.matrix.data[entry]:g} in data row "
                f"{np.searchsorted(self.matrix.indptr, entry, 'right'):,} of the column "
                f"{self.names[self.matrix.indices[entry]]!r}. Its entries must be finite and not "
                "huge, and missing='drop' does not apply to them. A code that is absent is 0."
            )

    def __str__(self) -> str:
        return f"{len(self.names):,} sparse column{'s' * (len(self.names) > 1)}"

    @functools.cached_property
    def digest(self) -> str:
        """Of its entries, for the record of an analysis."""
        parts = (
            self.matrix.indptr.astype("<i8"),
            self.matrix.indices.astype("<i8"),
            self.matrix.data,
        )
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    def check_rows(self, table: Table) -> None:
        """Refuse what cannot be, or plainly is not, in the order of the table."""
        n, index = len(table.index), self.index
        if self.matrix.shape[0] != n:
            hint = "Transpose it." if len(self.names) == n else "Those with no code need one too."
            raise InputError(
                f"sparse_covariates has {self.matrix.shape[0]:,} rows, and the table {n:,}. It "
                f"needs a row for each row of the table, in the same order. {hint}"
            )
        if index is None or not index.is_unique:
            return
        keys = {"the table's index": table.index}
        if index.name is not None and table.names.count(str(index.name)) == 1:
            keys = {f"the column {index.name!r}": pd.Index(table.column(str(index.name)))}
        elif isinstance(index, pd.RangeIndex):
            return
        for what, key in keys.items():
            if key.is_unique and index.isin(key).all() and not index.equals(key):
                raise InputError(
                    f"The index of sparse_covariates has the values of {what}, in another order. "
                    "Rows go by position, so put them in the table's order with reindex()."
                )

    def check_names(self, taken: list[str]) -> None:
        """Refuse a name twice, or one that the treatment, the outcome or a covariate has."""
        counts = collections.Counter([*self.names, *dict.fromkeys(taken)])
        if twice := [name for name, count in counts.items() if count > 1]:
            raise InputError(
                f"sparse_covariates has {listing(map(repr, twice))} twice, or beside a covariate, "
                "the treatment or the outcome of that name. Remove or rename it. Covariates must "
                "be measured before treatment."
            )


def _column(values: "pd.Series[Any]") -> Any:
    from scipy import sparse  # noqa: PLC0415 - slow to import

    if values.dtype.kind not in "biuf":
        raise InputError(
            f"sparse_covariates must hold numbers, but its column {values.name!r} has "
            f"{values.dtype}. A factor goes in covariates=."
        )
    array = values.array
    # pandas 3 makes the zeros of a SciPy matrix of floats into nulls.
    if pd.isna(getattr(array, "fill_value", 0)) and array.sp_values.all():
        return stored_entries(values).astype(float)
    if not is_compact(values):
        values = pd.Series(values.to_numpy(np.float64, na_value=np.nan))
    block = as_block(values)
    return block.astype(float) if sparse.issparse(block) else sparse.csc_array(block[:, None])
