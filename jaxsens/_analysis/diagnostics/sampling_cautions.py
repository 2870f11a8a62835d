"""Warnings that the rows were not sampled as the options say."""

from collections.abc import Iterator

import numpy as np

from jaxsens._analysis.run.job import Job
from jaxsens._tables.formula.sparse import take_rows
from jaxsens._tables.guesses import repeats
from jaxsens._tables.guesses.imputations import COMBINE

_MOST_COLUMNS = 2000


def collect(job: Job) -> Iterator[str]:
    """Most are about the interval, so an analysis without one does not get them."""
    stack = job.sample.stack
    # Whole copies leave the bounds about right. The original, or a part of a copy, does not.
    told = stack and (job.options.has_interval or stack.with_original or stack.partial)
    yield from job.sample.peers.union([stack.doubt] if stack and told else [])
    if job.options.has_interval:
        yield from job.sample.peers.union(_repeated_rows(job))
    if (given := job.resampling.given) is not None:
        yield from _replicates(job, given[:, job.sample.weights > 0])


def _repeated_rows(job: Job) -> Iterator[str]:
    sample, options = job.sample, job.options
    *inputs, weights = sample.covariates.matrix, sample.arm, sample.y, sample.weights
    if sample.outside:
        *inputs, weights = (take_rows(values, ~sample.unasked) for values in (*inputs, weights))
    apart = options.cluster is None and options.resamples is None and options.frequency is None
    explained = sample.stack or sample.warned_of_repeated_people
    if apart and not explained and (times := repeats.copies(*inputs)) > 1:
        yield (
            f"Many rows are repeated exactly {times} times, as in stacked imputations or a table "
            "with several rows for a person. If so, the interval is too narrow: analyse "
            f"{COMBINE}, or name the person's column as cluster=."
        )
    named = options.weights is not None
    if apart and named and repeats.are_counts(str(options.weights), weights, *inputs):
        yield (
            f"weights={options.weights!r} looks like counts. Rows are resampled, not the "
            f"{weights.sum():,.0f} people in them, so the interval is too wide for a table "
            f"of frequencies. If they are, give frequency={options.weights!r}."
        )


def _replicates(job: Job, resamples: np.ndarray) -> Iterator[str]:
    """A bootstrap multiplier has mean one and variance about one, in every row."""
    count, weighted, design = len(resamples), job.options.weights is not None, job.sample.replicates
    if count < 8:
        return
    part = resamples[:, :: -(-resamples.shape[1] // _MOST_COLUMNS)].astype(np.float64)
    totals = part.mean(axis=1, keepdims=True)
    part = part[totals[:, 0] > 0] / totals[totals[:, 0] > 0]
    if len(part) < 8:
        return
    means, variances = part.mean(axis=0), part.var(axis=0, ddof=1)
    spread = variances.mean() / max((means**2 - variances / len(part)).mean(), 1e-300)
    uneven = means[means > 0].var() > 6 * variances.mean() / len(part) + 0.02
    if design is not None:
        # For a single row, the method's formula must give about its own weight squared.
        size = np.sqrt(design.factors.mean() * count * spread)
        if uneven:
            full = (
                f"weights={job.options.weights!r}" if weighted else "weights=, which is not given"
            )
            yield (
                f"The replicate weights do not average to {full}. Each replicate must be a "
                "complete set of weights, and the full sample's must be given as weights=."
            )
        elif not 0.6 < size < 1.7:
            yield (
                f"The replicate weights vary {size:.2g} times as much as those of method="
                f"{job.options.resamples.method!r} usually do, and the interval's width follows "
                "that factor. Check the method in the survey's manual."
            )
        return
    if spread < 0.6:
        yield (
            f"resamples vary {np.sqrt(spread):.2f} times as much as a bootstrap's, like jackknife, "
            "Fay or successive-difference replicate weights. Percentiles of those give an interval "
            "that is too narrow. Give them as resamples=jaxsens.Replicates(columns, method)."
        )
    if uneven:
        fault = "so they count twice" if weighted else "but the estimate itself is not weighted"
        yield (
            f"resamples seem to include the survey weights, {fault}. They multiply weights=. "
            "Give a survey's replicate weights as resamples=jaxsens.Replicates(columns, method)."
        )
