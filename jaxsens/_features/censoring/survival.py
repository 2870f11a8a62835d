"""Censored times."""

import dataclasses
import datetime
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxsens._errors import InputError, check_choice
from jaxsens._features.censoring.censored import MEASURES
from jaxsens._features.censoring.ties import restore_ties
from jaxsens._tables import durations
from jaxsens._tables.columns import Column
from jaxsens._tables.formula.expressions import Expression
from jaxsens._tables.spans import read_span


@dataclasses.dataclass(frozen=True)
class Survival:
    """A time to an event, as the `outcome` of `analyze`.

    Censoring must be independent of the event within each arm. With `dropout=`, it need only be
    independent given the covariates of that model. The bounds of a hazard ratio, and of any measure
    with `entry`, come from a local search. The others are exact.

    Attributes:
        time: A column or expression: the time from the start of treatment to the event, or to the
            end of follow-up. It may be a duration, such as `"end - start"` of two dates.
        event: A column or expression: 1 or true for an event, 0 or false for a censored row. With
            `cause` or `censored` it may hold any codes or words.
        horizon: The time up to which the arms are compared, in the unit of `time`. If that is a
            duration, so is this, such as `datetime.timedelta(days=365)`; both are counted in days.
            A hazard ratio needs none; with one, only the events up to it count.
        measure: "rmst" (the default), the restricted mean survival time; "time_lost", the
            restricted mean time lost; "risk", the cumulative incidence at the horizon; or
            "hazard_ratio", from a weighted Cox model with the treatment as its only covariate and
            Breslow's method for ties.
        cause: The code of the event that is measured. Every other code that is not `censored`
            competes with it. The measure cannot be "rmst", and a hazard ratio is cause-specific.
        censored: The code of a censored row, or a list of them. None if no row is censored.
        entry: A column or expression, for delayed entry (left truncation). A row is at risk after
            its entry, and up to its `time`. Both count from the same origin, such as birth.

    Examples:
        >>> import jaxsens
        >>> relapse = jaxsens.Survival(
        ...     "days", "status", horizon=1826, measure="risk", cause="relapse", censored="alive"
        ... )
        >>> relapse.horizon
        1826.0
    """

    time: Hashable
    event: Hashable
    _: dataclasses.KW_ONLY
    horizon: float = np.nan
    measure: str = "rmst"
    cause: Hashable = None
    censored: Hashable = 0
    entry: Hashable = None

    if TYPE_CHECKING:  # The horizon may be given as a duration, but is kept as a number.

        def __init__(
            self,
            time: Hashable,
            event: Hashable,
            *,
            horizon: float | datetime.timedelta | np.timedelta64 = ...,
            measure: str = ...,
            cause: Hashable = ...,
            censored: Hashable | Iterable[Hashable] = ...,
            entry: Hashable = ...,
        ) -> None: ...

    def __post_init__(self) -> None:
        days = durations.as_days(self.horizon)
        horizon = self.horizon if days is None else days
        if self.measure == "hazard_ratio" and (horizon is None or horizon is Survival.horizon):
            horizon = np.inf
        if isinstance(horizon, bool) or not (isinstance(horizon, numbers.Real) and horizon > 0):
            given = "" if self.horizon is Survival.horizon else f", not {self.horizon!r}"
            raise InputError(
                "Survival needs horizon=, the time up to which the arms are compared by "
                f"measure={self.measure!r}. Give a positive number, or a duration such as "
                f"datetime.timedelta(days=365){given}. Only measure='hazard_ratio' needs no "
                "horizon."
            )
        object.__setattr__(self, "horizon", days or float(horizon))
        check_choice("measure", self.measure, MEASURES)
        codes = self.censored.tolist() if hasattr(self.censored, "tolist") else self.censored
        if isinstance(codes, Iterable) and not isinstance(codes, str | bytes):
            codes = tuple(code.as_py() if hasattr(code, "as_py") else code for code in codes)
        object.__setattr__(self, "censored", codes)
        if self.cause is None:
            return
        if not isinstance(self.cause, str | numbers.Real | np.bool):
            raise InputError(
                f"cause must be one code or word, not {self.cause!r}. To measure several causes "
                "together, give them one code in the table."
            )
        if self.measure == "rmst":
            raise InputError(
                "measure='rmst' cannot go with cause=: the time free of one cause has no meaning "
                "where others compete. Give measure='risk', 'time_lost' or 'hazard_ratio'."
            )

    @property
    def censoring_codes(self) -> tuple[Hashable, ...]:
        """`censored`, as a tuple."""
        if isinstance(self.censored, tuple):
            return self.censored
        return () if self.censored is None else (self.censored,)

    @property
    def coded(self) -> bool:
        """Whether the event is other than a flag of 0 and 1."""
        return self.cause is not None or self.censoring_codes != (0,)

    @property
    def _of_risk_sets(self) -> bool:
        """Whether it comes from who is at risk at each event, with no weights for censoring."""
        return self.measure == "hazard_ratio" or self.entry is not None

    @property
    def unit(self) -> str | None:
        """Days, if the horizon was given as a duration. The unit of a number is not known."""
        return "days" if isinstance(self.horizon, durations.Days) else None


