"""A private store of compiled programs, which only the command line turns on.

JAX's own persistent cache is keyed by the traced program, and tracing takes longer than a small
analysis. This one is keyed by the source and the shapes. Any entry that cannot be read is a miss.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
from jax.experimental import serialize_executable

from jaxsens._files import write_whole

_MAX_ENTRIES = 200
_DIGEST_SIZE = hashlib.sha256().digest_size
_folders: list[Path] = []


def enable(folder: Path) -> None:
    """Keep programs in `folder`, unless another user could write there: they are code."""
    _folders.clear()
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        info = folder.stat()
        if os.name != "posix" or (info.st_uid == os.getuid() and not info.st_mode & 0o022):
            _folders.append(folder)


def fetch(description: str, build: Callable[[], Any]) -> Any:
    """Load the program so described, or build and store it."""
    if not _folders:
        return build()
    name = hashlib.sha256((_environment() + description).encode()).hexdigest()
    path = _folders[0] / f"{name}.program"
    with contextlib.suppress(Exception):
        return _load(path)
    program = build()
    with contextlib.suppress(Exception):
        _store(path, program)
    return program


def _load(path: Path) -> Any:
    stored = path.read_bytes()
    digest, payload = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
    if hashlib.sha256(payload).digest() != digest:
        raise ValueError("The entry is damaged.")
    path.touch()
    code, inputs, outputs = pickle.loads(payload)
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, execution_devices=jax.local_devices()[:1]
    )


def _store(path: Path, program: Any) -> None:
    payload = pickle.dumps(serialize_executable.serialize(program))
    write_whole(path, hashlib.sha256(payload).digest() + payload)
    entries = sorted(path.parent.glob("*.program"), key=lambda entry: entry.stat().st_mtime)
    for old in entries[:-_MAX_ENTRIES]:
        old.unlink()


@functools.cache
def _environment() -> str:
    """Everything but the arguments that a compiled program depends on."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parent.parent.rglob("*.py")):
        source.update(file.read_bytes())
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    device = jax.local_devices()[0]
    versions = (
        sys.version,
        jax.__version__,
        jaxlib.version.__version__,
        device.client.platform_version,
    )
    return repr((source.hexdigest(), versions, flags, device.device_kind, _processor()))


def _processor() -> str:
    """Machine code needs the instruction set it was made for, and home folders get shared."""
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return repr(platform.uname())
