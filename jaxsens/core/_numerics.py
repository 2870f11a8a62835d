"""Sums, products and small inverses, in the forms that XLA runs quickly and correctly."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

# Without this a GPU multiplies float32 with a 10-bit mantissa.
dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def epsilon(like: Array) -> float:
    """The machine precision of an array's type. Tolerances are powers of it."""
    return float(jnp.finfo(like.dtype).eps)


def resolution(like: Array) -> float:
    """The relative size below which a pivot is rounding: 1e-11 in float64, 1e-5 in float32."""
    return float(epsilon(like) ** 0.7)


def nonzero(divisor: Array) -> Array:
    """Replace 0 by 1. A quotient that goes unused must still be finite, or gradients get NaN."""
    return jnp.where(divisor > 0, divisor, 1)


def chunk_rows() -> int:
    """Rows to work on at once: what stays in a CPU's cache, or what keeps a GPU busy."""
    return 384 if jax.default_backend() == "cpu" else 65536


def power_of_two(limit: int) -> int:
    """The greatest power of two that is at most `limit`, or else 1."""
    return 1 << max(limit, 1).bit_length() - 1


def sums(*arrays: Array) -> tuple[Array, ...]:
    """Sum two or more arrays over their last axis in one pass, storing none of them."""
    zeros = tuple(jnp.zeros((), array.dtype) for array in arrays)
    arrays = tuple(jnp.broadcast_arrays(*arrays))
    totals = lax.reduce(
        arrays, zeros, lambda a, b: tuple(map(operator.add, a, b)), (arrays[0].ndim - 1,)
    )
    return tuple(totals)


def quick_sum(rows: Array) -> Array:
    """Sum over the last axis as a product, which on a CPU is several times faster than `sum`."""
    return dot(rows, jnp.ones((rows.shape[-1], 2), rows.dtype))[..., 0]


@jax.custom_jvp
def sigmoid(x: Array) -> Array:
    """The logistic function, to within 1e-14 in float64 and in two thirds of XLA's time.

    With -x = k log 2 + r, a Padé approximant gives exp(r) as a ratio, so one division serves both
    it and the sigmoid. Refitting spends more time here than anywhere else.
    """
    if x.dtype != jnp.float64:
        return jax.nn.sigmoid(x)
    power = jnp.clip(-x, -700, 700)
    k = jnp.floor(power / math.log(2) + 0.5)
    r = power - k * math.log(2)
    s = r * r
    even = 1 + s * (5 / 44 + s * (1 / 792 + s / 665280))
    odd = r * (1 / 2 + s * (1 / 66 + s / 15840))
    # Adding 2⁵² leaves k + 1023 in the lowest bits, which then become the exponent of 2ᵏ.
    bits = lax.bitcast_convert_type(k + (2.0**52 + 1023), jnp.int64) << 52
    return (even - odd) / (even - odd + lax.bitcast_convert_type(bits, x.dtype) * (even + odd))


sigmoid.defjvps(lambda tangent, value, x: tangent * value * (1 - value))


def sum_chunks(term: Callable[..., T], weights: Array, *arrays: Array) -> T:
    """Compute `term(weights, *arrays)`, a weighted sum over rows, a chunk of rows at a time."""
    n = len(weights)
    count = -(-n // chunk_rows())
    if count == 1:
        return term(weights, *arrays)
    size = -(-n // count)

    def chunk(index: Array) -> T:
        start = jnp.minimum(index * size, n - size)
        part, *rest = (lax.dynamic_slice_in_dim(v, start, size) for v in (weights, *arrays))
        if n % size:  # The last chunk overlaps the one before it.
            part = jnp.where(start + jnp.arange(size) >= index * size, part, 0)
        return term(part, *rest)

    def add(index: Array, total: T) -> Any:
        return jax.tree.map(jnp.add, total, chunk(index))

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(chunk, jnp.int32(0)))
    total: T = lax.fori_loop(0, count, add, zero)
    return total


def gram(weights: Array, z: Array) -> Array:
    """The weighted cross-products of the columns of `z`."""
    return dot(z.T * weights[None], z)


@jax.custom_jvp
@jax.jit
def inverse(matrix: Array, hold: Array) -> Array:
    """Invert a positive semi-definite matrix, by Gauss-Jordan elimination.

    Where column j depends on the earlier ones, equation j becomes `hold[j] @ solution = 0`.
    `hold` is upper triangular with a unit diagonal.

    LAPACK is not used: two batched LAPACK calls in flight can deadlock jaxlib 0.10.2.
    """
    size = len(matrix)
    floor = resolution(matrix) * jnp.max(jnp.diag(matrix))
    held = jnp.concatenate([hold, jnp.zeros_like(hold)], axis=1)

    def eliminate(j: Array, rows: Array) -> Array:
        row = jnp.where(rows[j, j] > floor, rows[j] / rows[j, j], held[j])
        return jnp.where(jnp.arange(size)[:, None] == j, row, rows - jnp.outer(rows[:, j], row))

    start = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    rows: Array = lax.fori_loop(0, size, eliminate, start)
    return rows[:, size:]


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    result = inverse(*primals)
    return result, -dot(result, dot(tangents[0], result))


def pseudo_inverse(matrix: Array) -> Array:
    """`inverse`, with zero for each coefficient that the matrix does not identify."""
    return inverse(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
