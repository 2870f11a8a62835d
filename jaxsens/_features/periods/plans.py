"""A treatment that is given again in each of several periods."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np

from jaxsens._errors import InputError, listing
from jaxsens._features.periods.step import fit
from jaxsens._tables.columns import Column, level_name
from jaxsens._tables.design.treatment import Treatment, meaning
from jaxsens._tables.formula.covariates import DesignMatrix
from jaxsens._tables.sample import SampleStep

NEITHER = 2  # the arm of a row that kept to neither plan
MAX_PERIODS = 24


@dataclasses.dataclass(frozen=True)
class Periods:
    """A treatment in each of several periods, as the `treatment` of `analyze`.

    The table has one row for each person, and the outcome is measured at the end. For a table with
    a row for each person and period, see `Sustained`. Each period has its own logistic regression,
    and Λ applies in each period. The arms are two plans, `treated=` and `control=`, which give a
    level for each period: by default always 1, and always 0. An arm's rows are those that kept to
    its plan.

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


def kept_to(steps: Sequence[SampleStep], arm: int) -> np.ndarray:
    """`(periods, n)`: which rows have kept to this arm's plan up to the end of each period."""
    return np.logical_and.accumulate([step.passes(arm) for step in steps])


def attrition(steps: Sequence[SampleStep], arm: int, people: np.ndarray) -> str:
    """How many are left after each period, of the `people` in each row."""
    counts = zip(kept_to(steps, arm) @ people, steps, strict=True)
    each = ", ".join(f"{count:,.0f} after {step.name}" for count, step in counts)
    return f"of {people.sum():,.0f}, there are {each}"


def read_plans(
    columns: Sequence[Column],
    designs: Sequence[DesignMatrix],
    plans: Sequence[Sequence[object]],
    live: np.ndarray,
) -> tuple[np.ndarray, Treatment, list[SampleStep]]:
    """Number each row's arm, and make a step of each period. The `live` rows have weight."""
    as_treated, *levels = zip(*map(_read_period, columns, *plans), strict=True)
    shown, shared = [", ".join(plan) for plan in levels], np.equal(*levels)
    if shared.all():
        raise InputError(f"treated= and control= are the same plan, ({shown[0]}). Name two.")
    steps = [
        SampleStep(str(column.name), got, design, fit=fit, agrees=np.stack([got == same, got]))
        for column, got, design, same in zip(columns, as_treated, designs, shared, strict=True)
    ]
    kept = [kept_to(steps, arm)[-1] for arm in (0, 1)]
    for arm, role in enumerate(("control", "treated")):
        if not (kept[arm] & live).any():
            raise InputError(
                f"No row kept to the plan {role}=({shown[arm]}): "
                f"{attrition(steps, arm, 1.0 * live)}. Choose another plan, or fewer periods."
            )
    treatment = Treatment(", ".join(step.name for step in steps), shown[0], shown[1])
    return np.select(kept, [0.0, 1.0], NEITHER), treatment, steps


def as_plan(arm: int, plan: object, names: Sequence[str]) -> list[object]:
    """`control=` or `treated=`, as a level for each period."""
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
