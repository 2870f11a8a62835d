"""The pieces of `core.bootstrap`, as programs that the front end can run slice by slice."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsens.core._arms import Arms, Query
from jaxsens.core._resampling import Units
from jaxsens.core._slices import multipliers
from jaxsens.core._status import Bounds
from jaxsens.core._study import (
    Data,
    Method,
    Study,
    bounds_query,
    evaluate,
    fitted_arms,
    prepare,
    shift_query,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Seeded:
    """Resamples that are drawn on the device, from their numbers."""

    seed: Any  # two 32-bit words
    units: Units | None
    n: int = dataclasses.field(metadata={"static": True})


class FullSample(NamedTuple):
    """What the diagnostics need from the full-sample fits."""

    log_odds: Array  # (n,): of treatment, in the order of the table
    used: Array  # (k,): which features are not all zero
    outcome_used: Array | None


def fit(data: Data, method: Method) -> tuple[Study, FullSample]:
    """Prepare the study."""
    study = prepare(data, method)
    log_odds = study.layout.restore(study.log_odds(study.params), len(data.a)) * (2 * data.a - 1)
    z = None if study.outcome is None else jnp.any(study.outcome.z != 0, axis=(0, 1))
    return study, FullSample(log_odds, jnp.any(study.features != 0, axis=0), z)


def full_bounds(study: Study, lambdas: Array) -> tuple[Query, Bounds]:
    """The full sample's bounds, and the query that asks a resample for the same."""
    query = bounds_query(study, lambdas)
    return query, evaluate(study, query, None)


def full_shift(study: Study, h: Array) -> tuple[Query, Bounds]:
    """`full_bounds` for one fixed shift."""
    query = shift_query(study, h)
    return query, evaluate(study, query, None)


def full_arms(study: Study) -> Arms:
    """The full sample's weights and values."""
    return fitted_arms(study, None)[0]


def resample_slice(study: Study, query: Query | None, seeded: Seeded | None, items: Array) -> Any:
    """Run a slice. `items` are resample numbers or, without `seeded`, rows of multipliers.

    Without a query, the fitted arms are returned for a solver on the host.
    """

    def one(item: Array) -> Any:
        if seeded is None:
            item = study.layout.take(item)
        else:
            key = jax.random.wrap_key_data(seeded.seed, impl="threefry2x32")
            item = multipliers(key, item, study.layout, seeded.n, seeded.units)
        return fitted_arms(study, item) if query is None else evaluate(study, query, item)

    return jax.vmap(one)(items)


def bounds_influence(data: Data, method: Method, lambdas: Array) -> Array:
    """The derivatives of one Λ's lower and upper bound by the rows' weights, `(2, n)`."""

    def both(weights: Array) -> Array:
        _, bounds = full_bounds(prepare(data._replace(weights=weights), method), lambdas)
        return jnp.concatenate([bounds.lower, bounds.upper])

    jacobian: Array = jax.jacrev(both)(data.weights)
    return jacobian


def shift_influence(data: Data, method: Method, h: Array) -> Array:
    """The derivative of a shifted estimate by the rows' weights."""

    def estimate(weights: Array) -> Array:
        return full_shift(prepare(data._replace(weights=weights), method), h)[1].lower[0]

    gradient: Array = jax.grad(estimate)(data.weights)
    return gradient
