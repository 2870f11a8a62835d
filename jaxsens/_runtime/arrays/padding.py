"""Tables are padded to a few sizes, so that similar ones share their compiled programs.

A padded row repeats the first row with weight zero, and a padded column is zero.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxsens import _machine
from jaxsens._errors import InputError
from jaxsens._peers import ALONE, Peers
from jaxsens._runtime import memory
from jaxsens._runtime.arrays.aligned import for_core, pad_matrix, pad_vector
from jaxsens._runtime.arrays.covariates import Extent, for_model
from jaxsens._runtime.resources import AXIS, Resources
from jaxsens.core._parts import MAX_ENTRIES, Data, Method, Rows, StepData, power_of_two

# The loops over rows stop at the padding, so the small capacities can be far apart.
_SMALL_CAPACITIES = 512, 2048, 4096, 8192, 16384, 32768, 65536, 131072
# Up to this many rows, a few more columns cost less than compiling would.
_FEW_ROWS = 32768
# Past this many, compiling is the lesser cost, and memory the greater.
_MANY_ROWS = 2**21


def capacity(n: int, *, skips: bool) -> int:
    """The most rows of the tables that share programs with one of `n` rows."""
    if skips and n <= _SMALL_CAPACITIES[-1]:
        return next(size for size in _SMALL_CAPACITIES if n <= size)
    sizes = 64 if n > _MANY_ROWS else 8 if skips else 4
    return _round_up(n, max(power_of_two(n) // sizes, 64))


def width(p: int, n: int) -> int:
    """The same for the covariate columns. With the intercept they fill whole vector registers."""
    if n > _MANY_ROWS:
        return p
    if n <= _FEW_ROWS:
        return max(_round_up(p + 1, max(power_of_two(p + 1) // 8, 8)), 16) - 1
    return _round_up(p + 1, max(power_of_two(p + 1) // 8, 4)) - 1


def padded_extent(extent: Extent, n: int) -> Extent:
    """`width`, and the like for the sparse columns and their entries."""
    if not extent.sparse:
        return Extent(width(extent.dense, n))
    sparse = _round_up(extent.sparse, max(power_of_two(extent.sparse) // 8, 64))
    entries = _round_up(extent.entries + 1, max(power_of_two(extent.entries) // 2, 4096))
    if extent.entries > _MANY_ROWS:
        entries = min(_round_up(extent.entries, power_of_two(extent.entries) // 8), MAX_ENTRIES)
    return Extent(width(extent.dense, n), sparse, entries)


def pad(
    data: Data, method: Method, resources: Resources, extra: int = 0, peers: Peers = ALONE
) -> list[Data]:
    """Pad a sample, as far as memory allows, or refuse one that is too large.

    There is a part for each of this process's shards. `extra` is the job's other memory.
    """
    model, estimator, cpu = method.propensity, method.estimator, resources.cpu
    p = Extent.of(data.x, sparse=method.takes_sparse(data.outcome_x is not None))
    if not estimator.models_outcome:
        data = data._replace(outcome_x=None)
    elif data.outcome_x is None and model.foreign:
        data = data._replace(outcome_x=data.x)
    n, k = len(data.a), Extent(0 if data.outcome_x is None else _shape(data.outcome_x)[1])
    if resources.partitioned:
        return _shards(data, method, resources, peers, (p, k))
    for step in data.steps:  # The Hessian of a model of times takes as much again.
        if step.x is not None:
            own = Extent.of(step.x, sparse=step.time is None)
            extra += _machine.sample_bytes(len(step.response), own.dense) * (
                1 if step.time is None else 2
            )
            extra += own.sparse_bytes
    extra += p.sparse_bytes
    memory.check(n, max(p.dense, k.dense), estimator, resources, extra)
    rows = Rows.padded(n, capacity(n, skips=cpu and not model.foreign), cpu=cpu)
    widths = p if model.foreign else padded_extent(p, n), padded_extent(k, n)
    widest = (widths[0] if data.outcome_x is None else max(widths)).dense
    need = memory.Need.of(rows.places, widest, estimator, resources, extra)
    if need.least > memory.available(resources):
        rows, widths = Rows.exact(n, cpu=cpu), (p, k)
    return _padded(data, method, [(range(n), rows)], widths)


def _shards(
    data: Data, method: Method, resources: Resources, peers: Peers, columns: tuple[Extent, Extent]
) -> list[Data]:
    """All devices run one program, so each shard is padded like the largest."""
    assert resources.mesh is not None
    n, count, cpu = len(data.a), len(resources.mesh.local_devices), resources.cpu
    sizes, shares = zip(*peers.gather((n, -(-n // count))), strict=True)
    if sum(sizes) >= 2**32 - 1:
        raise InputError(f"The parts have {sum(sizes):,} rows. The limit is {2**32 - 2:,}.")
    largest, before = max(shares), sum(sizes[: peers.rank])
    memory.check(
        largest * (count if cpu else 1),
        max(columns).dense,
        method.estimator,
        resources,
        columns[0].sparse_bytes,
    )
    peers.gather(None)  # All have room.
    first, edges = columns[0], [n * i // count for i in range(count + 1)]
    if first.sparse:
        own = np.diff(cast(Any, data.x).sparse.indptr[edges]).max()
        first = first._replace(entries=int(peers.max(own)))
    most, widths = (
        capacity(largest, skips=cpu),
        [padded_extent(p, largest) for p in (first, columns[1])],
    )
    parts = []
    for start, stop in itertools.pairwise(edges):
        rows = Rows.padded(stop - start, most, cpu=cpu)
        rows = dataclasses.replace(rows, axis=AXIS, first=np.uint32(before + start))
        parts.append((range(start, stop), rows))
    return _padded(data, method, parts, widths)


def _padded(
    data: Data, method: Method, parts: list[tuple[range, Rows]], widths: Sequence[Extent]
) -> list[Data]:
    spans, shards = zip(*parts, strict=True)
    rows, model = shards[0], method.propensity
    height = int(data.rows.count) if model.exact_rows else rows.places
    first = for_model(data.x, spans, height, widths[0], deferred=model.orthonormal and rows.cpu)
    second = [None] * len(parts)
    if data.outcome_x is not None:
        second = for_model(data.outcome_x, spans, rows.places, widths[1], deferred=rows.cpu)
    return [
        without_covariates(data, rows, part)._replace(x=x, outcome_x=outcome_x)
        for part, rows, x, outcome_x in zip(spans, shards, first, second, strict=True)
    ]


def without_covariates(data: Data, rows: Rows, part: range) -> Data:
    """Pad a part of a sample to these rows, but for the treatment's and the outcome's columns."""

    padded = functools.partial(_values, rows, part)
    apart: dict[str, Any] = {"x": None, "outcome_x": None, "weights": padded(data.weights, 0)}
    apart |= {
        "rows": rows,
        "columns": np.int32(data.columns),
        "steps": tuple(_step(step, rows, part) for step in data.steps),
        "statistic": data.statistic
        and dataclasses.replace(
            data.statistic, columns=jax.tree.map(padded, data.statistic.columns)
        ),
    }
    rest = {name: values for name, values in data._asdict().items() if name not in apart}
    return Data(**jax.tree.map(padded, rest), **apart)


def _values(rows: Rows, part: range, values: Any, fill: float | None = None) -> Array:
    if values.ndim == 0:
        return for_core(values)
    if values.ndim == 2:
        return for_core(pad_matrix(values, (rows.places, values.shape[1]), part))
    fill = values[part.start] if fill is None else fill
    return for_core(pad_vector(values[part.start : part.stop], rows, fill))


def _step(given: StepData, rows: Rows, part: range) -> StepData:
    if own := given.person is not None:
        part = range(len(given.response))
        rows = Rows.padded(len(part), capacity(len(part), skips=rows.cpu), cpu=rows.cpu)
    plain = dataclasses.replace(given, x=None, columns=np.int32(0))
    new: StepData = jax.tree.map(functools.partial(_values, rows, part), plain)
    if given.x is None:
        return new
    n, p = _shape(given.x)
    extent = padded_extent(Extent.of(given.x, sparse=given.time is None), n)
    extent = extent._replace(dense=max(extent.dense, 1))
    (x,) = for_model(given.x, [part], rows.places, extent, deferred=rows.cpu)  # No shards
    return dataclasses.replace(new, x=x, columns=np.int32(p), rows=rows if own else None)


def _round_up(count: int, step: int) -> int:
    return -(-count // step) * step


def _shape(matrix: Any) -> tuple[int, int]:
    """Before padding, the covariates are arrays on the host."""
    return matrix.shape
