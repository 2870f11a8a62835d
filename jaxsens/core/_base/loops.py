"""JAX's loops, for code that may run inside a caller's `shard_map`.

There each value's type says over which devices it varies, and a loop's state must keep its type.
A state that starts as a constant does not, so these mark it as varying before the first step.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")


def while_loop(unfinished: Callable[[T], Array], advance: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`."""
    return lax.while_loop(unfinished, advance, _like_result(advance, state))


def fori_loop(start: ArrayLike, stop: ArrayLike, advance: Callable[[Array, T], T], state: T) -> T:
    """`lax.fori_loop`."""
    state = _like_result(lambda state: advance(jnp.asarray(start), state), state)
    return lax.fori_loop(start, stop, advance, state)


def small_steps(count: int, advance: Callable[[Array, T], T], state: T) -> T:
    """`fori_loop` on small arrays. A GPU would spend most launches on the counter and on copies."""
    state = _like_result(lambda state: advance(jnp.asarray(0), state), state)
    loop = functools.partial(lax.fori_loop, 0, count, advance)
    return lax.platform_dependent(state, cpu=loop, default=functools.partial(loop, unroll=4))


def scan(
    advance: Callable[[T, Any], tuple[T, Any]], state: T, items: Any, *, reverse: bool = False
) -> tuple[T, Any]:
    """`lax.scan`."""
    state = _like_result(lambda state: advance(state, jax.tree.map(lambda v: v[0], items)), state)
    return lax.scan(advance, state, items, reverse=reverse)


def apart(function: Callable[[], T], always: Array) -> T:
    """`function()`, in kernels of its own. `always` is true, but the compiler must not know that.

    A CPU's compiler drops barriers, and a gather or transpose that is fused with its reader keeps
    that from being vectorised.
    """
    shapes = jax.eval_shape(function)
    zeros = functools.partial(jax.tree.map, lambda v: jnp.zeros(v.shape, v.dtype), shapes)
    branch = functools.partial(lax.cond, always, function, lambda: varying_alike(zeros(), shapes))
    return lax.platform_dependent(cpu=branch, default=function)


def with_batch_axis(size: int, mapped: Sequence[bool], arrays: Sequence[Array]) -> list[Array]:
    """The arguments of a `custom_vmap` rule, each with that first axis."""
    return [v if has else lax.broadcast(v, (size,)) for v, has in zip(arrays, mapped, strict=True)]


def varying_alike(values: T, *others: object) -> T:
    """Mark all leaves as varying over each mesh axis that any of them, or of `others`, does."""
    axes = frozenset[str]().union(*map(_varying, jax.tree.leaves((values, others))))

    def mark(value: Array) -> Array:
        lacking = tuple(sorted(axes - _varying(value)))
        return lax.pcast(value, lacking, to="varying") if lacking else value

    return jax.tree.map(mark, values) if axes else values


def _varying(value: object) -> frozenset[str]:
    kind = value if isinstance(value, jax.ShapeDtypeStruct) else jax.typeof(value)
    return getattr(getattr(kind, "manual_axis_type", None), "varying", frozenset())


def _like_result(step: Callable[[T], object], state: T) -> T:
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not (axes and _varying(lax.pcast(jnp.zeros(()), axes, to="varying"))):
        return state  # There is no `shard_map`, or it does not check these types.
    return varying_alike(state, jax.eval_shape(step, state))
