"""A step of selection with a fitted model of its own."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxsens.core._base.numerics import quick_sum, static
from jaxsens.core._base.runner import Runner
from jaxsens.core._base.status import Status, first_failure
from jaxsens.core._fitting.protocol import Fit
from jaxsens.core._kernels.arms import Odds
from jaxsens.core._kernels.rows import Rows, by_arm
from jaxsens.core._selection.protocol import Refittable, RowWeights


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ModelledStep:
    """A `Step`. It multiplies the weight of a row that passed by 1 + z o, with z in [1/Λ, Λ]."""

    fitted: Refittable
    rows: Rows
    arm: Array  # of each block
    # (places,): 1 or 0. None if the rows that did not pass are in neither arm anyway.
    passed: Array | None
    strength: Array | None  # Its own Λ, if it is `confounded`. None for the treatment's.
    confounded: bool = static()
    vectors: int = static()

    def weigh(self, run: Runner, rows: RowWeights, fit: Fit | None) -> RowWeights:
        if self.passed is None:
            odds, status = run.each(_odds_alone, (self,), rows.weights, rows.status, fit)
            return rows._replace(status=status, further=(*rows.further, Odds(odds, None)))
        weights, mass, status, further = run.each(_weigh, (self,), *rows[:3], fit)
        return RowWeights(weights, mass, status, rows.target, rows.further + further)


def full_sample_odds(step: ModelledStep, weights: Array) -> Array:
    """Each row's odds against passing, as the full sample's estimate used them."""
    return step.fitted.odds_against(step.fitted.full, _odds, weights)


def _odds(odds: Array, weights: Array) -> Array:
    return odds


def _odds_alone(step: ModelledStep, weights: Array, status: Array, fit: Fit) -> tuple[Array, Array]:
    status = first_failure(status, (jnp.logical_not(fit.converged), Status.NOT_CONVERGED))
    return step.fitted.odds_against(fit, _odds, weights), status


def _weigh(
    step: ModelledStep, weights: Array, mass: Array, status: Array, fit: Fit
) -> tuple[Array, Array, Array, tuple[Odds, ...]]:
    def blocks(odds: Array, passed: Array, weights: Array, mass: Array) -> tuple[Array, ...]:
        passed = passed.astype(weights.dtype)
        factor = passed if step.confounded else passed * (1 + odds)
        kept = quick_sum((passed * weights).reshape(-1, step.rows.block))
        return kept, weights * factor, mass * factor, *([passed * odds] if step.confounded else [])

    assert step.passed is not None
    kept, weights, mass, *odds = step.fitted.odds_against(fit, blocks, step.passed, weights, mass)
    status = first_failure(
        status,
        (~jnp.all(by_arm(step.arm, kept) > 0), Status.EMPTY_ARM),
        (jnp.logical_not(fit.converged), Status.NOT_CONVERGED),
    )
    return weights, mass, status, tuple(Odds(one, step.strength) for one in odds)
