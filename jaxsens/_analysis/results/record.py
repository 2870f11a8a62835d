"""A job in words and as plain values, for people to read and to repeat."""

import contextlib
import hashlib
import importlib.metadata
import platform
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxsens._analysis.diagnostics.design_cautions import constant_arm
from jaxsens._analysis.diagnostics.weighting import Weighting, effective_size
from jaxsens._analysis.options import lipschitz
from jaxsens._analysis.options.arguments import PUBLIC, Options, as_json
from jaxsens._analysis.options.models import is_custom, name_of
from jaxsens._analysis.run.job import Job
from jaxsens._presentation.findings import Setting
from jaxsens._runtime.programs.recipe import without_addresses
from jaxsens._solvers.learning.learners import Learners, describe
from jaxsens._tables.design import folds, replicates
from jaxsens._tables.design.treatment import Treatment
from jaxsens._tables.formula.matrix import Columns
from jaxsens._tables.formula.sparse import SparseMatrix
from jaxsens.core._parts import ESTIMATORS, INTERVALS, Marginal, Study

_PACKAGES = "jaxsens", "jax", "jaxlib", "numpy", "pandas", "formulaic"
_LEARNERS = {"lightgbm": "lightgbm", "sklearn": "scikit-learn"}  # by module; recorded if in use
_NOT_RECORDED = "resamples", "mesh", "memory_budget", "progress"
_NUMERIC = int, float, np.ndarray, np.generic, jax.Array, Columns


def setting(job: Job, study: Study) -> Setting:
    """What was estimated, how and on whom."""
    sample, given, estimator = job.sample, job.options, ESTIMATORS[job.options.estimator]
    asked, survey = ~sample.unasked, sample.survey
    rows, unasked, outside = sample.peers.sum([asked.sum(), sample.unasked.sum(), sample.outside])
    columns = "scores", "weights", "cluster", "strata", "frequency"
    power = given.model.power if type(given.model) is Marginal else None
    conditions = [] if given.group is None else [" = ".join(given.group)]
    conditions += [] if given.subset is None else [str(given.subset)]
    return Setting(
        estimand=given.estimand,
        estimator=given.estimator,
        estimator_title=estimator.title,
        outcome_model=estimator.outcome_model,
        interval=INTERVALS[given.interval].title,
        interval_name=given.interval,
        scale=given.scale,
        outcome=sample.outcome,
        treatment=sample.treatment,
        covariates=sample.covariates.text,
        outcome_covariates=(sample.outcome_covariates or sample.covariates).text
        if estimator.models_outcome
        else None,
        propensity=name_of(given.propensity),
        penalty=job.penalty,
        n_seen=sample.count(asked & (sample.arm == 1)),
        n_other=sample.count(asked & (sample.arm == 0)),
        n_further=sample.count(asked & (sample.arm > 1)),
        n_rows=int(rows),
        n_weightless=sample.count(asked & (sample.weights == 0)),
        n_unasked=int(unasked - outside),
        n_outside=int(outside),
        n_other_arms=sample.other_arms,
        n_outcome_alone=sample.outcome_alone,
        nulls=sample.nulls,
        n_units=survey.n_units if survey else int(rows + unasked),
        n_strata=survey.n_strata if survey else 1,
        n_boot=given.n_boot,
        seed=given.seed if given.resamples is None or folds.is_count(given.folds) else None,
        supplied=given.resamples is not None,
        resampling=given.resampling,
        partitioned=given.partitioned,
        alpha=given.alpha,
        labels=job.labels.names,
        arm_labels=job.labels.arms,
        lipschitz=None if given.lipschitz is None else lipschitz.describe(given.lipschitz),
        power=None if power is None else str(power),
        model=name_of(given.model) if is_custom(given.model) else None,
        subset=" and ".join(conditions) or None,
        searched=job.searched,
        by_person=sample.by_person,
        trim=None if given.trim is None else float(given.trim),
        **{name: as_json(getattr(given, name)) for name in columns},
        **dict(_particulars(job, study)),
    )


def _particulars(job: Job, study: Study) -> Iterator[tuple[str, Any]]:
    """The fields of `Setting` that only some studies have."""
    sample, given = job.sample, job.options
    live = sample.weights > 0
    if job.method.population is not None:
        found = Weighting.of(job, study)
        live = found.in_population
        rows = found.target(1)
        yield "n_kept", sample.count(rows)
        yield "kept_size", effective_size(sample, found.population_weights, rows)
    facts: dict[str, Any] = {}
    for feature in given.features:
        facts |= feature.facts(job, study, live & (sample.arm < 2))
    yield "facts", {key: value for key, value in facts.items() if value is not None}
    yield from _follow_up(job, live & (sample.arm < 2))
    yield "constant_arm", constant_arm(sample, live)
    if sample.replicates is not None:
        rho = "" if given.resamples.rho is None else f", ρ = {given.resamples.rho:g}"
        yield "replicates", replicates.METHODS[given.resamples.method] + rho
        yield "df", sample.replicates.df
    if sample.folds is not None:
        yield "n_folds", int(sample.folds.max()) + 1
        yield "fold_column", None if folds.is_count(given.folds) else str(given.folds)
    if job.method.estimator.learned:
        yield "repeats", given.repeats or 1
        yield "learners", describe(job.task)


