"""All the resamples inside one trace: in float32 where that serves, and otherwise in float64."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsens.core._base import loops
from jaxsens.core._base.runner import INLINE
from jaxsens.core._base.status import Bounds, Status
from jaxsens.core._inference.resamplers import Resampler
from jaxsens.core._kernels import slices
from jaxsens.core._kernels.arms import Solver
from jaxsens.core._problem.line import means_of, resample
from jaxsens.core._problem.method import OUTCOMES
from jaxsens.core._problem.precision import in_float32, is_accurate, table_suits_float32
from jaxsens.core._problem.questions import full_means
from jaxsens.core._problem.values import Study

# With fewer places, compiling the resamples twice would take longer than float32 saves.
_FLOAT32_PLACES = 10_000
_STRIP_NUMBERS = 20_000

_Inputs = tuple[Study, Resampler, Array, Solver]


class Slicing(NamedTuple):
    """How many resamples there are, and how many may run at once."""

    n_boot: int
    most: int | None  # None: as many as the budget allows
    budget: int

    def size(self, study: Study, extra: int = 0) -> int:
        """Of a slice, if each resample takes `extra` bytes more. All are about as full."""
        rows, float32 = study.layout.rows, study.row_type != study.weights.dtype
        if outcomes := study.method.outcomes:  # Plain means keep no number for each row.
            plain = study.method.float32 and not (study.steps or study.method.estimator.augmented)
            extra += 8 * outcomes * (_STRIP_NUMBERS if plain else study.vectors * rows.places)
        (dense, sparse), kind = study.widths, {"cpu": rows.cpu, "float32": float32}
        each = extra + slices.resample_bytes(
            rows.places, dense, study.vectors, sparse=sparse, **kind
        )
        usual = slices.slice_size(rows.places, each, self.budget, sparse=bool(sparse), **kind)
        if float32 and not rows.cpu:  # Here any size will do, and this many take no more memory.
            usual = usual * 4 // 3
        if sparse and self.most is None:  # Its kernels want a whole number of vectors.
            return min(usual, self.n_boot)
        return -(-self.n_boot // -(-self.n_boot // (self.most or usual)))


def mean_draws(
    study: Study, resampler: Resampler, seed: Array, solver: Solver, slicing: Slicing
) -> Bounds:
    """Each arm's bounds in each resample."""
    wide, places = study.weights.dtype == np.float64, study.layout.rows.places
    mixed = wide and study.method.float32 and places > _FLOAT32_PLACES
    return (_mixed if mixed else _exact)(slicing, (study, resampler, seed, solver))


def _one(study: Study, resampler: Resampler, seed: Array, solver: Solver, number: Array) -> Bounds:
    (found,), offset, status = resample(INLINE, study, resampler, seed, [solver], number, number)
    return means_of(study, found, offset, status)


def _exact(slicing: Slicing, inputs: _Inputs) -> Bounds:
    one = functools.partial(_one, *inputs)
    return slices.map_slices(one, slicing.n_boot, slicing.size(inputs[0]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _mixed(slicing: Slicing, inputs: _Inputs) -> Bounds:
    study, rest = inputs[0], inputs[1:]
    means = full_means(study, inputs[-1])
    failure = jnp.where(study.full.status == Status.OK, Status.UNDEFINED, study.full.status)
    unknown = jnp.full((slicing.n_boot, *means.lower.shape), jnp.nan, means.lower.dtype)
    draws = Bounds(unknown, unknown, jnp.full(slicing.n_boot, failure, jnp.int32))

    def for_any_outcome(flags: Array) -> Array:
        """They share their refits, so they must agree on which to make."""
        return lax.psum(flags.astype(jnp.int32), OUTCOMES) > 0 if study.method.outcomes else flags

    suits = table_suits_float32(study, means)
    quick, wanted = in_float32(study), jnp.full(slicing.n_boot, for_any_outcome(suits))
    with jax.named_scope("float32_slices"):
        draws = _fill(functools.partial(_one, quick, *rest), wanted, draws, slicing.size(quick))
    wanted = ~is_accurate(study, draws)
    if study.method.outcomes:  # One whose full sample failed has nothing to gain.
        wanted = for_any_outcome((wanted | ~suits) & (study.full.status == Status.OK))
    with jax.named_scope("float64_slices"):
        return _fill(functools.partial(_one, study, *rest), wanted, draws, slicing.size(study))


def _fill(one: Callable[[Array], Bounds], wanted: Array, draws: Bounds, size: int) -> Bounds:
    """Compute the wanted draws. A loop, unlike a branch, costs nothing under `vmap` if none is."""
    count = len(wanted)
    (numbers,) = jnp.nonzero(wanted, size=count + size, fill_value=count)
    numbers = numbers.astype(jnp.int32)

    def advance(state: tuple[Array, Bounds]) -> tuple[Array, Bounds]:
        start, draws = state
        some = lax.dynamic_slice_in_dim(numbers, start, size)
        found = jax.vmap(one)(jnp.where(some < count, some, some[0]))
        return start + size, jax.tree.map(
            lambda v, new: v.at[some].set(new, mode="drop"), draws, found
        )

    return loops.while_loop(
        lambda state: numbers[state[0]] < count, advance, (jnp.int32(0), draws)
    )[1]


def _mixed_jvp(
    slicing: Slicing, primals: tuple[_Inputs], tangents: tuple[_Inputs]
) -> tuple[Bounds, Bounds]:
    """Derivatives are those of float64 throughout, by the inputs that have any."""
    (values, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moved = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def exact(*new: Array) -> Bounds:
        given = dict(enumerate(values)) | dict(zip(moved, new, strict=True))
        return _exact(slicing, *jax.tree.unflatten(structure, given.values()))

    return jax.jvp(exact, [values[i] for i in moved], [changes[i] for i in moved])


_mixed.defjvp(_mixed_jvp, symbolic_zeros=True)
