"""Which rows are treated."""

from typing import NamedTuple

import numpy as np

from jaxsens._errors import InputError, listing
from jaxsens._tables.columns import Column, level_name


class Treatment(NamedTuple):
    """The treatment column and the names of its levels."""

    column: str
    control: str
    treated: str


def read_treatment(column: Column, treated: object) -> tuple[np.ndarray, Treatment]:
    """Return the 0/1 indicator. Only 0/1 and booleans say by themselves which level is treated."""
    codes, found = column.array.factorize()
    order = found.argsort()
    levels, counts = list(found[order]), np.bincount(codes)[order]
    names = [level_name(level) for level in levels]
    shown = listing(f"{name!r} ({count:,})" for name, count in zip(names, counts, strict=True))
    if len(levels) != 2:
        remedy = (
            "Both arms are needed."
            if len(levels) == 1
            else "Keep the rows of two levels, or recode the column."
        )
        raise InputError(
            f"The treatment {column.name!r} must have two levels, but the analysed rows have "
            f"{len(levels):,}: {shown}. {remedy}"
        )
    if treated is not None:
        matches = [i for i, name in enumerate(names) if name == level_name(treated)]
        matches = matches or [i for i in (0, 1) if _meaning(levels[i]) == _meaning(treated)]
        if len(matches) != 1:
            raise InputError(
                f"treated={treated!r} is not a level of {column.name!r}. Its levels are {shown}."
            )
    elif {_meaning(level) for level in levels} == {0.0, 1.0}:
        matches = [[_meaning(level) for level in levels].index(1.0)]
    else:
        raise InputError(
            f"Say which level of {column.name!r} is the treated one, with treated= (--treated on "
            f"the command line). Its levels are {shown}."
        )
    (index,) = matches
    indicator = (codes == order[index]).astype(np.float64)
    return indicator, Treatment(column.name, names[1 - index], names[index])


def _meaning(level: object) -> float | str:
    """The same for 1, 1.0, "1", True and "TRUE"."""
    text = str(level).strip()
    try:
        return float({"true": "1", "false": "0"}.get(text.lower(), text))
    except ValueError:
        return text
