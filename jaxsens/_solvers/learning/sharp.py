"""The bounds of `dvds`: its outcome models are cross-fitted, and the device sums the scores."""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsens import _machine
from jaxsens._errors import InputError
from jaxsens._runtime import rowwise
from jaxsens._runtime.arrays import aligned
from jaxsens._runtime.engine import Engine, Question
from jaxsens._runtime.progress import progress_bar
from jaxsens._solvers.bounding import Bounding
from jaxsens._solvers.learning.hosted import Hosted
from jaxsens._solvers.learning.learners import Task
from jaxsens._solvers.learning.linear import Folded, LinearArm
from jaxsens._solvers.learning.quantiles import Quantiles
from jaxsens._threads import in_threads
from jaxsens.core import Bounds
from jaxsens.core import _parts as core
from jaxsens.core._parts import SIDES, Means, Scores, Solver


class Split(NamedTuple):
    """A set of folds, and each row's propensity from the other folds."""

    fold: np.ndarray
    scores: np.ndarray


class HeldOut(NamedTuple):
    """What each repeat predicts for each row, with no hidden confounding."""

    log_odds: np.ndarray  # (repeats, n)
    means: np.ndarray  # (repeats, arm, n); NaN for an arm that needs no model


class Sharp(Bounding):
    """The `dvds` bounds, for a study whose propensities are held out from the task's folds.

    The scores are averaged over those folds and the `further` sets.

    Attributes:
        shares: For each Λ, arm and τ so far, the share of outcomes under their held-out quantile.
        doubts: Warnings about the models.
        held_out: None until Λ = 1 has been asked.
    """

    cheap = widens = False

    def __init__(self, task: Task, further: Sequence[Split] = ()) -> None:
        self.task, self.further, self.doubts = task, further, list[str]()
        self.shares: dict[tuple[float, int, float], float] = {}
        self.held_out: HeldOut | None = None
        self._two_values, self._arms = task.two_values, dict[tuple[int, int], _Arm]()
        self._means: dict[float, np.ndarray] = {}  # (repeats, side, arm)
        given = task.learners
        self._hosted = given.regression is not None or given.quantile is not None
        self.precision = 1e-3 if self._hosted and not self._two_values else 1e-6

    def ask(self, engine: Engine, lambdas: np.ndarray) -> Question:
        study, weights = engine.study, self.task.weights
        terms, means = np.zeros((len(lambdas), 2, 2, len(weights))), []
        for one in self._terms(engine, lambdas):
            terms += one / (1 + len(self.further))
            means.append(one @ weights / study.full.target + study.statistic.centre)
        self._means |= dict(zip(lambdas, np.stack(means, axis=1), strict=True))
        solvers = tuple(Scores(np.take(one, study.layout.row, axis=-1)) for one in terms)
        return engine.ask(lambda run, study: solvers, len(lambdas))

    def repeats(self, lambdas: np.ndarray) -> Bounds | None:
        """Each arm's bounds in each repeat, if there are several, at Λ that have been asked."""
        if not self.further:
            return None
        means = np.stack([self._means[strength] for strength in lambdas], axis=1)
        found = means[:, :, 0], means[:, :, 1], np.zeros(len(means), np.int32)
        return Bounds(*map(aligned.for_core, found))

    def attaining(self, engine: Engine, strength: float) -> tuple[Solver, ...]:
        raise InputError(
            "worst_case_weights() cannot go with estimator='dvds': its bounds are no weighted mean "
            "of the outcomes. influence() shows each row's part in them."
        )

    def effect_scores(self, engine: Engine, strength: float) -> np.ndarray:
        """Each row's score for the bounds on the ATE: `(repeats, side, n)`."""
        terms = np.concatenate(list(self._terms(engine, np.array([strength]))))
        control, treated = terms[:, :, 0], terms[:, :, 1]
        return treated - control[:, ::-1] + np.diff(engine.study.statistic.centre)

    def _terms(self, engine: Engine, lambdas: np.ndarray) -> Iterator[np.ndarray]:
        """For each repeat, `Scores.terms` at each Λ, in the order of the table."""
        estimand, count = engine.study.method.estimand, 1 + len(self.further)
        cases = [
            (i, arm, side)
            for i, arm, side in itertools.product(range(len(lambdas)), (1, 0), (0, 1))
            if estimand.other[arm] and (side == 0 or lambdas[i] > 1)
        ]
        log_odds = [rowwise.arm_log_odds(engine.study)[1]]
        with np.errstate(divide="ignore"):
            log_odds += [np.log(scores) - np.log1p(-scores) for _, scores in self.further]
        folds = self.task.fold, *(split.fold for split in self.further)
        shares, means = collections.defaultdict(list), np.full((count, 2, len(folds[0])), np.nan)
        with progress_bar(
            count * len(cases), engine.resources.progress, "Outcome models"
        ) as advance:
            for repeat, fold in enumerate(folds):
                task, terms = (
                    self.task._replace(fold=fold),
                    np.zeros((len(lambdas), 2, 2, len(fold))),
                )
                for arm in (1, 0):
                    if estimand.other[arm] and (repeat, arm) not in self._arms:
                        known = arm, log_odds[repeat], self._two_values, self.doubts
                        self._arms[repeat, arm] = _Arm(task, engine, *known)
                    elif not estimand.other[arm] and estimand.seen[arm]:
                        centred = task.y - engine.study.statistic.centre[arm]
                        terms[:, :, arm] = np.where(task.a == arm, centred, 0)
                found = self._scores(
                    repeat, [(float(lambdas[i]), arm, side) for i, arm, side in cases]
                )
                for (i, arm, side), (values, mean, share) in zip(cases, found, strict=True):
                    strength = float(lambdas[i])
                    terms[i, side if strength > 1 else slice(None), arm] = values
                    if strength == 1:
                        means[repeat, arm] = mean
                    if not np.isnan(share):
                        shares[strength, arm, _level(strength, SIDES[side])].append(share)
                    advance(1)
                yield terms
        self.shares |= {case: float(np.mean(each)) for case, each in shares.items()}
        self.doubts[:] = dict.fromkeys(self.doubts)
        if 1 in lambdas:
            self.held_out = HeldOut(np.array(log_odds), means)

    def _scores(self, repeat: int, cases: list[tuple[float, int, int]]) -> Iterator["_Scored"]:
        """For each Λ, arm and side."""

        def score(case: tuple[float, int, int]) -> _Scored:
            return self._arms[repeat, case[1]].scores(case[0], SIDES[case[2]])

        # A learner has threads of its own, and may not bear others.
        workers = min(_machine.cores(), 8)
        return map(score, cases) if self._hosted else in_threads(score, cases, workers)


