"""A treatment that is given again in each of several periods."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxsens._errors import InputError, listing
from jaxsens._tables.columns import Column, level_name
from jaxsens._tables.design.treatment import Treatment, meaning
from jaxsens._tables.formula.covariates import Design

NEITHER = 2  # the arm of a row that kept to neither plan
MAX_PERIODS = 24
LATER_NULLS = (
    "Those who lack a later period's values may have left because of their treatment or their "
    "health, so leaving them out can bias the estimate, and Λ does not allow for that. Impute the "
    "values and pool the results, or end the study at an earlier period."
)


@dataclasses.dataclass(frozen=True)
class Periods:
    """A treatment in each of several periods, as the `treatment` of `analyze`.

    The table has one row for each person. Each period has its own logistic regression, and Λ holds
    for each. The arms are two plans, `treated=` and `control=`, which give a level for each period:
    by default always 1, and always 0. An arm's rows are those that kept to its plan.

    Attributes:
        covariates: Each period's treatment column, in the order of time, with a formula or a list
            of columns: all that was known before it, which includes the earlier treatments.

    Examples:
        >>> import jaxsens
        >>> periods = jaxsens.Periods({"a1": "age + bmi0", "a2": "age + bmi1 + a1"})
        >>> list(periods.covariates)
        ['a1', 'a2']
    """

    covariates: Mapping[str, str | Sequence[Hashable] | None]

    def __post_init__(self) -> None:
        given = self.covariates
        if not isinstance(given, Mapping) or not 0 < len(given) <= MAX_PERIODS:
            raise InputError(
                f"Periods needs a dict of 1 to {MAX_PERIODS} treatment columns, each with its "
                'covariates, as in Periods({"a1": "age + bmi0", "a2": "age + bmi1 + a1"}).'
            )
        copied = {str(name): _copy(terms) for name, terms in given.items()}
        object.__setattr__(self, "covariates", copied)


def _copy(terms: object) -> object:
    return list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else terms


class History(NamedTuple):
    """What each row got in each period."""

    columns: tuple[str, ...]
    covariates: tuple[Design, ...]
    as_treated: np.ndarray  # (periods, n): whether it got what the treated plan gives
    shared: np.ndarray  # (periods,): whether the control plan gives the same

    def kept(self, arm: int) -> np.ndarray:
        """`(periods, n)`: which rows have kept to this arm's plan up to the end of each period."""
        wanted = self.shared | (arm == 1)
        return np.logical_and.accumulate(self.as_treated == wanted[:, None])

    def attrition(self, arm: int, people: np.ndarray) -> str:
        """How many are left after each period, of the `people` in each row."""
        counts = zip(self.kept(arm) @ people, self.columns, strict=True)
        each = ", ".join(f"{count:,.0f} after {name}" for count, name in counts)
        return f"of {people.sum():,.0f}, there are {each}"


def read_plans(
    columns: Sequence[Column],
    designs: Sequence[Design],
    plans: tuple[object, object],
    live: np.ndarray,
) -> tuple[np.ndarray, Treatment, History]:
    """Number each row's arm. `plans` are `control=` and `treated=`; `live` rows have weight."""
    names = tuple(str(column.name) for column in columns)
    control, treated = (_as_plan(arm, plan, names) for arm, plan in enumerate(plans))
    periods = list(map(_read_period, columns, control, treated))
    as_treated, *levels = zip(*periods, strict=True)
    shown = [", ".join(plan) for plan in levels]
    history = History(names, tuple(designs), np.array(as_treated), np.equal(*levels))
    if history.shared.all():
        raise InputError(f"treated= and control= are the same plan, ({shown[0]}). Name two.")
    kept = [history.kept(arm)[-1] for arm in (0, 1)]
    for arm, role in enumerate(("control", "treated")):
        if not (kept[arm] & live).any():
            raise InputError(
                f"No row kept to the plan {role}=({shown[arm]}): "
                f"{history.attrition(arm, 1.0 * live)}. Choose another plan, or fewer periods."
            )
    number = np.select(kept, [0.0, 1.0], NEITHER)
    return number, Treatment(", ".join(names), shown[0], shown[1]), history


def off_plan(columns: Sequence[Column], plans: tuple[object, object]) -> np.ndarray:
    """Which rows kept to neither plan. `plans` are `control=` and `treated=`."""
    names = [str(column.name) for column in columns]

    def differs(column: Column, wanted: object) -> np.ndarray:
        codes, levels = column.array.factorize()
        return np.array([*(meaning(v) != meaning(wanted) for v in levels), False])[codes]

    each = (list(map(differs, columns, _as_plan(*plan, names))) for plan in enumerate(plans))
    return np.asarray(np.all([np.any(left, axis=0) for left in each], axis=0))


def _as_plan(arm: int, plan: object, names: Sequence[str]) -> list[object]:
    if plan is None:
        return [arm] * len(names)
    if isinstance(plan, Mapping) and set(map(str, plan)) == set(names):
        return list(map({str(name): level for name, level in plan.items()}.get, names))
    ordered = isinstance(plan, Iterable) and not isinstance(plan, str | Mapping | set)
    levels = list(plan) if ordered else [plan]  # type: ignore[call-overload]
    if len(levels) != len(names) or isinstance(plan, Mapping | set):
        raise InputError(
            f"With Periods, {('control', 'treated')[arm]}= is a plan: a level for each of "
            f"{listing(names)}, such as {(arm,) * len(names)}. It cannot be {plan!r}."
        )
    return levels


def _read_period(column: Column, control: object, treated: object) -> tuple[np.ndarray, str, str]:
    """Which rows got the treated plan's level, and the names of both plans' levels."""
    codes, levels = column.array.factorize()
    names, meanings = list(map(level_name, levels)), list(map(meaning, levels))
    counts = sorted(zip(names, np.bincount(codes), strict=True))
    shown = listing(f"{name!r} ({count:,})" for name, count in counts)
    if len(levels) != 2:
        raise InputError(
            f"The treatment {column.name!r} must have two levels, but the analysed rows have "
            f"{len(levels):,}: {shown}. Recode it, or leave out a period in which all are alike."
        )
    for role, level in (("treated", treated), ("control", control)):
        if meanings.count(meaning(level)) != 1:
            raise InputError(
                f"The plan {role}= has {level!r} for {column.name!r}, whose levels are {shown}. "
                "Give treated= and control=, each with a level for every period."
            )
    first, second = (meanings.index(meaning(level)) for level in (control, treated))
    return codes == second, names[first], names[second]
