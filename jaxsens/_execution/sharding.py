"""Resamples spread over the devices of a mesh, on one host or many."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsens._errors import InputError
from jaxsens._execution import programs
from jaxsens._execution.compiler import compiled

_AXIS = "resamples"


def flatten(mesh: object) -> Mesh:
    """All the devices of the user's mesh along one axis."""
    if not isinstance(mesh, Mesh):
        raise InputError(
            f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}. For every device, give "
            "jax.make_mesh((jax.device_count(),), ('resamples',))."
        )
    return Mesh(mesh.devices.ravel(), (_AXIS,))


@functools.lru_cache(maxsize=8)
def _sharded_slice(mesh: Mesh) -> Callable[..., Any]:
    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    sharded: Callable[..., Any] = jax.shard_map(
        programs.resample_slice,
        mesh=mesh,
        in_specs=(whole, whole, whole, split),
        out_specs=split,
        check_vma=False,
    )
    return sharded


def _place(mesh: Mesh, spec: PartitionSpec, value: Any) -> jax.Array:
    array = np.asarray(value)
    return jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), array.__getitem__)


def _gather(mesh: Mesh, tree: Any) -> Any:
    if mesh.is_multi_process:
        tree = jax.jit(_same, out_shardings=NamedSharding(mesh, PartitionSpec()))(tree)
    return jax.device_get(tree)


def _same(tree: Any) -> Any:
    return tree


def agree(mesh: Mesh, inputs: Any, size: int) -> int:
    """Check that all processes have the same job, and return the least of their slice sizes."""
    if not mesh.is_multi_process:
        return size
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(inputs):
        digest.update(np.ascontiguousarray(leaf).data)
    mine = np.append(np.frombuffer(digest.digest(), np.uint32), np.uint32(size))
    seen = _gather(mesh, _place(mesh, PartitionSpec(_AXIS), np.tile(mine, (mesh.size, 1))))
    if (seen[:, :-1] != mine[:-1]).any():
        raise InputError(
            "The processes of the mesh were given different data or options. Each must call "
            "analyze with the whole table and the same arguments."
        )
    return int(seen[:, -1].min())


def runner(mesh: Mesh, shared: tuple[Any, ...], example: Any) -> Callable[[Any], Any]:
    """Copy `shared` to every device, and return a function that runs one slice on each."""
    shared = jax.tree.map(functools.partial(_place, mesh, PartitionSpec()), shared)
    split = functools.partial(_place, mesh, PartitionSpec(_AXIS))
    program = compiled(_sharded_slice(mesh), *shared, split(example))
    return lambda items: _gather(mesh, program(*shared, split(items)))
