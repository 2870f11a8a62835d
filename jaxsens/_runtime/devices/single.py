"""Resamples on one device, a slice for each thread."""

import collections
import contextlib
import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import ClassVar, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsens._runtime.arrays.aligned import for_core
from jaxsens._runtime.devices.placement import Placement
from jaxsens._runtime.memory import Schedule
from jaxsens._runtime.programs.compiler import Program
from jaxsens._runtime.programs.recipe import Shape
from jaxsens._runtime.settings import fetching, float64
from jaxsens._threads import in_threads
from jaxsens.core._parts import HostOrDevice, PyTree

T = TypeVar("T")

_USUAL = 1000  # Most numbers of resamples are multiples of this.
# A small analysis has few slices, so its arrays are kept for the next: a few dozen MB.
_FEW_PLACES = 10_000
_KEPT: collections.deque[Array] = collections.deque(maxlen=8)
# The recyclable arrays that this thread's slice has made.
_MADE = contextvars.ContextVar[list[Array]]("made")


@dataclasses.dataclass(frozen=True)
class OnDevice(Placement):
    """Runs the resamples on one device, in slices whose size does not follow `n_boot`.

    So any number of resamples share one program. On a CPU each slice writes into the arrays of an
    earlier one: fresh memory would come from the system page by page, slower than it is filled.
    """

    retries_singly: ClassVar[bool] = True

    @functools.cached_property
    def _large(self) -> dict[int, collections.deque[Array]]:
        return collections.defaultdict(collections.deque)

    def _spares(self, places: int) -> collections.deque[Array]:
        return _KEPT if places <= _FEW_PLACES else self._large[places]

    def schedule(self, allowed: Schedule, n_boot: int) -> Schedule:
        """256 becomes 250, and so on, so that few lanes of the last slice are idle."""
        if allowed.exact:
            return allowed
        return allowed._replace(size=math.ceil(_USUAL / math.ceil(_USUAL / allowed.size)))

    def share(self, values: T) -> T:
        def put(value: HostOrDevice) -> HostOrDevice:
            # A CPU reads a host array where it is, and `device_put` takes as long as a routine.
            free = self.rows.cpu and not isinstance(value, jax.Array)
            return value if free else jax.device_put(value, self.device)

        with float64():
            return jax.tree.map(put, values)

    def order(self, a: Array, key: Array, count: ArrayLike) -> Array:
        """On a CPU, NumPy sorts ten times as fast as XLA, and has nothing to compile."""
        if not self.rows.cpu:
            return super().order(a, key, count)
        if self.start is not None:
            return jax.ShapeDtypeStruct(a.shape, np.int32)  # type: ignore[return-value]
        n, (treatment, keys) = int(np.asarray(count)), map(np.asarray, self.fetch((a, key)))

        def sort(treated: bool) -> np.ndarray:
            rows = np.flatnonzero((treatment[:n] != 0) == treated)
            return rows[_stable_order(keys[rows])].astype(np.int32)

        arms = False, True
        parts = in_threads(sort, arms, 2) if n > _FEW_PLACES else map(sort, arms)
        return for_core(np.concatenate([*parts, np.arange(n, len(keys), dtype=np.int32)]))

    @contextlib.contextmanager
    def recycling(self) -> Iterator[None]:
        made: list[Array] = []
        token = _MADE.set(made)
        try:
            yield
        finally:
            _MADE.reset(token)
        for array in made:
            self._spares(array.shape[1]).append(array)

    def release(self) -> None:
        self._large.clear()

    def _call(self, program: Program, leaves: list[HostOrDevice]) -> PyTree:
        results = program([*leaves, *(self._spare(*kind) for kind in program.scratches)])
        if program.scratches and (made := _MADE.get(None)) is not None:
            made += (v for v in jax.tree.leaves(results) if (v.shape, v.dtype) in program.scratches)
        return results

    def _scratch(self, lanes: int, places: int) -> Shape | None:
        return ((lanes, places), np.dtype(self.row_type)) if self.rows.cpu else None

    def _spare(self, shape: tuple[int, ...], dtype: np.dtype) -> HostOrDevice:
        with contextlib.suppress(IndexError):
            spare = self._spares(shape[1]).pop()
            if (spare.shape, spare.dtype) == (shape, dtype) and spare.device == self.device:
                return spare
        return np.empty(shape, dtype)

    def retry(
        self, routine: Callable[..., T], shared: tuple[PyTree, ...], weights: HostOrDevice, fit: T
    ) -> T:
        """The few resamples that need it go singly through the full sample's program."""
        if self.start is not None:
            return fit
        with fetching():
            converged = np.asarray(fit.converged)  # type: ignore[attr-defined]
        if converged.all():
            return fit
        leaves, structure = jax.tree.flatten(self.fetch(fit))
        leaves = [np.array(leaf) for leaf in leaves]
        weights = np.asarray(weights) if self.rows.cpu else weights
        for lane in np.flatnonzero(~converged):
            trial = jax.tree.unflatten(structure, [leaf[lane] for leaf in leaves])
            with float64():
                own = weights[lane].astype(np.float64)
            retried = jax.tree.leaves(
                self.fetch(self.once(routine, *shared, own, trial, heavy=True))
            )
            for leaf, value in zip(leaves, retried, strict=True):
                leaf[lane] = value
        return jax.tree.unflatten(structure, leaves)


def _stable_order(keys: np.ndarray) -> np.ndarray:
    """A stable `argsort`, by NumPy's unstable one, which is several times as fast."""
    order = np.argsort(keys)
    ordered = keys[order]
    if (rises := ordered[1:] > ordered[:-1]).all():
        return order
    order[1:] += np.cumsum(rises) << 32  # Ties get one rank, and are then sorted by position.
    order.sort()
    return order & (2**32 - 1)
