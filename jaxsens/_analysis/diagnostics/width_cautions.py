"""Warnings that the propensity model has too many columns for the bootstrap's theory.

The limits come from `examples/many_columns.py`.
"""

from collections.abc import Iterator

from jaxsens._analysis.diagnostics.weighting import Weighting
from jaxsens._analysis.run.job import Job

_FEW_COLUMNS = 15
_ROWS_A_COLUMN = 5
# A ridge's bias, in standard errors, grows as the columns over the root of the rows; and as the
# penalty times that root.
_RIDGE_COLUMNS, _RIDGE_PENALTY = 0.3, 0.3


def collect(job: Job, found: Weighting) -> Iterator[str]:
    """Propensities that are fixed, cross-fitted or the user's own are not judged."""
    sample, method = job.sample, job.method
    columns = len(sample.covariates.names)
    others = sample.scores is not None or method.estimator.learned or method.propensity.foreign
    if others or columns <= _FEW_COLUMNS or not job.options.has_interval:
        return
    live = found.base > 0
    rows = min(sample.count(live & (found.arm == arm)) for arm in (0, 1))
    start = f"The propensity model has {columns:,} columns for {rows:,} rows in the smaller arm."
    penalty = float(getattr(method.propensity, "penalty", 0))
    if penalty * rows**0.5 > _RIDGE_PENALTY and columns > _RIDGE_COLUMNS * rows**0.5:
        yield (
            f"{start} With so many, the ridge penalty leaves some confounding by the covariates, "
            "and the interval may miss the truth far more often than stated. Check the result with "
            "negative controls, or against a model with fewer columns and no penalty."
        )
    elif rows < _ROWS_A_COLUMN * columns:
        yield (
            f"{start} With under {_ROWS_A_COLUMN} rows for each, the resamples overfit, and the "
            "interval is unreliable: often it is far too wide. Use fewer terms, or merge rare "
            "levels."
        )
