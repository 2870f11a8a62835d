"""The rows to analyse, as arrays."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsens._peers import ALONE, Peers
from jaxsens._tables.design.replicates import ReplicateDesign
from jaxsens._tables.design.survey import Survey, people_variance
from jaxsens._tables.design.treatment import Treatment
from jaxsens._tables.formula.covariates import DesignMatrix
from jaxsens._tables.formula.sparse import take_columns
from jaxsens._tables.guesses.imputations import Stack


class SampleStep(NamedTuple):
    """A step of selection. The last axis of each array has the analysed rows.

    By default it is a loss: the rows whose response is false leave their arm's mean, and the others
    stand for them, by a logistic regression on the covariates and the arm.
    """

    name: str  # in tables and warnings, as in "Heavy censoring"; or its treatment column
    response: np.ndarray  # boolean: what its model predicts
    covariates: DesignMatrix | None  # None if it has no regression
    strength: float = 1.0  # its own Λ
    fit: Callable[..., Any] | None = None  # that of the core's `StepData`, if not the default
    time: np.ndarray | None = None  # at which each row passed it, or was lost
    # `(2, n)`: who got what each arm gives, if the step is a treatment and no loss.
    agrees: np.ndarray | None = None

    @property
    def is_loss(self) -> bool:
        return self.agrees is None

    def passes(self, arm: int) -> np.ndarray:
        """Which rows pass it, on their way to this arm's mean."""
        return self.response if self.agrees is None else self.agrees[arm]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Sample:
    """Checked copies of the user's data."""

    index: "pd.Index[Any]"  # of the whole table
    rows: np.ndarray  # the positions of the analysed rows
    nulls: Mapping[str, int]  # by column, for the rows that were dropped
    dropped: int
    arm: np.ndarray  # 1 for the treated or the respondents, 0 for the controls; then further arms
    y: np.ndarray  # NaN for a row without an outcome
    weights: np.ndarray  # times the frequencies
    scores: np.ndarray | None
    covariates: DesignMatrix
    outcome_covariates: DesignMatrix | None
    treatment: Treatment | None
    outcome: str
    extras: Mapping[str, np.ndarray]  # further expressions; NaN where they are not needed
    unasked: np.ndarray  # rows of weight zero that hold another row's values
    steps: tuple[SampleStep, ...] = ()  # of selection, after the treatment's
    # The treatment's own step, if the arms are plans that go on through later steps.
    first_step: SampleStep | None = None
    events: np.ndarray | None = None  # of a time to an event: who has had it by the horizon
    dose: np.ndarray | None = None  # If the treatment is a number, all the rows are in arm 1.
    # Each row stands for a person's several periods. All are then in arm 1, with no covariates.
    by_person: bool = False
    details: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # for one feature alone
    multipliers: np.ndarray | None = None  # (replicates, rows)
    replicates: ReplicateDesign | None = None
    survey: Survey | None = None
    frequency: np.ndarray | None = None
    folds: np.ndarray | None = None
    kept: pd.DataFrame | None = None  # the columns behind the covariates, if there are folds
    peers: Peers = ALONE
    heaviest: float = 1.0  # the greatest weight, in all parts
    span: tuple[float, float] = 0, 0  # of `y`, in all parts
    outside: int = 0  # how many of the unasked are not in the subset, or in neither compared arm
    other_arms: int = 0  # how many rows were left out for their arm
    outcome_alone: int = 0  # how many of the dropped rows lack nothing else
    doubts: tuple[str, ...] = ()  # warnings about the table
    stack: Stack | None = None  # of imputations, if the rows seem to be one
    warned_of_repeated_people: bool = False  # A doubt says that a person has several rows.

    @property
    def arms(self) -> int:
        """How many the treatment's model has. Rows that kept to neither plan are in none."""
        return 2 if self.treatment is None else len(self.treatment.levels)

    @property
    def a(self) -> np.ndarray:
        """1 for the treated or the respondents, and 0 for the rest."""
        return (self.arm == 1).astype(np.float64) if self.has_others else self.arm

    @property
    def armless(self) -> bool:
        """Whether the treatment does not divide the rows into arms."""
        return self.by_person or self.dose is not None

    @property
    def has_others(self) -> bool:
        """Whether a row can be in neither of the compared arms."""
        return self.arms > 2 or self.has_plans

    @property
    def has_plans(self) -> bool:
        """Whether an arm is those who kept to a plan over several steps."""
        return self.first_step is not None

    @property
    def treatments(self) -> list[SampleStep]:
        """The steps that decide a row's arm, the first included."""
        first = self.first_step
        if first is None:
            agrees = np.stack([self.arm == 0, self.arm == 1])
            name = self.treatment.column if self.treatment else "response"
            first = SampleStep(name, agrees[1], self.covariates, agrees=agrees)
        return [first, *(step for step in self.steps if not step.is_loss)]

    @property
    def loss(self) -> SampleStep | None:
        """The step at which rows are lost to their arm's mean. There is at most one."""
        return next((step for step in self.steps if step.is_loss), None)

    @property
    def modelled(self) -> list[SampleStep]:
        """The later steps that have a regression."""
        return [step for step in self.steps if step.covariates is not None]

    @property
    def confounders(self) -> list[DesignMatrix]:
        """The covariates of each model of the treatment."""
        if self.by_person:
            return [self.details["cohort"].covariates]
        return [step.covariates for step in self.treatments if step.covariates is not None]

    @property
    def designs(self) -> list[DesignMatrix]:
        """The covariates of every model."""
        later = (step.covariates for step in self.steps)
        return list(filter(None, (self.covariates, self.outcome_covariates, *later)))

    def step(self, name: str) -> SampleStep:
        """The later step of this name."""
        return next(step for step in self.steps if step.name == name)

    def model_columns(self, step: SampleStep) -> np.ndarray:
        """Which design columns enter a step's model. A loss knows the arm already."""
        assert step.covariates is not None
        arm = (self.treatment.column,) if self.treatment and step.is_loss else None
        return np.array([names != arm for names in step.covariates.sources], bool)

    def model_matrix(self, step: SampleStep) -> np.ndarray | None:
        """Those columns, and for a loss the arms. A model of times has a baseline for each."""
        if step.covariates is None:
            return None
        arms = range(1, self.arms) if step.is_loss and step.time is None else ()
        more = [self.arm == arm for arm in arms]
        matrix = take_columns(step.covariates.matrix, self.model_columns(step), more)
        return step.covariates.with_references(matrix) if step.time is None else matrix

    @property
    def scaled_weights(self) -> np.ndarray:
        """Over the greatest, since a device has no subnormal numbers. Do not write to them."""
        return self.weights if self.heaviest == 1 else self.weights / self.heaviest

    @property
    def people(self) -> np.ndarray:
        """How many each row stands for."""
        return np.broadcast_to(1.0, len(self.arm)) if self.frequency is None else self.frequency

    @property
    def units(self) -> np.ndarray:
        """Each row's cluster, or its own number."""
        survey = self.survey
        return survey.unit if survey and survey.clustered else np.arange(len(self.arm))

    def count(self, where: np.ndarray) -> int:
        """The number of people in these rows, in all parts."""
        own = where.sum() if self.frequency is None else self.frequency[where].sum()
        return int(self.peers.sum(own))

    def by_arm(self, values: np.ndarray, where: np.ndarray) -> np.ndarray:
        """The total over these rows' people, among the controls and among the treated."""
        inside = (where & (self.arm == arm) for arm in (0, 1))
        return np.asarray(self.peers.sum([self.people[rows] @ values[rows] for rows in inside]))

    def variance(self, terms: np.ndarray) -> float:
        """The variance of a sum of the rows' terms, whose total is zero, under the design."""
        survey = self.survey
        if self.frequency is not None and not (survey and survey.clustered):
            return people_variance(terms, self.frequency, survey.row_strata if survey else None)
        return survey.variance(terms) if survey else float(self.peers.sum(terms @ terms))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Give each row of the user's table its value, and a dropped or unasked row NaN."""
        placed = np.full(len(self.index), np.nan)
        placed[self.rows] = values
        placed[self.rows[self.unasked]] = np.nan
        return placed

    def by_row(self, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """Index values like the user's table."""
        return pd.DataFrame({k: self.spread(v) for k, v in columns.items()}, self.index.copy())

    def leaving_out(self, names: set[str]) -> "Sample":
        """With these columns of the table in none of its models."""

        def reduced(value: Any) -> Any:
            if isinstance(value, SampleStep):
                return value._replace(covariates=reduced(value.covariates))
            return value.leaving_out(names) if hasattr(value, "leaving_out") else value

        fields = "covariates", "outcome_covariates", "first_step"
        return dataclasses.replace(
            self,
            **{name: reduced(getattr(self, name)) for name in fields},
            steps=tuple(map(reduced, self.steps)),
            details={name: reduced(value) for name, value in self.details.items()},
        )

    def widened(self, outside: np.ndarray) -> "Sample":
        """With further rows of the table, which get weight zero and the values of other rows."""
        if not len(outside):
            return self
        donors = np.flatnonzero((self.weights > 0) | (not self.weights.any()))
        # They are spread evenly, so as not to move a median that a model of the user's may take.
        donors = donors[np.linspace(0, len(donors) - 1, len(outside)).astype(int)]
        rows = np.append(self.rows, outside)
        order = np.argsort(rows, kind="stable")
        source = np.append(np.arange(len(self.rows)), donors)[order]
        added = order >= len(self.rows)

        def take(values: Any) -> Any:
            if isinstance(values, DesignMatrix):
                return values.take(source)
            if isinstance(values, SampleStep):
                return SampleStep(*map(take, values))
            if isinstance(values, dict):
                return {name: take(value) for name, value in values.items()}
            return values[..., source] if isinstance(values, np.ndarray) else values

        names = "arm", "y", "scores", "covariates", "outcome_covariates", "multipliers", "events"
        more = "extras", "first_step", "dose", "details"
        return dataclasses.replace(
            self,
            **{name: take(getattr(self, name)) for name in (*names, *more)},
            steps=tuple(map(take, self.steps)),
            kept=None if self.kept is None else self.kept.iloc[source],
            rows=rows[order],
            weights=np.where(added, 0, self.weights[source]),
            unasked=added | self.unasked[source],
            outside=len(outside),
        )
