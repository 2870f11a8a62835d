"""Signs that a table has a row for each person and period."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxsens._tables.columns import Column
from jaxsens._tables.guesses.names import PERSON, columns_like
from jaxsens._tables.sample import Sample
from jaxsens._tables.table import Table

_PERIOD = re.compile(
    r"[tk]|t0|fup?|t?(start|stop)"
    r"|.*(period|time|visit|wave|round|cycle|occasion|interval|year|quarter|month|week|day|date).*",
    re.IGNORECASE,
)
_MOST_PERIODS = 200


def repeated_people(table: Table, rows: np.ndarray | slice, cluster: object) -> dict[str, Column]:
    """The columns that seem to identify people, who have several rows."""
    people = dict(columns_like(table, PERSON, rows))
    if isinstance(cluster, str) and cluster in table:
        people |= columns_like(table, re.compile(re.escape(cluster)), rows)
    return {name: ids for name, ids in people.items() if ids.nunique() <= 0.7 * len(ids)}


def person_and_period(
    table: Table, rows: np.ndarray | slice, people: dict[str, Column]
) -> tuple[str, str] | None:
    """One of those, and a column that numbers each person's rows."""
    for period, times in columns_like(table, _PERIOD, rows) if people else ():
        if not 1 < times.nunique() <= min(_MOST_PERIODS, len(times) / 4):
            continue
        for person, labels in people.items():
            pairs = pd.DataFrame({"person": labels.array, "period": times.array})
            # Many people share a period. Members of a family may differ in a date by chance.
            if 4 * times.value_counts().max() >= labels.nunique() and not pairs.duplicated().any():
                return person, period
    return None


def sustained(person: str, period: str) -> str:
    """A sentence that points to the option for such a table."""
    return (
        "For the risk of an event under plans that are kept over time, give treatment="
        f"jaxsens.Sustained(column, person={person!r}, period={period!r}, horizon=...) (--person)."
    )


def doubts(table: Table, sample: Sample, cluster: object) -> Iterator[str]:
    """For an analysis of one treatment at one time, in which a person's treatment changes."""
    people = repeated_people(table, sample.rows, cluster)
    if (found := person_and_period(table, sample.rows, people)) is None:
        return
    by_person = pd.DataFrame({"arm": sample.arm, "y": sample.y}).groupby(
        pd.factorize(people[found[0]])[0]
    )
    # Repeated trials or measurements, with the person as the cluster, are a design of their own.
    once = np.isin(sample.y, (0, 1)).all() and by_person["y"].sum().max() == 1
    if once or (cluster is None and by_person["arm"].nunique().max() > 1):
        yield (
            f"The table seems to have a row for each {found[0]!r} and {found[1]!r}, but each row "
            f"was taken as a separate decision with an outcome of its own. {sustained(*found)}"
            + f" If each row is meant so, give cluster={found[0]!r}."
            * (cluster is None)
        )
