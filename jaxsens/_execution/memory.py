"""How much memory a job needs, and how it is cut to fit."""

import contextlib
import functools
import numbers
import os
import re
from pathlib import Path
from typing import NamedTuple

import jax

from jaxsens._errors import InputError
from jaxsens.core import _slices
from jaxsens.core._estimators import Estimator

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


class Schedule(NamedTuple):
    """`workers` slices of `size` resamples are in flight at a time."""

    size: int
    workers: int


def parse_budget(budget: object) -> int | None:
    """Read a number of bytes, or a text such as "2GB"."""
    if budget is None:
        return None
    if isinstance(budget, numbers.Real) and 0 < float(budget) < float("inf"):
        return int(float(budget))
    match = re.fullmatch(r"(\d+(?:\.\d+)?) *([kmgt]i?)?b?", str(budget).strip().lower())
    if not match:
        raise InputError(f"memory_budget must be bytes or a size such as '2GB', not {budget!r}.")
    return int(float(match[1]) * _UNITS[match[2] or ""])


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def host_memory() -> float:
    """The machine's memory, or its container's limit; infinite where neither can be read."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def shared_bytes(n: int, p: int, estimator: Estimator | None = None) -> int:
    """The memory that a sample takes while it is prepared, whatever the number of resamples."""
    copies = 4 + 2 * bool(estimator and estimator.models_outcome)
    return 8 * (n * (copies * (p + 1) + 8) + 16 * (p + 1) ** 2)


def check_fits(needed: float, available: float, source: str, n: int, p: int) -> None:
    """Refuse a job before it starts."""
    if needed > available:
        raise InputError(
            f"{n:,} rows with {p:,} covariate columns need about {_size(needed)} of memory, but "
            f"{source} {_size(available)}. Use fewer rows or columns, or allow more memory."
        )


def schedule(
    n: int, p: int, estimator: Estimator, *, extra: int, budget: int | None, lanes: int
) -> Schedule:
    """Choose the slices for up to `lanes` threads or devices. `extra` is other memory in use."""
    device = jax.local_devices()[0]
    cpu = device.platform == "cpu"
    shared = shared_bytes(n, p, estimator) + extra
    each = _slices.resample_bytes(n, p, estimator)
    limit = host_memory() if cpu else (device.memory_stats() or {}).get("bytes_limit", float("inf"))
    check_fits(shared + each, limit, "this machine has" if cpu else "the device has", n, p)
    if budget is None:
        usual = _slices.CPU_BUDGET * max(lanes // 2, 1) if cpu else _slices.ACCELERATOR_BUDGET
        room = min(max(usual, shared // 2), 0.8 * limit - shared)
    else:
        check_fits(shared + each, budget, "memory_budget is", n, p)
        room = min(budget, limit) - shared
    room = max(room, each)
    workers = min(lanes, int(room // each)) if cpu else 1
    return Schedule(_slices.slice_size(each, int(room) // workers, cpu=cpu), workers)


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.3g} MB"
