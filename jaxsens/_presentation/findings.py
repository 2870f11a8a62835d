"""The finished numbers that this layer presents."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from jaxsens import _features
from jaxsens._presentation.labels import Labels
from jaxsens._tables.design.treatment import Treatment

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsens._features.feature import Feature

_JOINTS = {"brief": "; ", "held": " and "}  # between two features' parts of a `Wording`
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
    power fold_column""".split()  # noqa: SIM905


class Wording(NamedTuple):
    """What a feature has to say in summaries and reports. An empty text says nothing."""

    method: str = ""  # sentences on the rows that its step loses, and on their weights
    confounding: str = ""  # sentences on what Λ means for its step
    brief: str = ""  # a clause for the heading of a printed result
    advice: str = ""  # sentences for the analyst, which do not belong in a paper
    held: str = ""  # its own Λ if that is above 1, as in "the censoring's Λ = 2"
    # These take the place of the usual words.
    effect: str = ""  # for "average treatment effect", if the estimate is no contrast of means
    meaning: str = ""  # a sentence on what Λ is
    measure: str = ""
    scale: str = ""
    treatment: str = ""
    arms: str = ""  # how many rows each has
    propensities: str = ""  # a sentence on their model
    one_number: str = ""  # what the estimate is, if it is no contrast of two arms


class Picture(NamedTuple):
    """A plot, and the size of figure that it needs."""

    draw: Callable[["Axes | None"], "Axes"]
    size: tuple[float, float]


class Figure(NamedTuple):
    """A further picture in a report, with a table for each arm to go with it."""

    draw: Callable[["Axes | None"], "Axes"]
    caption: str  # of the table
    table: pd.DataFrame


@dataclasses.dataclass(frozen=True, kw_only=True)
class Setting:
    """What was estimated, how and on whom.

    `saved` writes its fields by name, so a new one needs a default. A feature adds none.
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
    penalty: float | None = None  # of "ridge", which cross-validation chose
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
    by_person: bool = False  # Each person has a row for each period.
    searched: bool = False  # The bounds come from a local search.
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
    # These are for the controls and then the treated, where the outcome has them.
    events: Sequence[float] | None = None
    person_time: Sequence[float] | None = None
    # These count rows.
    n_rows: int | None = None
    n_unasked: int = 0  # further rows of weight zero, which have nulls
    n_outside: int = 0  # further rows that only keep the design whole
    n_other_arms: int = 0
    n_outcome_alone: int = 0  # dropped, and lacking nothing but the outcome
    nulls: Mapping[str, int] = dataclasses.field(default_factory=dict)
    n_units: int | None = None
    n_strata: int | None = None
    constant_arm: str | None = None  # one whose outcomes are all alike, as when it has no events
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
    facts: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # see `Feature.facts`
    shown: Mapping[str, str] = dataclasses.field(default_factory=dict)  # the labels, once applied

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
                    levels[i] = f"{text}: {levels[i]}" if self.has_plans else text
            others = tuple(map(labels.arm, others))
            new["treatment"] = Treatment(labels.name(column), levels[0], levels[1], others)
        return dataclasses.replace(self, **new, labels={}, shown=labels.names)

    def name(self, name: object) -> str:
        """What to show for a column or formula in `facts`."""
        return self.shown.get(str(name), str(name))

    def saved(self) -> dict[str, Any]:
        """As a saved result has it: with each feature's keys, which are null unless it was used."""
        own = {name: value for name, value in vars(self).items() if name not in ("facts", "shown")}
        own["treatment"] = self.treatment and self.treatment._asdict()
        return own | {key: self.facts.get(key) for one in _features.features() for key in one.saved}

    @classmethod
    def fields_of(cls, saved: Mapping[str, Any]) -> dict[str, Any]:
        """Undo `saved`. Keys of a later release are ignored."""
        names = {field.name for field in dataclasses.fields(cls)} - {"shown"}
        known = {name: value for name, value in saved.items() if name in names}
        if (arms := known["treatment"]) is not None:
            levels = arms["control"], arms["treated"], tuple(arms["others"])
            known["treatment"] = Treatment(arms["column"], *levels)
        keys = (key for one in _features.features() for key in one.saved)
        return known | {"facts": {key: saved[key] for key in keys if saved.get(key) is not None}}

    @property
    def features(self) -> list["Feature"]:
        """Those that the analysis used."""
        return [one for one in _features.features() if one.saved[0] in self.facts]

    @property
    def wording(self) -> Wording:
        """That of all its features together."""
        parts = zip(Wording(), *(one.wording(self) for one in self.features), strict=True)
        joints = (_JOINTS.get(name, " ") for name in Wording._fields)
        return Wording(*(j.join(filter(None, part)) for j, part in zip(joints, parts, strict=True)))

    @property
    def has_plans(self) -> bool:
        """Whether an arm is those who kept to a plan over several periods."""
        return bool(self.wording.arms)

    @property
    def ratio(self) -> bool:
        return self.scale != "difference"

    @property
    def has_e_value(self) -> bool:
        """Whether the estimate is a ratio of risks, means or rates."""
        return self.scale in ("risk_ratio", "ratio") and not self.wording.effect

    @property
    def by_percentiles(self) -> bool:
        """Whether the confidence limits are quantiles of the draws."""
        return self.interval_name in ("percentile", "guarded") and not self.imputations

    @property
    def level(self) -> str:
        return f"{100 * (1 - self.alpha):g}%"

    @property
    def n_people(self) -> int:
        return self.n_seen + self.n_other + self.n_further

    @property
    def unit(self) -> str:
        return "rows" if self.frequency is None and not self.by_person else "people"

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
        return self.wording.measure or self.outcome

    @property
    def scale_name(self) -> str:
        usual = "ratio of means" if self.scale == "ratio" else self.scale.replace("_", " ")
        return self.wording.scale or usual

    @property
    def quantity(self) -> str:
        """The estimand in words, such as "average treatment effect of qsmk on wt82_71"."""
        where = "" if self.subset is None else f" where {self.subset}"
        if self.trim is not None:
            where += f" (trimmed at {self.trim:g})"
        if self.treatment is None:
            return f"{_MEANS[self.estimand]} of {self.outcome}{where}"
        column, control, treated, others = self.treatment
        if self.has_plans:
            column = self.wording.treatment
        elif others or self.n_other_arms:
            column = f"{column} ({treated} against {control})"
        effect, among = f"of {column} on {self.measure}", _AMONG.get(self.estimand)
        name = f"average effect {effect}{among}" if among else f"average treatment effect {effect}"
        if self.wording.effect:
            name = f"{self.wording.effect} {effect}{among or ''}"
        return name + where + (f" ({self.scale_name})" if self.ratio else "")

    @property
    def rows(self) -> str:
        total = f"{self.n_people:,} {self.unit}"
        if self.frequency is not None and not self.by_person:
            total += f" in {self.n_rows:,} rows (counted by {self.frequency})"
        if self.treatment is None:
            return f"{total}: {self.n_seen:,} respondents and {self.n_other:,} non-respondents"
        column, control, treated, others = self.treatment
        if self.has_plans:
            return f"{total}: {self.wording.arms}"
        first = f"{self.n_seen:,} treated ({column} = {treated})"
        second = f"{self.n_other:,} controls ({column} = {control})"
        if not others:
            return f"{total}: {first} and {second}"
        return f"{total}: {first}, {second} and {self.n_further:,} others ({', '.join(others)})"