def _follow_up(job: Job, live: np.ndarray) -> Iterator[tuple[str, list[float]]]:
    sample = job.sample
    for feature in job.options.features:
        if (counts := feature.follow_up(job, live)) is not None:
            yield from zip(("events", "person_time"), counts.tolist(), strict=True)
            return
    if sample.span == (0, 1) and not sample.count((sample.y > 0) & (sample.y < 1)):
        yield "events", sample.by_arm(sample.y == 1, live).tolist()


def setting_from_options(given: Mapping[str, Any], arms: Sequence[Mapping[str, Any]]) -> Setting:
    """For JSON without a `setting`, as the first release wrote it. What it lacks is None."""

    def terms(value: Any) -> str:
        return " + ".join(value) if isinstance(value, list) else value or ""

    estimator, treatment, smooth = ESTIMATORS[given["estimator"]], None, given["lipschitz"]
    if given["treatment"] is not None:
        treated = "1" if given["treated"] is None else str(given["treated"])
        control = "0" if given["treated"] is None else f"not {treated}"
        treatment = Treatment(given["treatment"], control, treated)
    if smooth is not None:
        metric = None if smooth["metric"] is None else np.subtract  # Only its presence is told.
        smooth = lipschitz.Lipschitz(smooth["constant"], smooth["columns"], metric=metric)
    same = "estimand estimator scale outcome propensity scores weights cluster strata n_boot alpha"
    return Setting(
        estimator_title=estimator.title,
        outcome_model=estimator.outcome_model,
        interval=INTERVALS["percentile"].title,
        treatment=treatment,
        covariates=terms(given["covariates"]),
        outcome_covariates=terms(given["outcome_covariates"] or given["covariates"])
        if estimator.models_outcome
        else None,
        n_seen=arms[0]["rows"],
        n_other=arms[1]["rows"],
        seed=None if "resamples" in given else given["seed"],
        supplied="resamples" in given,
        lipschitz=smooth and lipschitz.describe(smooth),
        **{name: given[name] for name in same.split()},
    )


def options(job: Job) -> dict[str, Any]:
    """The arguments of `analyze` as JSON values. An object is described, not stored."""
    given = job.options
    values = {name: getattr(given, name) for name in PUBLIC if name not in _NOT_RECORDED}
    values["propensity"] = _with_settings(given.propensity)
    if is_custom(given.model):
        values["model"] = _with_settings(given.model)
    elif given.lipschitz is not None:  # It is recorded under its own name.
        values["model"] = None
    if isinstance(given.learners, Learners):
        values["learners"] = describe(job.task)
    if isinstance(given.resamples, np.ndarray):
        found = hashlib.sha256(np.ascontiguousarray(given.resamples, np.float64).data).hexdigest()
        values["resamples"] = f"{len(given.resamples)} given, SHA-256 {found} as float64"
    elif given.resamples is not None:
        values["resamples"] = given.resamples
    if (further := given.sparse_covariates) is not None:
        values["sparse_covariates"] = f"{further}, SHA-256 {further.digest}"
    if given.group is not None:
        values["by"] = given.group._asdict()
    if given.imputation is not None:
        values["imputation"] = given.imputation.column
    return {name: as_json(value) for name, value in values.items()}


def _with_settings(model: object, depth: int = 2) -> str:
    """A model's name, with the public attributes that its `repr` does not show.

    Arrays and lists may be a user's data, so they get a digest.
    """
    name, settings = name_of(model), []
    attributes = getattr(model, "__dict__", {}) if name.isidentifier() else {}
    for key in (key for key in attributes if not key.startswith("_")):
        with contextlib.suppress(TypeError, ValueError):  # such as a random key
            value = attributes[key]
            if isinstance(value, str | int | float | np.generic):
                settings.append(f"{key}={as_json(value)!r}")
            elif numbers := [v for v in jax.tree.leaves(value) if isinstance(v, _NUMERIC)]:
                found = hashlib.sha256(b"".join(np.asarray(v).tobytes() for v in numbers))
                settings.append(f"{key}=<SHA-256 {found.hexdigest()[:8]}>")
            elif depth and (inner := _with_settings(value, depth - 1)) != name_of(value):
                settings.append(f"{key}={inner}")
    return f"{name}({', '.join(settings)})" if settings else name


def arguments(given: Options) -> str:
    """Those that decide the result, for processes to compare before they read their rows."""
    return without_addresses([as_json(getattr(given, n)) for n in PUBLIC if n not in _NOT_RECORDED])


def digest(job: Job) -> bytes:
    """A fingerprint of the whole options value and of the sample, for processes to compare."""
    total = hashlib.sha256(without_addresses(options(job)).encode())
    model = job.options.propensity
    arrays = job.data, job.resampling, job.options.shift, job.method, job.sample.folds
    leaves = jax.tree.leaves((arrays, getattr(model, "__dict__", None)))
    for matrix in [leaf for leaf in leaves if isinstance(leaf, SparseMatrix)]:
        leaves += [matrix.dense, matrix.sparse.indptr, matrix.sparse.indices, matrix.sparse.data]
    for leaf in leaves:
        values = np.ascontiguousarray(leaf) if isinstance(leaf, _NUMERIC) else np.empty(0)
        total.update(repr(values.shape).encode())
        total.update(values.data if values.dtype.kind in "biuf" else b"")
    return total.digest()


def versions() -> dict[str, str]:
    """The software that the numbers came from."""
    found = {"python": platform.python_version(), "backend": jax.default_backend()}
    for name in (*_PACKAGES, *(_LEARNERS[name] for name in _LEARNERS if name in sys.modules)):
        try:
            found[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            found[name] = "unknown"
    return found
