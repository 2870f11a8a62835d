"""A user's function as an argument of compiled programs."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, subjaxprs

from jaxsens._errors import InputError
from jaxsens.core._base.entry import explicit_mesh
from jaxsens.core._base.numerics import static
from jaxsens.core._base.typing import PyTree


@dataclasses.dataclass(frozen=True)
class _Operations:
    """Two share their programs if their keys are equal."""

    key: object
    run: Callable[[list[Array], PyTree], PyTree] = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of one pytree. It is traced for each use, and so reads its globals anew.

    The arrays that it closes over are data. So a function with the same operations, on other
    arrays, runs in the program that is compiled already.
    """

    arrays: list[Any]
    code: _Operations = static()
    largest: int = static()  # the size of the largest array that it makes

    @classmethod
    def of(cls, function: Callable[[Any], PyTree], example: PyTree) -> "Traced":
        anew = functools.partial(function)  # JAX would remember its trace of `function` itself.
        trace, shapes = jax.make_jaxpr(anew, return_shape=True)(example)
        jaxpr, structure = trace.jaxpr, jax.tree.structure(shapes)
        largest = max(_sizes(jaxpr), default=0)
        if explicit_mesh((example, trace.consts)) is not None:
            raise InputError(
                "A function of the weights cannot go with a mesh that has explicit axes. Make the "
                "call inside jax.shard_map or jax.sharding.auto_axes."
            )
        if not jax.sharding.get_abstract_mesh().empty:  # A trace would fix how its inputs vary.
            return cls([], _Operations(object(), lambda _, value: function(value)), largest)

        def run(arrays: list[Array], value: PyTree) -> PyTree:
            results = jaxpr_as_fun(ClosedJaxpr(jaxpr, arrays))(*jax.tree.leaves(value))
            return jax.tree.unflatten(structure, results)

        # The call returns before it has read its arguments, and the user may then edit an array.
        arrays = [v if isinstance(v, Array) else np.array(v) for v in trace.consts]
        return cls(arrays, _Operations((structure, *_key(jaxpr)), run), largest)

    def __call__(self, value: PyTree) -> PyTree:
        return self.code.run(self.arrays, value)


def _key(jaxpr: Jaxpr) -> Iterator[object]:
    """Inner programs and rules go by identity, which JAX keeps for what it has traced before."""
    numbers = {v: i for i, v in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def name(v: Any) -> object:
        return v.aval, np.asarray(v.val).tobytes() if isinstance(v, Literal) else numbers[v]

    for step in jaxpr.eqns:
        yield step.primitive, *map(name, step.invars), *step.params.items()
        numbers |= {v: len(numbers) + i for i, v in enumerate(step.outvars)}
    yield from map(name, jaxpr.outvars)


def _sizes(jaxpr: Jaxpr) -> Iterator[int]:
    for step in jaxpr.eqns:
        yield from (math.prod(getattr(v.aval, "shape", ())) for v in step.outvars)
    for inner in subjaxprs(jaxpr):
        yield from _sizes(inner)
