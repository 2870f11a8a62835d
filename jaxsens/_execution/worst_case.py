"""The multipliers `z` at which the full sample attains its bounds."""

import jax
import numpy as np

from jaxsens._execution import programs
from jaxsens._execution.engine import Engine
from jaxsens._execution.lipschitz import LipschitzEngine
from jaxsens.core._arms import SIDES, Arms, Query
from jaxsens.core._study import Study


def worst_case_weights(engine: Engine, strength: float) -> np.ndarray:
    """The rows' weights at the lower and the upper bound, `(2, n)`, over each arm's divisor."""
    arms = engine.arms()
    weights = np.asarray(arms.known) + _multipliers(engine, arms, strength) * np.asarray(arms.mass)
    for arm in (0, 1):
        blocks = np.asarray(arms.arm) == arm
        total = weights[:, blocks].sum(axis=(1, 2), keepdims=True)
        divisor = total if engine.method.estimator.stabilised else arms.target[arm]
        weights[:, blocks] *= engine.method.estimand.seen[arm] / divisor
    return _by_row(engine, weights)


def influence(engine: Engine, strength: float) -> np.ndarray:
    """The derivatives of the lower and the upper bound by the rows' weights, `(2, n)`."""
    inputs = engine.data, engine.method
    if not isinstance(engine, LipschitzEngine):
        return np.array(engine.run(programs.bounds_influence, *inputs, np.array([strength])))
    # The polytope does not depend on the weights, so the optimal shift can be held fixed.
    z = _by_row(engine, _multipliers(engine, engine.arms(), strength))
    shifts = np.log(z) * (2 * engine.data.a - 1)
    return np.array([engine.run(programs.shift_influence, *inputs, h) for h in shifts])


def _by_row(engine: Engine, values: np.ndarray) -> np.ndarray:
    layout = jax.device_get(engine.study.layout)
    rows = np.empty((len(values), engine.n))
    rows[:, layout.row[layout.real]] = values[:, layout.real]
    return rows


def _multipliers(engine: Engine, arms: Arms, strength: float) -> np.ndarray:
    """`z` for the estimand's lower and upper bound, `(2, blocks, size)`."""
    query = engine.bounds(np.array([strength])).query
    estimator = engine.method.estimator
    arm, value = np.asarray(arms.arm), np.asarray(arms.value)
    if isinstance(engine, LipschitzEngine):
        z = query[1][0]
    elif estimator.balanced:
        quantiles = np.asarray(query.quantiles)[0]
        z = np.stack(
            [_balance(arms, s, q, strength) for s, q in zip(SIDES, quantiles, strict=True)]
        )
    else:
        thresholds = np.zeros((2, 2))
        if estimator.stabilised:
            thresholds = np.asarray(engine.run(_limits, engine.study, query))[0]
        beyond = np.array(SIDES)[:, None, None] * (value - thresholds[:, arm, None])
        z = np.where(beyond > 0, strength, 1 / strength)
    # The estimand is least where the controls' mean is greatest.
    return np.where(arm[:, None] == 1, z, z[::-1])


def _limits(study: Study, query: Query) -> jax.Array:
    return query.limits(programs.full_arms(study))


def _balance(arms: Arms, side: int, quantile: np.ndarray, strength: float) -> np.ndarray:
    """Solve the primal program of quantile balancing. The core solves only its dual."""
    from scipy.optimize import linprog  # noqa: PLC0415 - slow to import

    z = np.ones(quantile.shape)
    for arm in (0, 1):
        rows = (np.asarray(arms.arm)[:, None] == arm) & (np.asarray(arms.mass) > 0)
        mass, value = np.asarray(arms.mass)[rows], np.asarray(arms.value)[rows]
        if not value.any():
            continue
        mass, spread = mass / mass.mean(), np.average(np.abs(value), weights=mass)
        u = quantile[rows] - np.average(quantile[rows], weights=mass)
        deviation = np.sqrt(np.average(u**2, weights=mass))
        varies = deviation > np.finfo(float).eps ** 0.4 * spread
        balance = np.stack([mass, mass * u / deviation] if varies else [mass])
        cost = -side * mass * value / spread
        box = 1 / strength, strength
        z[rows] = linprog(cost, A_eq=balance, b_eq=balance.sum(axis=1), bounds=box).x
    return z
