"""Resamples spread over the devices of a mesh, on one host or many."""

import dataclasses
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsens._errors import InputError
from jaxsens._runtime.devices.placement import Placement
from jaxsens._runtime.memory import Schedule
from jaxsens._runtime.resources import AXIS
from jaxsens._runtime.settings import float64
from jaxsens.core._parts import HostOrDevice, power_of_two

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class OnMesh(Placement):
    """Every device holds the whole study, and takes an equal part of each slice."""

    mesh: Mesh

    @property
    def where(self) -> Mesh:
        return self.mesh

    def schedule(self, allowed: Schedule, n_boot: int) -> Schedule:
        share = -(-n_boot // self.mesh.size)
        lanes = min(allowed.size, power_of_two(2 * share - 1))
        return Schedule(
            int(exchange(self.mesh, np.array([lanes], np.uint32)).min()) * self.mesh.size, 1
        )

    def share(self, values: T) -> T:
        return jax.tree.map(lambda value: _place(self.mesh, PartitionSpec(), value), values)

    def split(self, items: np.ndarray) -> Array:
        return _place(self.mesh, PartitionSpec(AXIS), items)

    def fetch(self, results: T) -> T:
        shapes = any(isinstance(v, jax.ShapeDtypeStruct) for v in jax.tree.leaves(results))
        return results if shapes else _gather(self.mesh, results)


def check_agreement(mesh: Mesh, digest: bytes) -> None:
    """Refuse to go on unless all processes have the same digest of their job."""
    seen = exchange(mesh, np.frombuffer(digest, np.uint32))
    if (seen != seen[0]).any():
        raise InputError(
            "The processes of the mesh were given different data or options. Each must call "
            "analyze with the whole table and the same arguments."
        )


def exchange(mesh: Mesh, mine: np.ndarray) -> np.ndarray:
    """Give a vector, and get a row for each device with the vector of its process."""
    rows = np.tile(mine, (mesh.size, 1))
    if not mesh.is_multi_process:
        return rows
    return np.asarray(_gather(mesh, _place(mesh, PartitionSpec(AXIS), rows)))


def _place(mesh: Mesh, spec: PartitionSpec, value: HostOrDevice) -> Array:
    with float64():
        array, sharding = np.asarray(value), NamedSharding(mesh, spec)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def _gather(mesh: Mesh, tree: T) -> T:
    with float64():
        if mesh.is_multi_process:
            tree = jax.jit(_same, out_shardings=NamedSharding(mesh, PartitionSpec()))(tree)
        return jax.device_get(tree)


def _same(tree: T) -> T:
    return tree
