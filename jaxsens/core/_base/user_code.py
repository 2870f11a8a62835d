"""A user's model as an argument of compiled programs.

A program holds what the model computed when it was traced. So each call of the model is noted, and
an analysis first traces those calls again. If they come out the same, the old programs serve.
"""

import copy
import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxsens._errors import InputError
from jaxsens.core._base.digests import Digest, digest_of, digest_of_trace
from jaxsens.core._base.numerics import static

T = TypeVar("T")
R = TypeVar("R")


class _Parts(NamedTuple):
    """All of a model that is not traced."""

    structure: PyTreeDef
    leaves: list[object]

    def model(self, arrays: list[Any]) -> Any:
        pairs = zip(arrays, self.leaves, strict=True)
        return self.structure.unflatten([own if v is None else v for v, own in pairs])

    def copy(self) -> "_Parts":
        """A deep copy, which shares what cannot be edited, or cannot be copied.

        It shares the structure too, whose static fields a library may compare by identity.
        """
        shared = {id(value): value for value in digest_of(self.leaves).held}
        try:
            with jax.ensure_compile_time_eval():  # A class may copy its arrays all the same.
                return self._replace(leaves=copy.deepcopy(self.leaves, shared))
        except Exception:
            return self


class _Call(NamedTuple):
    """`function(model, *args)`, on shapes."""

    function: Callable[..., object]
    structure: PyTreeDef  # of the model's arrays and the arguments
    leaves: tuple[object, ...]  # the shape of an array; anything else as it is
    x64: bool

    def trace(self, parts: _Parts) -> Digest:
        """A copy is traced, so that the model does not notice."""

        def run(shapes: dict[int, object]) -> object:
            arrays, args = self.structure.unflatten(
                (dict(enumerate(self.leaves)) | shapes).values()
            )
            return self.function(spare.model(arrays), *args)

        spare = parts.copy()
        shapes = {i: v for i, v in enumerate(self.leaves) if isinstance(v, jax.ShapeDtypeStruct)}
        return digest_of_trace(run, shapes, x64=self.x64)

    @property
    def kind(self) -> "_Call":
        """Calls that differ only in their number of rows are taken to read the same things."""
        sizes = (v.shape[1:] if isinstance(v, jax.ShapeDtypeStruct) else v for v in self.leaves)
        return self._replace(leaves=tuple(sizes))


# A call of each kind that programs were made from, and its trace then.
_Calls = dict[_Call, tuple[_Call, Digest]]


@functools.lru_cache(256)
def _latest(attributes: Digest) -> list[_Calls]:
    """A slot for the calls of the last model that had these attributes."""
    return [{}]


class _Code:
    """A model's code. Two are equal, and share programs, if their attributes and traces are.

    A result may be asked a question after the user's next edit, so a copy is kept. But a copy
    shares its globals and closures with the original.
    """

    def __init__(self, parts: _Parts) -> None:
        self.given, self.kept, self.attributes = parts, parts.copy(), digest_of(parts)
        slot = _latest(self.attributes)
        if any(call.trace(parts) != trace for call, trace in list(slot[0].values())):
            slot[0] = {}
        self.calls = slot[0]

    def __hash__(self) -> int:
        return id(self.calls)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self.calls is other.calls

    def __reduce__(self) -> tuple[type, tuple[_Parts]]:
        return _Code, (self.kept,)

    def note(self, call: _Call) -> Digest:
        """Refuse a model that has changed, unless each trace differs, as from a random start."""
        if call.kind not in self.calls:
            self.calls[call.kind] = call, call.trace(self.kept)
            return self.calls[call.kind][1]
        call, trace = self.calls[call.kind]
        if (now := call.trace(self.kept)) != trace and now == call.trace(self.kept):
            raise InputError(
                "A global, closure or module that your model reads has changed since the analysis, "
                "so this answer would not fit its others. Run analyze again, or keep the setting "
                "as an attribute of the model."
            )
        return trace


def _is_traced(leaf: object) -> bool:
    """A Python integer may be a size or a position, so it stays a constant."""
    return isinstance(leaf, jax.Array | np.ndarray | numbers.Number) and not isinstance(leaf, int)


def _shape(leaf: Any) -> object:
    if not isinstance(leaf, jax.Array | np.ndarray):
        return leaf
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserCode(Generic[T]):
    """The arrays and floats of a pytree are traced. Any other object is a constant."""

    foreign: ClassVar[bool] = True  # Its programs are not kept on disk.

    arrays: list[ArrayLike | None]
    code: _Code = static()
    name: str = static()  # of the model's class

    @classmethod
    def of(cls, model: T) -> "UserCode[T]":
        leaves, structure = jax.tree.flatten(model)
        leaves = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
        code = _Code(_Parts(structure, [None if _is_traced(leaf) else leaf for leaf in leaves]))
        return cls(
            [leaf if _is_traced(leaf) else None for leaf in leaves], code, type(model).__name__
        )

    def call(self, function: Callable[..., R], *args: object, noted: bool = True) -> R:
        """`function(model, *args)`, inside a trace. The function must be at a module's top level.

        A call need not be `noted` if another that is runs all the user's code that it does.
        """
        code, (leaves, structure) = self.code, jax.tree.flatten((self.arrays, args))
        call = _Call(function, structure, tuple(map(_shape, leaves)), jax.enable_x64.value)
        # A program keeps its callbacks, and must not see the user's next edit through them.
        if (noted and code.note(call).on_host) or digest_of(code.given) != code.attributes:
            return function(code.kept.model(self.arrays), *args)
        try:
            return function(code.given.model(self.arrays), *args)
        finally:  # What the model does to itself is no edit.
            code.attributes = digest_of(code.given)
            _latest(code.attributes)[0] = code.calls
