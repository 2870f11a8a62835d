"""Derivatives of quantities that are found by iteration."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxsens.core._base.loops import varying_alike
from jaxsens.core._base.numerics import dot, pseudo_inverse
from jaxsens.core._base.typing import PyTree

T = TypeVar("T")
Equation = Callable[[Array, PyTree], Array]
Curvature = Callable[[Array, PyTree], Array | Callable[[Array], Array]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def at_root(score: Equation, curvature: Curvature, root: Array, data: PyTree) -> Array:
    """Return `root`, a solution of `score(root, data) = 0`, as a function of `data`.

    `curvature(root, data)` is minus the Jacobian of the score, or the function that multiplies by
    its inverse. The derivative comes from the implicit function theorem, so it does not matter how
    the root was found.
    """
    return root


@at_root.defjvp
def _at_root_jvp(
    score: Equation,
    curvature: Curvature,
    primals: tuple[Array, PyTree],
    tangents: tuple[Array, PyTree],
) -> tuple[Array, Array]:
    root, data = at_root(score, curvature, *primals), primals[1]
    _, change = jax.jvp(functools.partial(score, root), (data,), (tangents[1],))
    slope = curvature(root, data)
    return root, slope(change) if callable(slope) else dot(pseudo_inverse(slope), change)


def jacobian(function: Callable[[Array], tuple[Array, T]], point: Array) -> tuple[Array, T]:
    """`jax.jacrev` with `has_aux`. That one's cotangents lack the type that `shard_map` wants."""
    values, pull_back, aux = jax.vjp(function, point, has_aux=True)
    basis = varying_alike(jnp.eye(values.size, dtype=values.dtype), values)
    (rows,) = jax.vmap(pull_back)(basis.reshape(values.size, *values.shape))
    return rows.reshape(*values.shape, *point.shape), aux


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def no_derivative(reason: str, value: T) -> T:
    """Return `value`, but raise on an attempt to differentiate it, not give a wrong gradient."""
    return value


@no_derivative.defjvp
def _no_derivative_jvp(reason: str, primals: PyTree, tangents: PyTree) -> NoReturn:
    raise NotImplementedError(reason)


def without_closure(function: Callable[..., T], *args: Array) -> tuple[Callable[..., T], list[Any]]:
    """Trace `function` once, to `run` and the arrays that it closes over: `run(arrays, *args)`.

    A rule for a derivative needs that. `jax.closure_convert` would leave the integers behind.
    """
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, structure = trace.jaxpr, jax.tree.structure(shapes)

    def run(arrays: list[Array], *args: Array) -> Any:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, arrays, *args))

    return run, list(trace.consts)


def flat_on_failure(function: Callable[[], T], succeeded: Callable[[T], ArrayLike]) -> T:
    """`function()`, whose derivatives are zero where it has not `succeeded`.

    Masking its result would not do: in reverse mode, a zero times a NaN within it is still NaN.
    """

    def judged() -> tuple[T, ArrayLike]:
        result = function()
        return result, succeeded(result)

    def rule(primals: tuple[list[Array]], tangents: tuple[list[Any]]) -> tuple[T, T]:
        (arrays,), (changes,) = primals, tangents
        moved = {i: v for i, v in enumerate(changes) if not isinstance(v, SymbolicZero)}
        _, good = run(lax.stop_gradient(arrays))

        def masked(new: dict[int, Array]) -> T:
            new = {i: jnp.where(good, v, lax.stop_gradient(v)) for i, v in new.items()}
            return run([new.get(i, v) for i, v in enumerate(arrays)])[0]

        return jax.jvp(masked, ({i: arrays[i] for i in moved},), (moved,))

    run, inputs = without_closure(judged)
    guarded = jax.custom_jvp(lambda arrays: run(arrays)[0])
    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded(inputs)
