"""The linear models, fitted on the device for several folds at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsens._runtime.arrays import aligned
from jaxsens._runtime.devices.single import OnDevice
from jaxsens._runtime.resources import Resources
from jaxsens._solvers.learning.learners import Task
from jaxsens.core._parts import Basis, Design, Propensity, Regression, Rows, Runner, folds

LANES = 5  # Folds go through a program in groups of this size, so that any number share it.
_NO_FOLD = -1.0


class Folded:
    """Runs chains of routines on the folds of one task."""

    def __init__(self, task: Task, rows: Rows, resources: Resources) -> None:
        self.task, self.rows, self.progress = task, rows, resources.progress
        self.run = OnDevice(resources.device, rows)
        self.numbers = np.array(task.folds, np.float64)

    def chain(self, chain: Callable[..., Any], *own: np.ndarray) -> Any:
        """Run `chain(runner, *own)`. The first axis of `own`, and of the results, is the fold."""
        count, groups = len(own[0]), []
        for start in range(0, count, LANES):
            lanes = np.minimum(np.arange(start, start + LANES), count - 1)
            given = own if count == LANES else [values[lanes] for values in own]
            groups.append(self.run.perform(chain, *given, progress=self.progress))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *groups)

    def each(
        self, step: Callable[..., Any], shared: Any, *own: np.ndarray, heavy: bool = False
    ) -> Any:
        """Run one `step(*shared, *own)` for each fold, which is the first axis of `own`."""
        return self.chain(lambda run, *own: run.each(step, shared, *own, heavy=heavy), *own)

    def pad(self, values: np.ndarray) -> Any:
        return aligned.pad_vector(values, self.rows, 0)

    def chances(
        self,
        model: Propensity,
        features: Any,
        columns: int,
        label: np.ndarray,
        weights: np.ndarray,
        *,
        held_out: bool = True,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's chance of `label`, from the other folds or all, and which fits converged."""
        design = Design(features, self.pad(2.0 * label - 1), self.rows, np.int32(columns))
        given, fold = self.pad(weights), self.pad(self.task.fold)
        start = self.run.perform(folds.start_of, model, design, given, progress=self.progress)

        def chain(run: Runner, out: Any) -> Any:
            return folds.without_folds(run, model, design, start, given, fold, out)

        fitted, converged = self.chain(chain, self.numbers if held_out else np.array([_NO_FOLD]))
        log_odds = fitted[self.task.fold if held_out else 0, np.arange(len(label))]
        return np.exp(-np.logaddexp(0, -log_odds)), converged


class LinearArm:
    """The outcome models of one arm. `basis` is in the order of the table, and padded."""

    def __init__(self, folded: Folded, basis: Basis, arm: int) -> None:
        self.folded, self.task, self.basis = folded, folded.task, basis
        self.rows = self.task.arm(arm)

    @functools.cached_property
    def part(self) -> folds.Part:
        rows, pad = self.folded.rows.holding(len(self.rows)), self.folded.pad
        z = aligned.pad_matrix(np.asarray(self.basis.z)[self.rows], self.basis.z.shape)
        weights, fold = pad(self.task.weights[self.rows]), pad(self.task.fold[self.rows])
        return folds.Part(z, self.basis.hold, weights, fold, rows)  # type: ignore[arg-type]

    @functools.cached_property
    def inverted(self) -> np.ndarray:
        return self.folded.each(folds.normal_inverse, (self.part,), self.folded.numbers)

    def coefficients(self, targets: np.ndarray) -> np.ndarray:
        """Least squares in each fold, of `(folds, len(rows))` targets."""
        own = self.folded.numbers, self.inverted, self.folded.pad(targets)
        return self.folded.each(folds.least_squares, (self.part,), *own)

    def means(self, targets: np.ndarray) -> np.ndarray:
        """Each row's prediction from the other folds."""
        centre, fold = targets.mean(), self.task.fold
        coef = self.coefficients(targets - centre)
        return centre + np.einsum("nq,nq->n", np.asarray(self.basis.z)[: len(fold)], coef[fold])

    def chances(self, label: np.ndarray) -> tuple[np.ndarray, bool]:
        """Logistic regression from the other folds, and whether it needed a penalty."""
        weights = np.zeros(len(label))
        weights[self.rows] = self.task.weights[self.rows]
        if label[self.rows].min() == label[self.rows].max():
            return np.full(len(label), float(label[self.rows[0]])), False
        known = self.basis.z, len(self.task.outcome_x.names), label, weights
        chances, converged = self.folded.chances(Regression(True, 0.0, "logit"), *known)
        if not converged.all():
            chances, _ = self.folded.chances(Regression(True, 1 / len(self.rows), "logit"), *known)
        return chances, not converged.all()
