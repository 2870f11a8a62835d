"""Signs that a table of times has several rows for a person: intervals, or endpoints."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxsens._errors import listing
from jaxsens._features.censoring.survival import FollowUp
from jaxsens._tables.columns import Column, level_name
from jaxsens._tables.guesses import repeats
from jaxsens._tables.guesses.imputations import COMBINE
from jaxsens._tables.guesses.names import PERSON, columns_like
from jaxsens._tables.sample import Sample
from jaxsens._tables.table import Table

_START = re.compile(r"_?t0|time[._]?0|t?[._]?(start|entry|enter|begin)([._]?time)?", re.IGNORECASE)
_PARAMETER = re.compile(r"param(cd|n)?", re.IGNORECASE)  # In ADaM, it always names the endpoint.
_ENDPOINT = re.compile(r"param(cd|n)?|etype|end[._]?point|outcome(_?(type|name))?", re.IGNORECASE)
_PROBES, _MOST_ROWS = 1000, 100_000
_ONE_ROW = (
    "Each row was taken for a person, so the result is wrong. Keep one row for each person, with "
    "the covariates at the start and the last time and event. For a treatment that changes over "
    "time, see jaxsens.Sustained (--person)."
)


def doubts(
    table: Table,
    sample: Sample,
    follow_up: FollowUp,
    cluster: Column | None,
    timed_by: set[str] | None,
) -> Iterator[str]:
    """At most one. `cluster` is of the sample's rows, and the time is computed from `timed_by`.

    That is None if the rows have an entry.
    """
    rows = sample.rows
    if found := _endpoints(table, rows, _PARAMETER):
        yield found
        return
    for start, column in columns_like(table, _START, rows):
        if timed_by is not None and start not in timed_by and _starts(column, follow_up.time):
            yield (
                f"Column {start!r} looks like the start of each row's interval, but every row was "
                "taken to be at risk from time 0. For delayed entry, give "
                f"Survival(entry={start!r}). A person's several start-stop rows are not "
                "covered: keep one row for each person, with the covariates at the start and "
                "the last time and event; or see jaxsens.Sustained (--person)."
            )
            return
    people = dict(columns_like(table, PERSON, rows))
    groups = people | ({} if cluster is None else {cluster.name: cluster})
    keys = repeats.row_keys(sample.covariates.matrix, sample.arm, np.zeros(len(rows)))
    for name, labels in [*groups.items(), (None, pd.Series(keys))]:
        some, group = _some_groups(labels)
        if not len(some):
            continue
        same = "the same covariates" if name is None else f"the same {name!r}"
        orders = [follow_up.time[some], *([] if name is None else [some])]
        if any(_only_the_last_ends(follow_up, some, group, order) for order in orders):
            yield (
                f"Among rows with {same}, only the last has an event, as in start-stop rows for a "
                f"person, which are not covered. {_ONE_ROW}"
            )
            return
        alike = pd.Series(keys[some]).groupby(group).nunique().eq(1).mean() >= 0.9
        if name in people and alike and (found := _endpoints(table, rows, _ENDPOINT)):
            yield found
            return
        even = name is None and _evenly_repeated(group, len(some) / len(rows))
        if cluster is None and (even or (name in people and alike)):
            yield (
                f"Several rows have {same}, as if each were an endpoint or an interval of one "
                "person. They were taken for different people. Keep one row for each, with "
                "subset=; or, if they are units such as two eyes, name the person as cluster=. "
                f"If they are imputations, analyse {COMBINE}."
            )
            return


def _endpoints(table: Table, rows: np.ndarray, pattern: re.Pattern[str]) -> str | None:
    for name, column in columns_like(table, pattern, rows):
        levels = column.dropna().unique()
        if 1 < len(levels) <= len(rows) / 10:
            shown = listing((repr(level_name(level)) for level in levels), 4)
            return (
                f"Column {name!r} has {shown}, so the table seems to hold several endpoints, with "
                "several rows for a person. The result mixes them. Choose one with subset=."
            )
    return None


def _starts(column: Column, time: np.ndarray) -> bool:
    """Whether these are times before each row's own, and not all the same."""
    if column.dtype.kind in "mM":
        return False
    for part in (slice(_PROBES), slice(None)):  # Most other columns fail at once.
        start = pd.to_numeric(column.iloc[part], errors="coerce").to_numpy(float, na_value=np.nan)
        if not ((start >= 0) & (start <= time[part])).all():
            return False
    # A flag, or a small code, is also below most times.
    return bool(start.min() < start.max() and start.max() > np.quantile(time, 0.1))


def _some_groups(labels: Column) -> tuple[np.ndarray, np.ndarray]:
    """The rows and numbers of some whole groups of two or more rows."""
    probes = labels.iloc[:: -(-len(labels) // _PROBES)].dropna()
    rows = np.flatnonzero(labels.isin(probes))
    if len(rows) > _MOST_ROWS:
        return rows[:0], rows[:0]
    group = pd.factorize(labels.iloc[rows])[0]
    several = np.bincount(group)[group] > 1
    return rows[several], pd.factorize(group[several])[0]


def _only_the_last_ends(
    follow_up: FollowUp, rows: np.ndarray, group: np.ndarray, order: np.ndarray
) -> bool:
    """Whether each event is alone at the end of its group, beyond what chance would do."""
    event = follow_up.event[rows]
    ranks = pd.Series(order).groupby(group).rank(method="min", ascending=False).to_numpy()
    sizes = np.bincount(group)[group]
    if (ranks[event] > 1).any() or np.bincount(group, event).max() > 1:
        return False
    # Rows that end together, as a matched set may, are no evidence.
    alone = event & (np.bincount(group, ranks == 1)[group] == 1)
    return bool(np.log(sizes[alone]).sum() > np.log(1e6))


def _evenly_repeated(group: np.ndarray, share: float) -> bool:
    """Whether many groups are small and of one size. `share` is their part of all the rows."""
    sizes = np.bincount(group)
    whole = share == 1 or len(sizes) > 0.45 * _PROBES
    return bool(whole and len(sizes) >= 30 and sizes.min() == sizes.max() <= 6)
