"""Warnings that an arm cannot stand for the population. docs/simulations.md has their basis."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsens._analysis.diagnostics.design_cautions import on_coverage
from jaxsens._analysis.diagnostics.weighting import Weighting, effective_size
from jaxsens._analysis.run.job import Job
from jaxsens._errors import listing
from jaxsens._tables.formula.levels import Levels
from jaxsens._threads import map_rows

_NEGLIGIBLE = 1e-6  # a population's factor
_MOST_SHARE = 0.1  # No weight counts for more, so that one far-off row does not decide.
_FEW_ROWS = 20
_FALSE_ALARMS = 1e-6  # low, since a level may be rare in one arm without being absent
_UNDERCOVERS = "The interval may cover the truth less often than stated, the more so at large Λ."


def collect(job: Job, found: Weighting) -> Iterator[str]:
    """Rows of a level that an arm lacks are told of by name, and not again as poor overlap."""
    poor = {}
    for arm in found.weighted_arms:
        levels, lacking = lacking_levels(job, found, arm)
        if levels:
            start, where = "Seen in one arm only", f"the {found.names[1 - arm]} arm"
            if job.sample.has_others:
                start, where = "Not seen in every arm", "other arms"
            yield (
                f"{start}: {listing(levels)}. These rows are all in {where} and have no "
                f"counterpart in the {found.names[arm]} arm, so the weights cannot represent them. "
                "Merge such levels, or leave their rows out."
            )
        if job.sample.has_plans:  # A row's chance of another plan is not known.
            continue
        # In the overlap population, no row's weight exceeds a few times the usual.
        if job.options.estimand != "ato" and (one := _overlap(job, found, arm, ~lacking)).poor:
            poor[arm] = one
    if poor:
        yield _poor_overlap(job, found, poor)


def lacking_levels(job: Job, found: Weighting, arm: int) -> tuple[list[str], np.ndarray]:
    """The levels that the population has and this arm has not, and their rows.

    Under a ridge, others stand for a rare level's rows. So it counts only if it is beyond chance.
    """
    sample, inside = job.sample, found.arm == arm
    live = found.population_weights > _NEGLIGIBLE * found.base
    names: list[str] = []
    lacking = np.zeros(len(live), bool)
    for design in filter(None, (sample.covariates, sample.outcome_covariates)):
        levels = Levels(design, sample.peers)
        here, there = (sample.peers.sum(levels.totals(live & rows)) for rows in (inside, ~inside))
        absent = (here == 0) & (there > 0)
        if job.method.penalised and absent.any():
            # Such rows' own fitted chances are too low, so each gets its arm's usual one.
            usual = found.chances(arm)[live & ~inside]
            chance = sample.peers.sum(np.log1p(-np.minimum(usual, 0.99)).sum())
            chance /= sample.peers.sum(len(usual))
            absent &= there * chance < np.log(_FALSE_ALARMS / len(absent))
        lacking |= levels.rows(absent, len(live))
        names += (f"{levels.name(i)} ({there[i]:,.0f} rows)" for i in np.flatnonzero(absent))
    return list(dict.fromkeys(names)), lacking


class _Overlap(NamedTuple):
    """One arm's weights before any loss: those it has, and those that the propensities predict.

    The rows that would have the greatest weights are seldom in the sample, so both are needed.
    """

    size: float  # Kish's
    kept: float  # that, over the arm's size by the sample's weights alone
    expected: float  # what the propensities predict for `kept`
    equivalent: float  # A mean of this many equal weights is as skewed: (Σw²)³ / (Σw³)².
    unreached: float  # the share of the population whose weight would be `_MOST_SHARE` or more
    least: float  # chance of being in the arm

    @property
    def poor(self) -> bool:
        # If the weights are even, only a gap of half a standard error matters.
        if self.kept >= 3 / 4 and self.unreached * np.sqrt(self.size) < 1 / 2:
            return False
        kept = min(self.kept, self.expected)
        return kept < 1 / 4 or (kept < 1 / 2 and self.equivalent < _FEW_ROWS)


def _overlap(job: Job, found: Weighting, arm: int, counted: np.ndarray) -> _Overlap:
    sample, peers, inside = job.sample, job.sample.peers, found.arm == arm
    weights = found.before_losses
    size = effective_size(sample, weights, inside)
    kept = size / effective_size(sample, found.population_weights, inside)
    total = peers.sum(found.population_weights.compress(found.target(arm)).sum())

    def of_piece(rows: slice) -> list[float]:
        base, people = found.population_weights[rows] * counted[rows] / total, sample.people[rows]
        chance = found.chances(arm, rows)
        target = base if found.own[arm] else base * (1 - chance)
        weight = np.minimum(target / people / np.maximum(chance, 1e-300), _MOST_SHARE)
        moments = target.sum(), target @ weight, target @ weight**2
        plain = base @ chance, (base**2 / people) @ chance
        least = chance.compress(base > 0).min(initial=1)
        return [*moments, *plain, target @ (weight == _MOST_SHARE), least]

    pieces = np.reshape(map_rows(of_piece, len(inside)), (-1, 7))
    first, second, third, plain_first, plain_second, unreached = peers.sum(pieces[:, :6].sum(0))
    least = pieces[:, 6].min(initial=1)
    if not third * plain_second:  # Every row is of a level that the arm lacks.
        return _Overlap(size, 1, 1, np.inf, 0, 1)
    expected = (first**2 / second) / (plain_first**2 / plain_second)
    return _Overlap(size, kept, expected, second**3 / third**2, unreached / first, peers.min(least))


def _poor_overlap(job: Job, found: Weighting, poor: dict[int, _Overlap]) -> str:
    sample, extremes, sizes = job.sample, [], []
    for arm, one in poor.items():
        high = (
            f"within {one.least:.2g} of 1" if one.least < 0.1 else f"as high as {1 - one.least:.2g}"
        )
        extremes.append(f"as low as {one.least:.2g}" if arm or sample.arms > 2 else high)
        rows = sample.count((found.arm == arm) & found.in_population)
        sizes.append(f"{one.size:,.0f} for the {rows:,} rows of the {found.names[arm]} arm")
        if one.kept >= 1 / 2:
            sizes[-1] += ", which lacks rows like those"
    narrower = "trim=" if job.options.trim is None else "a greater trim="
    if sample.treatment is not None:
        narrower = f"estimand='ato' or {narrower}"
    if sample.arms > 2 or job.method.estimator.learned or job.options.propensity == "calibrated":
        narrower = "subset="
    when = f" before {sample.loss.name}" if sample.loss else ""
    capped = "Nothing was clipped." if np.min(found.capping) == 1 else "That is after the cap."
    return (
        f"Poor overlap: some propensities are {' or '.join(extremes)}. The effective sample size"
        f"{when} is {', and '.join(sizes)}. {capped} {on_coverage(job, _UNDERCOVERS)} "
        f"For a population where both arms occur, see {narrower}."
    )
