"""The main entry point."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxsens._analysis.diagnostics import cautions
from jaxsens._analysis.diagnostics.tables import Diagnostics
from jaxsens._analysis.options import arguments
from jaxsens._analysis.options.arguments import Options
from jaxsens._analysis.options.lipschitz import MAX_LAMBDA, Lipschitz
from jaxsens._analysis.options.models import named_columns, power_expressions
from jaxsens._analysis.pipeline import run
from jaxsens._analysis.results import record
from jaxsens._analysis.results.draws import Draws
from jaxsens._analysis.results.fitted import Fitted
from jaxsens._analysis.results.result import Result
from jaxsens._analysis.run.job import Job, make_job
from jaxsens._errors import InputError
from jaxsens._features.censoring.survival import Survival
from jaxsens._features.coefficient.option import Coefficient
from jaxsens._features.dose.option import Dose
from jaxsens._features.dropout.option import Dropout
from jaxsens._features.own_statistic.option import Statistic
from jaxsens._features.periods.plans import Periods
from jaxsens._features.quantile.option import Quantile
from jaxsens._features.rate.option import Rate
from jaxsens._features.sustained.option import Sustained
from jaxsens._peers import ALONE, Peers
from jaxsens._runtime.devices.shards import MeshPeers
from jaxsens._runtime.resources import Resources
from jaxsens._solvers.learning.learners import Learners
from jaxsens._tables.design.replicates import Replicates
from jaxsens._tables.table import Table
from jaxsens.core import PropensityModel, SensitivityModel


def analyze(
    data: Any,
    *,
    outcome: Hashable | Survival | Rate = None,
    treatment: Hashable | Periods | Sustained | Dose = None,
    treated: Any = None,
    control: Any = None,
    covariates: str | Sequence[Hashable] | None = None,
    sparse_covariates: Any = None,
    dropout: Dropout | None = None,
    subset: Hashable = None,
    estimand: str | None = None,
    statistic: Quantile | Coefficient | Statistic | None = None,
    trim: float | None = None,
    max_weight: float | str | None = None,
    estimator: str = "sipw",
    folds: Hashable = None,
    repeats: int | None = None,
    learners: str | Learners | None = None,
    lambdas: ArrayLike = arguments.DEFAULT_LAMBDAS,
    alpha: float = 0.05,
    interval: str | None = None,
    n_boot: int | None = None,
    seed: int = 0,
    resampling: str | None = None,
    resamples: ArrayLike | Replicates | None = None,
    missing: str = "raise",
    weights: Hashable = None,
    frequency: Hashable = None,
    cluster: Hashable | Sequence[Hashable] = None,
    strata: Hashable | Sequence[Hashable] = None,
    outcome_covariates: str | Sequence[Hashable] | None = None,
    scale: str | None = None,
    propensity: str | PropensityModel | None = None,
    scores: Hashable = None,
    model: SensitivityModel | None = None,
    lipschitz: Lipschitz | None = None,
    labels: Mapping[str, str] | None = None,
    mesh: Mesh | None = None,
    partitioned: bool = False,
    memory_budget: int | str | None = None,
    progress: bool | None = None,
    **unknown: Any,
) -> Result:
    """Bound a weighted estimate under hidden confounding, and bootstrap the bounds.

    It computes in float64 and leaves the caller's JAX settings and table as they were.

    Args:
        data: A pandas, Polars or Arrow table, or a dict of arrays. Rows go by position.
        outcome: A column, an expression such as `"log2(mercury)"`, a `Survival` or a `Rate`.
            Required.
        treatment: A column with two or more levels, `Periods`, `Sustained` or a `Dose`. Without
            one this is a missing-data problem, in which a null outcome marks a non-respondent.
        treated: The treated level. Required unless the column is 0/1 or boolean. With `Periods` it
            is a plan: a level for each period, by default always 1. With `Sustained` it is 1, 0 or
            a condition on the row, by default 1. With `Dose` it is a number.
        control: The level to compare it with. Required if there are three or more. With `Periods`
            or `Sustained` it is a plan, by default never to treat. With `Dose` it is a number.
        covariates: A formula such as `"C(race) + age + I(age**2)"`, or a list of column names.
            Formulas and expressions run as Python code, so do not take them from strangers.
        sparse_covariates: Further covariates that are mostly zero, such as diagnosis codes: a SciPy
            sparse matrix, or a data frame of sparse columns, with a row for each row of `data`.
        dropout: A `Dropout`. Rows with a null outcome, with `Survival` the censored, or with
            `Sustained` those whose rows end early, are then handled by inverse probability of
            censoring weights.
        subset: A column or a condition, such as `"age >= 65"`. The survey design stays whole.
        estimand: The average treatment effect in everyone ("ate", the default), the treated
            ("att"), the controls ("atc") or the overlap population ("ato"). Without a treatment, it
            is "mean" (the default) or "nonrespondent_mean".
        statistic: What to bound in place of a contrast of means: a `Quantile`, a `Coefficient` of
            a marginal structural model, or your own `Statistic`.
        trim: Keep the rows whose fitted propensity is in [trim, 1 - trim].
        max_weight: Cap the inverse-probability weights at a number, such as 10, or at a percentile,
            such as "99%", which is found again in each resample.
        estimator: "sipw", stabilised inverse probability weighting; "saipw", its augmented form;
            the unstabilised "ipw" and "aipw"; or, for sharp bounds, "quantile_balancing" or the
            doubly robust "dvds".
        folds: The number of cross-fitting folds, or a column of them, for "quantile_balancing"
            and "dvds". "dvds" has five by default.
        repeats: Average "dvds" over this many sets of folds, so that it depends less on the seed.
        learners: The models of "dvds", if not linear: "boosting", or a `Learners`.
        lambdas: Strengths of hidden confounding: odds ratios Λ ≥ 1, not their logarithms.
        alpha: One minus the confidence level.
        interval: "percentile" (the default); "guarded", for poor overlap or few events; or
            "analytic", which is the default of "dvds".
        n_boot: The number of resamples, 1,000 by default. With 0 there are bounds but no interval.
        seed: The same seed and rows give the same resamples.
        resampling: "multinomial", the default; or "poisson", an independent count for each row or
            cluster.
        resamples: A survey's `Replicates`, or your own `(n_boot, len(data))` multipliers.
        missing: "raise", or "drop" the rows with a null in a used column.
        weights: A column of survey weights.
        frequency: A column that says how many people each row stands for.
        cluster: A column, or a list of columns, whose groups are resampled whole.
        strata: A column, or a list of columns, whose groups are resampled separately.
        outcome_covariates: Covariates of the outcome or quantile regression, if not `covariates`.
        scale: "difference", "ratio" (or "risk_ratio", which is the same) or "odds_ratio". The
            default is the difference, except for a hazard ratio.
        propensity: "logit" (the default), "probit", "cloglog" or a `core.PropensityModel`;
            "calibrated", for weights that balance the covariates exactly; or "ridge", a logit for
            many columns whose penalty is chosen by cross-validation.
        scores: A column of your own propensities. They are held fixed, so the interval ignores
            their estimation.
        model: The sensitivity model: a `Marginal`, which is the default; a `Lipschitz`; or your own
            `core.SensitivityModel`.
        lipschitz: The same as giving a `Lipschitz` as `model`.
        labels: The names to show in texts and plots, by column or term: `{"qsmk": "Quit smoking"}`.
            An arm, a factor's level or a cause is keyed as "qsmk[1]", and a plan of `Periods` as
            "treated" or "control". Data frames keep the columns' own names.
        mesh: A `jax.sharding.Mesh` over whose devices the resamples are spread.
        partitioned: Spread the rows over the mesh, and resample by "poisson". Each process gives
            only its own rows as `data`.
        memory_budget: The most working memory to use, in bytes or as a text such as "2GB".
        progress: Show a progress bar. The default shows one on long runs, if someone is watching.

    Raises:
        InputError: The data or options cannot be analysed. The message says why.

    Warns:
        AnalysisWarning: Of poor overlap, failed resamples, few clusters and the like.

    Examples:
        >>> import jaxsens
        >>> data = jaxsens.datasets.load_nhefs().dropna()
        >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71")
        >>> jaxsens.analyze(data, **study, n_boot=200).to_frame().round(2)
           Lambda  lower  upper  ci_lower  ci_upper
        0     1.0   3.25   3.25      2.35      4.06
        1     1.5   0.85   5.76      0.00      6.64
        2     2.0  -0.83   7.63     -1.68      8.57
    """
    named = {name: value for name, value in locals().items() if name in arguments.PUBLIC}
    arguments.refuse_unknown(unknown, arguments.PUBLIC)
    named["lambdas"] = arguments.as_odds_ratios(lambdas)
    return analyze_with(data, Options(**named))


def analyze_with(data: Any, given: Options) -> Result:
    """`analyze`, for options that are one value already."""
    mesh = Resources.of(given.mesh, None, None).mesh
    apart = mesh is not None and mesh.is_multi_process and given.partitioned
    peers = MeshPeers(mesh) if mesh is not None and apart else ALONE
    with peers.together():
        result = _analyze(data, given.checked(), peers)
        if peers.count > 1 and result._source.null is not None:
            result.tipping_point()  # It takes all processes, and often only one asks for a summary.
    return result


def _analyze(data: Any, given: Options, peers: Peers) -> Result:
    if peers.count > 1 and len(set(peers.gather(record.arguments(given)))) > 1:
        raise InputError("The processes were given different options. Only their rows may differ.")
    job = job_of(data if isinstance(data, Table) else Table(data, peers), given)
    job, engine, _, evidence, diagnostics = run(job, with_one(given.lambdas))
    cautions.emit(diagnostics.warnings)
    return result_of(Fitted(job, engine.study, evidence, len(given.lambdas)), diagnostics)


def job_of(table: Table, given: Options) -> Job:
    """Read the table for checked options."""
    asked, lipschitz = given.lambdas, given.lipschitz
    if lipschitz and asked.max() > MAX_LAMBDA:
        raise InputError(f"With lipschitz=, lambdas are limited to {MAX_LAMBDA:g}.")
    extras: dict[str, list[Any]] = {
        "lipschitz": list(lipschitz.columns or ()) if lipschitz else [],
        "power": power_expressions(given.model),
        "model": named_columns(given.model),
    }
    job = make_job(table, given, extras)
    if job.options.n_boot * len(asked) > arguments.MAX_DRAWS:
        raise InputError(
            f"n_boot times the number of lambdas is limited to {arguments.MAX_DRAWS:,}."
        )
    return job


def with_one(lambdas: np.ndarray) -> np.ndarray:
    """The Λ to compute. The summary and the tipping point start from 1."""
    return lambdas if 1 in lambdas else np.append(lambdas, 1.0)


def result_of(source: Fitted, diagnostics: Diagnostics) -> Result:
    """With the draws at the Λ that were asked for."""
    lower, upper, status = map(np.asarray, source.evidence.draws)
    draws = Draws(lower[:, : source.asked], upper[:, : source.asked], status)
    return Result(diagnostics=diagnostics, _draws=draws, _source=source)
