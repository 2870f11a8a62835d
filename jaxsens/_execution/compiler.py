"""Compiles the front end's programs, once for each set of shapes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version

from jaxsens._execution import cache

Options = tuple[tuple[str, Any], ...]

# On this few rows, a program that runs once spends far longer compiling than running.
_SMALL = 20_000


def _options(platform: str, *, hasty: bool) -> Options:
    if platform != "cpu":
        return ()
    # Each core has a slice of its own, so splitting one loop among the cores only adds waiting.
    options: Options = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)
    if jaxlib.version.__version__.startswith("0.10."):
        # 0.10.2 can miscompile a product fused with a sum: jax-ml/jax issue 39103.
        options += (("xla_cpu_experimental_ynn_fusion_type", ""),)
        if hasty:  # The older code generator takes half the time, and makes slower code.
            options += (("xla_cpu_use_fusion_emitters", False),)
    return options


def compiled(function: Callable[..., Any], *args: Any, hasty: bool = False) -> Any:
    """Return `function`, compiled for arguments like `args`."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple(map(_abstract, leaves))
    return _compile(function, structure, shapes, _options(jax.default_backend(), hasty=hasty))


def run_once(function: Callable[..., Any], *args: Any, rows: int) -> Any:
    """Run a program that an analysis needs once, or a few times."""
    return compiled(function, *args, hasty=rows < _SMALL)(*args)


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    sharding = getattr(leaf, "sharding", None)
    placed = sharding if isinstance(sharding, jax.sharding.NamedSharding) else None
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=placed, weak_type=kind.weak_type)


@functools.lru_cache(maxsize=128)
def _compile(function: Callable[..., Any], structure: Any, shapes: Any, options: Options) -> Any:
    def build() -> Any:
        args = jax.tree.unflatten(structure, shapes)
        return jax.jit(function).lower(*args).compile(dict(options))

    return cache.fetch(f"{function.__qualname__} {structure} {shapes} {options}", build)
