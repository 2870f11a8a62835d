"""A user's function gets just the analysed rows, in the order of the table."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsens._errors import InputError
from jaxsens.core._base.numerics import nonzero
from jaxsens.core._base.runner import Runner
from jaxsens.core._base.user_code import UserCode
from jaxsens.core._kernels.layout import Layout
from jaxsens.core._kernels.rows import take_rows
from jaxsens.core._problem.means import SortedSample
from jaxsens.core._problem.statistics import Search, Searched
from jaxsens.core._problem.values import Limits, StatisticData, Study, Weighted
from jaxsens.core._selection.protocol import RowWeights


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function(Searched):
    """Its weights are in the table's own units. Every resample gets the sample's total weight."""

    code: UserCode[Callable[..., Any]]
    place: Array  # of each analysed row
    a: Array
    y: Array
    columns: Mapping[str, Array]
    heaviest: Array  # the greatest weight in the table

    def value(self, weights: Array) -> Array:
        value = self.code.call(_call, weights * self.heaviest, self.a, self.y, self.columns)
        return jnp.stack([0, value]).astype(self.y.dtype)

    def arranged(self, values: Array) -> Array:
        return take_rows(values, self.place)

    def limits(
        self, run: Runner, study: Study, weighted: Weighted, solvers: Sequence[Search]
    ) -> Limits:
        rows = run.each(_rescaled, (study.weights,), weighted.counted, weighted.rows)
        return super().limits(run, study, weighted._replace(rows=rows), solvers)


def _rescaled(weights: Array, counted: Array, rows: RowWeights) -> RowWeights:
    factor = lax.stop_gradient(jnp.sum(weights)) / nonzero(jnp.sum(counted))
    return rows._replace(weights=rows.weights * factor, mass=rows.mass * factor)


def _call(
    f: Callable[..., Any], weights: Array, a: Array, y: Array, columns: Mapping[str, Array]
) -> Array:
    return jnp.asarray(f(weights, a, y, **columns))


def lay_out(run: Runner, given: StatisticData, frame: SortedSample) -> Function:
    """See `StatisticData`. The settings have the positions of the analysed `rows`."""
    settings = given.settings
    arrays = run.once(_analysed, frame.layout, frame.value, given.columns, settings["rows"])
    return Function(frame, settings["code"], *arrays, settings["heaviest"])


def _analysed(
    layout: Layout, y: Array, columns: Mapping[str, Array], rows: Array
) -> tuple[Array, Array, Array, Mapping[str, Array]]:
    place = take_rows(layout.restore(lax.iota(jnp.int32, len(y))), rows)
    a = take_rows(layout.arm, place // layout.rows.block).astype(y.dtype)
    return place, a, take_rows(y, place), {k: take_rows(v, rows) for k, v in columns.items()}


@jax.jit
def try_out(
    code: UserCode[Callable[..., Any]], weights: Array, *arrays: Any
) -> tuple[Array, Array]:
    """The function's value and gradient. Refuse a result that is not one number."""

    def value(weights: Array) -> Array:
        found = code.call(_call, weights, *arrays)
        if found.shape or not jnp.issubdtype(found.dtype, jnp.floating):
            raise InputError(f"it must return one float, not {jax.typeof(found)}")
        return found

    return jax.value_and_grad(value)(weights)
