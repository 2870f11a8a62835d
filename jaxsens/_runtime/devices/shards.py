"""Rows spread over the devices of a mesh. Each runs every routine on its own shard of them."""

import contextlib
import dataclasses
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, Device
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsens._errors import InputError
from jaxsens._peers import ALONE, Peers
from jaxsens._runtime.devices.mesh import exchange
from jaxsens._runtime.devices.placement import Placement
from jaxsens._runtime.memory import Schedule
from jaxsens._runtime.programs.compiler import Program
from jaxsens._runtime.resources import AXIS
from jaxsens._runtime.settings import fetching, float64
from jaxsens.core._parts import HostOrDevice, PyTree

T = TypeVar("T")

_FIRST_BYTES = 1024  # Most messages fit in one exchange of this size.


@dataclasses.dataclass(frozen=True)
class Sharded:
    """An array with a first axis for the devices. To a chain it looks like one device's part."""

    array: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype


@dataclasses.dataclass(frozen=True)
class OnShards(Placement):
    """The sums over rows are exchanged, so all devices have the same fits and the same bounds."""

    mesh: Mesh

    @property
    def where(self) -> Mesh:
        return self.mesh

    def schedule(self, allowed: Schedule, n_boot: int) -> Schedule:
        return Schedule(int(exchange(self.mesh, np.array([allowed.size], np.uint32)).min()), 1)

    def share(self, values: T) -> T:
        return self.share_parts([values] * len(self.mesh.local_devices))

    def share_parts(self, parts: Sequence[T]) -> T:
        def stack(*values: Any) -> Any:
            if isinstance(values[0], Sharded | jax.ShapeDtypeStruct):
                return values[0]
            pairs = zip(values, self.mesh.local_devices, strict=True)
            pieces = [jax.device_put(np.asarray(v)[None], device) for v, device in pairs]
            shape, sharding = (self.mesh.size, *np.shape(values[0])), PartitionSpec(AXIS)
            spread = NamedSharding(self.mesh, sharding)
            return Sharded(jax.make_array_from_single_device_arrays(shape, spread, pieces))

        with float64():
            return jax.tree.map(stack, *parts)

    def fetch(self, results: T) -> T:
        return self._part(results, self.mesh.local_devices[0])

    def fetch_parts(self, results: T) -> list[T]:
        return [self._part(results, device) for device in self.mesh.local_devices]

    def sum_parts(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        peers = MeshPeers(self.mesh) if self.mesh.is_multi_process else ALONE
        return peers.sum(np.sum(parts, axis=0))

    def _part(self, results: T, device: Device) -> T:
        def take(value: object) -> object:
            if not isinstance(value, Sharded):
                return value
            (shard,) = (one for one in value.array.addressable_shards if one.device == device)
            return np.asarray(shard.data)[0]

        with fetching():
            return jax.tree.map(take, results)

    def retry(
        self, routine: Callable[..., T], shared: tuple[PyTree, ...], weights: HostOrDevice, fit: T
    ) -> T:
        """All devices see the same fits, so they agree on whether any needs it."""
        if self.start is not None or self.fetch(fit.converged).all():  # type: ignore[attr-defined]
            return fit
        return self.each(routine, shared, weights, fit)

    def _call(self, program: Program, leaves: list[PyTree]) -> PyTree:
        # Programs that exchange sums must not overtake each other.
        results = jax.block_until_ready(program([leaf.array for leaf in self.share(leaves)]))
        return jax.tree.map(Sharded, results)


class _ForwardedError(Exception):
    """Carries the error of some process, which all have now heard of."""


class MeshPeers(Peers):
    """The processes of a mesh. They are one program, and trust each other's messages."""

    def __init__(self, mesh: Mesh) -> None:
        owners = [device.process_index for device in mesh.devices.flat]
        self._mesh, self._processes = mesh, sorted(set(owners))
        self._speakers = [owners.index(process) for process in self._processes]
        self.rank, self.count = self._processes.index(jax.process_index()), len(self._processes)

    def gather(self, value: T) -> list[T]:
        return self._round(value, None)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """A process that fails sends its error in place of whatever the others wait for next."""
        try:
            try:
                yield
            except (_ForwardedError, jax.errors.JaxRuntimeError):
                raise
            except Exception as error:
                kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
                self._round(None, f"{kind}{error}")
            self._round(None, None)
        except _ForwardedError as error:
            raise InputError(str(error)) from error.__context__

    def _round(self, value: T, error: str | None) -> list[T]:
        values, errors = zip(
            *map(pickle.loads, self._exchange(pickle.dumps((value, error)))), strict=True
        )
        for process, message in zip(self._processes, errors, strict=True):
            if message is not None:
                where = "" if len(set(errors)) == 1 else f"In the part of process {process}: "
                raise _ForwardedError(where + message)
        return list(values)

    def _exchange(self, message: bytes) -> list[bytes]:
        whole, size = len(message).to_bytes(8) + message, _FIRST_BYTES
        while True:
            mine = np.frombuffer(whole[:size].ljust(size), np.uint32)
            found = [row.tobytes() for row in exchange(self._mesh, mine)[self._speakers]]
            ends = [8 + int.from_bytes(row[:8]) for row in found]
            if max(ends) <= size:
                return [row[8:end] for row, end in zip(found, ends, strict=True)]
            while size < max(ends):
                size *= 16
