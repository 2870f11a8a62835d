"""Columns that no option names, found by their own names."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxsens._errors import InputError
from jaxsens._tables.columns import Column
from jaxsens._tables.table import Table

PERSON = re.compile(
    r"[._]?(id|eid|seqn|mrn|(u?subj(ect)?|pat(ient)?|pt|person|participant|record)[._ ]?"
    r"(id|no|nr|num(ber)?)?|pid)",
    re.IGNORECASE,
)


def columns_like(
    table: Table, pattern: re.Pattern[str], rows: np.ndarray | slice
) -> Iterator[tuple[str, Column]]:
    """The labels of the columns so named. Nobody asked for them, so a faulty one is skipped."""
    for name in filter(pattern.fullmatch, table.names):
        try:
            column = table.labels(table.find(name, "")).iloc[rows]
            if column.dtype == object:
                column.nunique()  # A cell may hold a list.
        except (InputError, TypeError):
            continue
        if not isinstance(column.dtype, pd.ArrowDtype) or not column.dtype.pyarrow_dtype.num_fields:
            yield name, column
