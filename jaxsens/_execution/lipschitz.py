"""The engine for the Lipschitz model: fits come from the batched core, bounds from the host."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsens._execution.engine import Engine, Plan, Question, Resources, Solution
from jaxsens._execution.lipschitz_lp import Arm, extend, maximise
from jaxsens.core._arms import SIDES, Arms
from jaxsens.core._status import Bounds, Status
from jaxsens.core._study import Data, Method, finish

# The programs take far longer than the fits. Short slices keep progress and Ctrl-C prompt.
_SLICE = 2


class LipschitzEngine(Engine):
    """`reach(rows)` gives the Lipschitz constant times the distances among rows of one arm."""

    def __init__(
        self,
        data: Data,
        method: Method,
        plan: Plan,
        resources: Resources,
        reach: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        super().__init__(data, method, plan, resources)
        layout = jax.device_get(self.study.layout)
        self.places = [layout.real & (layout.arm[:, None] == arm) for arm in (0, 1)]
        self.reach = [
            reach(layout.row[places]) if method.estimand.other[arm] else np.empty((0, 0))
            for arm, places in enumerate(self.places)
        ]

    @property
    def cheap_lambdas(self) -> bool:
        return False

    def bounds(self, lambdas: np.ndarray) -> Question:
        """The query is the Λ, and the optimal `z` for each Λ, side and place."""
        arms = self.arms()
        z = np.ones((len(lambdas), 2, *arms.mass.shape))
        limits = self._solve(arms, lambdas, z, update=True)
        return Question(self._finish(limits, np.int32(self.status)), (lambdas, z))

    def _solve(self, arms: Arms, lambdas: np.ndarray, z: np.ndarray, *, update: bool) -> np.ndarray:
        limits = np.empty((len(lambdas), 2, 2))
        for i, side, index in itertools.product(range(len(lambdas)), (0, 1), (0, 1)):
            places, reach = self.places[index], self.reach[index]
            known, mass, value = (
                np.asarray(v)[places] for v in (arms.known, arms.mass, arms.value)
            )
            target = None if self.method.estimator.stabilised else float(arms.target[index])
            arm = Arm(known, mass, SIDES[side] * value, target)
            best = maximise(arm, reach, lambdas[i], z[i, side][places])
            limits[i, side, index] = SIDES[side] * arm.mean(best) + arms.offset[index]
            if update and len(reach):
                z[i, side][places] = extend(best, arm, reach, lambdas[i])
        return limits

    def _finish(self, limits: np.ndarray, status: Any) -> Solution:
        return Solution(*jax.device_get(self.run(_finish, limits, status, self.method)))

    def _runner(
        self, query: Any, size: int, workers: int, numbers: np.ndarray
    ) -> tuple[Callable[[np.ndarray], Any], int, int]:
        fit, size, workers = super()._runner(None, min(size, _SLICE), workers, numbers)
        lambdas, z = query

        def run(numbers: np.ndarray) -> Solution:
            arms, status = fit(numbers)
            solutions = []
            for lane in range(len(numbers)):
                limits = np.full((len(lambdas), 2, 2), np.nan)
                if status[lane] == Status.OK:
                    one = Arms(*(field[lane] for field in arms))
                    limits = self._solve(one, lambdas, z, update=False)
                solutions.append(self._finish(limits, status[lane]))
            return Solution(*map(np.stack, zip(*solutions, strict=True)))

        return run, size, workers


def _finish(limits: jax.Array, status: jax.Array, method: Method) -> Bounds:
    return finish(limits, status, method.scale)
