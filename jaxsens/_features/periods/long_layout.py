"""Signs that a table has a row for each person and period, and how to pivot it."""

import re

import numpy as np
import pandas as pd

from jaxsens._analysis.options.arguments import Options
from jaxsens._tables.guesses.names import PERSON, columns_like
from jaxsens._tables.table import Table

_PERIOD = re.compile(
    r"[tk]|t0|fup?|t?(start|stop)"
    r"|.*(period|time|visit|wave|round|cycle|occasion|interval|year|quarter|month|week|day|date).*",
    re.IGNORECASE,
)
_MOST_PERIODS = 200


def pivot_advice(table: Table, rows: np.ndarray | slice, options: Options) -> str | None:
    """What to do, if one column numbers people and another each person's rows."""
    people = dict(columns_like(table, PERSON, rows))
    if isinstance(options.cluster, str) and options.cluster in table:
        people |= columns_like(table, re.compile(re.escape(options.cluster)), rows)
    people = {name: ids for name, ids in people.items() if ids.nunique() <= 0.7 * len(ids)}
    for period, times in columns_like(table, _PERIOD, rows) if people else ():
        if not 1 < times.nunique() <= min(_MOST_PERIODS, len(times) / 4):
            continue
        for person, labels in people.items():
            pairs = pd.DataFrame({"person": labels.array, "period": times.array})
            # Many people share a period. Members of a family may differ in a date by chance.
            if 4 * times.value_counts().max() >= labels.nunique() and not pairs.duplicated().any():
                return _advice(person, f"a row for each {person!r} and {period!r}", period)
    if len(options.treatment.covariates) == 1:  # One column holds the treatment of all periods.
        for person in filter(PERSON.fullmatch, people):
            return _advice(person, f"several rows for each {person!r}", "period")
    return None


def _advice(person: str, layout: str, period: str) -> str:
    return (
        f"The table seems to have {layout}, but Periods needs one row for each person, with "
        f"columns for each period. Pivot it: wide = data.pivot(index={person!r}, "
        f"columns={period!r}); wide.columns = "
        "[f'{name}_{period}' for name, period in wide.columns]."
    )
