"""Signs that the columns given as replicate weights are more or less than one set."""

import collections
import re
from collections.abc import Collection, Iterator, Sequence

from jaxsens._errors import listing
from jaxsens._tables.design.replicates import Replicates
from jaxsens._tables.table import Table

_LAST_NUMBER = re.compile(r"\d+(?=\D*$)")


def doubts(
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
            f"The pattern {given.columns!r} catches {shown(strays)} as well as "
            f"{shown(series[main])}. All {len(names):,} were used as replicates. If they are not "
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
            f"like them: {shown(left)}. A part of a survey's set gives a wrong interval.{rule}"
        )


def shown(names: Sequence[str]) -> str:
    """The first few, quoted."""
    return listing(map(repr, names), 3)
