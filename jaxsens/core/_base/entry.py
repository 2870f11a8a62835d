"""How the public functions enter JAX, wherever the caller's arrays lie."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.sharding import NamedSharding, PartitionSpec

from jaxsens.core._base.loops import varying_alike

F = TypeVar("F", bound=Callable[..., Any])
C = TypeVar("C", bound=type)


def exportable(result: C) -> C:
    """Let `jax.export` save a function that takes or returns this named tuple."""
    name = f"jaxsens.core.{result.__name__}"
    jax.export.register_namedtuple_serialization(result, serialized_name=name)
    return result


def compiled(function: F) -> F:
    """`jax.jit`, with static keyword arguments, for arrays on any kind of mesh.

    A mesh with explicit axes wants a sharding for every sort and gather. So the function gets whole
    arrays, and runs with automatic axes. An axis that the caller has `vmap`ped stays sharded.
    """

    def on_mesh(static: tuple[tuple[str, Any], ...], *args: Any) -> Any:
        run, args = functools.partial(function, **dict(static)), varying_alike(args)
        if (mesh := explicit_mesh(args)) is None:
            return run(*args)
        whole = NamedSharding(mesh, PartitionSpec())
        with jax.sharding.use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=whole)
            return automatic(*jax.sharding.reshard(args, whole))

    on_mesh.__name__ = function.__name__
    jitted = jax.jit(on_mesh, static_argnums=0)

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        return jitted(tuple(static.items()), *args)

    return cast(F, call)


def explicit_mesh(values: object) -> Any:
    """The mesh with explicit axes that is in force, or that some of these arrays are on."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(values))
    return next(
        (one for one in (jax.sharding.get_abstract_mesh(), *meshes) if one.explicit_axes), None
    )
