"""Covariates to a design matrix, with its size checked before it is built."""

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsens import _machine
from jaxsens._errors import InputError
from jaxsens._peers import Peers
from jaxsens._tables.columns import (
    Column,
    check_finite,
    is_categorical,
    level_name,
    refuse_numbers_as_text,
)
from jaxsens._tables.formula import expressions, interactions, operators, sparse
from jaxsens._tables.formula.expressions import Expression
from jaxsens._tables.formula.interactions import ColumnPart
from jaxsens._tables.formula.matrix import from_columns
from jaxsens._tables.formula.parts import check_row_by_row, with_all_levels
from jaxsens._tables.formula.sparse_covariates import MAX_COLUMNS, SparseCovariates
from jaxsens._tables.formula.sparse_covariates import ROLE as SPARSE
from jaxsens._tables.guesses import suspects
from jaxsens._tables.table import Table

MAX_DENSE = 2000
# With up to this many levels, a small table's factor is not taken for an identifier.
_FEW_LEVELS = 20


@dataclasses.dataclass(frozen=True)
class Covariates:
    """What the user asked for: a formula, or with `literal` a list of columns."""

    expression: Expression
    literal: bool
    role: str
    table: Table
    further: SparseCovariates | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class DesignMatrix:
    """A design matrix without its intercept."""

    text: str
    matrix: Any  # an array, `Columns` or a `SparseMatrix`
    parts: tuple[tuple[ColumnPart, ...], ...]  # of each column
    factors: Mapping[str, pd.Categorical]  # every categorical term, by its name
    constant: tuple[str, ...] = ()  # factors with one level, which have no column

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(":".join(part.label for part in parts) for parts in self.parts)

    @functools.cached_property
    def sources(self) -> tuple[tuple[str, ...], ...]:
        """The table's columns behind each column."""
        joined = (sum((part.sources for part in parts), ()) for parts in self.parts)
        return tuple(tuple(dict.fromkeys(names)) for names in joined)

    def take(self, rows: np.ndarray) -> "DesignMatrix":
        """Some of its rows."""
        factors = {name: factor[rows] for name, factor in self.factors.items()}
        return dataclasses.replace(
            self, matrix=sparse.take_rows(self.matrix, rows), factors=factors
        )

    def is_plain(self, j: int) -> bool:
        """Whether a column is one of the user's, as it was given."""
        return self.sources[j] in ((self.names[j],), (SPARSE, self.names[j]))

    def with_references(self, matrix: Any) -> Any:
        """A matrix that starts like this one, and then has the rare first levels of its factors.

        These columns change no unpenalised fit. But where such a level is left in one arm, the fit
        need not move all the other coefficients at once, which would take many steps.
        """
        if not isinstance(matrix, sparse.SparseMatrix):
            return matrix
        names, first = set(self.names), []
        for name, factor in self.factors.items():
            labels = [f"{name}[{level_name(level)}]" for level in factor.categories]
            if labels[0] not in names and names.issuperset(labels[1:]):
                first.append(factor.codes == 0)
        return matrix.with_rare([rows for rows in first if rows.mean() <= sparse.RARE])

    def leaving_out(self, names: set[str]) -> "DesignMatrix":
        """The design `without` these columns of the table."""
        gone = [part.label for parts in self.parts for part in parts if names & set(part.sources)]
        if not gone:
            return self
        terms = {label.rpartition("[")[0] for label in gone}
        factors = {term: factor for term, factor in self.factors.items() if term not in terms}
        return dataclasses.replace(self, matrix=self.without(names), factors=factors)

    def without(self, left_out: set[str]) -> Any:
        """The model without these columns of the table, with zero columns to keep its shape.

        A slope for each level of a factor becomes one common slope when that factor goes.
        """
        kept = np.array([left_out.isdisjoint(names) for names in self.sources], bool)
        places: dict[tuple[str, ...], int] = {}
        moved: list[tuple[int, int]] = []
        for j in np.concatenate(sparse.split(self.matrix)[1::2]):  # The dense ones come first.
            parts = self.parts[j]
            gone = [part for part in parts if not left_out.isdisjoint(part.sources)]
            if gone and len(gone) < len(parts) and all(part.complete for part in gone):
                rest = tuple(part.label for part in parts if part not in gone)
                key = (*rest, *(name for part in gone for name in part.sources))
                moved.append((j, places.setdefault(key, j)))
        if isinstance(self.matrix, sparse.SparseMatrix):
            return self.matrix.summed([*((j, j) for j in np.flatnonzero(kept).tolist()), *moved])
        matrix = np.asarray(self.matrix) * kept
        for source, target in moved:
            matrix[:, target] += self.matrix[:, source]
        return matrix


