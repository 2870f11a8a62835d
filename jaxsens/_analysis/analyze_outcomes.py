"""Many outcomes of one study."""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

from jaxsens._analysis import pipeline
from jaxsens._analysis.analyze import job_of, result_of, with_one
from jaxsens._analysis.diagnostics import cautions
from jaxsens._analysis.diagnostics.diagnose import describe_weights, diagnose
from jaxsens._analysis.options import arguments
from jaxsens._analysis.options.arguments import Options
from jaxsens._analysis.options.outcomes import named_outcomes
from jaxsens._analysis.results.fitted import Fitted
from jaxsens._analysis.results.joint import FromDraws
from jaxsens._analysis.results.member import Member
from jaxsens._analysis.results.outcomes import OutcomeComparison
from jaxsens._analysis.results.result import Result
from jaxsens._analysis.run.job import Job
from jaxsens._analysis.run.together import OutcomeError, Together, can_share
from jaxsens._errors import InputError, listing
from jaxsens._presentation import many
from jaxsens._tables.design.completeness import rows_key
from jaxsens._tables.formula.sparse_covariates import SparseCovariates
from jaxsens._tables.table import Table

Outcomes = Sequence[Hashable] | Mapping[Hashable, Hashable]
_PARTS = "time", "event", "events"  # of a `Survival` or a `Rate`
# The fields of a `Sample` that outcomes of the same rows have in common.
_SHARED = "index rows arm weights covariates outcome_covariates multipliers survey frequency"


def analyze_outcomes(
    data: Any, *, outcomes: Outcomes, negative_controls: Outcomes | None = None, **options: Any
) -> OutcomeComparison:
    """`analyze` for many outcomes, which share the resamples and the refitted propensities.

    Each result is the one that `analyze` gives alone. Outcomes that lack different rows, as with
    `missing="drop"`, are fitted separately, and then have no simultaneous intervals.

    Args:
        data: The table, as for `analyze`.
        outcomes: A list of columns, expressions or `Survival` times; or a dict of them by name. In
            a list, a `Survival` is named by its event.
        negative_controls: Outcomes that the treatment cannot affect, in the same form. They may
            be further outcomes, or the names of some of `outcomes`.
        options: The other arguments of `analyze`, which hold for all the outcomes.

    Returns:
        A `Comparison` of the results by name, which also has `simultaneous()` intervals and the
        `confounding_floor()` from the negative controls.

    Examples:
        >>> import jaxsens
        >>> data = jaxsens.datasets.load_nhefs().dropna()
        >>> many = jaxsens.analyze_outcomes(
        ...     data, treatment="qsmk", covariates="age + wt71", outcomes=["wt82_71", "wt82_71 > 5"]
        ... )
        >>> many.simultaneous().query("Lambda == 1")[["outcome", "ci_lower", "ci_upper"]].round(1)
               outcome  ci_lower  ci_upper
        0      wt82_71       2.2       4.3
        3  wt82_71 > 5       0.1       0.2
    """
    if "outcome" in options:
        raise InputError("analyze_outcomes takes outcomes=, a list or dict, in place of outcome=.")
    arguments.refuse_unknown(options, arguments.PUBLIC)
    lambdas = arguments.as_odds_ratios(options.get("lambdas", arguments.DEFAULT_LAMBDAS))
    options["lambdas"] = lambdas
    given = Options(**options)
    return analyze_several(data, given, *named_outcomes(outcomes, negative_controls))


def analyze_several(
    data: Any, given: Options, outcomes: Mapping[Hashable, Any], controls: Sequence[Hashable]
) -> OutcomeComparison:
    """`analyze_outcomes`, for options that are one value already."""
    if given.partitioned:
        raise InputError(
            "Several outcomes cannot go with partitioned=True: they are fitted on all the rows in "
            "one place. Analyse each by itself; the same seed gives them the same resamples."
        )
    if controls and given.treatment is None:
        raise InputError("negative_controls= cannot go with treatment=None: a mean has no null.")
    groups = _read(data if isinstance(data, Table) else Table(data), given, outcomes)
    every = [job for jobs in groups for job in jobs.values()]
    if len({job.method.scale for job in every}) > 1:
        raise InputError(
            "A hazard ratio cannot go with outcomes on the difference scale, since all share one "
            "scale. Give scale='ratio', or analyse them apart."
        )
    if controls and every[0].null is None:
        raise InputError("negative_controls= needs a null value. Give Statistic(..., null=).")
    found: dict[Hashable, Result] = {}
    for jobs in groups:
        found |= _run(jobs, name_errors=len(groups) > 1)
    results = {name: found[name] for name in outcomes}
    warnings = {name: result.diagnostics.warnings for name, result in results.items()}
    columns = {
        name: tuple(getattr(one, part) for part in _PARTS if hasattr(one, part)) or (one,)
        for name, one in outcomes.items()
    }
    cautions.emit(many.alike(warnings, columns))
    return OutcomeComparison(results, FromDraws(results, controls, _refusal(groups)))


