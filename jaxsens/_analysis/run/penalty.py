"""The penalty of `propensity="ridge"`, chosen once by cross-validation."""

import dataclasses
from typing import Any

import numpy as np

from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError
from jaxsens._runtime.arrays import padding
from jaxsens._runtime.arrays.aligned import pad_vector
from jaxsens._runtime.devices.single import OnDevice
from jaxsens._runtime.progress import progress_bar
from jaxsens._tables.design.folds import draw_folds
from jaxsens._tables.sample import Sample
from jaxsens.core._parts import Design, folds

FOLDS = 5
PENALTIES = [float(f"{first}e{power}") for power in range(0, -8, -1) for first in (10, 3)]
_TYPICAL = 0.01  # The sparse fits' preconditioner is made once, for this penalty.


def with_chosen_penalty(job: Job) -> Job:
    """Go down the penalties until the held-out log-loss has twice failed to fall."""
    if not isinstance(job.options.propensity, str) or job.options.propensity != "ridge":
        return job
    (data,) = padding.pad(job.data, job.method, job.resources)
    run, rows, progress = (
        OnDevice(job.resources.device, data.rows),
        data.rows,
        job.resources.progress,
    )
    order = np.minimum(np.arange(rows.places, dtype=np.int32), len(job.sample.arm) - 1)
    model: Any = job.with_penalty(_TYPICAL).method.propensity
    features, _ = run.perform(model.features, data.x, data.weights, rows, order, progress=progress)
    design = Design(features, 2 * data.a - 1, rows, data.columns)
    given = run.share((design, data.weights, pad_vector(_held_out(job.sample), rows, 0)))

    losses: list[float] = []
    start = np.zeros((FOLDS, features.shape[1]))
    with progress_bar(len(PENALTIES), progress, "Penalties") as advance:
        for penalty in PENALTIES:
            trial = dataclasses.replace(model, penalty=penalty)
            fit, loss = run.perform(folds.held_out_loss, trial, *given, start, progress=progress)
            losses.append(float(loss.sum()) if np.all(fit.converged) else np.inf)
            start = fit.params
            advance(1)
            if np.argmin(losses) < len(losses) - 2:
                break
    if np.isinf(losses).all():
        raise InputError(
            "propensity='ridge' found no penalty: no fit converged. Look for extreme covariate "
            "values or weights."
        )
    return job.with_penalty(PENALTIES[int(np.argmin(losses))])


def _held_out(sample: Sample) -> np.ndarray:
    """Each row's share in each fold. The folds do not follow `seed`, so nor does the estimate."""
    if sample.frequency is not None and not (sample.survey and sample.survey.clustered):
        random, left = np.random.RandomState(0), sample.frequency.astype(np.int64)
        counts = []
        for remaining in range(FOLDS, 0, -1):
            counts.append(random.binomial(left, 1 / remaining))
            left = left - counts[-1]
        return np.array(counts) / np.maximum(sample.frequency, 1)
    try:
        fold = draw_folds(FOLDS, 0, sample.a, sample.weights > 0, sample.units)
    except InputError:
        raise InputError(
            f"propensity='ridge' cannot choose its penalty: it needs {FOLDS} rows or clusters, and "
            "two in each arm. Give one, as propensity=jaxsens.core.RidgeLogistic(penalty)."
        ) from None
    return 1.0 * (fold == np.arange(FOLDS)[:, None])
