"""The weights and the population that the estimate used, in the order of the table.

All that describes a study reads them here, and nothing else in the diagnostics opens a `Study`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsens._analysis.run.job import Job
from jaxsens._runtime import rowwise
from jaxsens._tables.sample import Sample
from jaxsens.core._parts import Study

_MAX_LOG_ODDS = 300  # Their squares stay finite.


class Weighting(NamedTuple):
    """The full sample, with no hidden confounding. Do not write to the arrays.

    They have a value for each row; `log_odds`, `own`, `other` and `seen` have one for each arm.
    """

    names: tuple[str, ...]  # of the arms, by their numbers
    arm: np.ndarray
    log_odds: np.ndarray  # (arms, n): of being in each arm; with periods, of the row's own history
    own: np.ndarray  # see `Estimand`
    other: np.ndarray
    seen: np.ndarray
    base: np.ndarray  # the sample's weights
    population_weights: np.ndarray  # those times the population's factor
    weights: np.ndarray  # in the arm's mean: after the population, the propensity and later steps
    before_losses: np.ndarray  # the same, had no row been lost after its treatment
    # Against passing each step that has a model, the treatment's first. Empty if that is all.
    step_odds: tuple[np.ndarray, ...]
    arms: int  # see `Sample`
    capping: np.ndarray | float = 1.0  # the factor by which `max_weight` cuts each weight

    @classmethod
    def of(cls, job: Job, study: Study) -> "Weighting":
        sample = job.sample
        names: tuple[str, ...] = "control", "treated"
        if sample.treatment is None:
            names = "non-respondents", "respondents"
        elif sample.arms > 2:
            names = sample.treatment.levels
        elif sample.has_plans:
            names += ("neither",)
        population = base = sample.scaled_weights
        if study.population_weights is not None:
            population = _by_row(study, lambda shard: np.asarray(shard.population_weights))
        own, other, seen = (np.resize(flags, len(names)) for flags in job.method.estimand)
        arm, log_odds = sample.arm.astype(np.int8), rowwise.arm_log_odds(study)
        weights = _by_row(study, _final_weights)
        steps = tuple(study.layout.restore(np.asarray(odds)) for odds in study.step_odds)
        if steps or sample.has_plans:
            got = arm if sample.first_step is None else sample.first_step.response.astype(np.int8)
            steps = np.exp(np.minimum(-np.choose(got, log_odds), _MAX_LOG_ODDS)), *steps
        if sample.has_plans:
            total = np.minimum(functools.reduce(np.add, map(np.log1p, steps)), _MAX_LOG_ODDS)
            own_history = -np.log(np.maximum(np.expm1(total), np.exp(-_MAX_LOG_ODDS)))
            log_odds = np.broadcast_to(own_history, (len(names), len(arm)))
        stages = base, population, weights, weights
        found = cls(names, arm, log_odds, own, other, seen, *stages, steps, sample.arms)
        if study.capping is not None:
            factors = _by_row(study, lambda shard: np.asarray(shard.capping[0]))  # type: ignore[index]
            found = found._replace(capping=factors)
        if sample.loss:
            found = found._replace(before_losses=found._by_treatment())
        if sample.arms > 2:  # The estimate has no use for the further arms, so it gives them 0.
            whole = found.before_losses if sample.loss else found._by_treatment()
            np.copyto(weights, whole, where=arm > 1)
        return found

    @property
    def order(self) -> list[int]:
        """The arms as they are shown: the treated first."""
        return [1, 0, *range(2, self.arms)]

    @property
    def weighted_arms(self) -> list[int]:
        """The compared arms that have to stand for other rows."""
        return [arm for arm in (1, 0) if self.other[arm]]

    @property
    def in_population(self) -> np.ndarray:
        """Which rows have some weight, and were not trimmed."""
        return self.population_weights > 0

    def averaged(self, arm: int) -> np.ndarray:
        """Which rows' outcomes are in this arm's mean."""
        return (self.arm == arm) & (self.weights > 0) & self.seen[arm]

    def _by_treatment(self) -> np.ndarray:
        """Each row's weight after the population and the propensity."""
        mass = np.zeros_like(self.population_weights)  # In place, since a table may be large.
        for arm in np.flatnonzero(self.other):
            np.negative(self.log_odds[arm], out=mass, where=self.arm == arm)
        np.exp(np.minimum(mass, _MAX_LOG_ODDS, out=mass), out=mass)
        mass *= self.other[self.arm]
        mass += self.own[self.arm]
        mass *= self.population_weights
        mass *= self.capping
        return mass

    def target(self, arm: int) -> np.ndarray:
        """Which rows are in the population that this arm stands for."""
        inside = self.arm == arm
        return (inside & self.own[arm] | ~inside & self.other[arm]) & self.in_population

    def chances(self, arm: int, rows: slice = slice(None)) -> np.ndarray:
        """Each row's fitted probability of being in this arm."""
        odds = -self.log_odds[arm, rows]  # In place, since a table may be large.
        with np.errstate(over="ignore"):
            np.exp(odds, out=odds)
        odds += 1
        return np.reciprocal(odds, out=odds)


def effective_size(sample: Sample, weights: np.ndarray, rows: np.ndarray) -> float:
    """Kish's, of these rows, in people."""
    part = weights.compress(rows)
    part /= sample.peers.sum(part.sum())
    each = part if sample.frequency is None else part / sample.frequency[rows]
    return float(1 / sample.peers.sum(np.einsum("n,n", part, each)))  # `@` would wake threads.


def _final_weights(shard: Study) -> np.ndarray:
    own = np.asarray(shard.method.estimand.own)[np.asarray(shard.layout.arm)]
    weights = np.asarray(shard.full.weights).reshape(len(own), -1) * own[:, None]
    weights += np.asarray(shard.full.mass).reshape(weights.shape)
    for odds in shard.full.further:
        weights *= 1 + np.asarray(odds.against).reshape(weights.shape)
    return weights


def _by_row(study: Study, values: Callable[[Study], np.ndarray]) -> np.ndarray:
    shards = study, *study.siblings
    pieces = [shard.layout.restore(values(shard)) for shard in shards]
    return np.asarray(pieces[0] if len(pieces) == 1 else np.concatenate(pieces), np.float64)
