"""What it takes to run each routine as a program of its own, wherever the resamples are."""

import abc
import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Self, TypeVar

import jax
import numpy as np
from jax import Device
from jax.typing import DTypeLike

from jaxsens._runtime.memory import Schedule
from jaxsens._runtime.programs import compiler
from jaxsens._runtime.programs.compiler import Program
from jaxsens._runtime.programs.recipe import Effort, Recipe, Shape, Where, shapes_of
from jaxsens._runtime.progress import compiling_notice
from jaxsens._runtime.settings import fetching, float64
from jaxsens.core._parts import TINY_PLACES, HostOrDevice, PyTree, Rows, Runner

T = TypeVar("T")

# With up to this many places, a routine does not run long enough to repay full optimising.
_SMALL = 40_000


@dataclasses.dataclass(frozen=True)
class Placement(Runner, abc.ABC):
    """A `Runner` that compiles each routine. `each` maps the first axis of `own` over resamples."""

    device: Device  # of the full sample
    rows: Rows
    # While precompiling, what gets each recipe in place of running it.
    start: Callable[[Recipe], PyTree] | None = dataclasses.field(default=None, kw_only=True)
    row_type: DTypeLike = dataclasses.field(default=np.float64, kw_only=True)  # see `Study`

    @property
    def where(self) -> Where:
        """The device or mesh that runs the slices."""
        return self.device

    @abc.abstractmethod
    def schedule(self, allowed: Schedule, n_boot: int) -> Schedule:
        """How to cut up the resamples, given what memory allows a thread or device."""

    @abc.abstractmethod
    def share(self, values: T) -> T:
        """Put what all resamples share where the slices run."""

    def split(self, items: np.ndarray) -> HostOrDevice:
        """Put what each resample of a slice is made from where that resample runs."""
        return items

    def fetch(self, results: T) -> T:
        """Bring results to the host."""
        with fetching():
            return jax.device_get(results)

    def share_parts(self, parts: Sequence[T]) -> T:
        """Put a value for each of this process's shards of rows where that shard is."""
        (whole,) = parts
        return self.share(whole)

    def fetch_parts(self, results: T) -> list[T]:
        """Bring to the host the results of each of this process's shards of rows."""
        return [self.fetch(results)]

    def sum_parts(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Add up something of each shard, in all processes."""
        (whole,) = parts
        return whole

    @contextlib.contextmanager
    def recycling(self) -> Iterator[None]:
        """The block's results that have a number for each place are not read after it."""
        yield

    def release(self) -> None:
        """Free what was kept for further slices."""

    def once(self, routine: Callable[..., T], *args: PyTree, heavy: bool = False) -> T:
        places = self._places(args)
        effort = Effort.SOME if places <= _SMALL else Effort.FULL
        if places <= TINY_PLACES:
            effort = Effort.LITTLE if heavy else Effort.LEAST
        return self._run(routine, (args, ()), self.device, effort)

    def each(
        self,
        routine: Callable[..., T],
        shared: tuple[PyTree, ...],
        *own: PyTree,
        heavy: bool = False,
    ) -> T:
        places, effort = self._places(shared), Effort.MUCH if heavy else Effort.SOME
        effort = effort if places <= _SMALL else Effort.FULL
        scratch = self._scratch(jax.tree.leaves(own)[0].shape[0], places)
        return self._run(routine, (shared, own), self.where, effort, scratch)

    @contextlib.contextmanager
    def precompiling(self, progress: bool | None) -> Iterator[Self]:
        """Yield a runner that computes nothing, but starts to compile each routine that it gets.

        Its results are shapes. When the block ends, all those programs are ready.
        """
        started: list[Program] = []
        with compiling_notice(progress) as announce:

            def start(recipe: Recipe) -> PyTree:
                started.append(compiler.program(recipe, announce))
                return started[-1].outputs

            yield dataclasses.replace(self, start=start)
            for program in started:
                program.executable.result()

    def perform(self, chain: Callable[..., T], *args: PyTree, progress: bool | None) -> T:
        """Precompile `chain(runner, *args)`, run it, and bring its result to the host."""
        return self.perform_in_parts(chain, *args, progress=progress)[0]

    def perform_in_parts(
        self, chain: Callable[..., T], *args: PyTree, progress: bool | None
    ) -> list[T]:
        """`perform`, for a result that differs among shards."""
        with self.precompiling(progress) as compiling:
            chain(compiling, *args)
        with fetching():
            return self.fetch_parts(chain(self, *args))

    def _places(self, args: PyTree) -> int:
        """Those of the sample; or of a step's own rows, if a routine has more of those."""
        nodes = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, Rows))
        return max(node.places for node in (self.rows, *nodes) if isinstance(node, Rows))

    def _scratch(self, lanes: int, places: int) -> Shape | None:
        """The shape of the results that are written into recycled arrays, if any are."""
        return None

    def _run(
        self,
        routine: Callable[..., T],
        args: PyTree,
        where: Where,
        effort: Effort,
        scratch: Shape | None = None,
    ) -> T:
        leaves, structure = jax.tree.flatten(args)
        sharded = self.rows.axis is not None
        where = self.where if sharded else where
        recipe = Recipe(routine, structure, shapes_of(leaves), where, effort, scratch, sharded)
        if self.start is not None:
            return self.start(recipe)
        program = compiler.program(recipe, lambda: None)
        with float64():
            return self._call(program, leaves)

    def _call(self, program: Program, leaves: list[HostOrDevice]) -> PyTree:
        return program(leaves)
