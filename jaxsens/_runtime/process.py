"""What has become of this process since the package was imported. It does not import JAX."""

import contextlib
import os
import sys
import threading
from pathlib import Path

from jaxsens._errors import InputError

_PACKAGE = Path(__file__).parents[1]
_COMPILED_LAYERS = "core", "_features", "_runtime", "_solvers"


def source_files() -> list[str]:
    """The files that compiled programs are made from."""
    return sorted(
        f"{folder}{os.sep}{name}"
        for layer in _COMPILED_LAYERS
        for folder, _, names in os.walk(_PACKAGE / layer)
        for name in names
        if name.endswith(".py")
    )


def _stamps() -> list[tuple[str, int, int]]:
    with contextlib.suppress(OSError):
        found = {file: os.stat(file) for file in source_files()}  # noqa: PTH116 - it is quicker
        return [(file, info.st_size, info.st_mtime_ns) for file, info in found.items()]
    return []


_STAMPS_AT_IMPORT = _stamps()


def source_is_as_imported() -> bool:
    """Whether the source files exist and are unchanged, as they are not after a live upgrade."""
    return bool(_STAMPS_AT_IMPORT) and _stamps() == _STAMPS_AT_IMPORT


def _jax_has_started() -> bool:
    return _used_jax or bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _has_only_python_threads() -> bool:
    with contextlib.suppress(OSError):
        return len(list(Path("/proc/self/task").iterdir())) <= threading.active_count()
    return False


def _after_fork() -> None:
    global _lost_threads  # noqa: PLW0603
    _lost_threads = _jax_has_started()


_used_jax = False
# A fork copies JAX without its threads. The package may have been imported only after the fork.
_lost_threads = _jax_has_started() and _has_only_python_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def claim_jax() -> None:
    """Call it before JAX is given work, for which it would wait for ever in a forked process."""
    global _used_jax  # noqa: PLW0603
    if _lost_threads:
        raise InputError(
            "This process was forked from one that had already used JAX, which cannot run after a "
            "fork. Start the workers with multiprocessing.get_context('spawn'), or use threads."
        )
    _used_jax = True
