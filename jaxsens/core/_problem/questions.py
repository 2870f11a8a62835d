"""What is asked of a fitted study, beside its resamples."""

from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsens.core._base.derivatives import jacobian
from jaxsens.core._base.runner import INLINE, Runner
from jaxsens.core._base.status import Bounds
from jaxsens.core._kernels.arms import Arms, Solver
from jaxsens.core._kernels.rows import Rows
from jaxsens.core._problem.line import means_of, weigh
from jaxsens.core._problem.means import MeanInputs, Means, SortedSample
from jaxsens.core._problem.scales import contrast
from jaxsens.core._problem.statistics import OfWeights
from jaxsens.core._problem.values import Study
from jaxsens.core._selection.protocol import RowWeights
from jaxsens.core._sensitivity.custom import CustomSolver
from jaxsens.core._sensitivity.shift import Shift

T = TypeVar("T")


def bounds_solver(run: Runner, study: Study, lambdas: Array) -> Solver:
    """The solver of the study's estimator and sensitivity model, for these Λ."""
    if isinstance(study.statistic, OfWeights):
        return cast(Solver, study.statistic.solver(run, study, lambdas))
    estimator, model, means = study.method.estimator, study.method.sensitivity, Means.of(study)
    if model is not None:
        assert means.model_x is not None
        return CustomSolver(lambdas, model, means.model_x, means.model_y, means.centre)
    if study.power is not None:
        return estimator.solver(lambdas, study.power)
    if estimator.first_stage is None:
        return estimator.solver(lambdas)
    assert means.regression is not None
    z, stage = means.regression.basis.z, None
    if not study.method.folds:
        arms = run.once(SortedSample.arms, means.frame, study.full, means.full)
        stage = run.once(estimator.first_stage, arms, z, lambdas, heavy=True)
    for fold in np.arange(study.method.folds, dtype=z.dtype):
        arms = run.once(_other_folds, means.frame, study.full, means.fold, fold)
        fitted = run.once(estimator.first_stage, arms, z, lambdas, heavy=True)
        stage = fitted if stage is None else run.once(_in_fold, stage, fitted, means.fold, fold)
    return estimator.solver(lambdas, stage)


def _other_folds(frame: SortedSample, rows: RowWeights, folds: Array, fold: Array) -> Arms:
    weights, mass = (jnp.where(folds == fold, 0, v) for v in (rows.weights, rows.mass))
    return frame.arms(rows._replace(weights=weights, mass=mass), MeanInputs())


def _in_fold(stage: Array, fitted: Array, folds: Array, fold: Array) -> Array:
    inside = jnp.broadcast_to((folds == fold).reshape(stage.shape[-2:]), stage.shape)
    return jnp.where(inside, fitted, stage)


def shift_solver(run: Runner, study: Study, h: Array) -> Shift:
    """The solver for one fixed shift. It is read only where an arm stands for other rows."""
    z = run.once(_shifted_odds, Means.of(study).frame, h)
    return Shift(z, study.method.estimator.stabilised)


def _shifted_odds(frame: SortedSample, h: Array) -> Array:
    layout, arm = frame.layout, frame.layout.arm[:, None]
    used = frame.estimand.other[arm] & layout.real.reshape(len(arm), -1)
    return jnp.exp((2 * arm - 1) * jnp.where(used, layout.take(h).reshape(used.shape), 0))


def full_means(study: Study, solver: Solver) -> Bounds:
    """Each arm's bounds in the full sample, inside the caller's trace."""
    found = study.statistic.full_limits(INLINE, study, solver)
    return means_of(study, found, study.statistic.offset, study.full.status)


def evaluate(study: Study, solver: Solver) -> Bounds:
    """The estimand's bounds in the full sample, inside the caller's trace."""
    return contrast(full_means(study, solver), study.method.scale)


def worst_case_weights(run: Runner, study: Study, solver: Solver) -> Array:
    """The weights that attain the first lower and upper bound, `(2, places)`."""
    if isinstance(study.statistic, OfWeights):
        return study.statistic.attaining(run, study, solver)
    means = Means.of(study)
    return run.once(_by_outcomes, means.frame, solver, study.full, means.full)


def _by_outcomes(
    frame: SortedSample, solver: Solver, rows: RowWeights, inputs: MeanInputs
) -> Array:
    """A small change in the outcomes leaves a mean's weights alone, so they are its derivatives."""
    arms = _without_loops(frame.arms(rows, inputs))

    def both(value: Array) -> tuple[Array, None]:
        (least, greatest), *_ = solver.limits(arms._replace(value=value))
        return jnp.stack([least[1] + greatest[0], greatest[1] + least[0]]), None

    weights = jacobian(both, arms.value)[0] * frame.estimand.seen[arms.arm][None, :, None]
    return weights.reshape(2, -1)


def influence(study: Study, solver: Solver, x: Array | None) -> Array:
    """The derivatives of the first lower and upper bound by the weights: `(2, 3, places)`.

    The second axis has the controls' mean, the treated's mean and the effect.
    `x` is needed if the model's features depend on the weights.
    """
    study = _without_loops(study)
    layout = study.layout

    def means(weights: Array) -> tuple[Array, Array]:
        moved = study
        if x is not None:
            given = x, layout.restore(weights), layout.rows, layout.row
            features, _ = study.method.propensity.features(INLINE, *given)
            design = study.design._replace(features=features)
            moved = study._replace(treatment=study.treatment._replace(design=design))
        fits = [None if model is None else model.follow(weights) for model in moved.models]
        weighted = weigh(INLINE, moved, weights, fits)
        (limits,), offset, status = study.statistic.limits(INLINE, moved, weighted, [solver])
        found = means_of(study, limits, offset, status)
        both = jnp.stack([found.lower[0], found.upper[0]])
        return both, both

    def effect(both: Array) -> Array:
        bounds = contrast(Bounds(both[:1], both[1:], study.full.status), study.method.scale)
        return jnp.stack([bounds.lower[0], bounds.upper[0]])

    arms, both = jax.jacrev(means, has_aux=True)(study.weights)
    chained = jnp.tensordot(jax.jacrev(effect)(both), arms, precision="highest")
    slopes: Array = jnp.concatenate([arms, chained[:, None]], axis=1)
    # Each shard computes the bounds, and the derivative is that of their sum.
    return slopes / layout.rows.across(1)


def _without_loops(values: T) -> T:
    """A loop that stops at the padding has no reverse mode."""

    def is_rows(node: object) -> bool:
        return isinstance(node, Rows)

    return jax.tree.map(lambda node: node.whole if is_rows(node) else node, values, is_leaf=is_rows)
