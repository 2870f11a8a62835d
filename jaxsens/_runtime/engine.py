"""A fitted study on its device, ready for questions. NumPy goes in and comes out."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsens import _machine
from jaxsens._errors import InputError
from jaxsens._runtime import memory
from jaxsens._runtime.arrays.aligned import for_core
from jaxsens._runtime.devices.mesh import OnMesh
from jaxsens._runtime.devices.placement import Placement
from jaxsens._runtime.devices.shards import OnShards
from jaxsens._runtime.devices.single import OnDevice
from jaxsens._runtime.programs.recipe import shapes_of
from jaxsens._runtime.progress import progress_bar
from jaxsens._runtime.resampling import Resampling
from jaxsens._runtime.resources import Resources
from jaxsens._threads import in_threads
from jaxsens.core import Bounds, Status
from jaxsens.core import _parts as core
from jaxsens.core._parts import (
    Arms,
    Data,
    Means,
    Method,
    PyTree,
    Rows,
    Runner,
    Solver,
    Study,
)

# A solver on the host takes far longer than the fits. Short slices keep progress and Ctrl-C prompt.
_HOST_SLICE = 2
# With fewer places, a draw can rest on single rows, and float32 would save next to no time.
_FLOAT32_PLACES = 1000
# With more places, fitting leaves hundreds of megabytes that the slices cannot reuse.
_LARGE = 2**20

SolverFactory = Callable[[Runner, Study], tuple[Solver, ...]]


class Question(NamedTuple):
    """The full sample's answer, and the means to ask the resamples for theirs.

    That is either `solvers`, whose answers are joined and cut to the length of this one, or
    `on_host`, from a resample's arms to its limits.
    """

    answer: Bounds
    means: Bounds  # of each arm: `(questions, 2)`
    solvers: tuple[Solver, ...] = ()
    on_host: Callable[[Arms], np.ndarray] | None = None


def fit(
    parts: list[Data],
    method: Method,
    resampling: Resampling,
    resources: Resources,
    solver_factory: SolverFactory | None,
) -> Study:
    """Fit the full sample, to a study on the host. The solvers are compiled meanwhile.

    There is a part for each of this process's shards of rows. The list is emptied, to free them.
    """
    run, resampled = _for_the_full_sample(resources, parts[0].rows), resampling.n_boot > 0
    if method.sensitivity is not None:
        narrowed = method.sensitivity.within(np.asarray(parts[0].a), parts[0].rows)
        method = dataclasses.replace(method, sensitivity=narrowed)
    with run.precompiling(resources.progress) as compiling:
        shapes = core.prepare(compiling, parts[0], method, resampled=resampled)
        if solver_factory is not None:
            Engine(shapes, resampling, resources).precompile(compiling, solver_factory)
    data = run.share_parts(parts)
    parts.clear()
    study = core.prepare(run, data, run.share(method), resampled=resampled)._replace(method=None)  # type: ignore[arg-type]
    first, *others = (part._replace(method=method) for part in run.fetch_parts(study))
    if resampled and run.rows.places > _LARGE:
        _machine.return_freed_memory()
    return first._replace(siblings=tuple(others))


def _for_the_full_sample(resources: Resources, rows: Rows) -> Placement:
    if not resources.partitioned:
        return OnDevice(resources.device, rows)
    if resources.mesh is None:
        raise InputError("This question needs the mesh that the rows are on. A pickle has lost it.")
    return OnShards(resources.device, rows, resources.mesh)


class Engine:
    """It holds device memory, so it lasts for one question or one search."""

    def __init__(self, study: Study, resampling: Resampling, resources: Resources) -> None:
        self.study, self.resampling, self.resources = study, resampling, resources
        self.rows = study.layout.rows
        self.placement = self.local = _for_the_full_sample(resources, self.rows)
        if resources.mesh is not None and not resources.partitioned:
            self.placement = OnMesh(resources.device, self.rows, resources.mesh)
        regression = getattr(study.statistic, "regression", None)
        columns = [study.design.features, *([regression.basis.z] if regression else [])]
        self._width = max(max(matrix.shape[1] for matrix in columns) - 1, 0)

    @functools.cached_property
    def placed(self) -> Study:
        """The study on the device."""
        return self.local.share_parts([self.study._replace(siblings=()), *self.study.siblings])

    @property
    def arms(self) -> Arms:
        """The full sample's arms, on the host."""
        means = Means.of(self.study)
        return means.frame.arms(self.study.full, means.full)

    def perform(self, chain: Callable[..., PyTree], *args: PyTree) -> PyTree:
        """Run `chain(runner, study, *args)` on the full sample."""
        return self.local.perform(chain, self.placed, *args, progress=self.resources.progress)

    def ask(self, solver_factory: SolverFactory, count: int) -> Question:
        """Put `count` questions to the full sample, by the solvers that `solver_factory` makes."""
        solvers, limits = self.limits(solver_factory)
        return self.question(limits[:count], solvers)

    def limits(self, solver_factory: SolverFactory) -> tuple[tuple[Solver, ...], np.ndarray]:
        """The solvers that `solver_factory` makes, and their joined limits in the full sample."""
        solvers, found = self.perform(_full_limits, solver_factory)
        return solvers, np.concatenate(found)

    def question(
        self,
        limits: np.ndarray,
        solvers: tuple[Solver, ...] = (),
        on_host: Callable[[Arms], np.ndarray] | None = None,
    ) -> Question:
        """With the full sample's answer, from the limits of its arms."""
        means = self._finish(limits, self.study.statistic.offset, self.study.full.status)
        return Question(self.contrast(means), means, solvers, on_host)

    def contrast(self, means: Bounds) -> Bounds:
        """From the arms' bounds to the estimand's."""
        with np.errstate(all="ignore"):
            return core.contrast(means, self.study.method.scale)

    def resample(self, question: Question, numbers: np.ndarray | None = None) -> Bounds:
        """Put a question to the resamples with these numbers, or to all."""
        return self.contrast(self.resample_means(question, numbers))

    def resample_means(self, question: Question, numbers: np.ndarray | None = None) -> Bounds:
        """The same, for each arm's bounds: `(resamples, questions, 2)`."""
        numbers = np.arange(self.resampling.n_boot) if numbers is None else numbers
        with progress_bar(len(numbers), self.resources.progress) as advance:
            quick = self._float32 and question.on_host is None and len(numbers) > 0
            if not (quick and core.table_suits_float32(self.study, question.means)):
                return self._in_slices(question, numbers, advance, float32=False)
            draws = self._in_slices(question, numbers, advance, float32=True)
            again = ~core.is_accurate(self.study, draws)
            exact = self._in_slices(question, numbers[again], lambda _: None, float32=False)
        for whole, values in zip(draws, exact, strict=True):
            np.asarray(whole)[again] = values
        return draws

    def precompile(self, compiling: Placement, solver_factory: SolverFactory) -> None:
        """Compile the routines of `ask` and `resample`, for a study that is only shapes so far."""
        solvers, rows = solver_factory(compiling, self.study), compiling.rows
        if self.resampling.n_boot and self.placement is self.local:
            allowed = self._allowed(float32=self._float32)
            size = self.placement.schedule(allowed, self.resampling.n_boot).size
            study = core.in_float32(self.study) if self._float32 else self.study
            run = dataclasses.replace(compiling, row_type=study.row_type)
            resampler = self.resampling.resampler(rows)
            items = self.resampling.items(np.zeros(1), size, rows)
            core.resample(run, study, resampler, self.resampling.words, solvers, *items)
        for solver in solvers:  # These compile quickly, so as the last they keep no core waiting.
            self.study.statistic.full_limits(compiling, self.study, solver)

    def need(self, extra: int = 0, *, float32: bool = False) -> memory.Need:
        """The memory that its resamples are expected to take."""
        estimator = self.study.method.estimator._replace(vectors=self.study.vectors)
        steps = shapes_of(jax.tree.leaves(self.study.steps))
        extra += sum(math.prod(shape) * kind.itemsize for shape, kind in steps)
        known = self.rows.places, self._width, estimator, self.resources, extra
        return memory.Need.of(*known, float32=float32)

    @property
    def _float32(self) -> bool:
        """Whether float32 is to be tried, as far as the shapes tell."""
        return self.study.method.float32 and self.rows.places > _FLOAT32_PLACES

    def _allowed(self, extra: int = 0, *, float32: bool = False) -> memory.Schedule:
        need = self.need(extra, float32=float32)
        return memory.schedule(self.rows.places, need, self.resources, float32=float32)

    def _in_slices(
        self,
        question: Question,
        numbers: np.ndarray,
        advance: Callable[[int], object],
        *,
        float32: bool,
    ) -> Bounds:
        shape = len(numbers), len(question.answer.lower), 2
        draws: list[np.ndarray] = [
            np.empty(shape),
            np.empty(shape),
            np.empty(len(numbers), np.int32),
        ]
        if len(numbers):
            allowed = self._allowed(extra=48 * shape[0] * shape[1], float32=float32)
            size, workers = self.placement.schedule(allowed, self.resampling.n_boot)
            study = (
                self.placed if self.placement is self.local else self.placement.share(self.study)
            )
            study = core.in_float32(study) if float32 else study
            run = dataclasses.replace(self.placement, row_type=study.row_type)
            bounds = self._slice_function(run, study, question, size)
            step = size if question.on_host is None else min(size, _HOST_SLICE)
            starts = range(0, len(numbers), step)
            parts = in_threads(bounds, (numbers[start : start + step] for start in starts), workers)
            for start, part in zip(starts, parts, strict=True):
                for whole, values in zip(draws, part, strict=True):
                    whole[start : start + step] = values
                advance(len(part.status))
            run.release()
        return Bounds(*map(for_core, draws))

    def _slice_function(
        self, run: Placement, study: Study, question: Question, size: int
    ) -> Callable[[np.ndarray], Bounds]:
        """Compile a slice, and return the function from its resamples' numbers to their bounds."""
        rows, count = self.rows, len(question.answer.lower)
        asked = self.resampling.resampler(rows), self.resampling.words, question.solvers
        shared = study, *run.share(asked)
        with run.precompiling(self.resources.progress) as compiling:
            core.resample(compiling, *shared, *self.resampling.items(np.zeros(1), size, rows))

        def bounds(numbers: np.ndarray) -> Bounds:
            items = jax.tree.map(run.split, self.resampling.items(numbers, size, rows))
            if question.on_host is None:
                with run.recycling():
                    results = run.fetch(core.resample(run, *shared, *items))
                found, *rest = jax.tree.map(lambda v: v[: len(numbers)], results)
                return self._finish(np.concatenate(found, axis=1)[:, :count], *rest)
            weighted = core.refit(run, *shared[:2], items[0])
            both = run.fetch((weighted.rows, Means.of(study).refit(run, study, weighted)))
            weights, inputs = both = jax.tree.map(lambda v: v[: len(numbers)], both)
            limits = np.full((len(numbers), count, 2, 2), np.nan)
            for lane in np.flatnonzero(weights.status == Status.OK):
                one = jax.tree.map(operator.itemgetter(lane), both)
                limits[lane] = question.on_host(Means.of(self.study).frame.arms(*one))
            return self._finish(limits, inputs.offset, weights.status)

        return bounds

    def _finish(self, limits: PyTree, offset: Array | None, status: Array) -> Bounds:
        with np.errstate(all="ignore"):
            return core.means_of(self.study, limits, offset, for_core(np.asarray(status)))


def _full_limits(run: Runner, study: Study, solver_factory: SolverFactory) -> Any:
    solvers = solver_factory(run, study)
    return solvers, [study.statistic.full_limits(run, study, solver) for solver in solvers]
