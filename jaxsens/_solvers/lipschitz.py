"""Bounds under the Lipschitz model: the fits come from the device, the bounds from the host."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from jaxsens._runtime.engine import Engine, Question
from jaxsens._solvers.bounding import Bounding, shifts
from jaxsens._solvers.lipschitz_lp import ArmTerms, extend, maximise
from jaxsens.core._parts import SIDES, Arms, Solver, Study


class Smooth(Bounding):
    """The Lipschitz bounds. `reach(rows)` is the constant times the distances within one arm."""

    cheap, widens = False, True

    def __init__(self, reach: Callable[[np.ndarray], np.ndarray]) -> None:
        self._reach = reach
        self._known: dict[int, np.ndarray] = {}

    def ask(self, engine: Engine, lambdas: np.ndarray) -> Question:
        limits, z = self._full(engine, lambdas)
        solve = functools.partial(self._solve, engine.study, lambdas, z, update=False)
        return engine.question(limits, on_host=solve)

    def attaining(self, engine: Engine, strength: float) -> tuple[Solver, ...]:
        return shifts(engine, self._full(engine, np.array([strength]))[1][0])

    def differentiable(
        self, engine: Engine, lambdas: np.ndarray, question: Question
    ) -> Iterator[tuple[Solver, ...]]:
        """The set of `z` does not depend on the weights, so the optimal one can be held fixed."""
        return (self.attaining(engine, strength) for strength in lambdas)

    def _full(self, engine: Engine, lambdas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The limits, and the optimal `z` for each Λ, side and place: the resamples' guess."""
        z = np.ones((len(lambdas), 2, *engine.arms.mass.shape))
        return self._solve(engine.study, lambdas, z, engine.arms, update=True), z

    def _solve(
        self, study: Study, lambdas: np.ndarray, z: np.ndarray, arms: Arms, *, update: bool
    ) -> np.ndarray:
        limits, layout = np.empty((len(lambdas), 2, 2)), study.layout
        row, real = (np.asarray(v).reshape(arms.mass.shape) for v in (layout.row, layout.real))
        for index in (0, 1):
            places = real & (np.asarray(arms.arm)[:, None] == index)
            if index not in self._known:
                stands_in = study.method.estimand.other[index]
                self._known[index] = self._reach(row[places]) if stands_in else np.empty((0, 0))
            reach = self._known[index]
            known, mass, value = (np.asarray(v)[places] for v in arms.terms[1:])
            target = None if study.method.estimator.stabilised else float(arms.target[index])
            for i, side in itertools.product(range(len(lambdas)), (0, 1)):
                arm = ArmTerms(known, mass, SIDES[side] * value, target)
                best = maximise(arm, reach, lambdas[i], z[i, side][places])
                limits[i, side, index] = SIDES[side] * arm.mean(best)
                if update and len(reach):
                    z[i, side][places] = extend(best, arm, reach, lambdas[i])
        return limits
