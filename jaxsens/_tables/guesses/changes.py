"""Which of an outcome's columns may be covariates: the baseline of a change, but not its end."""

import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from jaxsens._errors import InputError
from jaxsens._tables.columns import Column
from jaxsens._tables.formula import expressions
from jaxsens._tables.formula.expressions import Expression
from jaxsens._tables.guesses import status

_EARLY = re.compile(r"before|pre(test|op|v|vious)?|prior|base(line)?|bl|initial|first|start|entry")
_LATE = re.compile(r"after|post(test|op)?|follow(up)?|fup?|final|last|later?|end|exit|aval")
_PROBES = 1000


def doubts(
    outcome: Expression, covariates: Collection[str], columns: Mapping[str, Column]
) -> Iterator[str]:
    """Warn of each column of the outcome that is a covariate, and seems to follow treatment."""
    own = [name for name in outcome.columns if name not in covariates]
    for name in outcome.columns:
        if name in covariates and any(_is_late(name, other, outcome, columns) for other in own):
            yield (
                f"Column {name!r} is both a covariate and a part of the outcome {outcome.text!r}, "
                "and does not look like its baseline. If it was measured after treatment, "
                "adjusting for it removes a part of the effect: take it out of the covariates."
            )


def _is_late(name: str, other: str, outcome: Expression, columns: Mapping[str, Column]) -> bool:
    """The data cannot tell which of two columns came first, so names and the expression must."""
    if order := _order(name, other):
        return order > 0
    some = {n: columns[n].iloc[:_PROBES] for n in outcome.columns}
    try:
        usual, swapped, unchanged = (
            np.asarray(expressions.run(outcome.code, outcome.quiet, some | change), float)
            for change in ({}, {name: some[other], other: some[name]}, {name: some[other]})
        )
    except (InputError, TypeError, ValueError):
        return False
    # A change is constant where its two columns are equal, and its end is usually written first.
    unchanged = unchanged[np.isfinite(unchanged)]
    if np.allclose(unchanged, unchanged[:1]):
        return outcome.columns.index(name) < outcome.columns.index(other)
    # A sum, or either of two events, has like parts. A product is often a rate times a size.
    product = re.search(r"_c\d+_\s*\*\s*_c\d+_", outcome.code)
    return not product and np.allclose(usual, swapped, equal_nan=True)


def _order(name: str, other: str) -> int:
    """Positive if the names say that the first is the later one, and negative for the earlier."""

    def lateness(text: str) -> int:
        words = [word.lower() for word in status.WORD.findall(text)]
        if any(map(_EARLY.fullmatch, words)) or re.search(r"(?<!\d)0$", text):
            return -1
        return any(map(_LATE.fullmatch, words))

    if re.sub(r"\d+", "#", name) == re.sub(r"\d+", "#", other):  # such as wt71 and wt82
        first, second = (list(map(int, re.findall(r"\d+", text))) for text in (name, other))
        return 1 if first > second else -1
    if lateness(name) >= 0 and (lateness(name) or status.says_event(name)):
        return 1
    return -1 if lateness(name) < 0 else -lateness(other)
