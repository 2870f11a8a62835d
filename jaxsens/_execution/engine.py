"""Runs one study: the full sample, then resamples in slices. NumPy goes in and comes out."""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsens._execution import memory, programs, sharding
from jaxsens._execution.compiler import compiled, run_once
from jaxsens._execution.progress import progress_bar
from jaxsens._execution.settings import float64
from jaxsens.core._arms import Arms
from jaxsens.core._resampling import Units
from jaxsens.core._status import Status
from jaxsens.core._study import Data, Method

# Λ vectors are padded with ones to a multiple of this, so that most share one compiled program.
LAMBDA_GROUP = 8


class Plan(NamedTuple):
    """Where the resamples come from: `given` if there are any, else the seed."""

    n_boot: int
    seed: int
    units: Units | None = None
    given: np.ndarray | None = None


@dataclasses.dataclass(frozen=True)
class Resources:
    """How to run. None of it changes a result."""

    mesh: Mesh | None = None
    memory_budget: int | None = None
    progress: bool | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Resources, (None, self.memory_budget, self.progress)  # Devices cannot be pickled.


class Solution(NamedTuple):
    """Bounds on the host, with a leading axis of resamples or without."""

    lower: np.ndarray
    upper: np.ndarray
    status: np.ndarray


class Question(NamedTuple):
    """Something asked of the full sample, and the means to ask the resamples."""

    answer: Solution
    query: Any


class Engine:
    """A fitted study on the device."""

    def __init__(self, data: Data, method: Method, plan: Plan, resources: Resources) -> None:
        self.data, self.method, self.plan, self.resources = data, method, plan, resources
        self.n = len(data.a)
        self._schedule(0)  # A job that cannot fit stops here.
        self.study, full = self.run(programs.fit, data, method)
        self.full: programs.FullSample = jax.device_get(full)
        self.status = Status(int(self.study.status))

    @property
    def cheap_lambdas(self) -> bool:
        """Whether a few more values of Λ cost little beside the fits."""
        return not self.method.estimator.balanced

    def run(self, program: Callable[..., Any], *args: Any) -> Any:
        """Run a program on the full sample."""
        with float64():
            return run_once(program, *args, rows=self.n)

    def bounds(self, lambdas: np.ndarray) -> Question:
        """Bound the full sample."""
        count = len(lambdas)
        padded = np.append(lambdas, np.ones(-count % LAMBDA_GROUP if self.cheap_lambdas else 0))
        query, bounds = self.run(programs.full_bounds, self.study, padded)
        lower, upper, status = jax.device_get(bounds)
        return Question(Solution(lower[:count], upper[:count], status), query)

    def shifted(self, h: np.ndarray) -> Question:
        """Estimate under one fixed shift."""
        query, bounds = self.run(programs.full_shift, self.study, h)
        return Question(Solution(*jax.device_get(bounds)), query)

    def arms(self) -> Arms:
        """The full sample's weights and values, in the order of `study.layout`."""
        arms: Arms = jax.device_get(self.run(programs.full_arms, self.study))
        return arms

    def resample(self, question: Question, numbers: np.ndarray | None = None) -> Solution:
        """Put a question to the resamples with these numbers, or to all."""
        numbers = np.arange(self.plan.n_boot) if numbers is None else numbers
        count = len(question.answer.lower)
        shape = len(numbers), count
        draws = Solution(np.empty(shape), np.empty(shape), np.empty(len(numbers), np.int32))
        if not len(numbers):
            return draws
        size, workers = self._schedule(16 * draws.lower.size)
        run, size, workers = self._runner(question.query, size, workers, numbers)
        starts = range(0, len(numbers), size)
        slices = (numbers[start : start + size] for start in starts)
        with progress_bar(len(numbers), self.resources.progress) as advance:
            for start, part in zip(starts, _in_threads(run, slices, workers), strict=True):
                done = min(size, len(numbers) - start)
                rows = slice(start, start + done)
                draws.lower[rows] = part.lower[:done, :count]
                draws.upper[rows] = part.upper[:done, :count]
                draws.status[rows] = part.status[:done]
                advance(done)
        return draws

    def _schedule(self, extra: int) -> memory.Schedule:
        x, mesh = self.data.x, self.resources.mesh
        p = max(x.shape[1], 0 if self.data.outcome_x is None else self.data.outcome_x.shape[1])
        lanes = memory.cores() if mesh is None else len(mesh.local_devices)
        budget = self.resources.memory_budget
        return memory.schedule(
            self.n, p, self.method.estimator, extra=extra, budget=budget, lanes=lanes
        )

    def _runner(
        self, query: Any, size: int, workers: int, numbers: np.ndarray
    ) -> tuple[Callable[[np.ndarray], Any], int, int]:
        """Compile the slice. Return its function, its size and how many to run at once."""
        plan, mesh = self.plan, self.resources.mesh
        seed = np.array(divmod(plan.seed, 2**32), np.uint32)
        seeded = programs.Seeded(seed, plan.units, self.n) if plan.given is None else None
        shared = self.study, query, seeded

        def items(numbers: np.ndarray) -> np.ndarray:
            padded = np.resize(numbers, size).astype(np.int32)
            return padded if plan.given is None else plan.given[padded].astype(np.float64)

        with float64():
            if mesh is None:
                shared = self.study, query, jax.device_put(seeded)
                program = compiled(programs.resample_slice, *shared, items(numbers[:1]))

                def step(items: np.ndarray) -> Any:
                    return jax.device_get(program(*shared, items))
            else:
                lambdas = getattr(query, "lambdas", None)
                job = (
                    self.data,
                    self.method,
                    self.method.estimator,
                    self.method.scale,
                    plan,
                    numbers,
                    lambdas,
                )
                size, workers = sharding.agree(mesh, job, size) * mesh.size, 1
                step = sharding.runner(mesh, shared, items(numbers[:1]))  # type: ignore[assignment]

        def run(numbers: np.ndarray) -> Any:
            with float64():
                return step(items(numbers))

        return run, size, workers


def _in_threads(
    run: Callable[[np.ndarray], Any], slices: Iterable[np.ndarray], workers: int
) -> Iterator[Any]:
    """Yield results in order. Few slices are queued, so an error or Ctrl-C stops the run soon."""
    pending: collections.deque[Future[Any]] = collections.deque()
    pool = ThreadPoolExecutor(workers, thread_name_prefix="jaxsens")
    try:
        for numbers in slices:
            pending.append(pool.submit(run, numbers))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
