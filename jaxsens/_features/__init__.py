"""The steps of selection after the treatment. Each is a folder that has all there is of it.

`feature.py` says what a folder provides.
"""

import functools
import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxsens._features.feature import Feature

# The one registration. Dropout follows censoring, to whose step it gives a model.
FOLDERS = "periods", "censoring", "dropout"


def modules(name: str) -> list[Any]:
    """Each folder's module of this name. They load on first use, so that `--help` is quick."""
    return [importlib.import_module(f"{__name__}.{folder}.{name}") for folder in FOLDERS]


@functools.cache
def features() -> tuple["Feature", ...]:
    """Each folder's `Feature`."""
    return tuple(module.FEATURE for module in modules("feature"))
