"""Sums, products and small inverses, in the forms that XLA runs quickly and correctly."""

import dataclasses
import functools
import math
import operator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens.core._base import loops

# Without this a GPU multiplies float32 with a 10-bit mantissa.
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def dot(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """The matrix product, at full precision. That of two NumPy arrays stays on the host."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return cast(Array, left @ right)
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def static(**options: Any) -> Any:
    """A field of a pytree dataclass that is part of the compiled program, not an argument of it."""
    return dataclasses.field(metadata={"static": True}, **options)


def namespace(array: Any) -> Any:
    """NumPy or `jax.numpy`, whichever the array is of. On the host, NumPy spares a compilation."""
    return array.__array_namespace__()


def epsilon(like: Array) -> float:
    """The machine precision of an array's type. Tolerances are powers of it."""
    return float(jnp.finfo(like.dtype).eps)


def resolution(like: Array) -> float:
    """The relative size below which a pivot is rounding: 1e-11 in float64, 1e-5 in float32."""
    return float(epsilon(like) ** 0.7)


def nonzero(divisor: Array) -> Array:
    """Replace 0 by 1. A quotient that goes unused must still be finite, or gradients get NaN."""
    return namespace(divisor).where(divisor > 0, divisor, 1)


def power_of_two(limit: int) -> int:
    """The greatest power of two that is at most `limit`, or else 1."""
    return 1 << max(limit, 1).bit_length() - 1


@jax.custom_jvp
def sums(*arrays: Array) -> tuple[Array, ...]:
    """Sum arrays over their last axis in one pass, storing none of them."""
    zeros = tuple(jnp.zeros((), array.dtype) for array in arrays)
    arrays = tuple(jnp.broadcast_arrays(*arrays))
    totals = lax.reduce(
        arrays, zeros, lambda a, b: tuple(map(operator.add, a, b)), (arrays[0].ndim - 1,)
    )
    return tuple(totals)


@sums.defjvp
def _sums_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    return sums(*primals), tuple(jnp.sum(v, axis=-1) for v in jnp.broadcast_arrays(*tangents))


def quick_sum(rows: Array) -> Array:
    """Sum over the last axis as a product, which on a CPU is several times faster than `sum`."""
    return dot(rows, jnp.ones((rows.shape[-1], 2), rows.dtype))[..., 0]


@jax.custom_jvp
def sigmoid(x: Array) -> Array:
    """The logistic function, to within 1e-14 or float32's rounding, in two thirds of XLA's time.

    With -x = k log 2 + r, a Padé approximant gives exp(r) as a ratio, so one division serves both
    it and the sigmoid. Refitting spends more time here than anywhere else.
    """
    kind, wide = jnp.finfo(x.dtype), x.dtype == jnp.float64
    power = jnp.clip(-x, -700, 700) if wide else jnp.clip(-x, -80, 80)
    k = jnp.floor(power / math.log(2) + 0.5)
    r = power - k * math.log(2)
    s = r * r
    even = 1 + s * (5 / 44 + s * (1 / 792 + s / 665280) if wide else 1 / 10)
    odd = r * (1 / 2 + s * (1 / 66 + s / 15840 if wide else 1 / 120))
    # This sum leaves the exponent of 2ᵏ in the lowest bits.
    bits = lax.bitcast_convert_type(k + (2.0**kind.nmant + kind.maxexp - 1), f"int{kind.bits}")
    two_to_k = lax.bitcast_convert_type(bits << kind.nmant, x.dtype)
    return (even - odd) / (even - odd + two_to_k * (even + odd))


sigmoid.defjvps(lambda tangent, value, x: tangent * value * (1 - value))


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
    return gauss_jordan(matrix, hold, resolution(matrix) * jnp.max(jnp.diag(matrix)))


def gauss_jordan(matrix: Array, hold: Array, floor: Array | float) -> Array:
    """`inverse`, where a column depends on the earlier ones if its pivot is at most `floor`."""
    size = len(matrix)
    held = jnp.concatenate([hold, jnp.zeros_like(hold)], axis=1)

    def eliminate(j: Array, rows: Array) -> Array:
        row = jnp.where(rows[j, j] > floor, rows[j] / rows[j, j], held[j])
        return jnp.where(jnp.arange(size)[:, None] == j, row, rows - jnp.outer(rows[:, j], row))

    start = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    rows: Array = loops.small_steps(size, eliminate, start)
    return rows[:, size:]


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    result = inverse(*primals)
    return result, -dot(result, dot(tangents[0], result))


def pseudo_inverse(matrix: Array) -> Array:
    """`inverse`, with zero for each coefficient that the matrix does not identify."""
    return inverse(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
