"""The columns of a formula with interactions, splines or contrasts, coded by formulaic."""

import re
import secrets
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsens._errors import InputError
from jaxsens._tables.formula.expressions import Expression
from jaxsens._tables.formula.operators import Terms
from jaxsens._tables.formula.sparse import widened


class ColumnPart(NamedTuple):
    """One factor of a design column, which is the product of its parts."""

    label: str
    sources: tuple[str, ...]  # the table's columns behind it
    complete: bool = False  # It is a level, and the term has a column for each of the others too.


def build(
    expression: Expression,
    terms: Terms,
    values: Mapping[str, Any],
    categorical: set[str],
    rows: np.ndarray,
    role: str,
    sparse: bool,
) -> tuple[Any, list[tuple[ColumnPart, ...]]]:
    """The matrix without its intercept, and each column's parts. `values` has each factor.

    The matrix is one of SciPy if it is to be `sparse`.
    """
    import formulaic  # noqa: PLC0415 - slow to import

    # Labels join the factors' names and levels, so the names must be unlike any level.
    prefix = f"f{secrets.token_hex(6)}"
    names = {code: f"{prefix}_{i}_" for i, code in enumerate(values)}
    codes = {name: code for code, name in names.items()}
    written = [":".join(f"{{{names[code]}}}" for code in term) for term in terms]
    try:
        with np.errstate(all="ignore"):
            # The model always has an intercept, whatever the formula says.
            built = formulaic.Formula(["1", *written]).get_model_matrix(
                pd.DataFrame(index=pd.Index(rows)),
                context={names[code]: widened(value) for code, value in values.items()},
                output="sparse" if sparse else "numpy",
                na_action="ignore",
            )
    except Exception as error:
        cause = re.sub(rf"{prefix}_\d+_", lambda name: codes[name[0]], str(error))
        cause = expression.readable(cause).partition("\n")[0]
        raise InputError(f"{role}: cannot build {expression.text!r}. {cause}") from None

    complete = {
        frozenset(part.factor.expr for part in scoped.factors): {
            part.factor.expr
            for part in scoped.factors
            if not part.reduced and codes[part.factor.expr] in categorical
        }
        for term in built.model_spec.structure
        for scoped in term.scoped_terms
    }
    columns = []
    for label in built.model_spec.column_names[1:]:
        pieces = re.split(rf"(?:^|:)({prefix}_\d+_)", label)
        levels = dict(zip(pieces[1::2], pieces[2::2], strict=True))
        parts = (
            ColumnPart(
                expression.readable(codes[name]) + _tidy(level),
                expression.columns_in(codes[name]),
                name in complete[frozenset(levels)],
            )
            for name, level in levels.items()
        )
        columns.append(tuple(parts))
    return (built.tocsc() if sparse else np.asarray(built, np.float64))[:, 1:], columns


def _tidy(level: str) -> str:
    """Write formulaic's [T.2.0] as [2]."""
    return re.sub(r"^\[(?:T\.)?(.*?)(?:(?<=\d)\.0)?\]$", r"[\1]", level, flags=re.DOTALL)