class _Scored(NamedTuple):
    scores: np.ndarray  # centred
    mean: np.ndarray  # κ
    share: float  # of the outcomes that are under their quantile, or NaN


def _level(strength: float, side: int) -> float:
    return (strength if side > 0 else 1) / (strength + 1)


class _Arm:
    """One arm's models, and what its scores share."""

    def __init__(
        self,
        task: Task,
        engine: Engine,
        arm: int,
        log_odds: np.ndarray,
        two_values: tuple[float, float] | None,
        doubts: list[str],
    ) -> None:
        study, given = engine.study, task.learners
        self.task, self.rows, self.two_values = task, task.arm(arm), two_values
        self.centre, self.own = study.statistic.centre[arm], study.method.estimand.own[arm]
        self.inside = task.a == arm
        self.odds = np.zeros(len(task.a))
        self.odds[self.rows] = np.exp(-SIDES[arm] * log_odds[self.rows])
        self.y = np.where(self.inside, task.y, self.centre)

        self.quantiles: Callable[[float], np.ndarray]
        self.means: Callable[[np.ndarray], np.ndarray]
        learn = Hosted(task, "regression", self.rows, doubts).held_out
        linear = self._linear(engine, arm)
        if two_values is None:
            self.means = (
                functools.partial(learn, chance=False)
                if given.regression is not None
                else linear.means
            )
            self.quantiles = Hosted(task, "quantile", self.rows, doubts).quantiles
            if given.quantile is None:
                self.quantiles = Quantiles(linear).fitted
            return
        label = 1.0 * (self.y == two_values[1])
        if given.regression is not None:
            self.chance = np.clip(learn(self._each(label), chance=True), 0, 1)
            return
        self.chance, penalised = linear.chances(label)
        if penalised:
            doubts.append(
                f"In the {'treated' if arm else 'control'} arm the covariates separate the outcome "
                "in some fold, so its logistic regression got a small ridge penalty. The bounds "
                "then rest on the propensity model."
            )

    def _linear(self, engine: Engine, arm: int) -> LinearArm:
        layout, outcome = engine.study.layout, Means.of(engine.study).regression
        basis: Any = None
        if outcome is not None:
            place = layout.restore(np.arange(layout.rows.places))
            z = aligned.pad_matrix(np.asarray(outcome.basis.z)[place], outcome.basis.z.shape)
            basis = outcome.basis._replace(z=z)  # type: ignore[arg-type]
        return LinearArm(Folded(self.task, layout.rows, engine.resources), basis, arm)

    def _each(self, values: np.ndarray) -> np.ndarray:
        """The arm's values, once for each fold."""
        return np.tile(values[self.rows], (len(self.task.folds), 1))

    def scores(self, strength: float, side: int) -> _Scored:
        y, rows, share = self.y, self.rows, np.nan
        if self.two_values is not None:
            low, high = self.two_values
            fitted = core.binary_nuisances(self.chance, strength, side)
            quantile, mean = (low + (high - low) * values for values in fitted)
            h = core.transformed(y, quantile, strength, side)
        elif strength == 1:
            h, mean = y, self.means(self._each(y))
        else:
            quantile = self.quantiles(_level(strength, side))
            targets = core.transformed(y[rows], quantile, strength, side)
            held_out = self.task.fold[rows], np.arange(len(rows))
            h, mean = y.copy(), self.means(targets)
            h[rows] = targets[held_out]
            share = np.average(y[rows] < quantile[held_out], weights=self.task.weights[rows])
        y, h, centred = (values - self.centre for values in (y, h, mean))
        scores = core.arm_scores(self.inside, y, self.odds, h, centred, self.own, 1)
        return _Scored(scores, mean, float(share))