class FollowUp(NamedTuple):
    """Each row's time and event, as given."""

    time: np.ndarray
    event: np.ndarray  # boolean: of any cause
    struck: np.ndarray  # boolean: of the measured cause

    def lost(self, horizon: float) -> np.ndarray:
        """Which rows are censored before the horizon."""
        return ~self.event & (self.time < horizon)

    def outcome(self, survival: Survival) -> np.ndarray:
        """That of a lost row has weight zero."""
        if survival.measure in ("rmst", "hazard_ratio"):
            return np.minimum(self.time, survival.horizon)
        struck = self.struck & (self.time <= survival.horizon)
        if survival.measure == "risk":
            return struck.astype(np.float64)
        return np.where(struck, survival.horizon - self.time, 0)


def read_times(
    survival: Survival,
    given: Sequence[Expression],
    columns: Mapping[str, Column],
    rows: np.ndarray,
) -> list[np.ndarray]:
    """Evaluate and check the times, and then any entries, in the unit of the horizon."""
    roles, text = ("The time", "The entry")[: len(given)], given[0].text
    spans = [read_span(one, columns, rows, role) for one, role in zip(given, roles, strict=True)]
    values, in_days = np.concatenate([values for values, _ in spans]), spans[0][1]
    if in_days != spans[-1][1]:
        raise InputError(
            f"Of the time {text!r} and the entry {given[-1].text!r}, only one is a duration. Count "
            "both from the same origin, in the same way."
        )
    limited = np.isfinite(survival.horizon)
    if in_days and limited and not survival.unit:
        raise InputError(
            f"The time {text!r} is a duration, so horizon={survival.horizon:g} needs a unit. Give "
            "a duration such as datetime.timedelta(days=365), or on the command line '365 days'."
        )
    if not in_days and survival.unit:
        raise InputError(
            f"The horizon is a duration, but the time {text!r} is not, so its unit is not known. "
            "Give the horizon as a number in that unit."
        )
    if not in_days and (scale := survival.horizon if limited else values.max()) > 0:
        values = restore_ties(values, scale)
    found = np.split(values, len(given))
    for time, expression, role in zip(found, given, roles, strict=True):
        if (time < 0).any():
            first = int(np.argmax(time < 0))
            raise InputError(
                f"{role} {expression.text!r} is negative in {(time < 0).sum():,} rows, first in "
                f"data row {rows[first] + 1:,} ({time[first]:g}). Correct or drop those rows."
            )
    return found


def check_horizon(survival: Survival, follow_up: FollowUp, arms: dict[str, np.ndarray]) -> None:
    """Each of these sets of rows must be followed to the horizon, and some event seen by then."""
    if survival.measure == "hazard_ratio":
        return _check_events(survival, follow_up, arms)
    ends = {name: follow_up.time[rows].max() for name, rows in arms.items()}
    name, unit = min(ends, key=ends.__getitem__), f" {survival.unit}" if survival.unit else ""
    if ends[name] < survival.horizon:
        raise InputError(
            f"horizon={survival.horizon:g}{unit} is past the follow-up of the {name} arm, which "
            f"ends at {survival.time} = {ends[name]:g}{unit}. Choose an earlier horizon, in the "
            "same unit."
        )
    seen = follow_up.struck & (follow_up.time <= survival.horizon)
    if not any(seen[rows].any() for rows in arms.values()):
        event = survival.event if survival.cause is None else f"{survival.event} = {survival.cause}"
        raise InputError(
            f"Neither arm has an event ({event}) by horizon={survival.horizon:g}{unit}. "
            f"Check that the horizon is in the unit of {survival.time!r}."
        )
    return None


def _check_events(survival: Survival, follow_up: FollowUp, arms: dict[str, np.ndarray]) -> None:
    """A hazard ratio needs events in each arm, but no row that reaches the horizon."""
    seen = follow_up.struck & (follow_up.time <= survival.horizon)
    by = f" by horizon={survival.horizon:g}" if np.isfinite(survival.horizon) else ""
    for name, rows in arms.items():
        if not seen[rows].any():
            raise InputError(
                f"The {name} arm has no event{by}, so there is no hazard ratio. Give "
                "measure='risk' and a horizon, for a difference of risks."
            )
