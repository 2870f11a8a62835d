"""The result of `analyze`."""

import dataclasses
import numbers
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsens._analysis.diagnostics.tables import Diagnostics
from jaxsens._analysis.results import document
from jaxsens._analysis.results.draws import Draws
from jaxsens._analysis.results.p_values import p_values
from jaxsens._analysis.results.source import ResultSource
from jaxsens._analysis.run.tipping import TippingPoint
from jaxsens._errors import InputError
from jaxsens._features.dropout.frontier import plot_frontier
from jaxsens._files import as_path, write_whole
from jaxsens._presentation import plots, report, summary, tables, text
from jaxsens._presentation.findings import Findings
from jaxsens._presentation.labels import Labels
from jaxsens._presentation.markup import Table
from jaxsens._presentation.report import Chapter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FLAG = int, np.bool_, type(None), TippingPoint
_MOST_BASELINE = 200  # rows in a report


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A finished sensitivity analysis. It does not change.

    A result from `analyze` keeps the data, and later edits to your table do not affect it.
    Covariates of over 16 million cells are shared with a pandas 3, Polars or Arrow table, and not
    copied. If you write to a NumPy array under such a table, a method that needs the rows raises
    `InputError`. Such methods also raise it for a result from `load` or `pool`, which holds no
    data.

    Attributes:
        diagnostics: Overlap, weights, balance, and what was dropped or failed.
    """

    diagnostics: Diagnostics
    _draws: Draws | None  # None if they were not saved
    _source: ResultSource
    _memo: dict[Any, Any] = dataclasses.field(default_factory=dict)

    @property
    def draws(self) -> Draws:
        """The bounds in each resample or replicate."""
        if self._draws is None:
            raise InputError(
                "This file has no draws: --format json leaves them out, and --save and save() keep "
                "them. Run the analysis again."
            )
        return self._draws

    def to_frame(self) -> pd.DataFrame:
        """A row for each Λ: `Lambda`, the bounds `lower` and `upper`, `ci_lower` and `ci_upper`.

        Examples:
            >>> import jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71")
            >>> result = jaxsens.analyze(data, **study, n_boot=0)
            >>> result.to_frame()[["Lambda", "lower", "upper"]].round(2)
               Lambda  lower  upper
            0     1.0   3.25   3.25
            1     1.5   0.85   5.76
            2     2.0  -0.83   7.63
        """
        return self._source.table.iloc[: self._source.asked][document.BOUNDS].copy()

    def table(self, format: str | None = None, *, null: float | None = None) -> Any:
        """The bounds, intervals and worst-case p-values, with the rows, events and person-time.

        The p-value is two-sided. It is the greatest that confounding of strength Λ allows, so it is
        below α where the interval excludes the null, to within one resample. With a percentile
        interval it cannot be less than 2 / (n_boot + 1), and a text shows that least value with ≤.

        Args:
            format: None for a data frame; or "latex", "markdown" or "html" for a text. The LaTeX
                needs no package, and the HTML can be opened in Word or pasted from a browser.
            null: The value to test, if not no effect.

        Returns:
            The data frame has the columns of `to_frame`, and `p_value`, `rows`, `events` and
            `person_time`. The last two are the two arms' totals, or NaN if the outcome has none.

        Examples:
            >>> import jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71")
            >>> result = jaxsens.analyze(data, **study, interval="analytic")
            >>> result.table()["p_value"].round(2).tolist()
            [0.0, 0.06, 1.0]
        """
        findings = self._findings(null)
        table = tables.results(findings, p_values(self._source, self._draws, findings.null))
        return table if format is None else tables.result_cells(findings, table).render(format)

    def baseline_table(self, format: str | None = None) -> Any:
        """Each arm's covariates before and after weighting: the "Table 1" of a paper.

        Args:
            format: None for a data frame; or "latex", "markdown" or "html" for a text, which uses
                the analysis's `labels`.

        Returns:
            The data frame has a row for each covariate, or each level of a factor. Its `statistic`
            is "percent" for one that is 0 or 1, and otherwise "mean". The other columns are
            `treated_before`, `control_before`, their standard deviations as `treated_before_sd` and
            `control_before_sd`, the standardised mean difference `smd_before`, and the same five
            columns with `after`.

        Examples:
            >>> import jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + sex")
            >>> table = jaxsens.analyze(data, **study, n_boot=0).baseline_table()
            >>> table[["treated_before", "control_before"]].round(1).loc["sex"].tolist()
            [45.4, 53.4]
        """
        return (
            tables.baseline(self.diagnostics) if format is None else self._baseline().render(format)
        )

    def arm_means(self) -> pd.DataFrame:
        """Each arm's mean, had the estimand's population been in it: the two halves of the effect.

        With a `Rate` or a `Quantile`, it is each arm's rate or quantile.
        The effect's lower bound contrasts the treated's `lower` with the controls' `upper`. Each
        interval is of the analysis's own kind, from its own resamples, and is for that arm alone.

        Returns:
            A row for each `arm` ("treated", "control") and `Lambda`, with `lower`, `upper`,
            `ci_lower` and `ci_upper`.

        Examples:
            >>> import jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> result = jaxsens.analyze(
            ...     data, treatment="qsmk", outcome="wt82_71", covariates="age", lambdas=2, n_boot=0
            ... )
            >>> result.arm_means()[["arm", "lower", "upper"]].round(2)
                   arm  lower  upper
            0  treated   1.79   8.33
            1  control   0.84   2.80
        """
        if self._source.setting.treatment is None:
            raise InputError(
                "arm_means() needs an analysis with treatment=. This one is of a single mean, "
                "which to_frame() gives."
            )
        if self._source.setting.wording.one_number:
            raise InputError(
                f"arm_means() cannot go with {self._source.setting.wording.one_number}, which has "
                "no value for each arm."
            )
        if self._source.arms is None:
            raise InputError(
                "This result has no arm means, as files of earlier releases lack them. Run the "
                "analysis again."
            )
        return self._source.arms[["arm", *document.BOUNDS]].copy()

    def tipping_point(self, null: float | None = None) -> TippingPoint:
        """The least Λ at which the bounds, and the interval, reach `null`, from the same resamples.

        The default null is no effect. A mean has no default.

        Examples:
            >>> import jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71")
            >>> result = jaxsens.analyze(data, **study, n_boot=0)
            >>> print(f"{result.tipping_point().estimate:.2f}")
            1.74
        """
        value = self._null(null)
        if value is None:
            raise InputError(
                "A mean, or a Statistic without null=, has no natural null value. Give one: "
                "tipping_point(null=...)."
            )
        if value not in self._memo:
            self._memo[value] = self._source.tipping_point(value)
        point: TippingPoint = self._memo[value]
        return point

    def leave_out(self, groups: Mapping[str, Sequence[str]] | None = None) -> pd.DataFrame:
        """The estimate without each covariate, and the Λ that would have covered that mistake.

        The analysis is repeated as if the covariate had not been measured. `Lambda` is the least Λ
        at which those bounds reach the estimate with all the covariates. It is on the scale of the
        tipping point, so a hidden confounder that mattered as much as a covariate whose `Lambda` is
        beyond the tipping point could overturn the finding. Correlated covariates stand in for each
        other, so leave such ones out together. `Lambda` is infinite if the bounds never reach the
        estimate, as under a sensitivity model of your own that depends on that covariate.

        Args:
            groups: Further rows, each for several covariates that are left out together.

        Returns:
            A row for each covariate and group, with `estimate` and `Lambda`. If dropout has a Λ of
            its own, the estimate is the middle of a range, and the bounds must reach both its ends.

        Examples:
            >>> import jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71")
            >>> result = jaxsens.analyze(data, **study, n_boot=0)
            >>> result.leave_out().round(2).to_dict("index")
            {'age': {'estimate': 2.68, 'Lambda': 1.1}, 'wt71': {'estimate': 3.1, 'Lambda': 1.02}}
        """
        return self._by_covariate(self._source.leave_out, groups)

    def benchmark(self, groups: Mapping[str, Sequence[str]] | None = None) -> pd.DataFrame:
        """How far each measured covariate moves the odds of treatment, whatever the outcome.

        The propensity is refitted without the covariate, and each row's odds change by a factor.
        The columns are the `median`, `q95` and `max` of that factor or its inverse, whichever is
        larger. Λ bounds every row, so it compares with `max`. That is the Λ under which the
        sensitivity model would have been true without the covariate. It overstates the harm, since
        it ignores the outcome: `leave_out` has the Λ that the estimate would have needed.

        Args:
            groups: Further rows, each for several covariates left out together.

        Examples:
            >>> import jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71")
            >>> result = jaxsens.analyze(data, **study, n_boot=0)
            >>> result.benchmark({"both": ["age", "wt71"]})["max"].round(2).to_dict()
            {'age': 2.0, 'wt71': 1.99, 'both': 2.47}
        """
        return self._by_covariate(self._source.benchmark, groups)

    def worst_case_weights(self, Lambda: float) -> pd.DataFrame:
        """The weights that attain the `lower` and the `upper` bound, indexed like the table.

        With a stabilised estimator each arm's weights sum to one. An augmented estimator applies
        them to its residuals. A non-respondent has 0, and a dropped row NaN. For a statistic other
        than a mean, and for a dose, the weights are not rescaled: each lies between its row's
        limits, in the units of `weights=`.

        Examples:
            >>> import jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71")
            >>> result = jaxsens.analyze(data, **study, n_boot=0)
            >>> weights = result.worst_case_weights(1.5)["lower"]
            >>> weights.groupby(data["qsmk"]).sum().round(6).tolist()
            [1.0, 1.0]
        """
        return self._source.with_data("worst_case_weights()").worst_case_weights(Lambda)

    def influence(self, Lambda: float) -> pd.DataFrame:
        """The derivative of the `lower` and `upper` bound by each row's weight, through the fits.

        Without `weights`, every weight is 1, so dropping a row changes a bound by about minus its
        influence. Indexed like the table; a dropped row has NaN. With `Sustained`, each person's is
        in the first of their rows.

        Examples:
            >>> import jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71")
            >>> result = jaxsens.analyze(data, **study, n_boot=0)
            >>> row = result.influence(1.5)["lower"].idxmin()  # It lowers that bound the most.
            >>> data.loc[row, ["qsmk", "wt82_71"]].round(1).tolist()
            [1.0, -20.1]
        """
        return self._source.with_data("influence()").influence(Lambda)

    def conditional_bounds(
        self, formula: str | Sequence[Hashable], Lambda: float, at: object = None
    ) -> pd.DataFrame:
        """For whom does the finding hold up? Bounds on the effect at given covariates, for "dvds".

        Each row's score for a bound on the ATE is regressed on the formula's terms (Oprescu and
        others' B-Learner). The fitted values are as good as those terms allow, and have pointwise
        sandwich intervals under the survey design. The models are fitted again at a new Λ.

        Args:
            formula: Any terms in the columns of `covariates` and `outcome_covariates`.
            Lambda: The strength of hidden confounding.
            at: A table, or a dict of columns. Its factors and splines are coded as in the sample.
                The default is the analysed table, in which a row without weight gets NaN.

        Returns:
            `lower`, `upper`, `ci_lower` and `ci_upper`, indexed like `at`.

        Examples:
            >>> import jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> result = jaxsens.analyze(
            ...     data, treatment="qsmk", outcome="wt82_71", covariates="age", estimator="dvds"
            ... )
            >>> result.conditional_bounds("age", 1.5, at={"age": [30, 60]}).round(1)
               lower  upper  ci_lower  ci_upper
            0    0.6    5.5      -0.9       7.0
            1    0.8    5.7      -0.7       7.2
        """
        self._source.check_scored("conditional_bounds()")
        return self._source.with_data("conditional_bounds()").conditional_bounds(
            formula, Lambda, at
        )

    def omitted_variable(
        self, *, outcome: float = 0.03, treatment: float = 0.03, null: float | None = None
    ) -> pd.DataFrame:
        """Bounds on the ATE by the variance that a hidden confounder explains, for "dvds".

        This is the scale of sensemakr and DoubleML (Chernozhukov, Cinelli, Newey, Sharma and
        Syrgkanis), and has no Λ. It uses the fits already made.

        Args:
            outcome: The share of the outcome's residual variance that the confounder explains.
            treatment: Its share of the variance of the true inverse-probability weights.
            null: The value for the robustness value, if not no effect.

        Returns:
            One row: `lower`, `upper`, `ci_lower`, `ci_upper`, and the `robustness_value`, at which
            two equal shares bring a bound to the null.

        Examples:
            >>> import jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> result = jaxsens.analyze(
            ...     data, treatment="qsmk", outcome="wt82_71", covariates="age", estimator="dvds"
            ... )
            >>> result.omitted_variable(outcome=0.05, treatment=0.05).round(2)
               lower  upper  ci_lower  ci_upper  robustness_value
            0   2.17   3.97      1.24      4.92              0.16
        """
        self._source.check_scored("omitted_variable()")
        return self._source.with_data("omitted_variable()").omitted_variable(
            outcome, treatment, self._null(null) or 0.0
        )

    def summary(self, *, null: float | None = None) -> str:
        """The finding and any warnings, the table, the methods in words, and the diagnostics.

        The first call runs `tipping_point` and `leave_out`, unless they would be slow.

        Examples:
            >>> import jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71")
            >>> result = jaxsens.analyze(data, **study, n_boot=0)
            >>> "hidden confounding" in result.summary()
            True
        """
        return summary.as_text(self._findings(null, tipping=True, left_out=True))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        null: float | None = None,
        tipping_point: bool = False,
        benchmarks: bool | pd.DataFrame = False,
    ) -> "Axes":
        """Draw the bounds and the interval against Λ, with the null marked.

        Args:
            ax: Where to draw. The default is a new figure.
            null: The value to mark, if not no effect.
            tipping_point: Also mark the tipping points.
            benchmarks: If true, also mark the covariates with the greatest `Lambda` in `leave_out`.
                A table from `leave_out` or `benchmark` has its own rows marked.

        Examples:
            >>> import jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71")
            >>> result = jaxsens.analyze(data, **study, n_boot=0)
            >>> result.plot(tipping_point=True).figure.set_size_inches(6, 4)
        """
        table = benchmarks if isinstance(benchmarks, pd.DataFrame) else None
        if not isinstance(tipping_point, _FLAG):
            raise InputError(f"tipping_point must be True or False, not {tipping_point!r}.")
        if not (isinstance(benchmarks, _FLAG) if table is None else {"max", "Lambda"} & {*table}):
            raise InputError(
                "benchmarks must be True, False, or a table from leave_out() or benchmark()."
            )
        if table is None and benchmarks:
            try:
                table = self.leave_out()
            except InputError:  # A file of an earlier release has only these.
                table = self.benchmark()
        kind = "left_out" if table is not None and "Lambda" in table else "benchmarks"
        marks: dict[str, Any] = {
            kind: table,
            "tipping": self.tipping_point(null) if tipping_point else None,
        }
        findings = dataclasses.replace(self._unlabelled(null), **marks)
        return plots.sensitivity(findings.labelled(), ax)

    def plot_balance(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each covariate's standardised difference, before and after weighting.

        It shows the 30 largest, or as many as the axes have room for, and says so if it leaves any
        out. `diagnostics.balance` has them all.

        Args:
            ax: Where to draw. The default is a new figure.

        Examples:
            >>> import jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> roles = dict(treatment="qsmk", outcome="wt82_71", covariates="age")
            >>> result = jaxsens.analyze(data, **roles, labels={"age": "Age in 1971"}, n_boot=0)
            >>> result.plot_balance().get_yticklabels()[0].get_text()
            'Age in 1971'
        """
        return self.diagnostics.plot_balance(ax)

    def curves(self, Lambda: float, times: ArrayLike | None = None) -> pd.DataFrame:
        """Each arm's survival curve; or with `Survival(cause=)`, its cumulative incidence.

        At each time the curves bound each arm's risk, or its complement. At Λ = 1 they are the
        weighted Kaplan–Meier or Aalen–Johansen estimate. The intervals are pointwise, and the
        resamples are run again for them.

        With `Sustained` they are each plan's risk by the end of each period. A further column,
        `at_risk`, then has the number who were still following the plan in that period.

        Args:
            Lambda: The strength of hidden confounding.
            times: From 0 to the horizon. The default is each time in the data, or if those are
                many an even grid.

        Returns:
            A row for each `arm` and `time`, with `lower`, `upper`, `ci_lower` and `ci_upper`.

        Examples:
            >>> import jaxsens
            >>> data = dict(a=[0, 0, 0, 1, 1, 1], day=[1, 2, 9, 3, 8, 9], died=[1, 0, 0, 1, 1, 0])
            >>> outcome = jaxsens.Survival("day", "died", horizon=5)
            >>> result = jaxsens.analyze(data, treatment="a", outcome=outcome, n_boot=0)
            >>> result.curves(1, times=[2])[["arm", "time", "lower"]].round(2)
                   arm  time  lower
            0  treated   2.0   1.00
            1  control   2.0   0.67
        """
        return self._source.with_data("curves()").curves(Lambda, times)

    def plot_curves(self, Lambda: float, ax: "Axes | None" = None) -> "Axes":
        """Draw `curves` at one Λ, around each arm's curve with no hidden confounding.

        Examples:
            >>> import jaxsens
            >>> data = dict(a=[0, 0, 0, 1, 1, 1], day=[1, 2, 9, 3, 8, 9], died=[1, 0, 0, 1, 1, 0])
            >>> outcome = jaxsens.Survival("day", "died", horizon=5)
            >>> result = jaxsens.analyze(data, treatment="a", outcome=outcome, n_boot=0)
            >>> result.plot_curves(1.5).figure.set_size_inches(6, 4)
        """
        return self._source.with_data("plot_curves()").drawn_curves(Lambda).draw(ax)

    def dose_response(self, Lambda: float, at: ArrayLike | None = None) -> pd.DataFrame:
        """The mean outcome had everyone received each dose, for an analysis of a `Dose`.

        Each dose has its own search and its own pointwise interval, for which the resamples are run
        again. So the bounds at two doses need not be attained by the same weights.

        Args:
            Lambda: The strength of hidden confounding.
            at: The doses. The default is 13, from the 1st to the 99th percentile of the sample's.

        Returns:
            A row for each `dose`, with `lower`, `upper`, `ci_lower` and `ci_upper`.

        Examples:
            >>> import jaxsens
            >>> data, dose = jaxsens.datasets.load_nhefs().dropna(), jaxsens.Dose("smokeintensity")
            >>> study = dict(outcome="wt82_71", covariates="sex + age", treated=30, control=10)
            >>> result = jaxsens.analyze(data, treatment=dose, **study, n_boot=0)
            >>> result.dose_response(1.25, at=[10, 30])[["dose", "lower", "upper"]].round(1)
               dose  lower  upper
            0  10.0    1.1    3.9
            1  30.0    1.2    4.5
        """
        return self._source.with_data("dose_response()").dose_response(Lambda, at)

    def plot_dose_response(self, Lambda: float, ax: "Axes | None" = None) -> "Axes":
        """Draw `dose_response` at one Λ, around the curve with no hidden confounding.

        Examples:
            >>> import jaxsens
            >>> data, dose = jaxsens.datasets.load_nhefs().dropna(), jaxsens.Dose("smokeintensity")
            >>> study = dict(outcome="wt82_71", covariates="sex + age", treated=30, control=10)
            >>> result = jaxsens.analyze(data, treatment=dose, **study, n_boot=0)
            >>> result.plot_dose_response(1.25).get_xlabel()
            'smokeintensity'
        """
        return self._source.with_data("plot_dose_response()").drawn_dose_response(Lambda).draw(ax)

    def plot_dropout(
        self,
        ax: "Axes | None" = None,
        *,
        dropout_lambdas: ArrayLike | None = None,
        null: float | None = None,
    ) -> "Axes":
        """Draw where the finding is overturned, over the treatment's Λ and the dropout's.

        For each Λ of the dropout it finds the `tipping_point` again, from the same resamples.

        Args:
            ax: Where to draw. The default is a new figure.
            dropout_lambdas: Two or more values. The default is nine, from 1 to at least 5.
            null: The value to test, if not no effect.

        Examples:
            >>> import jaxsens
            >>> data, leaving = jaxsens.datasets.load_nhefs(), jaxsens.Dropout("age")
            >>> result = jaxsens.analyze(
            ...     data, treatment="qsmk", outcome="wt82_71", dropout=leaving, n_boot=0
            ... )
            >>> result.plot_dropout(dropout_lambdas=[1, 2, 4]).get_ylabel()
            "Dropout's Λ"
        """
        return plot_frontier(self._source, dropout_lambdas, self._null(null), ax)

    def report(self, path: str | os.PathLike[str], *, null: float | None = None) -> None:
        """Write one self-contained HTML file with the summary, plots and what repeats the run.

        Examples:
            >>> import pathlib, tempfile, jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71")
            >>> result = jaxsens.analyze(data, **study, n_boot=0)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     result.report(file := pathlib.Path(folder, "report.html"))
            ...     file.exists()
            True
        """
        write_whole(as_path(path), self._report(null).encode())

    def save(self, path: str | os.PathLike[str], *, null: float | None = None) -> None:
        """Write the table, the draws and all that the summary has as JSON, for `jaxsens.load`.

        The file holds no rows of the data.

        Examples:
            >>> import pathlib, tempfile, jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71")
            >>> result = jaxsens.analyze(data, **study, n_boot=0)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     result.save(file := pathlib.Path(folder, "result.json"))
            ...     jaxsens.load(file).to_frame().equals(result.to_frame())
            True
        """
        write_whole(as_path(path), document.as_text(self._document(null, draws=True)).encode())

    def __repr__(self) -> str:
        return text.brief(self._findings(None))

    def _repr_html_(self) -> str:
        return text.brief_html(self._findings(None))

    def _by_covariate(self, method: Callable[..., pd.DataFrame], groups: object) -> pd.DataFrame:
        """The rows of the single covariates are remembered."""
        extra = None if groups is None else method(groups)
        if method.__name__ not in self._memo:
            self._memo[method.__name__] = method()
        table: pd.DataFrame = self._memo[method.__name__]
        return table.copy() if extra is None or not len(extra) else pd.concat([table, extra])

    def _baseline(self) -> Table:
        findings = self._findings(None)
        table = tables.baseline(self.diagnostics).rename(
            index=Labels(self._source.setting.labels).name
        )
        return tables.baseline_cells(findings, table)

    def _document(self, null: float | None, *, draws: bool) -> dict[str, Any]:
        findings = self._unlabelled(null, tipping=True, benchmarks=True, left_out=True)
        given = None if null is None else findings.null
        return document.content(self._source, findings, given, self._draws if draws else None)

    def _report(self, null: float | None) -> str:
        report.check_available()
        return report.render(self._chapter(null))

    def _chapter(self, null: float | None) -> Chapter:
        source, findings = (
            self._source,
            self._findings(null, tipping=True, benchmarks=True, left_out=True),
        )
        curves = source.figure(findings.table["Lambda"].max())
        recipe = {"Input": source.origin, "Options": source.options}
        results = tables.result_cells(findings, self.table(null=null))
        means = self.diagnostics.means
        baseline = (
            self._baseline() if means is not None and 0 < len(means) <= _MOST_BASELINE else None
        )
        return Chapter(findings, curves, recipe, source.versions, results, baseline)

    def _null(self, null: object) -> float | None:
        if null is None:
            return self._source.null
        if not isinstance(null, numbers.Real) or not np.isfinite(float(null)):
            raise InputError(f"null must be a finite number, not {null!r}.")
        if self._source.setting.ratio and float(null) <= 0:
            raise InputError(f"On a ratio scale null must be positive, not {null}. No effect is 1.")
        return float(null)

    def _findings(self, null: float | None, **wanted: bool) -> Findings:
        """What is shown."""
        return self._unlabelled(null, **wanted).labelled()

    def _unlabelled(
        self,
        null: float | None,
        *,
        tipping: bool = False,
        benchmarks: bool = False,
        left_out: bool = False,
    ) -> Findings:
        """What is wanted is still left out if it would be slow, and has not been asked for yet."""
        source, value = self._source, self._null(null)
        plain = source.table.loc[source.table["Lambda"] == 1, document.BOUNDS]
        search = tipping and value is not None and source.tips_readily(value)
        if left_out and not (source.leaves_out_readily or "leave_out" in self._memo):
            left_out, benchmarks = False, True
        return Findings(
            setting=source.setting,
            table=self.to_frame(),
            unconfounded=plain.iloc[0] if len(plain) else None,
            null=value,
            tipping=self.tipping_point(value) if search else None,
            benchmarks=self.benchmark() if benchmarks and source.benchmarks_readily else None,
            diagnostics=self.diagnostics,
            arms=source.arms,
            left_out=self.leave_out() if left_out else None,
        )
