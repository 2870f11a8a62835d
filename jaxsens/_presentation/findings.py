"""The finished numbers that this layer presents."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxsens._presentation.labels import Labels
from jaxsens._tables.columns import level_name
from jaxsens._tables.design.treatment import Treatment

_MEANS = {
    "mean": "mean",
    "nonrespondent_mean": "non-respondents' mean",
}
_AMONG = {
    "att": " among the treated",
    "atc": " among the controls",
    "ato": " in the overlap population",
}
# The fields of `Setting` that hold columns, expressions or formulas.
_NAMING = """outcome covariates outcome_covariates scores weights frequency cluster strata subset
    power periods fold_column""".split()  # noqa: SIM905


@dataclasses.dataclass(frozen=True, kw_only=True)
class Setting:
    """What was estimated, how and on whom.

    Saved results hold these fields by name. So none may be renamed, and a new one needs a default.
    """

    estimand: str
    estimator: str
    estimator_title: str
    outcome_model: str | None  # such as "linear regression"
    interval: str  # as in "confidence intervals are ..."
    interval_name: str = "percentile"
    scale: str
    outcome: str
    treatment: Treatment | None
    covariates: str
    outcome_covariates: str | None  # None if the estimator has no outcome model
    propensity: str
    scores: Any
    weights: Any
    frequency: Any = None
    cluster: Any
    strata: Any
    subset: str | None = None
    trim: float | None = None
    lipschitz: str | None
    power: str | None = None  # of Λ, in each row
    model: str | None = None  # a sensitivity model of the user's, whose Λ is no odds ratio
    alpha: float
    n_boot: int
    seed: int | None  # None if nothing was drawn from it
    resampling: str = "multinomial"
    partitioned: bool = False
    supplied: bool = False  # The resamples were the user's.
    # These count people, who are the rows unless there are frequencies.
    n_seen: int  # treated, or respondents
    n_other: int
    n_further: int = 0  # in further arms, or keeping to neither plan
    n_weightless: int = 0
    n_kept: int | None = None  # in an overlap or trimmed population
    kept_size: float | None = None  # its effective size
    n_events: int | None = None  # by the horizon, in that population
    n_competing: int | None = None  # events of other causes
    competing: Sequence[str] | None = None  # the codes of those causes
    n_lost: int | None = None  # censored before it, or dropped out
    # These count rows.
    n_rows: int | None = None
    n_unasked: int = 0  # further rows of weight zero, which have nulls
    n_outside: int = 0  # further rows that only keep the design whole
    n_other_arms: int = 0
    n_outcome_alone: int = 0  # dropped, and lacking nothing but the outcome
    nulls: Mapping[str, int] = dataclasses.field(default_factory=dict)
    n_units: int | None = None
    n_strata: int | None = None
    survival: Mapping[str, Any] | None = None  # the fields of `Survival`
    time_unit: str | None = None  # of its time and horizon, if they were durations
    dropout: Mapping[str, Any] | None = None  # its model's `covariates`, and its `Lambda`
    periods: Sequence[Sequence[str]] | None = None  # each one's treatment and covariates
    replicates: str | None = None  # their method, in words
    df: float | None = None
    n_folds: int | None = None
    fold_column: str | None = None
    repeats: int = 1  # sets of folds
    repeat_estimates: Sequence[float] = ()  # that of each set at Λ = 1, if there are several
    learners: Mapping[str, str] | None = None  # each model of "dvds", in words
    imputations: int | None = None
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)  # see `Labels`
    arm_labels: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def labelled(self) -> "Setting":
        """With labels in place of names. It is to be shown, and not saved or compared."""
        labels = Labels(self.labels, self.arm_labels)

        def shown(value: object) -> object:
            if isinstance(value, list):
                return list(map(shown, value))
            return labels.names.get(str(value), value) if value is not None else None

        new: dict[str, Any] = {name: shown(getattr(self, name)) for name in _NAMING}
        new["nulls"] = {labels.name(name): count for name, count in self.nulls.items()}
        if self.treatment is not None:
            column, *levels, others = self.treatment
            for i, role in enumerate(["control", "treated"]):
                if text := labels.arms.get(role):
                    levels[i] = f"{text}: {levels[i]}" if self.periods else text
            others = tuple(map(labels.arm, others))
            new["treatment"] = Treatment(labels.name(column), levels[0], levels[1], others)
        if self.survival is not None:
            cause = labels.names.get(f"{self.survival['event']}[{self.cause}]")
            names = {key: shown(self.survival[key]) for key in ("time", "event")}
            new["survival"] = {**self.survival, **names, "cause_label": cause}
            keys = {code: f"{self.survival['event']}[{code}]" for code in self.competing or ()}
            new["competing"] = [labels.names.get(key, code) for code, key in keys.items()]
        if self.dropout is not None:
            new["dropout"] = {**self.dropout, "covariates": shown(self.dropout["covariates"])}
        return dataclasses.replace(self, **new, labels={})

    @property
    def level(self) -> str:
        return f"{100 * (1 - self.alpha):g}%"

    @property
    def n_people(self) -> int:
        return self.n_seen + self.n_other + self.n_further

    @property
    def unit(self) -> str:
        return "rows" if self.frequency is None else "people"

    @property
    def kept(self) -> str:
        """Those in a trimmed or overlap population, out of those whom the estimand names."""
        total, who = {
            "att": (self.n_seen, "treated"),
            "atc": (self.n_other, "controls"),
            "nonrespondent_mean": (self.n_other, "non-respondents"),
        }.get(self.estimand, (self.n_people, self.unit))
        return f"{self.n_kept:,} of the {total:,} {who}"

    @property
    def measure(self) -> str:
        """The outcome in words."""
        if self.survival is None:
            return self.outcome
        time, event, horizon = self.survival["time"], self.event, self.survival["horizon"]
        unit = f" {self.time_unit}" if self.time_unit else ""
        if self.survival["measure"] == "rmst":
            return f"the restricted mean of {time} up to {horizon:g}{unit}"
        if self.survival["measure"] == "time_lost":
            return f"the mean time lost to {event} up to {time} = {horizon:g}{unit}"
        return f"the risk of {event} by {time} = {horizon:g}{unit}"

    @property
    def event(self) -> str:
        """The measured event in words."""
        assert self.survival is not None
        event = self.survival["event"]
        plain = str(event) if self.cause is None else f"{event} = {self.cause}"
        return self.survival.get("cause_label") or plain

    @property
    def cause(self) -> str | None:
        """The measured event, if others compete with it."""
        code = (self.survival or {}).get("cause")
        return None if code is None else level_name(code)

    @property
    def leaving(self) -> str:
        """What the model of `dropout` is of."""
        return "dropout" if self.survival is None else "censoring"

    @property
    def dropout_strength(self) -> float:
        """Above 1, even the bounds at Λ = 1 are a range."""
        return 1.0 if self.dropout is None else float(self.dropout["Lambda"])

    @property
    def scale_name(self) -> str:
        times = self.survival is not None and self.survival["measure"] != "risk"
        ratio = times and self.scale != "difference"
        return "ratio of means" if ratio else self.scale.replace("_", " ")

    @property
    def quantity(self) -> str:
        """The estimand in words, such as "average treatment effect of qsmk on wt82_71"."""
        where = "" if self.subset is None else f" where {self.subset}"
        if self.trim is not None:
            where += f", trimmed at {self.trim:g}"
        if self.treatment is None:
            return f"{_MEANS[self.estimand]} of {self.outcome}{where}"
        column, control, treated, others = self.treatment
        if self.periods:
            column = f"the plan {column} = ({treated}) against ({control})"
        elif others or self.n_other_arms:
            column = f"{column} ({treated} against {control})"
        effect, among = f"of {column} on {self.measure}", _AMONG.get(self.estimand)
        name = f"average effect {effect}{among}" if among else f"average treatment effect {effect}"
        return name + where + ("" if self.scale == "difference" else f" ({self.scale_name})")

    @property
    def rows(self) -> str:
        total = f"{self.n_people:,} {self.unit}"
        if self.frequency is not None:
            total += f" in {self.n_rows:,} rows (counted by {self.frequency})"
        if self.treatment is None:
            return f"{total}: {self.n_seen:,} respondents and {self.n_other:,} non-respondents"
        column, control, treated, others = self.treatment
        if self.periods:
            return (
                f"{total}: {self.n_seen:,} kept to the treated plan, {self.n_other:,} to the "
                f"control plan and {self.n_further:,} to neither"
            )
        first = f"{self.n_seen:,} treated ({column} = {treated})"
        second = f"{self.n_other:,} controls ({column} = {control})"
        if not others:
            return f"{total}: {first} and {second}"
        return f"{total}: {first}, {second} and {self.n_further:,} others ({', '.join(others)})"


@dataclasses.dataclass(frozen=True, eq=False)
class Findings:
    """One analysis. `tipping` and `benchmarks` are None where they were not computed."""

    setting: Setting
    table: pd.DataFrame
    unconfounded: "pd.Series[float] | None"  # the table's row for Λ = 1; an old file may lack it
    null: float | None
    tipping: Any  # with `estimate` and `ci`
    benchmarks: pd.DataFrame | None
    diagnostics: Any
    arms: pd.DataFrame | None  # see `Result.arm_means`

    def labelled(self) -> "Findings":
        """With labels in place of names. They are to be shown, and not saved."""
        labels, table = Labels(self.setting.labels), self.benchmarks
        return dataclasses.replace(
            self,
            setting=self.setting.labelled(),
            benchmarks=None if table is None else table.rename(index=labels.name),
            diagnostics=self.diagnostics._labelled(),
        )


def e_values(findings: Findings) -> dict[str, float] | None:
    """VanderWeele and Ding's, for the `estimate` of a risk ratio and for its `ci`."""
    row, null = findings.unconfounded, findings.null
    if findings.setting.scale != "risk_ratio" or row is None or null is None:
        return None

    def e_value(ratio: float) -> float:
        ratio = max(ratio / null, null / ratio) if ratio else math.inf
        return float(ratio + math.sqrt(ratio * (ratio - 1)))

    nearest = min(max(row["ci_lower"], null), row["ci_upper"])
    estimate = min(max(row["lower"], null), row["upper"])
    estimate = estimate if findings.setting.dropout_strength > 1 else row["lower"]
    return {"estimate": e_value(estimate), "ci": e_value(nearest)}
