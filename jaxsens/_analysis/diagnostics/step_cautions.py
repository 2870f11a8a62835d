"""The checks that every step of selection gets.

The weighted rows that passed a step stand for all that came to it. So they should add up to those
rows, and have their covariates. Where they do not, either positivity fails, or the step's model is
wrong. A warning needs a gap that is both beyond chance and large enough to matter.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsens._analysis.diagnostics.balance import Balance, level_labels, shifts
from jaxsens._analysis.diagnostics.overlap_cautions import lacking_levels
from jaxsens._analysis.diagnostics.steps import Passage, passages
from jaxsens._analysis.diagnostics.weighting import Weighting, effective_size
from jaxsens._analysis.run.job import Job
from jaxsens._errors import listing
from jaxsens._tables.formula.levels import Levels
from jaxsens._tables.sample import Sample, SampleStep

_BEYOND_CHANCE = 3  # standard errors, reckoned as if the model were given and not fitted
_FALSE_ALARMS = 0.001  # that chance leaves one arm without some level
_GAP = 0.1  # as a share of the rows, or in standard deviations; between two arms, twice that
# A loss is heavy if it multiplies a row's weight by this, to this share of its arm's; or if it
# leaves this share of the arm's effective size.
_LARGE_FACTOR, _LARGE_SHARE, _LITTLE_LEFT = 5, 0.05, 0.1


def collect(job: Job, found: Weighting, balance: Balance) -> Iterator[str]:
    """Propensities from any source but our own regression have a sharper test of their own."""
    sample = job.sample
    if sample.scores is None and isinstance(job.options.propensity, str) and not sample.has_plans:
        yield from _treatment(job, found, balance)
    for arm in (1, 0):
        for passage in list(passages(job, found, arm))[not sample.has_plans :]:
            yield from _later_step(job, passage, arm)
    if sample.loss:
        yield from _heavy_loss(job, found, sample.loss)


def _treatment(job: Job, found: Weighting, balance: Balance) -> Iterator[str]:
    sample, base, weights = job.sample, found.population_weights, found.before_losses
    sizes = np.array([effective_size(sample, base, found.arm == arm) for arm in (0, 1)])
    limit = max(2 * _GAP, _BEYOND_CHANCE * np.sqrt(np.sum(1 / sizes)))
    unlike = _differences(balance.table["after"], limit)
    if unlike and sample.loss and sample.events is None:  # The table has the loss's weights too.
        each = (weights * (found.arm == arm) for arm in (0, 1))
        unlike = _differences(shifts(job, sample.covariates, *each)["size"], limit)
    faults = [f"the arms still differ, in standard deviations: {unlike}"] if unlike else []
    for arm in found.weighted_arms:
        total, chance = _total(sample, base * found.target(arm), weights * (found.arm == arm))
        if abs(total - 1) > max(_GAP, chance):
            faults.append(f"the {found.names[arm]} arm adds up to {total:.0%} of its population")
    # A level that an arm lacks explains it, and has its own warning.
    if faults and not any(lacking_levels(job, found, arm)[0] for arm in found.weighted_arms):
        remedy = "add squares or interactions to the covariates, or see propensity='calibrated'"
        if job.method.penalised:
            remedy = "give a smaller penalty, as propensity=jaxsens.core.RidgeLogistic(penalty)"
        if np.min(found.capping) < 1:
            remedy = f"raise max_weight, whose cap undoes some of the weighting; or {remedy}"
        yield (
            f"Imbalance: after weighting, {'; and '.join(faults)}. So the estimate may be biased, "
            f"whatever Λ is. If the arms overlap, {remedy}."
        )


def _later_step(job: Job, passage: Passage, arm: int) -> Iterator[str]:
    sample, step, design = job.sample, passage.step, passage.step.covariates
    assert design is not None
    total, chance = _total(sample, passage.before, passage.after)
    if chance == 0:  # Nobody was lost.
        return
    levels, named = _lost_levels(sample, passage, arm)
    faults = [f"no row of {listing(levels)} is left"] if levels else []
    if abs(total - 1) > max(_GAP, chance):
        faults.append(f"the weighted rows add up to {total:.0%} of those that they stand for")
    moved = shifts(job, design, passage.before, passage.after).drop(named, errors="ignore")
    if unlike := _differences(moved["size"], np.maximum(_GAP, chance * moved["leverage"].clip(1))):
        faults.append(f"their means move, in standard deviations: {unlike}")
    if faults:
        where = step.name if step.is_loss else f"the period {step.name!r}"
        name = ("control", "treated")[arm]
        earlier = "" if step.time is None else "choose an earlier horizon, "
        yield (
            f"Positivity or balance fails for {where} in the {name} arm: {'; and '.join(faults)}. "
            "The weights cannot represent some rows, so the estimate may be biased, whatever Λ is. "
            f"You could {earlier}narrow the population, or change that step's model."
        )


def _total(sample: Sample, before: np.ndarray, after: np.ndarray) -> tuple[float, float]:
    """The weights `after` as a share of those `before`, and how far chance could move that."""
    change = after - before
    sums = before.sum(), after.sum(), np.einsum("n,n,n", change, change, 1 / sample.people)
    whole, total, squares = sample.peers.sum(sums)
    return total / whole, _BEYOND_CHANCE * np.sqrt(squares) / whole


def _differences(sizes: "pd.Series[float]", limit: ArrayLike) -> str:
    """The covariates that are past the limit, the worst first."""
    worst = sizes.abs()[sizes.abs() > limit].sort_values(ascending=False)
    return listing((f"{name!r} by {size:.2f}" for name, size in worst.items()), 5)


def _lost_levels(sample: Sample, passage: Passage, arm: int) -> tuple[list[str], list[str]]:
    """The levels whose rows came to a step, and none passed; and their factors' design columns.

    One arm may lose a small level by chance, as long as other rows of it inform the model.
    """
    design, came = passage.step.covariates, passage.before > 0
    assert design is not None
    failing, levels = 1 - passage.passed.sum() / came.sum(), Levels(design, sample.peers)
    anywhere = (sample.weights > 0) & passage.step.passes(arm)
    there, left, stayed = (
        levels.totals(sample.people * rows) for rows in (came, passage.passed, anywhere)
    )
    surprising = (failing**there < _FALSE_ALARMS / levels.siblings) | (stayed == 0)
    gone, named = np.flatnonzero((there > 0) & (left == 0) & surprising), list[str]()
    for term in dict.fromkeys(levels.terms[i] for i in gone):
        named += level_labels(term, design.factors[term]) if term in design.factors else [term]
    return [f"{levels.name(i)} ({there[i]:,.0f} rows)" for i in gone], named


def _heavy_loss(job: Job, found: Weighting, loss: SampleStep) -> Iterator[str]:
    sample, whole = job.sample, found.before_losses
    remedy = (
        "Check its covariates for extreme values"
        if loss.time is None
        else "Choose an earlier horizon"
    )
    for arm, name in ((1, "treated"), (0, "control")):
        rows = (sample.arm == arm) & found.in_population
        shares = found.weights[rows] / sample.people[rows] / found.weights[rows].sum()
        raised = shares[found.weights[rows] >= _LARGE_FACTOR * whole[rows]].max(initial=0)
        sizes = [effective_size(sample, weights, rows) for weights in (whole, found.weights)]
        if raised > _LARGE_SHARE or sizes[1] < _LITTLE_LEFT * sizes[0]:
            yield (
                f"Heavy {loss.name}: it cuts the effective "
                f"sample size of the {name} arm from {sizes[0]:,.0f} to {sizes[1]:,.0f}, and one "
                f"row has {shares.max():.1%} of the arm's weight. The result rests on the few who "
                f"stayed. {remedy}."
            )
