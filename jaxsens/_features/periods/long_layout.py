"""How to pivot a table that has a row for each person and period."""

import numpy as np

from jaxsens._analysis.options.arguments import Options
from jaxsens._tables.guesses.long_layout import person_and_period, repeated_people, sustained
from jaxsens._tables.guesses.names import PERSON
from jaxsens._tables.table import Table


def pivot_advice(table: Table, rows: np.ndarray | slice, options: Options) -> str | None:
    """What to do, if one column numbers people and another each person's rows."""
    people = repeated_people(table, rows, options.cluster)
    if found := person_and_period(table, rows, people):
        return _advice(found[0], "a row for each {!r} and {!r}".format(*found), found[1])
    if len(options.treatment.covariates) == 1:  # One column holds the treatment of all periods.
        for person in filter(PERSON.fullmatch, people):
            return _advice(person, f"several rows for each {person!r}", "period")
    return None


def _advice(person: str, layout: str, period: str) -> str:
    return (
        f"The table seems to have {layout}, but Periods needs one row for each person, with "
        f"columns for each period. {sustained(person, period)} Otherwise pivot it: wide = "
        f"data.pivot(index={person!r}, columns={period!r}); wide.columns = "
        "[f'{name}_{period}' for name, period in wide.columns]."
    )
