"""How much memory a job needs, and how it is cut to fit."""

from typing import NamedTuple

from jaxsens import _machine
from jaxsens._runtime.resources import Resources
from jaxsens.core._parts import (
    CPU_BUDGET,
    LANES,
    Estimator,
    accelerator_budget,
    resample_bytes,
    slice_size,
)


class Schedule(NamedTuple):
    """`workers` slices of `size` resamples are in flight at a time."""

    size: int
    workers: int
    exact: bool = False  # The size suits a kernel, and is not to be evened out.


class Need(NamedTuple):
    """The bytes that a job takes: once, and for each resample in flight."""

    shared: int
    each: int
    sparse: bool = False  # Its slices are several times as fast with all their `LANES`.

    @classmethod
    def of(
        cls,
        n: int,
        p: int,
        estimator: Estimator,
        resources: Resources,
        extra: int = 0,
        *,
        float32: bool = False,
        sparse: int = 0,
    ) -> "Need":
        """`extra` is other memory in use. `p` does not count the `sparse` columns."""
        shared = _machine.sample_bytes(n, p, models_outcome=estimator.models_outcome)
        # On a mesh, Newton steps are taken by a whole slice, and not by one resample at a time.
        products = estimator.augmented or resources.mesh is not None
        kind = {"cpu": resources.cpu, "products": products, "float32": float32}
        each = resample_bytes(n, p, estimator.vectors, sparse=sparse, **kind)
        return cls(shared + extra, each, bool(sparse))

    @property
    def least(self) -> int:
        """With one resample at a time."""
        return self.shared + self.each


def check(n: int, p: int, estimator: Estimator, resources: Resources, extra: int = 0) -> None:
    """Refuse a job that has no room for even one resample."""
    least = Need.of(n, p, estimator, resources, extra).least
    source = "this machine has" if resources.cpu else "the device has"
    _machine.check_fits(least, _installed(resources), source, n, p)
    _machine.check_fits(least, available(resources), "memory_budget is", n, p)


def available(resources: Resources) -> float:
    """The most bytes that a job may use."""
    budget = resources.memory_budget
    return _installed(resources) if budget is None else min(budget, _installed(resources))


def schedule(n: int, need: Need, resources: Resources, *, float32: bool = False) -> Schedule:
    """Choose the slices, for the cores of this process or the devices of its mesh."""
    cpu, mesh = resources.cpu, resources.mesh
    lanes = _machine.cores() if mesh is None else len(mesh.local_devices)
    if resources.partitioned and cpu:  # All its shards are in this machine's memory.
        need = need._replace(shared=lanes * need.shared)
    if resources.memory_budget is None:
        usual = CPU_BUDGET * max(lanes // 2, 1) if cpu else accelerator_budget(resources.device)
        large = need.shared // (6 if float32 else 3)  # the design matrix, in the slices' precision
        full = LANES * lanes * need.each * (cpu and need.sparse)
        room = min(max(usual, large, full), 0.8 * available(resources) - need.shared)
    else:
        room = available(resources) - need.shared
    if float32 and not cpu:  # Rounded to a power of two, a larger slice could outweigh float64's.
        room = room * 5 / 8
    room = max(room, need.each)
    workers = min(lanes, int(room // need.each)) if cpu else 1
    workers = lanes if resources.partitioned and cpu else workers
    size = slice_size(
        n, need.each, int(room) // workers, cpu=cpu, float32=float32, sparse=need.sparse
    )
    if float32 and not cpu and mesh is None:  # A third more still take less than float64's.
        size = size * 4 // 3
    return Schedule(size, workers, cpu and need.sparse)


def _installed(resources: Resources) -> float:
    device = resources.device
    if device.platform == "cpu":
        return _machine.host_memory()
    # An allocator without a pool gives a limit of 0.
    return (device.memory_stats() or {}).get("bytes_limit") or float("inf")
