"""A job in words and as plain values, for people to read and to repeat."""

import dataclasses
import hashlib
import importlib.metadata
import platform
from typing import Any

import jax
import numpy as np

from jaxsens._analysis import lipschitz
from jaxsens._analysis.job import Job
from jaxsens._presentation.findings import Setting

_PACKAGES = "jaxsens", "jax", "jaxlib", "numpy", "pandas", "formulaic"


def setting(job: Job) -> Setting:
    """What was estimated, how and on whom."""
    sample, settings = job.sample, job.settings
    propensity = settings["propensity"]
    if not isinstance(propensity, str):
        plain = " object at 0x" in repr(propensity)
        propensity = type(propensity).__name__ if plain else repr(propensity)
    return Setting(
        estimand=settings["estimand"],
        estimator=settings["estimator"],
        scale=settings["scale"],
        outcome=sample.outcome,
        treatment=sample.treatment,
        covariates=sample.covariates.text,
        outcome_covariates=(sample.outcome_covariates or sample.covariates).text
        if job.method.estimator.models_outcome
        else None,
        propensity=propensity,
        scores=settings["scores"],
        n_seen=int(sample.a.sum()),
        n_other=int((sample.a == 0).sum()),
        n_weightless=int((sample.weights == 0).sum()),
        nulls=sample.nulls,
        weights=settings["weights"],
        cluster=settings["cluster"],
        strata=settings["strata"],
        n_units=sample.survey.n_units if sample.survey else len(sample.a),
        n_strata=sample.survey.n_strata if sample.survey else 1,
        n_boot=job.plan.n_boot,
        seed=job.plan.seed if job.plan.given is None else None,
        alpha=job.alpha,
        lipschitz=None if job.lipschitz is None else lipschitz.describe(job.lipschitz),
    )


def options(job: Job) -> dict[str, Any]:
    """The arguments of `analyze` as JSON values. An object is described, not stored."""
    values = dict(job.settings, propensity=setting(job).propensity)
    if job.lipschitz is not None:
        fields = dataclasses.fields(job.lipschitz)
        values["lipschitz"] = {field.name: getattr(job.lipschitz, field.name) for field in fields}
    if job.plan.given is not None:
        digest = hashlib.sha256(np.ascontiguousarray(job.plan.given, np.float64).data).hexdigest()
        values["resamples"] = f"{len(job.plan.given)} given, SHA-256 {digest} as float64"
    return {name: _plain(value) for name, value in values.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    return getattr(value, "__name__", None) or str(value)


def versions() -> dict[str, str]:
    """The software that the numbers came from."""
    found = {"python": platform.python_version(), "backend": jax.default_backend()}
    for name in _PACKAGES:
        try:
            found[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            found[name] = "unknown"
    return found
