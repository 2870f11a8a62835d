"""A formula's columns at new rows, coded as they are in the sample."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sized
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, listing
from jaxsens._tables.columns import Column, as_typed, is_categorical, level_name, numbers, plain
from jaxsens._tables.formula import covariates, evaluation
from jaxsens._tables.formula.covariates import Covariates, DesignMatrix
from jaxsens._tables.formula.expressions import Expression
from jaxsens._tables.table import Table

_LEARNING = *evaluation.SPLINES, "poly", "center", "scale", "standardize"
_TOLERANCE = 1e-7


class FormulaBasis(NamedTuple):
    """Columns that span a formula's terms and an intercept, and are orthonormal in the sample."""

    sample: np.ndarray
    at: np.ndarray
    labels: "pd.Index[int] | None"  # of the new rows, if there are any
    doubts: list[str]


class _KeptCovariates(Table):
    """The covariates that an analysis has kept."""

    def find(self, name: object, role: str) -> str:
        if str(name) not in self:
            raise InputError(
                f"{role}: {name!r} is not among the analysis's covariates "
                f"({listing(map(repr, self.names), 30) or 'it has none'}). The bounds hold only "
                "given what was adjusted for, so add it to covariates= and run analyze again."
            )
        return super().find(name, role)


@dataclasses.dataclass(frozen=True)
class _StackedExpression(Expression):
    """Is evaluated on `new` rows followed by the sample's, with the sample's knots and scales."""

    new: int

    def bind(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        used = (name for name in _LEARNING if name in self.code)
        transforms = {name: evaluation.evaluate(name, {}) for name in used}
        fitted = {name: functools.partial(self._fitted, one) for name, one in transforms.items()}
        return fitted | super().bind(columns)

    def _fitted(
        self, transform: Callable[..., Column], x: Column, *args: object, **more: object
    ) -> Column:
        state: dict[str, object] = {}
        transform(x[self.new :], *args, _state=state, **more)
        return transform(x, *args, _state=state, **more)


def basis_of(formula: object, kept: pd.DataFrame, weights: np.ndarray, at: object) -> FormulaBasis:
    """Code a formula for the sample and for the rows `at`.

    `kept` is indexed by the rows' places in the user's table. The weights sum to one.
    """
    table = _KeptCovariates(kept)
    terms = covariates.parse_covariates(formula, table, "formula")
    columns = {name: _used(kept[name]) for name in terms.expression.columns}
    design = covariates.build(terms, columns, set(), kept.index.to_numpy())
    sample, _ = _orthonormal(np.asarray(design.matrix), 0, weights)
    if at is None:
        return FormulaBasis(sample, sample, None, list(dict.fromkeys(table.doubts)))
    if not (isinstance(at, Mapping) or hasattr(at, "columns")):
        raise InputError(f"at must be a table or a dict of columns, not {type(at).__name__}.")
    try:
        new = Table(_as_columns(at) if isinstance(at, Mapping) else at)
        matrix, count = _with_new_rows(terms, design, columns, new, len(kept)), len(new.index)
    except InputError as error:
        raise InputError(f"at: {str(error).removeprefix('at: ')}") from None
    both, estimable = _orthonormal(matrix, count, weights)
    # The squares of the angles' cosines add up to the rank only if the spans are the same.
    shared = np.sum((both[count:].T @ (weights[:, None] * sample)) ** 2)
    if max(both.shape[1], sample.shape[1]) - shared > 10 * _TOLERANCE:
        raise InputError(
            f"formula: {design.text!r} computes something from all the rows, such as a median or "
            "a rank, so it cannot be carried over to at=. Write the numbers out."
        )
    if not estimable.all():
        raise InputError(
            f"at: no row of the sample has the combination of terms in row {estimable.argmin() + 1}"
            ", so the formula says nothing there. Use fewer terms, or leave that row out."
        )
    return FormulaBasis(both[count:], both[:count], new.index, list(dict.fromkeys(table.doubts)))


def _used(column: Column) -> Column:
    return column.cat.remove_unused_categories() if is_categorical(column) else column


def _as_columns(at: Mapping[object, object]) -> dict[object, object]:
    """A single value serves every row."""
    count = max(
        (len(v) for v in at.values() if isinstance(v, Sized) and not np.isscalar(v)), default=1
    )
    return {name: [v] * count if np.isscalar(v) else v for name, v in at.items()}


def _with_new_rows(
    terms: Covariates, design: DesignMatrix, columns: Mapping[str, Column], new: Table, n: int
) -> np.ndarray:
    count, expression = len(new.index), terms.expression
    stacked = {
        name: _stacked_column(new, name, old, expression.doubts) for name, old in columns.items()
    }
    terms = dataclasses.replace(terms, expression=_StackedExpression(**vars(expression), new=count))
    both = covariates.build(terms, stacked, set(), np.arange(count + n))
    for name, factor in both.factors.items():
        _check_levels(name, factor[:count], design.factors[name].categories)
    return np.asarray(both.matrix)


def _stacked_column(new: Table, name: str, old: Column, doubts: list[str]) -> Column:
    column = plain(new.column(new.find(name, "at")))
    column = as_typed(column, new.narrow[name]) if name in new.narrow else column
    if column.isna().any() and not old.isna().any():
        raise InputError(f"{name!r} is null in row {column.isna().argmax() + 1}. Give it a value.")
    if is_categorical(old):
        levels = old.cat.categories
        _check_levels(name, column.dropna(), levels)
        codes = np.append(levels.get_indexer(column.astype(object)), old.cat.codes)
        return pd.Series(pd.Categorical.from_codes(codes, levels), name=name)
    values = numbers(column, "Column")
    if ((values < old.min()) | (values > old.max())).any():
        doubts.append(
            f"at= has {name!r} outside the sample's range, {old.min():g} to {old.max():g}. The "
            "bounds there are an extrapolation."
        )
    return pd.Series(np.append(values, old), name=name)


def _check_levels(name: str, values: Column, levels: "pd.Index[str]") -> None:
    for value in pd.unique(np.asarray(values, object)):
        if value not in levels:
            raise InputError(
                f"{name!r} has the level {level_name(value)!r}, which no analysed row has. Its "
                f"levels are {listing(repr(level_name(level)) for level in levels)}."
            )


def _orthonormal(
    matrix: np.ndarray, new: int, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormalise under the sample's rows, and say which of the first `new` rows they span."""
    z = matrix - matrix[new]  # A constant column becomes exactly zero.
    z -= weights @ z[new:]
    spread = np.sqrt(weights @ z[new:] ** 2)
    z = np.column_stack([np.ones(len(z)), z / np.where(spread > 0, spread, 1)])
    _, sizes, axes = np.linalg.svd(np.sqrt(weights)[:, None] * z[new:], full_matrices=False)
    sizes, axes = (values[sizes > _TOLERANCE * sizes[0]] for values in (sizes, axes))
    along = z @ axes.T
    left, whole = (np.linalg.norm(v, axis=1) for v in (z[:new] - along[:new] @ axes, z[:new]))
    return along / sizes, left <= 100 * _TOLERANCE * whole
