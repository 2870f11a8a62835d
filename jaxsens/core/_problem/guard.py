"""The guarded interval's phantom rows: one for each arm of each resample.

Under poor overlap the heavy rows that would move an estimate are usually absent from the sample,
and so from every resample. A phantom stands in for one. It has the covariates and the weight of a
random row of the target population, and the worst outcome. It enters no fit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens.core._fitting.propensity import Design, Propensity
from jaxsens.core._fitting.protocol import Fit
from jaxsens.core._kernels.arms import Phantom, sides
from jaxsens.core._kernels.layout import Layout
from jaxsens.core._kernels.words import random_words
from jaxsens.core._problem.estimands import Estimand
from jaxsens.core._problem.populations import Population

# No resampling plan uses the words at this position.
_POSITION = np.array([2**32 - 1], np.uint32)


class Guard(NamedTuple):
    """What the phantoms of all resamples are made from. Rows are in the order of the table."""

    reach: Array  # (2, places): how many people of each arm's target population are up to here
    place: Array  # of each row
    weight: Array  # of one person in each row
    value: Array  # (side, arm)


def make_guard(
    layout: Layout,
    estimand: Estimand,
    centre: Array,
    y: Array,
    people: Array | None,
    weights: tuple[Array, Array, Array],
    value: Array,
) -> Guard:
    """A routine. `weights` are the sample's, the population's, and the rows' with outcomes."""
    base, population_weights, seen = weights
    arm = jnp.repeat(layout.arm, layout.rows.block)
    inside = arm[None] == np.arange(2, dtype=np.int32)[:, None]
    own, other, has_outcomes = (flags[:, None] for flags in estimand)
    count = jnp.ones_like(base) if people is None else layout.take(people)
    target = jnp.where(
        jnp.where(inside, own, other) & (population_weights > 0)[None], count[None], 0
    )
    reach = jnp.cumsum(jnp.stack([layout.restore(row) for row in target]), axis=1)

    def extremes(values: Array, where: Array) -> Array:
        lowest = jnp.min(jnp.where(where, values, jnp.inf), axis=-1)
        return jnp.stack([lowest, jnp.max(jnp.where(where, values, -jnp.inf), axis=-1)])

    # An arm may lack one of the two values of a binary outcome, but it could have had it.
    y, counted = layout.take(y), (seen > 0) & estimand.seen[arm]
    ends = extremes(y, counted)
    binary = jnp.all((y == 0) | (y == 1) | ~counted)
    ends = jnp.where(binary, np.array([0, 1], y.dtype), ends)
    two_valued = jnp.all((y == ends[0]) | (y == ends[1]) | ~counted)
    worst, possible = extremes(value[None], inside & counted[None]), ends[:, None] - centre[None]
    wider = jnp.stack([jnp.minimum(worst[0], possible[0]), jnp.maximum(worst[1], possible[1])])
    worst = jnp.where(two_valued, wider, worst)
    return Guard(
        lax.stop_gradient(reach),
        layout.restore(lax.iota(jnp.int32, len(arm))),
        layout.restore(base / jnp.maximum(count, 1)),
        jnp.where(has_outcomes.T & jnp.isfinite(worst), worst, 0),
    )


def draw_phantom(
    model: Propensity,
    design: Design,
    estimand: Estimand,
    population: Population | None,
    guard: Guard,
    seed: Array,
    number: Array,
    fit: Fit,
) -> Phantom:
    """A routine: the phantoms of the resample with this number."""
    dtype = guard.weight.dtype
    words = random_words(seed, number, jnp.asarray(_POSITION))[:, 0]
    point = (words.astype(dtype) + 0.5) / 2.0**32 * guard.reach[:, -1]
    row = jnp.stack([jnp.searchsorted(guard.reach[arm], point[arm]) for arm in (0, 1)])
    features, weight = design.features[guard.place[row]], guard.weight[row]
    if population is not None:
        weight *= population.factor(model.log_odds(fit.params, features).astype(dtype))
    margin = model.margin(fit.params, features, sides(weight)).astype(dtype)
    odds = jnp.exp(jnp.minimum(-margin, float(jnp.finfo(dtype).maxexp) / 6))
    own, other, _ = (jnp.asarray(flags, dtype) for flags in estimand)
    return Phantom(weight, own, other * odds, guard.place[row], guard.value)
