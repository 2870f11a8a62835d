"""What Λ each measured covariate would amount to, had it been left out."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxsens._analysis.diagnostics import cautions
from jaxsens._analysis.diagnostics.weighting import Weighting
from jaxsens._analysis.options.models import power_of
from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError, suggestion
from jaxsens._runtime import rowwise
from jaxsens._tables.formula.sparse import split
from jaxsens._tables.formula.sparse_covariates import ROLE as SPARSE
from jaxsens.core._parts import Study

_QUICK = 2e10  # rows × columns², over all the refits
_SPARSE_WORK = 1000  # of a row or an entry, on that scale


def covariate_names(job: Job) -> list[str]:
    """The table's columns that the models of the treatment use, but for earlier treatments."""
    if job.options.scores is not None:
        return []
    treatments = {step.name for step in job.sample.treatments}
    # All the sparse covariates count as one, though a group may name any of them.
    sources = (names[:1] if SPARSE in names else names for names in _sources(job))
    return list(dict.fromkeys(n for names in sources for n in names if n not in treatments))


def _sources(job: Job) -> list[tuple[str, ...]]:
    return [names for design in job.sample.confounders for names in design.sources]


def is_quick(job: Job) -> bool:
    """Whether a summary can afford to refit the propensity for each covariate."""
    if job.sample.has_plans or job.sample.armless:
        return False
    dense, _, entries, rare = split(job.sample.covariates.matrix)
    work = len(dense) * dense.shape[1] ** 2
    if entries is not None:
        work += _SPARSE_WORK * (len(dense) + entries.nnz) + min(len(rare), 2000) ** 3
    return 0 < len(covariate_names(job)) <= _QUICK / max(work, 1)


def as_groups(job: Job, groups: object) -> dict[str, set[str]]:
    """Check the user's named groups of covariates. None stands for each covariate by itself."""
    if groups is None:
        return {name: {name} for name in covariate_names(job)}
    if not isinstance(groups, Mapping):
        raise InputError("groups must map a name to its covariates: {'smoking': ['a', 'b']}.")
    known, checked = covariate_names(job), {}
    single = {names[-1] for names in _sources(job) if SPARSE in names}
    for name, members in groups.items():
        if not isinstance(members, Sequence | set) or isinstance(members, str):
            members = [members]  # noqa: PLW2901
        if name in known or not members:
            raise InputError(f"The group {name!r} needs a name of its own and at least one member.")
        for member in members:
            if str(member) not in known and str(member) not in single:
                raise InputError(
                    f"Group {name!r}: {member!r} is not a covariate. {suggestion(member, known)}"
                )
        checked[str(name)] = set(map(str, members))
    return checked


def benchmark(job: Job, study: Study, groups: Mapping[str, set[str]]) -> pd.DataFrame:
    """Refit without each group, and summarise by how much the population's odds change."""
    _check_one_propensity(job)
    found, design, engine = Weighting.of(job, study), job.sample.covariates, job.reopen(study)
    full, live = found.log_odds, found.in_population
    power = power_of(job.options.model, job.sample)
    if power is not None:  # A row of power 0 sets no Λ: it is taken to be unconfounded.
        live = live & (power > 0)
    weights = found.population_weights[live]
    if not live.any():
        return _table(groups, [[np.nan] * 3] * len(groups))
    rows = []
    for name, members in groups.items():
        # A zero column is dropped by the fit, and keeps the shape that is already compiled.
        reduced = rowwise.log_odds_with(engine, design.without(members), job.sample.scaled_weights)
        if reduced is None:
            message = f"The propensity fit without {name!r} failed, so it has no benchmark."
            cautions.emit([job.labels.in_warning(message)])
            rows.append([np.nan] * 3)
            continue
        change = np.abs(full - reduced)[:2].max(axis=0)[live]
        factors = np.exp(np.minimum(change if power is None else change / power[live], 700))
        if weights.min() == weights.max():
            typical = np.quantile(factors, [0.5, 0.95])
        else:
            typical = np.quantile(factors, [0.5, 0.95], weights=weights, method="inverted_cdf")
        rows.append([*typical, factors.max()])
    return _table(groups, rows)


def _check_one_propensity(job: Job) -> None:
    if job.sample.dose is not None:
        raise InputError(
            "benchmark() cannot go with treatment=Dose(...): it measures changes in odds, and a "
            "dose's Λ is a ratio of densities. Use leave_out()."
        )
    if job.sample.by_person:
        raise InputError(
            "benchmark() cannot go with treatment=Sustained(...), which has several models. "
            "Use leave_out()."
        )
    if job.sample.has_plans:
        raise InputError(
            "benchmark() cannot go with treatment=Periods(...): each period has its own model. "
            "Use leave_out()."
        )


def failed(groups: Mapping[str, set[str]]) -> pd.DataFrame:
    """The table when there is no fit to compare with."""
    cautions.emit(["The propensity fit on all rows failed, so there are no benchmarks."])
    return _table(groups, [[np.nan] * 3] * len(groups))


def _table(groups: Mapping[str, set[str]], rows: list[list[float]]) -> pd.DataFrame:
    index = pd.Index(list(groups), name="covariate")
    return pd.DataFrame(rows, index=index, columns=["median", "q95", "max"], dtype=float)
