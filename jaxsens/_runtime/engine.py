"""A fitted study on its device, ready for questions. NumPy goes in and comes out."""

import copy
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
    Weighted,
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


class SecondHalf(NamedTuple):
    """What is done with each slice of refitted resamples. Its results' first axis is theirs."""

    chain: Callable[[Placement, Study, Weighted, PyTree], PyTree]  # It fetches its results.
    asked: PyTree  # the chain's last argument, which all slices share
    finish: Callable[[PyTree], PyTree]  # on the host
    memory: int = 0  # that its results take
    most: int | None = None  # resamples in a slice
    vectors: int = 0  # the working memory that it adds to a resample, in numbers a row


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
        raise InputError(
            "This needs the mesh of devices that holds the rows, which a pickled result does not "
            "keep. Run analyze again."
        )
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
        dense, self._sparse = study.widths
        self._width = max(dense, regression.basis.z.shape[1] if regression else 1) - 1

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
            quick = self.tries_float32 and question.on_host is None and len(numbers) > 0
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
            allowed = self._allowed(float32=self.tries_float32)
            size = self.placement.schedule(allowed, self.resampling.n_boot).size
            study = core.in_float32(self.study) if self.tries_float32 else self.study
            run = dataclasses.replace(compiling, row_type=study.row_type)
            resampler = self.resampling.resampler(rows)
            items = self.resampling.items(np.zeros(1), size, rows)
            core.resample(run, study, resampler, self.resampling.words, solvers, *items)
        for solver in solvers:  # These compile quickly, so as the last they keep no core waiting.
            self.study.statistic.full_limits(compiling, self.study, solver)

    def need(self, extra: int = 0, *, float32: bool = False, vectors: int = 0) -> memory.Need:
        """The memory that its resamples are expected to take."""
        estimator = self.study.method.estimator._replace(vectors=self.study.vectors + vectors)
        steps = shapes_of(jax.tree.leaves(self.study.models if self._sparse else self.study.steps))
        extra += sum(math.prod(shape) * kind.itemsize for shape, kind in steps)
        known = self.rows.places, self._width, estimator, self.resources, extra
        return memory.Need.of(*known, float32=float32, sparse=self._sparse)

    @property
    def tries_float32(self) -> bool:
        """Whether float32 is to be tried, as far as the shapes tell."""
        return self.study.method.float32 and self.rows.places > _FLOAT32_PLACES

    def _allowed(
        self, extra: int = 0, *, float32: bool = False, vectors: int = 0
    ) -> memory.Schedule:
        need = self.need(extra, float32=float32, vectors=vectors)
        return memory.schedule(self.rows.places, need, self.resources, float32=float32)

    def _in_slices(
        self,
        question: Question,
        numbers: np.ndarray,
        advance: Callable[[int], object],
        *,
        float32: bool,
    ) -> Bounds:
        count = len(question.answer.lower)
        if not len(numbers):
            return Bounds(*map(for_core, (*np.empty((2, 0, count, 2)), np.empty(0, np.int32))))

        def on_device(run: Placement, study: Study, weighted: Weighted, solvers: PyTree) -> PyTree:
            return run.fetch(study.statistic.limits(run, study, weighted, solvers))

        finish = functools.partial(joined_means, self.study, count=count)

        def for_host(run: Placement, study: Study, weighted: Weighted, _: PyTree) -> PyTree:
            both = run.fetch((weighted.rows, Means.of(study).refit(run, study, weighted)))
            return jax.tree.map(copy.copy, both)  # Their memory will be used again.

        def solve(both: PyTree) -> Bounds:
            assert question.on_host is not None
            (weights, inputs), frame = both, Means.of(self.study).frame
            limits = np.full((len(weights.status), count, 2, 2), np.nan)
            for lane in np.flatnonzero(weights.status == Status.OK):
                one = jax.tree.map(operator.itemgetter(lane), both)
                limits[lane] = question.on_host(frame.arms(*one))
            return self._finish(limits, inputs.offset, weights.status)

        half = SecondHalf(on_device, question.solvers, finish, 48 * len(numbers) * count)
        if question.on_host is not None:
            half = half._replace(chain=for_host, finish=solve, most=_HOST_SLICE)
        draws: Bounds = self.refitted(half, numbers, advance, float32=float32)
        return draws

    def refitted(
        self,
        half: SecondHalf,
        numbers: np.ndarray,
        advance: Callable[[int], object],
        *,
        float32: bool,
    ) -> PyTree:
        """Refit some resamples, a slice at a time, and give each slice to the second `half`."""
        allowed = self._allowed(extra=half.memory, float32=float32, vectors=half.vectors)
        size, workers, _ = self.placement.schedule(allowed, self.resampling.n_boot)
        study = self.placed if self.placement is self.local else self.placement.share(self.study)
        study = core.in_float32(study) if float32 else study
        run = dataclasses.replace(self.placement, row_type=study.row_type)
        given = self.resampling.resampler(self.rows), self.resampling.words, half.asked
        resampler, seed, asked = run.share(given)

        def chain(run: Placement, item: Array, number: Array) -> PyTree:
            weighted = core.refit(run, study, resampler, item)._replace(draw=(seed, number))
            return half.chain(run, study, weighted, asked)

        def of_slice(numbers: np.ndarray) -> PyTree:
            items = jax.tree.map(run.split, self.resampling.items(numbers, size, self.rows))
            with run.recycling():
                found = chain(run, *items)
            return half.finish(jax.tree.map(lambda v: v[: len(numbers)], found))

        with run.precompiling(self.resources.progress) as compiling:
            chain(compiling, *self.resampling.items(np.zeros(1), size, self.rows))
        step = min(size, half.most or size)
        starts, whole = range(0, len(numbers), step), None
        parts = in_threads(of_slice, (numbers[start : start + step] for start in starts), workers)
        for start, part in zip(starts, parts, strict=True):
            if whole is None:
                whole = jax.tree.map(
                    lambda v: np.empty((len(numbers), *v.shape[1:]), v.dtype), part
                )
            for values, found in zip(*map(jax.tree.leaves, (whole, part)), strict=True):
                values[start : start + step] = found
            advance(min(step, len(numbers) - start))
        run.release()
        return whole

    def _finish(self, limits: PyTree, offset: Array | None, status: Array) -> Bounds:
        with np.errstate(all="ignore"):
            return core.means_of(self.study, limits, offset, for_core(np.asarray(status)))


def joined_means(study: Study, limits: PyTree, count: int) -> Bounds:
    """From some resamples' `Limits` to their arms' bounds, for the first `count` questions."""
    with np.errstate(all="ignore"):
        return core.means_of(
            study, for_core(np.concatenate(limits.found, axis=1)[:, :count]), *limits[1:]
        )


def _full_limits(run: Runner, study: Study, solver_factory: SolverFactory) -> Any:
    solvers = solver_factory(run, study)
    return solvers, [study.statistic.full_limits(run, study, solver) for solver in solvers]
