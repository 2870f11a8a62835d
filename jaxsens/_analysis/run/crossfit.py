"""The held-out propensities of `dvds`, and what makes them unusable."""

import dataclasses
import re

import numpy as np

from jaxsens._analysis.run.job import Job
from jaxsens._errors import InputError, listing
from jaxsens._runtime.arrays import padding
from jaxsens._runtime.progress import progress_bar
from jaxsens._solvers.learning import boosting
from jaxsens._solvers.learning.estimators import name_of
from jaxsens._solvers.learning.hosted import Hosted
from jaxsens._solvers.learning.learners import Learners, Task
from jaxsens._solvers.learning.linear import Folded
from jaxsens._solvers.learning.sharp import Split
from jaxsens._tables.design.folds import draw_folds
from jaxsens._tables.formula.levels import Levels
from jaxsens.core._parts import FixedScores

# A row with less chance of being in its own arm would outweigh any sample.
_LEAST_CHANCE = 1e-8


def with_held_out_scores(job: Job) -> Job:
    """The same job, with each row's propensity fitted on the other folds and then held fixed."""
    task, method, sample = job.task, job.method, job.sample
    learners, binary, doubts = task.learners, task.two_values is not None, list(sample.doubts)
    scores, kept = _held_out(job, task, doubts)
    repeats = []
    for repeat in range(1, job.options.repeats or 1):
        known = job.options.folds, task.seed, sample.arm, sample.weights > 0, sample.units
        fold, more = draw_folds(*known, repeat), list[str]()
        repeats.append(Split(fold, _held_out(job, task._replace(fold=fold), more)[0]))
        doubts += [one for one in more if _words(one) not in map(_words, doubts)]

    if learners is boosting.BOOSTING:
        doubts += boosting.doubts_about(task.x, np.flatnonzero(task.weights > 0))
    if binary and isinstance(job.options.learners, Learners) and learners.quantile is not None:
        doubts.append("The quantile learner was not used: a binary outcome needs only its mean.")
    estimator = method.estimator
    if learners.regression is not None and (binary or learners.quantile is not None):
        estimator = estimator._replace(outcome_model=None)  # Nothing needs its columns.
    return dataclasses.replace(
        job,
        sample=dataclasses.replace(job.sample, scores=scores, doubts=tuple(doubts)),
        method=dataclasses.replace(method, propensity=FixedScores(), estimator=estimator),
        kept=kept,
        repeats=tuple(repeats),
    )


def _words(doubt: str) -> str:
    """A warning without its count of rows, so that those of different repeats compare equal."""
    return re.sub(r"[\d,]+ such rows", "", doubt)


def _held_out(job: Job, task: Task, doubts: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
    """The scores under the task's folds, and which columns a model kept."""
    scores, kept = job.sample.scores, None
    if task.learners.propensity is not None:
        with progress_bar(len(task.folds), job.resources.progress, "Propensities") as advance:
            rows = np.flatnonzero(task.weights > 0)
            labels = np.tile(task.a[rows], (len(task.folds), 1))
            hosted = Hosted(task, "propensity", rows, doubts)
            scores = hosted.held_out(labels, chance=True, advance=advance)
    elif scores is None:
        scores, kept = _by_the_model(job, task, doubts)
    _check_chances(job, task, scores)
    return scores, kept


def _by_the_model(job: Job, task: Task, doubts: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
    model = job.method.propensity
    plain = dataclasses.replace(
        job.method, estimator=job.method.estimator._replace(outcome_model=None)
    )
    (data,) = padding.pad(job.data, plain, job.resources)
    folded = Folded(task, data.rows, job.resources)
    order = np.minimum(np.arange(data.rows.places, dtype=np.int32), len(task.a) - 1)
    given = data.x, data.weights, data.rows, order
    features, found = folded.run.perform(model.features, *given, progress=folded.progress)
    kept = None if found is None else np.asarray(found)
    known = model, features, data.columns, task.a, task.weights
    scores, converged = folded.chances(*known)
    if not converged.all():
        raise InputError(
            f"The propensity fit did not converge without fold {np.argmin(converged) + 1}: there "
            "the covariates may separate the arms. Use fewer terms, more folds, or "
            "propensity=jaxsens.core.RidgeLogistic(penalty)."
        )
    if not isinstance(job.options.propensity, str) or job.method.penalised:
        return scores, kept
    levels, stranded = _in_one_fold(job, task)
    stranded |= _contradicted(job, scores)
    if stranded.any():
        unsplit, converged = folded.chances(*known, held_out=False)
        if converged.all():
            scores[stranded] = unsplit[stranded]
            cause = "In their arm, no other fold has rows like some in one fold"
            if levels:
                cause = f"One arm has {listing(levels)} in a single fold"
            doubts.append(
                f"{cause}, so the other folds cannot predict for them. The propensity of "
                f"{stranded.sum():,} such rows comes from the fit to all folds. To cross-fit every "
                "row, merge rare levels or use propensity=jaxsens.core.RidgeLogistic(penalty)."
            )
    return scores, kept


def _in_one_fold(job: Job, task: Task) -> tuple[list[str], np.ndarray]:
    """The levels whose rows in an arm are all in one fold, and that fold's rows of those levels.

    The other folds give them no chance of being in that arm.
    """
    names, stranded = list[str](), np.zeros(len(task.a), bool)
    levels = Levels(job.sample.covariates, job.sample.peers)
    folds = [(task.fold == fold) & (task.weights > 0) for fold in task.folds]
    for arm in np.flatnonzero(job.method.estimand.other):
        present = np.array([levels.totals(rows & (task.a == arm)) > 0 for rows in folds])
        lone = present.sum(axis=0) == 1
        names += map(levels.name, np.flatnonzero(lone))
        for rows, own in zip(folds, present, strict=True):
            stranded |= rows & levels.rows(lone & own, len(rows))
    return list(dict.fromkeys(names)), stranded


def _contradicted(job: Job, scores: np.ndarray) -> np.ndarray:
    """The rows that stand for others, and have next to no chance of being in their own arm."""
    sample = job.sample
    chance = np.where(sample.a == 1, scores, 1 - scores)
    stands_in = np.asarray(job.method.estimand.other)[sample.a.astype(int)] & (sample.weights > 0)
    return stands_in & ~(chance >= _LEAST_CHANCE)


def _check_chances(job: Job, task: Task, scores: np.ndarray) -> None:
    bad, learner = _contradicted(job, scores), task.learners.propensity
    if bad.any():
        source = "" if learner is None else f" from {name_of(learner)}"
        raise InputError(
            f"{bad.sum():,} rows have a held-out propensity of 0 or 1{source}, or within "
            f"{_LEAST_CHANCE:g}, that their own arm contradicts; the first is data row "
            f"{job.sample.rows[bad.argmax()] + 1:,}. Their weights would be infinite, and nothing "
            "is clipped. Use a smoother propensity model, such as one with larger leaves or a "
            "penalty."
        )
