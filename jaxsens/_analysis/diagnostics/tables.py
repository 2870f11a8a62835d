"""What the weights look like, and how well they balance the covariates."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsens._errors import InputError
from jaxsens._presentation import plots, text
from jaxsens._presentation.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GROUPS = "treated_before", "control_before", "treated_after", "control_after"
MEANS = [*_GROUPS, *(f"{group}_sd" for group in _GROUPS)]


class RowDetail(NamedTuple):
    """The diagnostics that are about single rows. They are not saved."""

    propensity: "pd.Series[float] | None"  # None if the rows are in no arms
    largest_weights: pd.DataFrame
    by_arm: Mapping[str, tuple[np.ndarray, np.ndarray | None]]  # propensities, and their counts


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnostics:
    """The full-sample fit, with no hidden confounding. Under "dvds" it is the out-of-fold fit.

    Attributes:
        arms: For each arm: `rows`, `propensity_min`, `propensity_max`, `effective_size` (Kish's)
            and `largest_share`, the part of the arm's weight that its heaviest row has. The weights
            are the estimate's, after trimming and every step of selection. With three or more arms
            the propensity is that of the arm itself, and `imbalance` is the largest standardised
            difference between the weighted arm and everyone. With `Periods` or `Sustained` the rows
            are those who kept to the plan until the end or their event, the propensity is the
            probability of doing so, and `balance` is of the first period's covariates. A `Dose` has
            one row, with `dose_min` and `dose_max`.
        balance: For each design column and each level of a factor, the standardised difference
            between the arms `before` and `after` weighting. Both use the pooled standard deviation
            before weighting. With `Survival`, the weights are those before any censoring. With a
            `Dose`, it has each column's correlation with the dose.
        dropped_rows: How many rows `missing="drop"` left out.
        dropped_columns: The constant or collinear design columns.
        failed_resamples: How many resamples gave no bounds.
        failures: The number of failed resamples for each cause.
        warnings: The text of every warning that the analysis gave.
        population: With "ato" or `trim`: the mean of each covariate in the whole `sample` and in
            the target `population`.
        calibration: Under "dvds": the `fitted` and the `observed` share treated, and the `rows`, in
            each fifth of the propensities.
        quantiles: Under "dvds": for each `Lambda`, `arm` and `tau`, the `share` of outcomes that
            are under the fitted quantile. A binary outcome has none.
        steps: With `dropout` or `Periods`: for each `arm` and each `step` of the weighting, and for
            their "total", the `rows` that remain; the `weight_min`, `weight_mean` and `weight_max`
            that this step gives them; and their `effective_size` under those weights.
        periods: With `Periods` or `Sustained`: for each `arm` and `period`, the `rows` or people
            who still follow the plan, and their `effective_size`. They are compared with all who
            came to that period under the plan. `before` and `after` are the largest standardised
            difference without and with the period's own weights, and `column` names the covariate
            that is worst after weighting.
        means: Each covariate's mean and standard deviation in each arm, before and after weighting.
            `Result.baseline_table` presents them.

    Examples:
        >>> import jaxsens
        >>> data = jaxsens.datasets.load_nhefs().dropna()
        >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71")
        >>> result = jaxsens.analyze(data, **study, n_boot=0)
        >>> result.diagnostics.arms["effective_size"].round().tolist()
        [381.0, 1155.0]
    """

    arms: pd.DataFrame
    balance: pd.DataFrame
    dropped_rows: int
    dropped_columns: tuple[str, ...]
    failed_resamples: int
    failures: Mapping[str, int]
    warnings: tuple[str, ...]
    population: pd.DataFrame | None = None
    calibration: pd.DataFrame | None = None
    quantiles: pd.DataFrame | None = None
    steps: pd.DataFrame | None = None
    periods: pd.DataFrame | None = None
    means: pd.DataFrame | None = None
    _rows: RowDetail | None = None
    _labels: Labels = dataclasses.field(default_factory=Labels)

    def __repr__(self) -> str:
        return text.diagnostics(self._labelled())

    @property
    def propensity(self) -> "pd.Series[float]":
        """Each row's fitted probability of treatment or response, indexed like the table."""
        if (values := self._detail("propensity").propensity) is None:
            raise InputError(
                "A row has no propensity under a Dose or a Sustained treatment. See "
                "largest_weights."
            )
        return values

    @property
    def largest_weights(self) -> pd.DataFrame:
        """The ten rows with the greatest `share` of their arm's weight."""
        return self._detail("largest_weights").largest_weights

    def plot_overlap(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each arm's histogram of propensities; or the dose's, before and after weighting."""
        arms = self._detail("plot_overlap()").by_arm
        if text.is_of_dose(self.arms):
            return plots.doses(arms, ax)
        plain = {name: name if len(arms) > 2 else text.capitalised(name) for name in arms}
        names = plain | dict(self._labels.arms)
        return plots.overlap([(names[name], values) for name, values in arms.items()], ax)

    def plot_balance(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the standardised differences before and after weighting."""
        return plots.balance(self._labelled().balance, ax, text.balance_measure(self.arms))

    def _labelled(self) -> "Diagnostics":
        """A copy to be shown, whose tables have labels in place of names."""
        labels, rows = self._labels, self._rows

        def cells(table: pd.DataFrame) -> pd.DataFrame:
            shown: dict[str, Any] = {"arm": labels.arm, "step": labels.name, "column": labels.name}
            shown["period"] = lambda period: (
                labels.name(period) if isinstance(period, str) else period
            )
            return table.assign(**{k: table[k].map(shown[k]) for k in shown if k in table})

        population = self.population
        return dataclasses.replace(
            self,
            arms=self.arms.rename(index=labels.arm),
            balance=self.balance.rename(index=labels.name),
            means=None if self.means is None else self.means.rename(index=labels.name),
            population=None if population is None else population.rename(index=labels.name),
            quantiles=None if self.quantiles is None else cells(self.quantiles),
            steps=None if self.steps is None else cells(self.steps),
            periods=None if self.periods is None else cells(self.periods),
            dropped_columns=tuple(map(labels.name, self.dropped_columns)),
            _rows=rows and rows._replace(largest_weights=cells(rows.largest_weights)),
            _labels=Labels(arms=labels.arms),  # for the histograms
        )

    def _detail(self, purpose: str) -> RowDetail:
        if self._rows is None:
            raise InputError(
                f"{purpose} needs the data, which a loaded or pooled result does not hold. Use a "
                "result of analyze."
            )
        return self._rows
