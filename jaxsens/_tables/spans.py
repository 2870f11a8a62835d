"""An expression for a length of time: a number, or a duration, which is counted in days."""

from collections.abc import Mapping

import numpy as np

from jaxsens._errors import InputError
from jaxsens._tables import durations
from jaxsens._tables.columns import Column, as_typed, is_categorical
from jaxsens._tables.formula import expressions
from jaxsens._tables.formula.expressions import Expression
from jaxsens._tables.guesses import suspects


def read_span(
    expression: Expression, columns: Mapping[str, Column], rows: np.ndarray, role: str
) -> tuple[np.ndarray, bool]:
    """The values, and whether they were durations."""
    try:
        found = expressions.run(expression.code, expression, columns)
    except InputError:
        for name in expression.columns:
            if is_categorical(columns[name]) and (hidden := suspects.disguise(columns[name])):
                raise InputError(
                    f"Column {name!r} holds {hidden}. Dates are read only if written as 2020-12-31."
                ) from None
        raise
    kind = getattr(getattr(found, "dtype", None), "kind", "")
    if kind == "M":
        raise InputError(
            f"{role} {expression.text!r} is a date. Subtract the date on which follow-up starts, "
            "as "
            'in "end - start", and give any horizon as a duration.'
        )
    if expression.is_column and expression.columns[0] in expression.narrow:
        found = as_typed(found, expression.narrow[expression.columns[0]])
    found = found / durations.DAY if kind == "m" else found
    return expressions.as_values(found, expression, rows, role), kind == "m"
