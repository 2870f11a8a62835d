"""The columns of replicate weights, as multipliers of the full sample's."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxsens._errors import InputError
from jaxsens._tables.columns import numbers, plain, without_strays
from jaxsens._tables.design.completeness import select
from jaxsens._tables.guesses.replicate_names import shown
from jaxsens._tables.table import Table

_MOST_NEGATIVE = 0.1  # as a share of all the replicate weights
_SAMPLE_ROWS = 20_000
_RANK_TOLERANCE = 1e-5  # as in R's survey::degf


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
            f"The replicates {shown(names)} average 1 whatever a row's weight, so they were taken "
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
    start = f"{count:,} of the {total:,} replicate weights in {shown(names)} are negative"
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
            f"Among the replicates, whose mean is about {usual:.3g}, {shown(odd)} is of quite "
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
