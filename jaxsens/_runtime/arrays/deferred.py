"""The basis of a table's covariates, made on the host, from the table itself and on all cores.

So a CPU compiles nothing for it, and holds no padded copy of the covariates beside their basis.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxsens._runtime.arrays.aligned import empty, for_core
from jaxsens._runtime.devices.placement import Placement
from jaxsens._threads import map_rows, pieces
from jaxsens.core._parts import Basis, HostCovariates, Rows, Runner, Whitening, whiten

T = TypeVar("T")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Deferred(HostCovariates):
    """Stands in for the padded covariates of all this process's shards."""

    x: np.ndarray
    parts: tuple[range, ...]
    shape: tuple[int, int]  # of each, with its padding

    def basis(self, run: Runner, weights: Array, rows: Rows, order: Array | np.ndarray) -> Basis:
        assert isinstance(run, Placement)
        places, q, used = self.shape[0], self.shape[1] + 1, self.x.shape[1] + 1
        if run.start is not None:
            kinds = ((places, q), np.float64), ((q, q), np.float64), ((q,), bool)
            return Basis(*(jax.ShapeDtypeStruct(*kind) for kind in kinds))  # type: ignore[arg-type]
        own_weights, orders = zip(*run.fetch_parts((weights, order)), strict=True)
        total = run.sum_parts([np.sum(own, keepdims=True) for own in own_weights])

        def average(term: Callable[[Array, Array], Array]) -> Array:
            def of_part(part: range, weights: np.ndarray) -> np.ndarray:
                sums = self._map(part, lambda at, x: term(for_core(weights[at]), for_core(x)))
                return functools.reduce(np.add, map(np.asarray, sums))

            return for_core(run.sum_parts(list(map(of_part, self.parts, own_weights))) / total)

        whitening, found, kept = whiten(average)
        hold = np.eye(q)
        hold[:used, :used] = found
        whitening = whitening._replace(
            transform=for_core(np.pad(whitening.transform, ((0, 0), (0, q - used))))
        )
        z = [
            self._write(part, whitening, own) for part, own in zip(self.parts, orders, strict=True)
        ]
        return Basis(run.share_parts(z), *run.share((hold, np.pad(kept, (0, q - used)))))  # type: ignore[arg-type]

    def _write(self, part: range, whitening: Whitening, order: np.ndarray) -> np.ndarray:
        """The table is read in its own order, which is faster, and each row put in its place."""
        z, count = empty((self.shape[0], self.shape[1] + 1)), max(len(part), 1)
        order, places = np.minimum(order, count - 1), np.arange(len(order), dtype=order.dtype)
        place = np.empty(count, order.dtype)
        place[order] = places

        def write(at: slice, x: np.ndarray) -> None:
            columns = np.ascontiguousarray(whitening.columns(for_core(x)))
            _as_items(z)[place[at]] = _as_items(columns)

        self._map(part, write)
        padding = np.flatnonzero(place[order] != places)
        for some in pieces(len(padding), z.shape[1]):
            z[padding[some]] = z[place[order[padding[some]]]]
        return z

    def _map(self, part: range, function: Callable[[slice, np.ndarray], T]) -> list[T]:
        """Apply `function(positions, covariates)` to each piece. An empty shard borrows a row."""

        def apply(at: slice) -> T:
            with np.errstate(all="ignore"):
                return function(at, self.x[part.start + at.start : part.start + at.stop])

        return map_rows(apply, max(len(part), 1), self.shape[1])


def _as_items(matrix: np.ndarray) -> np.ndarray:
    """Each row as one item, which NumPy moves twice as fast."""
    return matrix.view(np.dtype((np.void, matrix.shape[1] * matrix.itemsize)))[:, 0]
