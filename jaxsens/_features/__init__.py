"""Kinds of treatment, steps of selection and statistics. Each is a folder with all there is of it.

`feature.py` says what a folder provides.
"""

import functools
import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxsens._features.feature import Feature

# The one registration. Dropout follows censoring, to whose step it gives a model.
FOLDERS = (
    *("periods", "dose", "sustained", "cap", "censoring", "dropout"),
    *("rate", "quantile", "coefficient", "own_statistic"),
)


def modules(name: str) -> list[Any]:
    """The folders' modules of this name. They load on first use, so that `--help` is quick."""
    paths = (f"{__name__}.{folder}.{name}" for folder in FOLDERS)
    return [importlib.import_module(path) for path in paths if importlib.util.find_spec(path)]


@functools.cache
def features() -> tuple["Feature", ...]:
    """Each folder's `Feature`."""
    return tuple(module.FEATURE for module in modules("feature"))
