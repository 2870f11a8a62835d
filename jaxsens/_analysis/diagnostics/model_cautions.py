"""Warnings that the user's sensitivity model does not behave as the analysis assumes."""

from collections.abc import Iterator

import numpy as np

from jaxsens._analysis.options.models import name_of
from jaxsens._analysis.run.errors import Link
from jaxsens._analysis.run.evidence import Evidence, is_analytic
from jaxsens._analysis.run.job import Job
from jaxsens._errors import listing
from jaxsens.core._parts import Means, Study, means_of

# In standard deviations of the outcome. It leaves room for a model that is solved by iteration.
_TOLERANCE = 1e-3


def collect(job: Job, study: Study, evidence: Evidence) -> Iterator[str]:
    """Neither stops the analysis: a model may bound something other than a mean."""
    if job.method.sensitivity is None:
        return
    name = name_of(job.options.model)
    plain = np.clip(_weighted_means(study), *Link.of_arms(job.method.scale))
    found = np.array(evidence.arms.bounds)[:, np.argmin(evidence.lambdas)]
    misses = np.abs(found - plain).max(axis=0) * job.method.estimand.other
    slack = _TOLERANCE * float(Means.of(study).frame.deviation) + 1e-9 * np.abs(plain).max()
    if misses[arm := int(np.argmax(misses))] > slack:
        yield (
            f"At Λ = 1, {name} gives the {('control', 'treated')[arm]} arm {found[0, arm]:.4g} to "
            f"{found[1, arm]:.4g}, but that arm's weighted mean is {plain[arm]:.4g}. Unless the "
            "model is meant to bound something else, check that it weighs every row by "
            "arm.weights * (arm.own + arm.odds). Rows outside the arm have weight zero."
        )
    lost = np.isnan(evidence.errors).any(axis=0) & np.isfinite(evidence.bounds).all(axis=0)
    if is_analytic(job) and lost.any():
        where = listing(f"{value:g}" for value in evidence.lambdas[lost])
        yield (
            f"There is no analytic interval at Λ = {where}: the derivatives of {name} by the "
            "weights do not show how its bounds vary, as when it takes a quantile or a maximum. "
            "Use interval='percentile'."
        )


def _weighted_means(study: Study) -> np.ndarray:
    """Each arm's estimate with no hidden confounding."""
    full, means = study.full, Means.of(study)
    arm, known, mass, value = map(np.asarray, means.frame.arms(full, means.full).terms)
    top, bottom = (np.bincount(arm, ((known + mass) * v).sum(axis=1), 2) for v in (value, 1))
    limits = np.tile(top / np.where(bottom > 0, bottom, 1), (1, 2, 1))
    return np.asarray(means_of(study, limits, means.offset, full.status).lower[0])  # type: ignore[arg-type]
