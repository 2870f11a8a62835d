"""`jaxsens cache`."""

import itertools
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jaxsens
from jaxsens import _machine
from jaxsens._errors import AnalysisWarning, InputError
from jaxsens._runtime.programs import cache

# The largest tables of the smallest padded sizes.
USUAL_ROWS, USUAL_COLUMNS = (512, 2048, 4096, 8192), (15, 23)


def command(*, fill: bool, clear: bool) -> None:
    """Clear, then fill, and then print the cache's place and size."""
    place = cache.folder()
    if place is None:
        if fill or clear:
            raise InputError("The cache is off. Set JAXSENS_CACHE to a folder, or unset it.")
        print("The cache is off, because JAXSENS_CACHE is empty or there is no home folder.")
        return
    if clear:
        cache.trim(place, 0)
        if cache.entries(place):
            raise InputError(f"Cannot remove the programs in {place}.")
    obstacle = cache.obstacle(place) if fill or place.exists() else None
    if fill:
        if obstacle:
            raise InputError(f"The cache {place} cannot be used: {obstacle}.")
        _fill(place)
    sizes = [size for _, size, _ in cache.entries(place)]
    limit = _machine.size(cache.MAX_BYTES)
    print(f"{place}\n{len(sizes):,} programs, {_machine.size(sum(sizes))} of at most {limit}")
    if obstacle:
        print(f"It is not used: {obstacle}.")


def _fill(place: Path) -> None:
    """Analyse a made-up table of each usual size."""
    rng = np.random.default_rng(0)
    for n, p in itertools.product(USUAL_ROWS, USUAL_COLUMNS):
        print(f"Compiling for up to {n:,} rows and {p} columns.", file=sys.stderr)
        table: dict[str, Any] = {f"x{j}": rng.normal(size=n) for j in range(p)}
        roles: dict[str, Any] = {"covariates": list(table), "treatment": "a", "outcome": "y"}
        table |= {"a": np.arange(n) % 2, "y": rng.normal(size=n), "site": np.arange(n) // 8}
        with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
            for cluster in (None, "site"):
                jaxsens.analyze(table, cluster=cluster, n_boot=1, progress=False, **roles)
        if not cache.entries(place):
            raise InputError(f"Cannot write to the cache {place}. Is it read-only or full?")
