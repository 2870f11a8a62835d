"""Columns that are valid, but may hide something else: codes for missing, dates, units, blanks."""

import collections
import re
from collections.abc import Collection, Iterator

import numpy as np

from jaxsens._errors import listing
from jaxsens._tables.columns import Column, level_name

# The codes of surveys: 9, 99, 998, 9997, 777, 88, 999.9, and the same below zero.
_CODE = re.compile(r"9*[5-9]|7+|8+|9+\.9+")
_MOST_CODES = 4
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d\d?:\d\d(?::[\d.]+)?\s*(?:[ap]m|z|[+-][\d:]+|[a-z]{3})?"
_DATE = re.compile(
    rf"""(?: \d{{4}}([-/.])\d\d?\1\d\d? | \d\d?([-/.])\d\d?\2(?:\d\d){{1,2}}
           | \d\d?[-\s]?{_MONTH}[-\s,]*\d{{2,4}} | {_MONTH}\s\d\d?,?\s\d{{4}}
         )(?:[\st]{_CLOCK})? | {_CLOCK}""",
    re.VERBOSE | re.IGNORECASE,
)
_MEASURE = re.compile(r"[<>≤≥~]?\s*[+-]?\d[\d.,]*\s*((?:[^\W\d]|°)[\w°/.^ ]{0,12})")
_NO_UNIT = re.compile(r"st|nd|rd|th|s|[a-e]|(or|and|to)\b.*")
NO_ANSWER = {"na", "n/a", "#n/a", "nan", "null", ".", "?", "missing", "unknown", "refused"}
NO_ANSWER |= {"don't know", "dont know", "not known", "no answer"}
# With this few levels, a column such as "10 mg", "20 mg" is a factor as it stands.
_FEW_LEVELS = 4


def missing_codes(name: str, values: np.ndarray) -> Iterator[str]:
    """Warn of a round or repeated number that lies far beyond all the others."""
    low, high = values.min(), values.max()
    if not (np.isfinite([low, high]).all() and high - low > 2):
        return
    found = [*_far_above(values, high, -1), *_far_above(values, low, 1)]
    if found:
        rest = values[~np.isin(values, [code for code, _ in found])]
        codes = listing(f"{_shown(code)} in {count:,} rows" for code, count in sorted(found))
        yield (
            f"Column {name!r} has {codes}, far from its other values ({rest.min():.4g} to "
            f"{rest.max():.4g}). If that is a code for missing, make it null "
            f"(--na {_shown(found[0][0])} on the command line)."
        )


def is_missing_code(code: float, codes: Collection[object]) -> bool:
    """Whether one of a few codes, such as 9 or -1, is of the kind that means "not known"."""
    apart = code >= 7 and code - 1 not in codes
    return code < 0 or (apart and bool(_CODE.fullmatch(_shown(code))))


def _shown(code: float) -> str:
    return f"{code:.10g}" if float(code).is_integer() else f"{code:.7g}"


def _far_above(values: np.ndarray, extreme: float, inwards: int) -> list[tuple[float, int]]:
    """Peel codes off one end until a gap opens that is wider than all the rest."""
    peeled: list[tuple[float, int]] = []
    while len(peeled) < _MOST_CODES:
        text = _shown(abs(extreme))
        nines = bool(re.fullmatch(r"9{2,}[5-9]?(\.9+)?", text))
        coded = bool(_CODE.fullmatch(text)) or (-9 <= extreme < 0 and text.isdigit())
        if not (coded or float(extreme).is_integer()):
            break
        rest = values[values != extreme]
        count = len(values) - len(rest)
        if not len(rest) or count < (1 if nines else 2 if coded else 3):
            break
        peeled.append((float(extreme), count))
        low, high = rest.min(), rest.max()
        if low == high:
            break
        edge = low if inwards > 0 else high
        gap, span = abs(edge - extreme), high - low
        # A measurement that is never negative, but for its codes.
        negative = coded and extreme < 0 <= low and (extreme <= -7 or low >= 5)
        if negative or (coded and gap >= max(span, 4)):
            return peeled + _far_above(rest, edge, inwards)
        if not coded:
            return peeled if gap > 10 * span and len(np.unique(rest)) >= 5 else []
        values, extreme = rest, edge
    return []


def disguise(column: Column) -> str | None:
    """What a text column holds, if that is dates or measurements, with the remedy."""
    levels = column.cat.categories
    cells = [str(level).strip() for level in levels[:: max(len(levels) // 200, 1)]]
    dates = [cell for cell in cells if _DATE.fullmatch(cell)]
    if len(cells) > 2 and 2 * len(dates) > len(cells):
        return f"dates or times as text, such as {dates[0]!r}. Turn them into numbers of days"
    units = {cell: match[1].lower() for cell in cells if (match := _MEASURE.fullmatch(cell))}
    usual = collections.Counter(u for u in units.values() if not _NO_UNIT.fullmatch(u))
    if len(cells) > _FEW_LEVELS and sum(n for _, n in usual.most_common(2)) > 0.7 * len(cells):
        return f"numbers with a unit, such as {next(iter(units))!r}. Remove the unit"
    return None


def odd_levels(name: str, column: Column, *, outcome: bool) -> Iterator[str]:
    """Warn of blanks and of a word in two spellings; in an outcome, of words for no answer too."""
    spellings = collections.defaultdict(list)
    for level in column.cat.categories:
        if isinstance(level, str):
            spellings[level.strip().casefold()].append(level)
    absent = [
        level
        for word, levels in spellings.items()
        if not word or (outcome and word in NO_ANSWER)
        for level in levels
    ]
    if absent:
        counts = column.value_counts()
        found = listing(f"{level!r} in {counts[level]:,} rows" for level in absent)
        yield (
            f"Column {name!r} has {found}. A blank or a word is not taken as missing, but as a "
            "value like any other. If it means missing, make those cells null."
        )
    # Single letters are codes, whose case may well matter.
    twice = [levels for word, levels in spellings.items() if len(levels) > 1 and word]
    twice = [levels for levels in twice if len(levels[0]) > 1 or len(spellings) <= 3]
    if twice:
        found = listing(" and ".join(map(repr, map(level_name, levels))) for levels in twice)
        yield f"Column {name!r} has {found}, which count as different values. Spell each one way."
