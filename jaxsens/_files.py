"""Writing files so that a failure loses nothing."""

import os
import secrets
import shutil
from pathlib import Path

from jaxsens._errors import InputError


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace a file in one step: it holds either its old content or all of the new."""
    given = Path(path).expanduser()
    target = given.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        if given.exists() and not given.is_file():  # A pipe or a device cannot be replaced.
            given.write_bytes(content)
            return
        try:
            draft.write_bytes(content)
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
