"""The columns of replicate weights, as multipliers of the full sample's."""

import collections
import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from jaxsens._errors import InputError, listing
from jaxsens._tables.columns import numbers, plain, without_strays
from jaxsens._tables.design.completeness import select
from jaxsens._tables.design.replicates import Replicates
from jaxsens._tables.table import Table

_LAST_NUMBER = re.compile(r"\d+(?=\D*$)")
_MOST_NEGATIVE = 0.1  # as a share of all the replicate weights
_SAMPLE_ROWS = 20_000
_RANK_TOLERANCE = 1e-5  # as in R's survey::degf


def naming_doubts(
    given: Replicates, names: Sequence[str], table: Table, others: Collection[str]
) -> Iterator[str]:
    """Replicates are one numbered series. `others` are columns that are used for something else."""
    series = collections.defaultdict(list)
    for name in names:
        series[_LAST_NUMBER.sub("#", name)].append(name)
    main, pattern = max(series, key=lambda stem: len(series[stem])), isinstance(given.columns, str)
    if "#" not in main or len(series[main]) < 2:
        return
    strays = [name for stem in series if stem != main for name in series[stem]]
    if strays and pattern:
        yield (
            f"The pattern {given.columns!r} catches {_shown(strays)} as well as "
            f"{_shown(series[main])}. All {len(names):,} were used as replicates. If they are not "
            "one set, the interval is wrong: narrow the pattern."
        )
    taken = {*names, *others}
    # Number 0 is often the full sample's weight.
    left = [n for n in table.names if n not in taken and _LAST_NUMBER.sub("#", n) == main]
    left = [name for name in left if int(_LAST_NUMBER.findall(name)[0])]
    # Any number of bootstrap replicates is a valid set.
    if left and (pattern or given.method != "bootstrap"):
        rule = f" The pattern {given.columns!r} must match whole names." if pattern else ""
        yield (
            f"{len(names):,} replicates were used, but the table has {len(left):,} more columns "
            f"like them: {_shown(left)}. A part of a survey's set gives a wrong interval.{rule}"
        )


def _shown(names: Sequence[str]) -> str:
    return listing(map(repr, names), 3)


def read_multipliers(
    table: Table, names: Sequence[str], rows: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Each replicate's weights over the full sample's, in these rows."""
    values, live = np.zeros((len(names), len(rows))), weights > 0
    sizes, negative, stray = np.zeros(len(names)), 0, None
    for i, name in enumerate(names):
        whole = plain(table.column(name))
        column = select({name: whole}, rows)[name]
        column = column if column.dtype == np.float64 else without_strays(whole, column)
        own = numbers(column, "The replicate column")
        _refuse(live & ~np.isfinite(own), rows, name, "has no finite weight. Fill it in")
        if stray is None and (outside := ~live & (own > 0)).any():
            stray = outside, rows, name
        # In a small subset, a true replicate's total can be anything.
        sizes[i] = (whole if whole.dtype == np.float64 else column).mean()
        negative += int(np.count_nonzero(own[live] < 0))
        values[i, live] = np.maximum(own[live], 0)
    table.doubts.extend(_negatives(negative, len(names) * int(live.sum()), names))
    table.doubts.extend(_misfits(names, sizes))
    some = np.flatnonzero(live)[:: -(-int(live.sum()) // _SAMPLE_ROWS)]
    if _are_factors(values[:, some], weights[some]):
        table.doubts.append(
            f"The replicates {_shown(names)} average 1 whatever a row's weight, so they were taken "
            "as multipliers of weights=, and not as complete sets of weights. If that is right, "
            "multiply them by the weights first."
        )
        return values
    if stray is not None:
        _refuse(*stray, "is positive, but weights= is 0. For a subgroup, use subset=")
    return np.divide(values, weights, out=values, where=live)


def degrees_of_freedom(multipliers: np.ndarray) -> float:
    """Their rank less 1: in a stratified design, the sampling units less the strata."""
    count, n = multipliers.shape
    for some in (multipliers[:, :: -(-n // (8 * count))], multipliers):  # A few rows often show it.
        squares = np.linalg.eigvalsh(some @ some.T)
        if (rank := np.count_nonzero(squares > _RANK_TOLERANCE**2 * squares[-1])) == count:
            break
    return float(max(int(rank) - 1, 1))


def _refuse(bad: np.ndarray, rows: np.ndarray, name: str, fault: str) -> None:
    if bad.any():
        raise InputError(
            f"In data row {rows[bad.argmax()] + 1:,} ({bad.sum():,} such rows), the replicate "
            f"column {name!r} {fault}."
        )


def _negatives(count: int, total: int, names: Sequence[str]) -> Iterator[str]:
    start = f"{count:,} of the {total:,} replicate weights in {_shown(names)} are negative"
    if count > _MOST_NEGATIVE * total:
        raise InputError(
            f"{start}: too many to set to 0. Check that the columns are weights, and that no "
            "negative number is a code for missing."
        )
    if count:
        yield (
            f"{start}, and were set to 0, since the fits need weights ≥ 0. The bounds do not "
            "change, but the interval may be a little narrower."
        )


def _misfits(names: Sequence[str], sizes: np.ndarray) -> Iterator[str]:
    """Columns that are no replicates, by their numbers. `sizes` are their means."""
    usual = np.median(sizes)
    odd = [name for name, size in zip(names, sizes, strict=True) if not 1 / 4 < size / usual < 4]
    if odd and usual > 0:
        yield (
            f"Among the replicates, whose mean is about {usual:.3g}, {_shown(odd)} is of quite "
            "another size. If it is a flag or another weight, the interval is wrong: leave it out."
        )


def _are_factors(values: np.ndarray, weights: np.ndarray) -> bool:
    """Complete weights have a slope of 1 on the full sample's, and multipliers one of 0."""
    centred = weights / weights.max()
    centred = centred / centred.mean() - 1
    if not 0.8 < values.mean() < 1.25 or centred.std() < 1e-6:
        return False
    slopes = values @ centred / (centred @ centred) / values.mean()
    slope, error = slopes.mean(), slopes.std(ddof=1) / np.sqrt(len(slopes))
    unlike = not 0.5 < weights.mean() < 2
    # Normalised weights average 1 too, so without the sign of scale the slope must be sure.
    return bool(abs(slope) < 0.5 and slope + (3 if unlike else 6) * error < 1)