def parse_covariates(spec: object, table: Table, role: str) -> Covariates:
    """Read the `covariates` option."""
    if spec is None or (isinstance(spec, str) and spec.strip() in ("", "1")):
        spec = []
    if isinstance(spec, str) and spec not in table:
        expression = expressions.parse(spec, table, role)
        operators.check_operators(expression, role)
        return Covariates(expression, False, role, table)
    if isinstance(spec, str) or not isinstance(spec, Iterable):
        spec = [spec]
    names = tuple(dict.fromkeys(table.find(name, role) for name in spec))
    return Covariates(
        Expression(" + ".join(names), "", names, table.narrow, table.doubts), True, role, table
    )


def build(
    covariates: Covariates, columns: Mapping[str, Column], text: set[str], rows: np.ndarray
) -> DesignMatrix:
    """Build the matrix. `text` names the columns that came as text, not as categories."""
    builder = _from_names if covariates.literal else _from_formula
    design = builder(covariates, columns, text, rows)
    _, dense, entries, others = sparse.split(design.matrix)
    odd = [] if entries is None else others[entries.indices[~(np.abs(entries.data) <= 1e150)][:1]]
    for j in (*dense, *odd):
        name, values = design.names[j], design.matrix[:, j]
        size = np.maximum(values.max(), -values.min())
        if not size <= 1e150:
            check_finite(values, f"The term {name!r}", rows)
            raise InputError(
                f"The term {name!r} reaches {size:.3g}, too large to square. Rescale it."
            )
    if len(set(covariates.table.peers.gather(design.names))) > 1:
        raise InputError(f"The parts of the table give {covariates.role} different columns.")
    return design


def _factor(name: str, values: Any, doubts: list[str] | None, peers: Peers) -> pd.Categorical:
    """Check a categorical term. `doubts` is given for text that nobody has declared a factor."""
    factor = pd.Categorical(values)
    if is_categorical(values):
        factor = factor.remove_unused_categories()
    if peers.max(len(factor.categories)) <= MAX_COLUMNS:  # Otherwise an error follows.
        factor = with_all_levels(name, factor, peers)
    levels, n = len(factor.categories), peers.sum(len(factor))
    too_many = levels > MAX_COLUMNS or levels > max(n / 2, _FEW_LEVELS)
    if doubts is not None and (hidden := suspects.disguise(values)):
        if too_many:
            raise InputError(f"Column {name!r} holds {hidden}.")
        doubts.append(
            f"Column {name!r} entered as a factor of {levels:,} levels, but it holds {hidden}, or "
            f"write C({name}) if a factor is meant."
        )
    elif doubts is not None:
        refuse_numbers_as_text(values, f", or write C({name}) if the values are categories")
    if factor.isna().any():
        raise InputError(f"The term {name!r} is undefined in {factor.isna().sum():,} rows.")
    if too_many:
        raise InputError(
            f"{name!r} has {levels:,} levels in {n:,} rows, like an identifier or free "
            "text. Leave it out of the covariates or merge its levels; if it identifies groups of "
            "rows, it may belong in cluster=."
        )
    return factor


def _check_size(widths: Mapping[str, int], n: int, role: str, *, dense: bool = True) -> None:
    total, most = sum(widths.values()), MAX_DENSE if dense else MAX_COLUMNS
    if total > most:
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"{role} would make about {total:,} columns{' that are not rare' * dense}, "
            f"{widths[widest]:,} of them for {widest!r}. The limit is {most:,}. Drop terms or "
            "merge levels."
        )
    if dense:
        needed = _machine.sample_bytes(n, total)
        _machine.check_fits(needed, _machine.host_memory(), "this machine has", n, total)


