"""Compiles the front end's programs, once for each set of shapes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version

from jaxsens._execution import cache

Options = tuple[tuple[str, Any], ...]

# A program that runs once on this few rows is done sooner if it is compiled without optimising.
_SMALL = 5000


def _options(platform: str, *, optimise: bool) -> Options:
    if platform != "cpu":
        return ()
    options: Options = () if optimise else (("xla_backend_optimization_level", 0),)
    if jaxlib.version.__version__.startswith("0.10."):
        # 0.10.2 can miscompile a product fused with a sum: jax-ml/jax issue 39103.
        options += (("xla_cpu_experimental_ynn_fusion_type", ""),)
        if not optimise:  # The older code generator is quicker to run, and its code slower.
            options += (("xla_cpu_use_fusion_emitters", False),)
    return options


def compiled(function: Callable[..., Any], *args: Any, optimise: bool = True) -> Any:
    """Return `function`, compiled for arguments like `args`."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple(map(_abstract, leaves))
    return _compile(function, structure, shapes, _options(jax.default_backend(), optimise=optimise))


def run_once(function: Callable[..., Any], *args: Any, rows: int) -> Any:
    """Run a program that an analysis needs once, or a few times."""
    return compiled(function, *args, optimise=rows > _SMALL)(*args)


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