def _read(
    table: Table, given: Options, outcomes: Mapping[Hashable, Any]
) -> list[dict[Hashable, Job]]:
    """The jobs of the outcomes that have the same rows, for each such set of rows."""
    if not isinstance(given.sparse_covariates, SparseCovariates | None):
        given = dataclasses.replace(
            given, sparse_covariates=SparseCovariates(given.sparse_covariates)
        )
    spent: dict[str, Any] = {
        name: list(v) for name, v in vars(given).items() if isinstance(v, Iterator)
    }
    given = dataclasses.replace(given, **spent)  # Each outcome reads the options again.
    beside = tuple(map(str, (*outcomes, *outcomes.values())))
    groups: dict[Hashable, dict[Hashable, Job]] = {}
    errors: dict[Hashable, str] = {}
    table.memory = {}
    try:
        for name, outcome in outcomes.items():
            try:
                job = job_of(
                    table, dataclasses.replace(given, outcome=outcome, beside=beside).checked()
                )
            except InputError as error:
                errors[name] = str(error)
                if not groups and len(errors) == 2 and len(set(errors.values())) == 1:
                    raise  # It is no fault of one outcome.
                continue
            sample = job.sample
            group = groups.setdefault(rows_key(sample.rows, sample.unasked, sample.arm == 1), {})
            group[name] = _sharing(job, next(iter(group.values()), job))
    finally:
        table.memory = None
    if errors:
        (name, message), *others = errors.items()
        more = f" Nor can these be analysed: {listing(repr(n) for n, _ in others)}." * bool(others)
        raise InputError(f"For the outcome {name!r}: {message}{more}")
    jobs = [job for group in groups.values() for job in group.values()]
    if sum(job.options.n_boot for job in jobs) * len(given.lambdas) > arguments.MAX_DRAWS:
        raise InputError(
            "n_boot times the numbers of lambdas and outcomes is limited to "
            f"{arguments.MAX_DRAWS:,}."
        )
    return list(groups.values())


def _sharing(job: Job, first: Job) -> Job:
    """Hold one copy of what two jobs of the same rows have in common."""
    own, shared = job.sample, {name: getattr(first.sample, name) for name in _SHARED.split()}
    designs = {design.text: design for design in first.sample.designs}
    steps = (
        step._replace(
            covariates=step.covariates and designs.get(step.covariates.text, step.covariates)
        )
        for step in own.steps
    )
    options = dataclasses.replace(job.options, resamples=first.options.resamples)
    sample = dataclasses.replace(own, **shared, steps=tuple(steps))
    return dataclasses.replace(job, options=options, sample=sample)


def _run(jobs: dict[Hashable, Job], *, name_errors: bool) -> dict[Hashable, Result]:
    names, first = list(jobs), next(iter(jobs.values()))
    asked, lambdas = len(first.options.lambdas), with_one(first.options.lambdas)
    results: dict[Hashable, Result] = {}
    try:
        if not can_share(first):
            for name, job in jobs.items():
                done, engine, _, evidence, diagnostics = pipeline.run(job, lambdas)
                results[name] = result_of(Fitted(done, engine.study, evidence, asked), diagnostics)
            return results
        for job in jobs.values():
            pipeline.check_agreement(job)
        together = Together(list(jobs.values()))
        each = together.evidence(range(len(names)), lambdas, first=True)
    except InputError as error:
        number = error.number if isinstance(error, OutcomeError) else len(results)
        if not (name_errors or number or isinstance(error, OutcomeError)):
            raise
        raise InputError(f"For the outcome {names[number]!r}: {error}") from None
    shared: dict[Any, Any] = {}
    described: dict[int, Any] = {}  # only the latest, since each holds numbers for every row
    for number in sorted(range(len(names)), key=lambda k: id(together.weighted[k])):
        job, study = together.jobs[number], together.described(number)
        if (key := id(together.weighted[number])) not in described:
            described = {key: describe_weights(job, study)}
        diagnostics = diagnose(job, study, job.bounding(), each[number], described[key])
        member = Member(together, number, each[number], asked, shared)
        results[names[number]] = result_of(member, diagnostics)
    return results


def _refusal(groups: list[dict[Hashable, Job]]) -> str | None:
    """Why the outcomes' draws give no joint answers, if they do not."""
    firsts = [next(iter(group.items())) for group in groups]
    options = firsts[0][1].options
    if len(groups) > 1:
        sizes = listing((f"{name!r} has {len(job.sample.rows):,}" for name, job in firsts), 4)
        if options.treatment is None:
            return "the outcomes have different respondents, so each was fitted apart."
        return (
            f"the outcomes lack different rows ({sizes}), so they were fitted and resampled "
            "apart. Keep the rows that have them all, or correct for the missing outcomes with "
            "dropout=."
        )
    if options.interval != "percentile":
        return f"they need interval='percentile', not {options.interval!r}."
    return None if options.n_boot > 1 else f"they need resamples, and n_boot is {options.n_boot}."
