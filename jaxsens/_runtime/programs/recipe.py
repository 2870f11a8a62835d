"""What a program is made from, and the options that it is compiled with."""

import enum
import os
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jaxlib.version
import numpy as np
from jax import Device
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

from jaxsens.core._parts import PyTree

T = TypeVar("T")


class Effort(enum.IntEnum):
    """How hard the compiler tries on a CPU. Each level takes longer, and makes faster code."""

    LEAST = enum.auto()
    LITTLE = enum.auto()
    SOME = enum.auto()
    MUCH = enum.auto()
    FULL = enum.auto()


_LLVM_LEVELS = {Effort.LEAST: 0, Effort.LITTLE: 1, Effort.MUCH: 1}
# They cut sums and loops into more kernels, each compiled by itself. That pays on long arrays only.
_SPLITTING = "tree_reduction_rewriter", "while-loop-invariant-code-motion"
# Without this one, a cumulative sum takes quadratic time. Only the resamples' are all short.
_SCANS = "reduce-window-rewriter"


Shape: TypeAlias = tuple[tuple[int, ...], np.dtype]  # and type, of an array
Where: TypeAlias = Device | Mesh


class Recipe(NamedTuple):
    """A routine and the shapes of its arguments, which are `shared` and then `own`.

    The routine is mapped over the first axis of `own`, if there is any.
    """

    routine: Callable[..., PyTree]
    structure: PyTreeDef  # of the pair (shared, own)
    shapes: tuple[Shape, ...]  # of its leaves
    where: Where  # A mesh splits the first axis of `own`.
    effort: Effort
    # Each result of this shape and type is written into an array that is given after `own`.
    scratch: Shape | None = None
    # Each device of the mesh has arguments and results of its own, along a further first axis.
    sharded: bool = False

    @property
    def devices(self) -> list[Device]:
        return list(self.where.devices.flat) if isinstance(self.where, Mesh) else [self.where]

    @property
    def multi_process(self) -> bool:
        return isinstance(self.where, Mesh) and self.where.is_multi_process

    @property
    def mapped(self) -> bool:
        return self.structure.children()[1].num_leaves > 0

    @property
    def alone(self) -> bool:
        """Whether it is a routine on a large full sample, while the other cores have no work."""
        return self.effort == Effort.FULL and not (self.sharded or self.mapped)

    @property
    def foreign(self) -> bool:
        """Whether it runs code from outside this package."""
        ours = (
            "jaxsens.core.",
            "jaxsens._runtime.",
            "jaxsens._solvers.",
            "jaxsens._features.",
            "builtins",
        )
        return any(
            getattr(node, "foreign", False) or not node.__module__.startswith(ours)
            for node in (self.routine, *_node_types(self.structure))
        )

    @property
    def options(self) -> dict[str, Any]:
        """The options that XLA compiles the routine with."""
        if self.devices[0].platform != "cpu":
            return {}
        # Each core has a slice of its own, so splitting one loop among them only adds waiting.
        passes = [] if self.alone else ["cpu-parallel-task-assigner"]
        if self.effort < Effort.FULL and not self.foreign:
            passes += [*_SPLITTING, _SCANS] if self.mapped else _SPLITTING
        options: dict[str, Any] = {
            "xla_disable_hlo_passes": ",".join(passes),
            "xla_cpu_multi_thread_eigen": False,
            "xla_cpu_prefer_vector_width": 512,
            "xla_cpu_parallel_codegen_split_count": 1,  # The programs compile side by side.
        }
        if self.effort in _LLVM_LEVELS:
            options["xla_backend_optimization_level"] = _LLVM_LEVELS[self.effort]
        if jaxlib.version.__version__.startswith("0.10."):
            # The older code generator takes half the time, and vectorises fewer loops.
            options["xla_cpu_use_fusion_emitters"] = self.effort >= Effort.MUCH
        return _unless_set(options) | self.safeguards

    @property
    def safeguards(self) -> dict[str, str]:
        """The compiler options that are for right results, and not for speed."""
        if self.devices[0].platform != "cpu" or not jaxlib.version.__version__.startswith("0.10."):
            return {}
        # 0.10.2 can miscompile a product fused with a sum (jax-ml/jax issue 39103), so products go
        # to the fast kernels one by one.
        singly = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
        return _unless_set({"xla_cpu_experimental_ynn_fusion_type": singly})

    def describe(self) -> str:
        """The recipe as a text that is the same in every process."""
        client = self.devices[0].client
        nodes: list[Any] = [self.routine, *_node_types(self.structure)]
        description = (
            [f"{node.__module__}.{node.__qualname__}" for node in nodes],
            without_addresses(self.structure),
            (self.shapes, self.scratch, self.sharded, self.options),
            (isinstance(self.where, Mesh), client.platform, client.platform_version),
            [(device.id, device.device_kind) for device in self.devices],
        )
        return repr(description)


def _unless_set(options: dict[str, T]) -> dict[str, T]:
    """The user's own settings come first."""
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if f"--{name}=" not in flags}


def without_addresses(value: object) -> str:
    """A value as a text that is the same in every process."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", str(value))


def shapes_of(leaves: Sequence[PyTree]) -> tuple[Shape, ...]:
    """The shape and type of each leaf."""
    return tuple(
        [(v.shape, v.dtype) if hasattr(v, "dtype") else ((), np.dtype(type(v))) for v in leaves]
    )


def _node_types(structure: PyTreeDef) -> Iterator[type]:
    if (node := structure.node_data()) is not None:
        yield node[0]
        for child in structure.children():
            yield from _node_types(child)
