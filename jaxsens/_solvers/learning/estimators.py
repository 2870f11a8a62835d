"""Cloning, seeding and weighting scikit-learn-style estimators, however they are nested."""

import contextlib
import copy
import functools
import importlib
import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

# Whatever has `fit`. Its other methods are looked for by name, and some appear only after the fit.
Estimator: TypeAlias = Any


def clone(model: Estimator) -> Estimator:
    """A copy that shares nothing with `model`, and is unfitted if scikit-learn can see to that."""
    if hasattr(model, "get_params"):
        with contextlib.suppress(ImportError):
            from sklearn import base  # noqa: PLC0415 - optional

            model = base.clone(model)
    return copy.deepcopy(model)  # A frozen estimator is its own clone.


def name_of(model: Estimator) -> str:
    """For a message. A composite is named with the estimators in it."""
    outer, *inner = [type(part).__name__ for part in _parts(model) if hasattr(part, "fit")] or [""]
    title = getattr(model, "title", outer)
    return f"{title} (of {', '.join(dict.fromkeys(inner))})" if inner else title


def may_have(model: Estimator, method: str) -> bool:
    """A stack or a search may not know its methods until it is fitted."""
    composite = sum(hasattr(part, "fit") for part in _parts(model)) > 1
    return hasattr(model, method) or (composite and hasattr(type(model), method))


def fitted(
    model: Estimator,
    x: object,
    target: np.ndarray,
    weights: np.ndarray | None,
    seed: int,
    unweighted: Callable[[str], None],
) -> Estimator:
    """Fit a clone. With `weights`, it is told of them in whichever way it understands.

    `unweighted` is called with the name of each predicting part that the user's routing passes by.
    """
    if weights is None:
        model = _seeded(model, seed)
        model.fit(x, target)
        return model
    sklearn = sys.modules.get("sklearn")
    routing = sklearn is not None and sklearn.get_config().get("enable_metadata_routing")
    if routing:
        # If the user has not said which parts take the weights, they go as without routing.
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            routed = _seeded(model, seed)
            routed.fit(x, target, sample_weight=weights)
            for part in _passed_by(model):
                unweighted(name_of(part))
            return routed
    model = _seeded(model, seed)
    pipeline = getattr(sys.modules.get("sklearn.pipeline"), "Pipeline", ())
    for part in list(_parts(model)):
        if isinstance(part, pipeline):
            part.__class__ = _taking_weights(part.__class__)
    with contextlib.ExitStack() as stack:
        if sklearn is not None and routing:
            stack.enter_context(sklearn.config_context(enable_metadata_routing=False))
        model.fit(x, target, sample_weight=weights)
    return model


def _passed_by(model: Estimator) -> Iterator[Estimator]:
    """The predictors inside `model` to which scikit-learn's routing gives no `sample_weight`."""
    routing = importlib.import_module("sklearn.utils.metadata_routing").get_routing_for_object
    if "sample_weight" in inspect.signature(model.fit).parameters:
        return  # It sees to the weights itself.
    own = _own_parameters(model) if hasattr(model, "get_params") else {}
    for part in _parts(own, deep=False):
        if hasattr(part, "fit") and hasattr(part, "predict"):
            reached = routing(part).consumes("fit", ["sample_weight"])
            yield from _passed_by(part) if reached else [part]


def idle_selectors(model: Estimator, table: object) -> int:
    """How many of its rules for picking columns, as by dtype or pattern, find none in the table."""
    picked = [
        np.asarray(columns(table))
        for part in _parts(model)
        for *_, columns in getattr(part, "transformers", ())
        if callable(columns)
    ]
    return sum(not (one.any() if one.dtype == bool else one.size) for one in picked)


def _parts(value: object, *, deep: bool = True) -> Iterator[Estimator]:
    """An estimator and all that it is made of: steps, members, splitters, a search's candidates."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _parts(item, deep=deep)
    elif not isinstance(value, type):
        yield value
        if deep and hasattr(value, "get_params"):
            yield from _parts(_own_parameters(value))


def _own_parameters(model: Estimator) -> dict[str, object]:
    try:
        return model.get_params(deep=False)
    except TypeError:
        return model.get_params()


def _seeded(model: Estimator, seed: int) -> Estimator:
    """A clone, in which each estimator and splitter without a `random_state` has the seed."""
    model, seed = clone(model), seed % 2**31
    for part in list(_parts(model)):
        if hasattr(part, "get_params"):
            if _own_parameters(part).get("random_state", seed) is None:
                part.set_params(random_state=seed)
        elif hasattr(part, "split") and getattr(part, "random_state", seed) is None:
            part.random_state = seed
    return model


@functools.cache
def _taking_weights(pipeline: type) -> type:
    """A kind of pipeline that takes `sample_weight` like any estimator, for its last step.

    So a search, a stack or a calibration around it needs no knowledge of its steps' names.
    """

    def fit(
        self: Estimator, x: object, y: object = None, sample_weight: object = None, **more: object
    ) -> Estimator:
        if sample_weight is not None:
            more[f"{self.steps[-1][0]}__sample_weight"] = sample_weight
        return pipeline.fit(self, x, y, **more)  # type: ignore[attr-defined]

    return type(pipeline.__name__, (pipeline,), {"fit": fit})
