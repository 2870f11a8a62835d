"""Questions whose answer is a number for each row, in the order of the table."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxsens._runtime.arrays.aligned import pad_vector
from jaxsens._runtime.arrays.covariates import Extent, for_model
from jaxsens._runtime.engine import Engine
from jaxsens.core import Status
from jaxsens.core import _parts as core
from jaxsens.core._parts import Means, Runner, Solver, Study


def worst_case_weights(engine: Engine, solvers: tuple[Solver, ...]) -> np.ndarray:
    """The weights that attain the lower and the upper bound: `(2, n)`.

    `solvers` are those of `Bounding.attaining`.
    """

    def chain(run: Runner, study: Study) -> list[Array]:
        return [core.worst_case_weights(run, study, one) for one in solvers]

    found = engine.perform(chain)
    return _restored(engine.study, [(found[0][0], found[-1][1])])


def influence(engine: Engine, solvers: tuple[Solver, ...], x: Any) -> np.ndarray:
    """The derivatives of the lower and upper bound by the weights, whose greatest is 1.

    They are `(2, 3, n)`, for the controls' mean, the treated's mean and the effect.
    `solvers` are those of one Λ in `Bounding.differentiable`.
    """

    def chain(run: Runner, study: Study, x: np.ndarray | None) -> Any:
        method = dataclasses.replace(study.method, guarded=False, folds=0)  # to share programs
        study = study._replace(method=method, step_odds=())
        if isinstance(study.statistic, Means):
            study = study._replace(statistic=study.statistic._replace(guard=None, fold=None))
        study = study._replace(treatment=study.treatment._replace(start=None))
        return [run.once(core.influence, study, solver, x) for solver in solvers]

    needed = engine.study.method.propensity.weighs_features
    given = engine.placed, _like_fitted(x, engine.study) if needed else None
    found = engine.local.perform_in_parts(chain, *given, progress=engine.resources.progress)
    # The effect is least where the controls' mean is greatest.
    parts = [
        (hi[0, 0], *lo[0, 1:], lo[1, 0], *hi[1, 1:]) for lo, hi in ((p[0], p[-1]) for p in found)
    ]
    return _restored(engine.study, parts).reshape(2, 3, -1)


def _restored(study: Study, parts: list[Any]) -> np.ndarray:
    """From some vectors of each shard to `(vectors, n)`, in the order of the table."""
    layouts = (one.layout for one in (study, *study.siblings))
    pieces = [
        np.stack([layout.restore(vector) for vector in part])
        for layout, part in zip(layouts, parts, strict=True)
    ]
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)


def arm_log_odds(study: Study, fitted: np.ndarray | None = None) -> np.ndarray:
    """Each row's log odds of being in each arm, `(arms, n)`: the study's, or another fit's."""
    parts = [one.log_odds for one in (study, *study.siblings)] if fitted is None else [fitted]
    values = _restored(study, [np.atleast_2d(part) for part in parts])
    return np.concatenate([-values, values]) if len(values) == 1 else values


def log_odds_with(engine: Engine, x: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """`arm_log_odds` on other covariates of the same shape; None if that fit fails."""
    deferred = engine.study.method.propensity.orthonormal and engine.rows.cpu
    padded = _like_fitted(x, engine.study, deferred=deferred), pad_vector(weights, engine.rows, 0)
    log_odds, status = engine.perform(core.other_covariates, *padded)
    return arm_log_odds(engine.study, log_odds) if status == Status.OK else None


def _like_fitted(x: Any, study: Study, *, deferred: bool = False) -> Any:
    model = study.method.propensity
    rows = len(x) if model.exact_rows else study.design.rows.places
    extent = Extent(x.shape[1]) if model.foreign else Extent.of_features(study.design.features)
    return for_model(x, [range(len(x))], rows, extent, deferred=deferred)[0]