@dataclasses.dataclass(frozen=True, eq=False)
class Findings:
    """One analysis. `tipping`, `benchmarks` and `left_out` are None if they were not computed."""

    setting: Setting
    table: pd.DataFrame
    unconfounded: "pd.Series[float] | None"  # the table's row for Λ = 1; an old file may lack it
    null: float | None
    tipping: Any  # with `estimate` and `ci`
    benchmarks: pd.DataFrame | None
    diagnostics: Any
    arms: pd.DataFrame | None  # see `Result.arm_means`
    left_out: pd.DataFrame | None = None  # see `Result.leave_out`

    def labelled(self) -> "Findings":
        """With labels in place of names. They are to be shown, and not saved."""
        labels = Labels(self.setting.labels)
        benchmarks, left_out = (
            None if table is None else table.rename(index=labels.name)
            for table in (self.benchmarks, self.left_out)
        )
        return dataclasses.replace(
            self,
            setting=self.setting.labelled(),
            benchmarks=benchmarks,
            left_out=left_out,
            diagnostics=self.diagnostics._labelled(),
        )


def e_values(findings: Findings) -> dict[str, float] | None:
    """VanderWeele and Ding's, for the `estimate` of a risk ratio and for its `ci`."""
    row, null = findings.unconfounded, findings.null
    if not findings.setting.has_e_value or row is None or null is None:
        return None

    def e_value(ratio: float) -> float:
        ratio = max(ratio / null, null / ratio) if ratio else math.inf
        return float(ratio + math.sqrt(ratio * (ratio - 1)))

    nearest = min(max(row["ci_lower"], null), row["ci_upper"])
    estimate = min(max(row["lower"], null), row["upper"])
    estimate = estimate if findings.setting.wording.held else row["lower"]
    return {"estimate": e_value(estimate), "ci": e_value(nearest)}
