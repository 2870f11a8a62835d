"""Why no weights balance the covariates exactly."""

import numpy as np

from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError, listing
from jaxsens._tables.formula.levels import Levels

_BATCH, _ROUNDS = 500, 50  # rows that are added to the linear program at once, and how often


def no_balance(job: Job) -> InputError:
    """Say why calibration failed: the other rows' means lie outside an arm's convex hull."""
    sample = job.sample
    names = ("controls", "treated") if sample.treatment else ("non-respondents", "respondents")
    arms = np.flatnonzero(job.method.estimand.other)
    causes = (
        explain(job, sample.arm == arm, names[arm], names[1 - arm])
        for explain in (_lacking_level, _out_of_range, _out_of_hull)
        for arm in arms
    )
    usual = "the fit did not converge, as happens when the arms hardly overlap"
    return InputError(
        f"propensity='calibrated' found no weights that balance the covariates: "
        f"{next(filter(None, causes), usual)}. Remove or coarsen such terms, keep the rows where "
        "the arms overlap with subset=, or use propensity='logit'."
    )


def _lacking_level(job: Job, inside: np.ndarray, arm: str, others: str) -> str | None:
    sample, live = job.sample, job.sample.weights > 0
    levels = Levels(sample.covariates, sample.peers)
    absent = (levels.totals(live & inside) == 0) & (levels.totals(live & ~inside) > 0)
    lacking = list(map(levels.name, np.flatnonzero(absent)))
    return (
        f"some of the {others} have {listing(lacking)}, and none of the {arm}" if lacking else None
    )


def _out_of_range(job: Job, inside: np.ndarray, arm: str, others: str) -> str | None:
    own, means = _rows_and_target(job, inside)
    low, high = own.min(axis=0), own.max(axis=0)
    slack = 1e-12 * np.abs(means)
    outside = [
        f"{job.sample.covariates.names[j]!r} has a mean of {means[j]:.4g} among the {others}, but "
        f"runs from {low[j]:.4g} to {high[j]:.4g} among the {arm}"
        for j in np.flatnonzero((means < low - slack) | (means > high + slack))
    ]
    return "; ".join(outside[:3]) or None


def _out_of_hull(job: Job, inside: np.ndarray, arm: str, others: str) -> str | None:
    """Look for a sparse direction in which all the arm's rows lie to one side of the target."""
    from scipy.optimize import linprog  # noqa: PLC0415 - slow to import

    own, means = _rows_and_target(job, inside)
    own -= means
    spread = np.sqrt(np.mean(own**2, axis=0))
    own /= np.where(spread > 1e-12 * np.abs(means), spread, np.inf)
    rows, centre = own[:_BATCH], own.mean(axis=0)
    for _ in range(_ROUNDS if own.shape[1] else 0):
        sides = np.vstack([rows, centre])
        limits = np.append(np.zeros(len(rows)), -1)
        solved = linprog(np.ones(2 * len(centre)), np.hstack([-sides, sides]), limits)
        if solved.status != 0:
            break
        direction = np.subtract(*solved.x.reshape(2, -1))
        margins, sizes = own @ direction, np.abs(direction)
        if margins.min() > -1e-6:
            used = np.argsort(-sizes)[: np.count_nonzero(sizes > 1e-6 * sizes.max())]
            terms = listing((repr(job.sample.covariates.names[j]) for j in used), 6)
            return f"no weights give the {arm} the means of the {others} in {terms} at once"
        rows = np.vstack([rows, own[np.argsort(margins)[:_BATCH]]])
    return None


def _rows_and_target(job: Job, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A copy of the arm's covariates, and the other rows' means."""
    matrix, weights = np.asarray(job.sample.covariates.matrix), job.sample.scaled_weights
    return matrix[inside & (weights > 0)], np.average(matrix, axis=0, weights=weights * ~inside)
