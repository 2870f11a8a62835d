"""The bounds at given Λ, with their draws or standard errors, and the confidence limits."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxsens._analysis.run.errors import (
    Ends,
    Link,
    between_repeats,
    design_critical_value,
    sandwich_errors,
)
from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError, listing
from jaxsens._runtime.engine import Engine, Question
from jaxsens._solvers.bounding import Bounding
from jaxsens._solvers.learning.sharp import HeldOut, Sharp
from jaxsens.core import Bounds, Status
from jaxsens.core._parts import INTERVALS, Search

ARMS = {"treated": 1, "control": 0}  # in the order that they are shown


class Inference(NamedTuple):
    """Some bounds and their uncertainty. Those of the arms have the arm as their last axis."""

    bounds: Ends
    limits: Ends  # NaN without resamples, or with too many failed
    errors: Ends  # standard errors, on the `Link`; NaN if there are none

    def table(self, name: str, questions: np.ndarray) -> pd.DataFrame:
        """A row for each question, such as a Λ."""
        columns = {name: questions}
        for prefix, ends in zip(("", "ci_", "se_"), self, strict=True):
            columns |= {f"{prefix}lower": ends.lower, f"{prefix}upper": ends.upper}
        return pd.DataFrame(columns)

    def by_arm(self, name: str, questions: np.ndarray) -> pd.DataFrame:
        """A row for each arm and question."""
        tables = {
            arm: Inference(*(Ends(*np.array(ends)[..., i]) for ends in self)).table(name, questions)
            for arm, i in ARMS.items()
        }
        return pd.concat(tables, names=["arm"]).reset_index("arm").reset_index(drop=True)


class Evidence(NamedTuple):
    """What was computed at some Λ. See `Inference`."""

    lambdas: np.ndarray
    bounds: Ends
    limits: Ends
    errors: Ends
    draws: Bounds
    arms: Inference
    repeats: Bounds | None  # the bounds under each set of folds, if there are several
    held_out: HeldOut | None  # of "dvds", if one Λ is 1
    disagreement: np.ndarray | None = None  # at each Λ, among the starts of a `Search`

    def table(self) -> pd.DataFrame:
        return Inference(self.bounds, self.limits, self.errors).table("Lambda", self.lambdas)


def gather(
    job: Job,
    engine: Engine,
    bounding: Bounding,
    lambdas: np.ndarray,
    question: Question,
    arm_draws: Bounds | None = None,
) -> Evidence:
    """Add the uncertainty to the full sample's answer, and its arms. Their draws may be known."""
    arm_draws = engine.resample_means(question) if arm_draws is None else arm_draws
    draws, scale = engine.contrast(arm_draws), job.method.scale
    check_replicates(job, draws)
    errors = arm_errors = repeats = held_out = None
    if is_analytic(job):
        solvers = bounding.differentiable(engine, lambdas, question)
        errors, arm_errors = sandwich_errors(job, engine, solvers)
    if isinstance(bounding, Sharp):
        repeats, held_out = bounding.repeats(lambdas), bounding.held_out
    each = None if repeats is None else engine.contrast(repeats)
    effect = infer(job, Link.of_effect(scale), question.answer, draws, errors, each)
    arms = infer(job, Link.of_arms(scale), question.means, arm_draws, arm_errors, repeats)
    shares = [np.max(cast(Search, one).disagreement) for one in question.solvers if job.searched]
    disagreement = np.array(shares) if shares else None
    return Evidence(lambdas, *effect, draws, arms, each, held_out, disagreement)


def along_curves(job: Job, engine: Engine, question: Question, each: Iterable[Any]) -> Inference:
    """Each arm's value at several times. `each` has the solver for one time after another."""
    draws, errors = engine.resample_means(question), None
    check_replicates(job, draws)
    if is_analytic(job):
        errors = sandwich_errors(job, engine, ((solver,) for solver in each))[1]
    return infer(job, Link.of_arms(job.method.scale), question.means, draws, errors)


def is_analytic(job: Job) -> bool:
    """Whether the interval comes from derivatives."""
    return INTERVALS[job.options.interval].limits is None and job.sample.replicates is None


def infer(
    job: Job,
    link: Link,
    bounds: Bounds,
    draws: Bounds,
    sandwich: np.ndarray | None,
    repeats: Bounds | None = None,
) -> Inference:
    """By the job's interval. `repeats` are the bounds under each set of folds."""
    method, design = INTERVALS[job.options.interval], job.sample.replicates
    inside = Ends(*link.within(bounds))
    errors = np.full((2, *inside.lower.shape), np.nan)
    limits = Ends(*errors)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        if method.limits is None:
            if design is None:
                assert sandwich is not None
                errors = link.errors(bounds, sandwich)
            else:
                squares = (link(draws) - link(bounds)[:, None]) ** 2
                errors = np.sqrt(np.tensordot(design.factors, squares, (0, 1)))
            if repeats is not None:
                between = between_repeats(link(repeats).swapaxes(0, 1))
                errors = np.sqrt(errors**2 + np.sum(between**2, axis=0))
            limits = link.limits(bounds, errors, design_critical_value(job))
        elif len(draws.status):
            limits = Ends(*link.within(method.limits(bounds, draws, job.options.alpha)))
            if not method.guarded and not np.isnan(limits.lower).all() and len(draws.status) > 1:
                errors = np.nanstd(link(draws), axis=1, ddof=1)
    return Inference(inside, limits, Ends(*errors))


def check_replicates(job: Job, draws: Bounds) -> None:
    """Refuse a failed one."""
    design, failed = job.sample.replicates, np.flatnonzero(draws.status != Status.OK)
    if design is not None and len(failed):
        raise InputError(
            f"The replicate {listing(repr(design.names[i]) for i in failed)} cannot be analysed: "
            f"{Status(int(draws.status[failed[0]])).message}. The variance needs every replicate. "
            "Use a simpler model, or more rows."
        )


def sandwich(
    job: Job, engine: Engine, bounding: Bounding, lambdas: np.ndarray, question: Question
) -> Ends:
    """The effect's analytic standard errors, whatever the job's interval."""
    errors, _ = sandwich_errors(job, engine, bounding.differentiable(engine, lambdas, question))
    return Ends(*Link.of_effect(job.method.scale).errors(question.answer, errors))
