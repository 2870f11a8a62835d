"""A checked analysis, ready to run: what `analyze` and `fixed_shift` share."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsens._analysis import options
from jaxsens._analysis.lipschitz import Lipschitz, reach_function
from jaxsens._errors import InputError, check_choice, listing
from jaxsens._execution import memory, sharding
from jaxsens._execution.engine import Engine, Plan, Resources, Solution
from jaxsens._execution.lipschitz import LipschitzEngine
from jaxsens._tables.sample import Roles, Sample, read_sample
from jaxsens._tables.table import Table
from jaxsens.core._arguments import as_count, as_method
from jaxsens.core._estimands import SCALES
from jaxsens.core._interval import MAX_FAILED_SHARE
from jaxsens.core._models import FixedScores
from jaxsens.core._status import Status
from jaxsens.core._study import Data, Method

DEFAULT_RESAMPLES = 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """It holds no device memory, so a result can keep it for later questions."""

    settings: Mapping[str, Any]  # the options, with the defaults filled in
    sample: Sample
    method: Method
    plan: Plan
    resources: Resources

    @property
    def alpha(self) -> float:
        return self.settings["alpha"]

    @property
    def lipschitz(self) -> Lipschitz | None:
        return self.settings.get("lipschitz")

    @property
    def data(self) -> Data:
        sample = self.sample
        x = sample.covariates.matrix if sample.scores is None else sample.scores[:, None]
        outcome = sample.outcome_covariates
        if outcome is None and sample.scores is not None:
            outcome = sample.covariates
        outcome_x = outcome.matrix if outcome and self.method.estimator.models_outcome else None
        return Data(x, sample.a, sample.y, sample.weights, outcome_x)

    @property
    def null(self) -> float | None:
        """The value that means no effect. A mean has none."""
        return None if self.sample.treatment is None else SCALES[self.method.scale].null

    def engine(self) -> Engine:
        """Fit the full sample, or say why that cannot be done."""
        inputs = self.data, self.method, self.plan, self.resources
        if self.lipschitz is None:
            engine = Engine(*inputs)
        else:
            reach = reach_function(self.lipschitz, self.sample, self.method.estimand)
            engine = LipschitzEngine(*inputs, reach)
        self.check(engine.status)
        return engine

    def check(self, status: Any) -> None:
        """Turn a failure of the full sample into an error."""
        status = Status(int(status))
        if status == Status.SEPARATED:
            raise InputError(
                f"Complete separation: {_separators(self.sample)} the arms apart perfectly, so no "
                "row has a counterpart in the other arm and the weights do not exist. Remove "
                "covariates that are set by the treatment, or use fewer terms."
            )
        if status == Status.NOT_CONVERGED:
            raise InputError(
                "The propensity fit did not converge on the full sample. Look for extreme "
                "covariate values or near-complete separation; for an OptaxModel, allow more "
                "steps, loosen its tolerance or add a penalty."
            )
        if status != Status.OK:
            raise InputError(f"The full sample cannot be analysed: {status.message}.")

    def interval(self, draws: Solution) -> tuple[np.ndarray, np.ndarray]:
        """The percentile limits: NaN without resamples, or with too many failed."""
        good = draws.status == Status.OK
        if not good.any() or (~good).sum() > MAX_FAILED_SHARE * len(good):
            return np.full(draws.lower.shape[1], np.nan), np.full(draws.lower.shape[1], np.nan)
        tail = self.alpha / 2
        return low_quantile(draws.lower[good], tail), -low_quantile(-draws.upper[good], tail)


def low_quantile(draws: np.ndarray, tail: float) -> np.ndarray:
    """`numpy.quantile` along the first axis, but right for infinite draws too."""
    position = tail * (len(draws) - 1)
    rank = int(position)
    ordered = np.sort(draws, axis=0)
    below, above = ordered[rank], ordered[min(rank + 1, len(draws) - 1)]
    with np.errstate(invalid="ignore"):
        between = below + (position - rank) * (above - below)
    return np.where((position > rank) & np.isfinite(below), between, below)


def make_job(data: Any, given: Mapping[str, Any], extras: Mapping[str, list[Any]]) -> Job:
    """Check the options, cheapest first, and then the table."""
    settings = dict(given)
    if settings["estimand"] is None:
        settings["estimand"] = "mean" if settings["treatment"] is None else "ate"
    check_choice("scale", settings["scale"], SCALES)
    options.check_together(settings)
    method = as_method(
        *(settings[name] for name in ("estimand", "estimator", "propensity", "scale"))
    )
    if settings["scores"] is not None:
        method = dataclasses.replace(method, model=FixedScores())
    alpha = options.as_alpha(settings["alpha"])
    n_boot = as_count("n_boot", settings["n_boot"], 0, options.MAX_RESAMPLES)
    seed = as_count("seed", settings["seed"], 0, 2**63 - 1)
    if settings["progress"] not in (None, True, False):
        raise InputError(f"progress must be True, False or None, not {settings['progress']!r}.")
    mesh = settings.pop("mesh")
    resources = Resources(
        None if mesh is None else sharding.flatten(mesh),
        memory.parse_budget(settings.pop("memory_budget")),
        settings.pop("progress"),
    )

    table = data if isinstance(data, Table) else Table(data)
    roles = Roles(**{field.name: settings[field.name] for field in dataclasses.fields(Roles)})
    sample = read_sample(table, roles, extras)
    _check_scale(sample, method.scale)
    resamples = settings.pop("resamples")
    if resamples is not None:
        resamples = options.as_resamples(resamples, len(table.index), sample.rows)
        if n_boot not in (DEFAULT_RESAMPLES, len(resamples)):
            raise InputError(
                f"n_boot={n_boot} cannot go with resamples= of {len(resamples):,} rows. "
                "Leave n_boot out."
            )
        n_boot = len(resamples)
    settings |= {"n_boot": n_boot, "seed": seed, "alpha": alpha}
    for name in ("covariates", "outcome_covariates"):
        if not isinstance(settings[name], str | None):
            built = getattr(sample, name)
            settings[name] = list(dict.fromkeys([*sum(built.sources, ()), *built.constant]))
    plan = Plan(n_boot, seed, sample.survey.units if sample.survey else None, resamples)
    return Job(settings, sample, method, plan, resources)


def _check_scale(sample: Sample, name: str) -> None:
    scale, y = SCALES[name], sample.y
    if name == "difference":
        return
    if y.min() < scale.least or y.max() > scale.greatest:
        allowed = "is never negative" if np.isinf(scale.greatest) else "lies between 0 and 1"
        raise InputError(
            f"scale={name!r} needs an outcome that {allowed}, but {sample.outcome!r} runs from "
            f"{y.min():g} to {y.max():g}. Use scale='difference', or recode the outcome."
        )
    for arm, rows in enumerate(("control", "treated")):
        values = y[(sample.a == arm) & (sample.weights > 0)]
        if values.max() == scale.least or values.min() == scale.greatest:
            raise InputError(
                f"scale={name!r} is not informative here: {sample.outcome!r} is {values[0]:g} in "
                f"every {rows} row. Use scale='difference'."
            )


def _separators(sample: Sample) -> str:
    design, live = sample.covariates, sample.weights > 0
    ones, zeros = design.matrix[live & (sample.a == 1)], design.matrix[live & (sample.a == 0)]
    alone = (ones.min(axis=0) > zeros.max(axis=0)) | (ones.max(axis=0) < zeros.min(axis=0))
    if alone.any():
        return f"{listing(repr(design.names[j]) for j in np.flatnonzero(alone))} tells"
    return f"together, the {len(design.names):,} covariate columns tell"
