"""Warnings of an option that seems to be taken for another."""

from collections.abc import Iterator

import numpy as np

from jaxsens._analysis.diagnostics.balance import Balance
from jaxsens._analysis.diagnostics.weighting import Weighting
from jaxsens._analysis.run.job import Job
from jaxsens._tables.formula.sparse import split
from jaxsens._threads import pieces
from jaxsens.core._parts import ESTIMATORS

_BEYOND_CHANCE = 5  # standard errors
_FEW_LAMBDAS = 10


def collect(job: Job, found: Weighting, balance: Balance) -> Iterator[str]:
    """None of these stops an analysis, since each could be meant."""
    yield from _level(job)
    given = job.options
    if given.weights is not None and (sign := _of_propensities(job, found, balance)):
        yield (
            f"weights={given.weights!r} looks like inverse-probability weights: {sign}. The "
            "propensity is fitted on top of them, so the arms are weighted twice, and Λ bounds the "
            "odds of that second fit, not the real ones. weights= is for a survey's sampling "
            "weights. Leave it out, or give your own propensities as scores=."
        )
    yield from _unread(job)


def of_any_design(job: Job) -> Iterator[str]:
    """Those that do not compare two arms."""
    yield from _level(job)
    yield from _unread(job)


def _unread(job: Job) -> Iterator[str]:
    given = job.options
    if _is_column(job):
        yield (
            f"lambdas has {len(given.lambdas):,} values, one for each row, like a column of the "
            "table. Each is a separate analysis of all the rows: Λ cannot differ by row. Give a "
            "few values, such as [1, 1.5, 2]; for a stated shift in each row, see fixed_shift."
        )
    if job.sample.outcome_covariates is not None and not ESTIMATORS[given.estimator].models_outcome:
        yield (
            f"outcome_covariates does not enter estimator={given.estimator!r}, which has "
            "no outcome model. Use 'saipw', 'aipw' or 'quantile_balancing'."
        )


def _level(job: Job) -> Iterator[str]:
    n_boot, alpha = job.options.n_boot, job.options.alpha
    if job.options.has_interval and alpha > 0.5:
        yield f"alpha={alpha:g} gives a {100 * (1 - alpha):g}% interval. 95% is 0.05."
    if 0 < n_boot * alpha / 2 < 1 and job.sample.replicates is None:
        yield (
            f"{n_boot:,} resamples are too few for a {100 * (1 - alpha):g}% interval, which "
            f"will be too narrow. Use at least {np.ceil(20 / alpha):,.0f}."
        )


def _is_column(job: Job) -> bool:
    """Whether there is a Λ for each row, and they are not an even grid that happens to have."""
    sample, lambdas = job.sample, job.options.lambdas
    if lambdas is None or len(lambdas) < _FEW_LAMBDAS:
        return False
    rows = sample.peers.sum([len(sample.index), len(sample.rows), (~sample.unasked).sum()])
    steps = np.diff(lambdas), np.diff(np.log(lambdas))
    even = any(step[0] and np.allclose(step, step[0], rtol=1e-3, atol=0) for step in steps)
    return len(lambdas) in rows and not even


def _of_propensities(job: Job, found: Weighting, balance: Balance) -> str | None:
    """What shows that the sample's weights were made from a model of the treatment, if any."""
    sample, peers = job.sample, job.sample.peers
    arms = [(found.arm == arm) & (found.base > 0) for arm in (0, 1)]
    each, sizes = sample.weights / sample.people, np.array(list(map(sample.count, arms)))
    spans = np.array([peers.span(each[rows]) for rows in arms])
    if 1 <= spans.min() <= spans.max() <= sizes.sum() and (spans[:, 0] < spans[:, 1]).all():
        # With equal arms, any weights that average 2 would do this.
        totals = peers.sum(np.array([sample.weights[rows].sum() for rows in arms]))
        if sizes.max() > 1.5 * sizes.min() and (np.abs(totals / sizes.sum() - 1) < 0.1).all():
            return "each arm's add up to the number of all the rows"
    plain, weighted = balance.unweighted, balance.table["before"].to_numpy()[balance.columns]
    if not plain @ weighted < plain @ plain / 2:
        return None
    # They remove most of the difference. Do they fall where an arm is common, in both arms?
    (matrix, dense, entries, rare), direction = (
        split(sample.covariates.matrix),
        plain / balance.spread,
    )
    index = np.concatenate([matrix[rows] @ direction[dense] for rows in pieces(*matrix.shape)])
    index += 0 if entries is None else entries @ direction[rare]
    control, treated = (_correlation(job, index[rows], np.log(each[rows])) for rows in arms)
    units = sample.survey.n_units / len(each) if sample.survey else 1
    error = np.sqrt((1 / sizes).sum() / units)
    apart = np.diff(np.arctanh(np.clip([treated, control], -0.99, 0.99)))[0]
    if treated <= 0 <= control and apart > _BEYOND_CHANCE * error:
        return "they are greatest where a row's arm is rarest, and balance the arms by themselves"
    return None


def _correlation(job: Job, first: np.ndarray, second: np.ndarray) -> float:
    """It is 0 if either is constant."""
    peers, both = job.sample.peers, np.column_stack([first, second])
    low, high = peers.span(both)
    if (high - low <= 1e-9 * np.abs(high)).any():
        return 0.0
    both -= peers.sum(both.sum(axis=0)) / peers.sum(len(both))
    products = peers.sum(both.T @ both)
    return float(products[0, 1] / np.sqrt(products[0, 0] * products[1, 1]))
