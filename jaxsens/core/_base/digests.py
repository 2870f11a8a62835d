"""Digests of a user's model: of its attributes, and of what JAX traces when it is called."""

import contextlib
import dataclasses
import hashlib
import pickle
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_BY_IDENTITY = type | types.FunctionType | types.CodeType | jax.Array


@dataclasses.dataclass(frozen=True)
class Digest:
    """Equal digests come from equal values. What cannot be digested is equal to nothing else."""

    value: object
    # The objects that it knows by their ids. Holding them keeps those from being reused.
    held: Sequence[object] = dataclasses.field(default=(), compare=False)
    on_host: bool = False  # The trace calls back into Python.


class _Hasher(pickle.Pickler):
    """Pickles only to hash. Code, JAX's arrays and what has no pickle are known by identity."""

    def __init__(self, *, closures: bool) -> None:
        self.hash, self.held, self.closures = hashlib.sha256(), list[object](), closures
        super().__init__(types.SimpleNamespace(write=self.hash.update))

    def reducer_override(self, value: Any) -> Any:
        if value is int:  # It stands in for the constructors below.
            return NotImplemented
        if self.closures and isinstance(value, types.FunctionType):
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            return int, (), (value.__code__, value.__defaults__, value.__kwdefaults__, cells)
        if not (isinstance(value, _BY_IDENTITY) or type(value) is object):
            with contextlib.suppress(Exception):
                if not isinstance(reduced := value.__reduce_ex__(4), str):
                    return reduced
        self.held.append(value)
        return int, (id(value),)


def digest_of(value: object, *, closures: bool = False) -> Digest:
    """Of an object's attributes at any depth; and with `closures`, of what its functions hold."""
    hasher = _Hasher(closures=closures)
    try:
        hasher.dump(value)
    except Exception:
        return Digest(object())
    return Digest(hasher.hash.digest(), hasher.held)


def digest_of_trace(function: Callable[..., object], *shapes: object, x64: bool) -> Digest:
    """Of the operations and constants of `function`, whatever it read them from.

    The caller's settings of JAX are set aside, so that two traces can be compared.
    """
    try:
        with (
            jax.enable_x64(x64),
            jax.disable_jit(False),
            jax.default_matmul_precision(None),
            jax.numpy_dtype_promotion("standard"),
            jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())),
        ):
            trace = jax.make_jaxpr(function)(*shapes)
    except Exception:
        return Digest(object())
    constants, callbacks = list[object](), list[object]()
    text = "".join(_words(trace, constants, callbacks))
    parts = digest_of((text, list(map(_by_value, constants)))), digest_of(callbacks, closures=True)
    return Digest(parts, on_host=bool(callbacks))


def _by_value(constant: object) -> object:
    """Each trace may make its constants anew. A tracer or a random key cannot be read."""
    try:
        return np.array(constant)
    except Exception:
        return constant


def _words(value: Any, constants: list[object], callbacks: list[object]) -> Iterator[str]:
    """A trace as text. Printing it would take longer than tracing, and would round its numbers."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        constants += getattr(value, "consts", ())
        jaxpr: Any = getattr(value, "jaxpr", value)
        numbers = {id(v): i for i, v in enumerate((*jaxpr.constvars, *jaxpr.invars))}

        def names(variables: list[Any]) -> list[object]:
            return [
                (np.asarray(v.val).tobytes(), v.aval) if isinstance(v, Literal) else numbers[id(v)]
                for v in variables
            ]

        for step in jaxpr.eqns:
            yield f"{step.primitive} {names(step.invars)} {list(step.params)}"
            numbers |= {id(v): len(numbers) + i for i, v in enumerate(step.outvars)}
            callbacks += [step.params["callback"]] if "callback" in step.params else []
            yield from _words(tuple(step.params.values()), constants, callbacks)
        yield f"return {names(jaxpr.outvars)}"
    elif isinstance(value, tuple | list):
        for part in value:
            yield from _words(part, constants, callbacks)
        yield ";"
    elif not (callable(value) or hasattr(value, "call_wrapped")):  # Rules are traced when needed.
        yield f"{value!r},"
