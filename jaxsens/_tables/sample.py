"""The rows to analyse, as arrays."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsens._peers import ALONE, Peers
from jaxsens._tables.design.periods import History
from jaxsens._tables.design.replicates import ReplicateDesign
from jaxsens._tables.design.survey import Survey, people_variance
from jaxsens._tables.design.survival import FollowUp
from jaxsens._tables.design.treatment import Treatment
from jaxsens._tables.formula.covariates import Design
from jaxsens._tables.guesses.imputations import Stack


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Sample:
    """Checked copies of the user's data."""

    index: "pd.Index[Any]"  # of the whole table
    rows: np.ndarray  # the positions of the analysed rows
    nulls: Mapping[str, int]  # by column, for the rows that were dropped
    dropped: int
    arm: np.ndarray  # 1 for the treated or the respondents, 0 for the controls; then further arms
    y: np.ndarray  # NaN for a non-respondent or a dropout
    weights: np.ndarray  # times the frequencies
    scores: np.ndarray | None
    covariates: Design
    outcome_covariates: Design | None
    treatment: Treatment | None
    outcome: str
    extras: Mapping[str, np.ndarray]  # further expressions; NaN where they are not needed
    unasked: np.ndarray  # rows of weight zero that hold another row's values
    follow_up: FollowUp | None = None
    competing: tuple[str, ...] = ()  # the codes of the events that compete with its cause
    dropout_covariates: Design | None = None  # None without a model of dropout
    history: History | None = None  # With it, `covariates` are the first period's.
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
    several_rows: bool = False  # A doubt says that a person seems to have them.

    @property
    def arms(self) -> int:
        """How many the treatment's model has. Rows that kept to neither plan are in none."""
        return 2 if self.treatment is None else len(self.treatment.levels)

    @property
    def a(self) -> np.ndarray:
        """1 for the treated or the respondents, and 0 for the rest."""
        return (self.arm == 1).astype(np.float64) if self.has_others else self.arm

    @property
    def has_others(self) -> bool:
        """Whether a row can be in neither of the compared arms."""
        return self.arms > 2 or self.history is not None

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
            if isinstance(values, Design):
                factors = {name: factor[source] for name, factor in values.factors.items()}
                return dataclasses.replace(values, matrix=values.matrix[source], factors=factors)
            return None if values is None else values[..., source]

        names = "arm", "y", "scores", "covariates", "outcome_covariates", "multipliers"
        history = self.history and self.history._replace(
            covariates=tuple(map(take, self.history.covariates)),
            as_treated=take(self.history.as_treated),
        )
        return dataclasses.replace(
            self,
            **{name: take(getattr(self, name)) for name in (*names, "dropout_covariates")},
            history=history,
            kept=None if self.kept is None else self.kept.iloc[source],
            rows=rows[order],
            weights=np.where(added, 0, self.weights[source]),
            extras={name: take(values) for name, values in self.extras.items()},
            unasked=added | self.unasked[source],
            follow_up=self.follow_up and FollowUp(*map(take, self.follow_up)),
            outside=len(outside),
        )
