"""Which arm each row is in."""

import collections
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsens._errors import InputError, listing
from jaxsens._peers import ALONE, Peers
from jaxsens._tables.columns import Column, is_categorical, level_name
from jaxsens._tables.guesses.suspects import NO_ANSWER

MAX_ARMS = 12
_FEWER_ARMS = f"Merge them into at most {MAX_ARMS}, or keep the rows of a few with subset=."


class Treatment(NamedTuple):
    """The treatment column and the names of its levels."""

    column: str
    control: str
    treated: str
    others: tuple[str, ...] = ()

    @property
    def levels(self) -> tuple[str, ...]:
        """In the order of the arms' numbers."""
        return self.control, self.treated, *self.others


def read_treatment(
    column: Column, treated: object, control: object = None, peers: Peers = ALONE
) -> tuple[np.ndarray, Treatment]:
    """Number each row's arm: 0 for the controls, 1 for the treated, and the others from 2 on.

    Only 0/1 and booleans say by themselves which level is treated.
    """
    codes, found = column.array.factorize()
    order = found.argsort()
    mine = list(found[order])
    tally: collections.Counter[Any] = collections.Counter()
    for part in peers.gather(dict(zip(mine, np.bincount(codes)[order], strict=True))):
        tally.update(part)
    levels = mine if peers.count == 1 else sorted(tally)
    names, counts = [level_name(level) for level in levels], [tally[level] for level in levels]
    shown = listing(f"{name!r} ({count:,})" for name, count in zip(names, counts, strict=True))
    if len(levels) == 1 or (len(levels) > 2 and (control is None or treated is None)):
        remedy = (
            "Both arms are needed."
            if len(levels) == 1
            else "Name the two to compare, as treated= and control=, or recode the column."
            if len(levels) <= MAX_ARMS
            else f"{_FEWER_ARMS} For a dose that is a number, see jaxsens.Dose (--dose)."
        )
        raise InputError(
            f"The treatment {column.name!r} must have two levels, but the analysed rows have "
            f"{len(levels):,}: {shown}. {remedy}"
        )

    def find(role: str, wanted: object) -> int:
        matches = [i for i, name in enumerate(names) if name == level_name(wanted)]
        matches = matches or [i for i, v in enumerate(levels) if meaning(v) == meaning(wanted)]
        if len(matches) != 1:
            raise InputError(
                f"{role}={wanted!r} is not a level of {column.name!r}. Its levels are {shown}."
            )
        return matches[0]

    if treated is not None:
        first = find("treated", treated)
    elif control is not None:
        first = 1 - find("control", control)
    elif {meaning(level) for level in levels} == {0.0, 1.0}:
        first = [meaning(level) for level in levels].index(1.0)
    else:
        raise InputError(
            f"Say which level of {column.name!r} is the treated one, with treated= (--treated on "
            f"the command line). Its levels are {shown}."
        )
    second = 1 - first if control is None else find("control", control)
    if first == second:
        raise InputError(f"treated= and control= are both {names[first]!r}. Name two levels.")
    ranked = [second, first, *(i for i in range(len(levels)) if i not in (first, second))]
    number = {levels[i]: float(arm) for arm, i in enumerate(ranked)}
    arm = np.array([number[level] for level in found])[codes]
    others = tuple(names[i] for i in ranked[2:])
    return arm, Treatment(column.name, names[second], names[first], others)


def check_arms(treatment: Treatment) -> None:
    """Refuse more arms than one model is fitted for."""
    if len(treatment.levels) > MAX_ARMS:
        raise InputError(
            f"The treatment {treatment.column!r} has {len(treatment.levels):,} levels, and the "
            f"limit is {MAX_ARMS}. {_FEWER_ARMS}"
        )


def odd_arms(column: Column) -> Iterator[str]:
    """Among three or more levels, one that is a blank or another's spelling passes for an arm."""
    if not is_categorical(column) or not 2 < len(column.cat.categories) <= 100:
        return
    counts, spellings = column.value_counts(sort=False), collections.defaultdict(list)
    for level, count in counts.items():
        word = re.sub(r"(?<=[^\W\d])[\s_-]+(?=\w)|\s", "", str(level).casefold())
        spellings[meaning(word)].append(f"{level!r} ({count:,} rows)")
        if not word or str(level).strip().casefold() in NO_ANSWER:
            yield (
                f"The treatment {column.name!r} is {level!r} in {count:,} rows, which counts as an "
                "arm of its own. If a blank or that word means missing, make those cells null."
            )
    for word_or_number, levels in spellings.items():
        if word_or_number != "" and len(levels) > 1:
            yield (
                f"The treatment {column.name!r} has {' and '.join(levels)}, which count as "
                "different arms. If they are one, spell it one way."
            )


def meaning(level: object) -> float | str:
    """The same for 1, 1.0, "1", True and "TRUE"."""
    text = str(level).strip()
    try:
        return float({"true": "1", "false": "0"}.get(text.lower(), text))
    except ValueError:
        return text


def off_plan(columns: Sequence[Column], plans: Sequence[Sequence[object]]) -> np.ndarray:
    """Which rows kept to none of the plans. Each plan has a level for each column."""

    def differs(column: Column, wanted: object) -> np.ndarray:
        codes, levels = column.array.factorize()
        return np.array([*(meaning(v) != meaning(wanted) for v in levels), False])[codes]

    return np.all([np.any(list(map(differs, columns, plan)), axis=0) for plan in plans], axis=0)