def _stays_sparse(covariates: Covariates, widths: Mapping[str, int], n: int) -> bool:
    """Whether to look for sparse columns. It refuses too many."""
    peers, total = covariates.table.peers, sum(widths.values())
    wide = covariates.further is not None or sparse.may_be_sparse(total, peers.sum(n))
    most = max(peers.sum(n) // 2, MAX_DENSE)
    for term, width in widths.items():
        if width > most:
            raise InputError(
                f"The term {term!r} would make about {width:,} columns, so most would have one row "
                f"or none. The limit is {most:,}. Drop it, or merge its levels."
            )
    _check_size(widths, n, covariates.role, dense=not wide)
    return wide


def _from_blocks(
    covariates: Covariates,
    blocks: list[Any],
    parts: list[tuple[ColumnPart, ...]],
    rows: np.ndarray,
) -> tuple[str, Any, tuple[tuple[ColumnPart, ...], ...]]:
    """The first fields of a design that may have sparse columns."""
    table, further, text = covariates.table, covariates.further, covariates.expression.text
    if further is not None:
        further.check_names([":".join(part.label for part in column) for column in parts])
        blocks = [
            *blocks,
            further.matrix if len(rows) == len(table.index) else further.matrix[rows],
        ]
        parts = parts + [(ColumnPart(name, (SPARSE, name)),) for name in further.names]
        text = " + ".join(filter(None, [text, str(further)]))

    def check(dense: np.ndarray) -> None:
        terms = (":".join(part.sources[0] for part in parts[j] if part.sources) for j in dense)
        _check_size(collections.Counter(terms), len(rows), covariates.role)

    return text, sparse.from_blocks(blocks, len(rows), table, check), tuple(parts)


def _from_names(
    covariates: Covariates, columns: Mapping[str, Column], text: set[str], rows: np.ndarray
) -> DesignMatrix:
    expression, peers = covariates.expression, covariates.table.peers
    terms = {name: columns[name] for name in expression.columns}
    for name, column in terms.items():
        if is_categorical(column):
            terms[name] = _factor(name, column, expression.doubts if name in text else None, peers)
    return _main_effects(covariates, terms, {name: (name,) for name in terms}, rows)


def _main_effects(
    covariates: Covariates,
    terms: Mapping[str, Any],
    sources: Mapping[str, tuple[str, ...]],
    rows: np.ndarray,
) -> DesignMatrix:
    """A column for each numeric term, and for each level of a factor but its first."""
    factors = {name: value for name, value in terms.items() if isinstance(value, pd.Categorical)}
    widths = {name: len(factors[name].categories) - 1 if name in factors else 1 for name in terms}
    wide = _stays_sparse(covariates, widths, len(rows))
    parts: list[tuple[ColumnPart, ...]] = []
    vectors: list[np.ndarray] = []
    for name, value in terms.items():
        if name in factors:
            labels = (f"{name}[{level_name(level)}]" for level in value.categories[1:])
            parts += [(ColumnPart(label, sources[name]),) for label in labels]
            if wide:
                vectors.append(sparse.indicators(value.codes, len(value.categories)))
            else:
                vectors += [value.codes == code for code in range(1, len(value.categories))]
        else:
            parts.append((ColumnPart(name, sources[name]),))
            vectors.append(
                sparse.as_block(value, covariates.table.peers)
                if wide
                else np.asarray(value, np.float64)
            )
    constant = tuple(name for name in terms if not widths[name])
    if wide:
        return DesignMatrix(*_from_blocks(covariates, vectors, parts, rows), factors, constant)
    matrix = from_columns(vectors, len(rows), covariates.table.owners)
    return DesignMatrix(covariates.expression.text, matrix, tuple(parts), factors, constant)


def _from_formula(
    covariates: Covariates, columns: Mapping[str, Column], text: set[str], rows: np.ndarray
) -> DesignMatrix:
    expression, role, peers = covariates.expression, covariates.role, covariates.table.peers
    terms = operators.terms(expression, role)
    factors: dict[str, pd.Categorical] = {}
    values: dict[str, Any] = {}
    sizes: dict[str, int] = {}
    for code in dict.fromkeys(code for codes in terms for code in codes):
        name, marked = expression.readable(code), re.fullmatch(r"C\((_c\d+_)\)", code)
        check_row_by_row(code, expression, peers)
        values[code] = expressions.run(marked[1] if marked else code, expression, columns)
        value = getattr(values[code], "__wrapped__", values[code])
        kind = getattr(getattr(values[code], "__formulaic_metadata__", None), "kind", None)
        coded = getattr(kind, "value", None) == "categorical"  # with contrasts of its own
        if isinstance(value, dict):
            sizes[code] = len(value)
        elif np.shape(value)[:1] != rows.shape:
            raise InputError(f"The term {name!r} must give one value for each row.")
        elif marked or coded or _holds_levels(value):
            is_text = code.isidentifier() and name in text
            factors[name] = _factor(name, value, expression.doubts if is_text else None, peers)
            sizes[code] = len(factors[name].categories)
            values[code] = (
                values[code] if coded and peers.count == 1 else pd.Series(factors[name], rows)
            )
        else:
            sizes[code] = np.size(value) // len(rows)
            if np.ndim(value) == 1 and not sparse.is_compact(value):
                values[code] = pd.Series(np.asarray(value, np.float64), rows, copy=False)
    expression.doubts.extend(operators.doubts(expression, role, values))
    # The usual formula needs nothing more from formulaic, which is slow and copies the matrix.
    if all(len(codes) == 1 and type(values[codes[0]]) is pd.Series for codes in terms):
        named = {expression.readable(code): code for code in values}
        simple = {name: factors.get(name, values[code]) for name, code in named.items()}
        sources = {name: expression.columns_in(code) for name, code in named.items()}
        return _main_effects(covariates, simple, sources, rows)
    widths = {
        expression.readable(":".join(codes)): math.prod(sizes[code] for code in codes)
        for codes in terms
    }
    wide = _stays_sparse(covariates, widths, len(rows))
    categorical = {code for code in values if expression.readable(code) in factors}
    matrix, parts = interactions.build(expression, terms, values, categorical, rows, role, wide)
    constant = tuple(name for name, factor in factors.items() if len(factor.categories) == 1)
    if wide:
        return DesignMatrix(*_from_blocks(covariates, [matrix], parts, rows), factors, constant)
    return DesignMatrix(expression.text, matrix, tuple(parts), factors, constant)


def _holds_levels(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "f") in "OUS"
