"""The event of a censored time, as a flag of 0 and 1."""

from collections.abc import Mapping

import numpy as np

from jaxsens._errors import InputError, listing
from jaxsens._features.censoring import event_flags
from jaxsens._tables.columns import Column, is_categorical
from jaxsens._tables.formula import expressions
from jaxsens._tables.formula.expressions import Expression
from jaxsens._tables.guesses import status
from jaxsens._tables.table import Table


def read_events(
    event: Expression, columns: Mapping[str, Column], rows: np.ndarray, table: Table
) -> np.ndarray:
    """Refuse any code but 0 and 1."""
    try:
        values = expressions.values(event, columns, rows, "The event")
    except InputError as error:
        column = columns[event.columns[0]]
        if event.is_column and is_categorical(column) and len(column.cat.categories) > 2:
            raise InputError(f"{error} For competing risks, give cause= and censored=.") from None
        raise
    happened = np.asarray(values == 1)
    if (happened | (values == 0)).all():
        return happened
    codes = [int(code) if code.is_integer() else code for code in np.unique(values).tolist()]
    name = status.as_code(event.text) if event.is_column else f"({event.text})"
    if labelled := event_flags.labelled_condition(event, codes, table):
        remedy = f'By its value labels, give "{labelled}".'
    elif event.is_column and status.says_event(event.text) is False and 0 in codes:
        remedy = f'If it is a censoring flag, in which 0 is the event, give "{name} == 0".'
    elif len(codes) <= 2:
        each = (f'if {code:g} means an event, give "{name} == {code:g}"' for code in codes)
        remedy = f"Check the codebook: {'; '.join(each)}."
    else:
        remedy = (
            "For competing risks, name the code to measure as cause=, and as censored= the code "
            f'for censoring. If {codes[0]:g} alone means censored, "{name} != {codes[0]:g}" is the '
            "first event of any kind."
        )
    raise InputError(
        f"The event {event.text!r} must be 1 for an event and 0 for a censored row, but it takes "
        f"the values {listing((f'{code:g}' for code in codes), 6)}. {remedy}"
    )
