"""Expressions that read other rows, such as a lag, where some of the table's rows are left out."""

import ast
import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from jaxsens._errors import InputError
from jaxsens._tables.columns import Column
from jaxsens._tables.formula import dialect, expressions
from jaxsens._tables.formula.expressions import Expression

_READING = re.compile(
    r"\b(diff|shift|lag|roll|pct_change|cum[a-z]+|rolling|expanding|ewm|[fb]fill|interpolate"
    r"|duplicated|groupby)\s*\("
)


def are_read(code: str) -> bool:
    """Whether this code looks at the rows before or after a row, or at those of its group."""
    return bool(_READING.search(code))


def doubts(
    code: str, expression: Expression, columns: Mapping[str, Column], rows: np.ndarray
) -> Iterator[str]:
    """Warn if `code` gives other values on these `rows` of the table alone than on all of it."""
    whole = {name: columns[name] for name in expression.columns}
    part = {name: column.loc[rows] for name, column in whole.items()}
    calls = (ast.unparse(n) for n in dialect.syntax_nodes(code) if isinstance(n, ast.Call))
    for call in filter(are_read, calls):
        try:
            meant, found = (expressions.run(call, expression.quiet, some) for some in (whole, part))
        except InputError:
            continue
        if not isinstance(found, pd.Series | np.ndarray) or np.shape(found) != rows.shape:
            continue
        index = whole[expression.columns[0]].index
        meant, found = np.asarray(meant)[index.get_indexer(rows)], np.asarray(found)
        same = np.isclose(meant, found, 1e-9, 0) if found.dtype.kind == "f" else meant == found
        if count := np.count_nonzero(~same & ~(pd.isna(meant) & pd.isna(found))):
            yield (
                f"{expression.readable(call)!r} reads other rows, but sees only the analysed ones, "
                f"and not those that subset= or a null leaves out. In {count:,} rows the whole "
                "table would give another value. Compute it as a column first."
            )
            return
