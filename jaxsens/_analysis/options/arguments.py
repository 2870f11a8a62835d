"""The options of an analysis, and their checks."""

import dataclasses
import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from jaxsens import _features
from jaxsens._analysis.options.labels import checked_labels
from jaxsens._analysis.options.lipschitz import Lipschitz
from jaxsens._analysis.options.models import is_custom
from jaxsens._errors import InputError, check_choice, suggestion
from jaxsens._features.feature import Feature
from jaxsens._solvers.learning.learners import Learners
from jaxsens._tables.design.folds import MAX_FOLDS, MAX_REPEATS, is_count
from jaxsens._tables.design.replicates import Replicates
from jaxsens._tables.design.scope import Level
from jaxsens._tables.formula.sparse_covariates import SparseCovariates
from jaxsens.core import SensitivityModel
from jaxsens.core._parts import (
    ESTIMATORS,
    INTERVALS,
    PROPENSITIES,
    RESAMPLINGS,
    SCALES,
    Marginal,
    as_count,
    check_lambdas,
    check_model,
    check_together,
    unused_options,
    usual_scale,
)

DEFAULT_LAMBDAS = 1, 1.5, 2
DEFAULT_RESAMPLES = 1000
DEFAULT_FOLDS = 5
MAX_RESAMPLES = 10_000_000
MAX_LAMBDAS = 10_000
MAX_DRAWS = 100_000_000
MAX_LAMBDA = 1e9
_TRUNCATION = re.compile(r"trunc|clip|winsor|(?<![a-z])cap|maxweight|weight_?max", re.IGNORECASE)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """Every argument of `analyze` and `fixed_shift` but the table."""

    outcome: Any = None
    treatment: Any = None
    treated: Any = None
    covariates: Any = None
    sparse_covariates: Any = None
    estimand: Any = None
    estimator: str = "sipw"
    lambdas: Any = None  # None with a shift
    alpha: float = 0.05
    n_boot: Any = None  # None until the job settles it
    seed: int = 0
    missing: str = "raise"
    weights: Any = None
    cluster: Any = None
    strata: Any = None
    outcome_covariates: Any = None
    scale: Any = None
    statistic: Any = None
    propensity: Any = None
    scores: Any = None
    lipschitz: Lipschitz | None = None
    model: SensitivityModel | None = None
    dropout: Any = None
    interval: Any = None
    control: Any = None
    subset: Any = None
    frequency: Any = None
    trim: Any = None
    max_weight: Any = None
    folds: Any = None
    repeats: int | None = None
    learners: Any = None
    labels: Mapping[str, str] | None = None
    resamples: Any = None
    shift: Any = None
    group: Level | None = None
    imputation: Level | None = None
    arms: int = 2
    beside: tuple[str, ...] = ()  # the other outcomes of `analyze_outcomes`, as texts
    resampling: Any = None
    mesh: Any = None
    partitioned: Any = False
    memory_budget: Any = None
    progress: Any = None
    unused: tuple[str, ...] = ()  # warnings of options that others overrule

    @property
    def features(self) -> list[Feature]:
        """Those that these options choose."""
        return [one for one in _features.features() if one.applies(self)]

    @property
    def has_interval(self) -> bool:
        return bool(self.n_boot) or INTERVALS[self.interval].limits is None

    def checked(self) -> "Options":
        """Fill in the defaults that depend on other options, and check what needs no table."""
        check_choice("estimator", self.estimator, ESTIMATORS)
        usual = "mean" if self.treatment is None else "ate"
        learned = ESTIMATORS[self.estimator].learned
        interval = "analytic" if learned and self.resamples is None else "percentile"
        interval = "replicate" if isinstance(self.resamples, Replicates) else interval
        folds = DEFAULT_FOLDS if learned and self.folds is None else self.folds
        if self.partitioned not in (True, False):
            raise InputError(f"partitioned must be True or False, not {self.partitioned!r}.")
        if self.partitioned and self.mesh is None:
            raise InputError("partitioned=True needs mesh=, the devices that share out the rows.")
        counts = "poisson" if self.partitioned else "multinomial"
        filled = dataclasses.replace(
            self,
            estimand=usual if self.estimand is None else self.estimand,
            scale=usual_scale(self.outcome) if self.scale is None else self.scale,
            interval=interval if self.interval is None else self.interval,
            folds=as_count("folds", folds, 2, MAX_FOLDS) if is_count(folds) else folds,
            repeats=None
            if self.repeats is None
            else as_count("repeats", self.repeats, 1, MAX_REPEATS),
            resampling=counts if self.resampling is None else self.resampling,
            partitioned=bool(self.partitioned),
            alpha=as_alpha(self.alpha),
            n_boot=None
            if self.n_boot is None
            else as_count("n_boot", self.n_boot, 0, MAX_RESAMPLES),
            propensity="logit" if self.propensity is None else self.propensity,
            lipschitz=self._lipschitz(),
            sparse_covariates=self.sparse_covariates
            if isinstance(self.sparse_covariates, SparseCovariates | None)
            else SparseCovariates(self.sparse_covariates),
            labels=checked_labels(self.labels),
            seed=as_count("seed", self.seed, 0, 2**63 - 1),
            **{one.option: one.chosen(getattr(self, one.option)) for one in self.features},
        )
        if self.statistic is not None and all(one.option != "statistic" for one in self.features):
            raise InputError(
                "statistic must be a jaxsens.Quantile(p), a jaxsens.Coefficient(formula, term) or "
                f"a jaxsens.Statistic(function), not {self.statistic!r}."
            )
        check_choice("scale", filled.scale, SCALES)
        check_choice("resampling", filled.resampling, RESAMPLINGS)
        check_choice("interval", filled.interval, INTERVALS)
        if not isinstance(self.learners, Learners | None):
            if not isinstance(self.learners, str):
                raise InputError("learners must be 'boosting' or a jaxsens.Learners(...).")
            check_choice("learners", self.learners, ["boosting"])
        filled.check_together()
        unused = unused_options(vars(self), filled._chosen)
        if "propensity" in unused:
            check_choice("propensity", self.propensity, PROPENSITIES)
            filled = dataclasses.replace(filled, propensity="logit")
        return dataclasses.replace(filled, unused=tuple(unused.values()))

    def check_together(self) -> None:
        """Refuse, by name, options that cannot go together."""
        spelling = {"lipschitz=": "model=Lipschitz(...)"} if self.model else None
        check_together(self._chosen, spelling)

    @property
    def _chosen(self) -> dict[str, Any]:
        """As the table of conflicts names them."""
        return vars(self) | {
            "power": self.model.power if type(self.model) is Marginal else None,
            "own_model": self.model if is_custom(self.model) else None,
            **{one.name: getattr(self, one.option) for one in self.features},
        }

    def _lipschitz(self) -> Lipschitz | None:
        """It can be given as either of two options."""
        if not isinstance(self.lipschitz, Lipschitz | None):
            raise InputError(
                f"lipschitz must be a jaxsens.Lipschitz(constant), not {self.lipschitz!r}."
            )
        if self.model is None:
            return self.lipschitz
        if self.lipschitz is not None:
            raise InputError("lipschitz= cannot go with model=: choose one sensitivity model.")
        model = check_model(self.model)
        return model if type(model) is Lipschitz else None


NAMES = tuple(field.name for field in dataclasses.fields(Options))
# What `analyze` takes. The rest are set by `fixed_shift`, by the command, or from the table.
_INTERNAL = "shift", "group", "imputation", "arms", "beside", "unused"
PUBLIC = tuple(name for name in NAMES if name not in _INTERNAL)


def refuse_unknown(given: Iterable[str], known: Collection[str]) -> None:
    """Refuse a misspelt keyword with the nearest real one."""
    for name in given:
        if name not in known:
            advice = suggestion(name, known, 0.7)
            if _TRUNCATION.search(name) and "max_weight" in known:
                advice = (
                    "max_weight= caps the weights, trim= leaves out the rows with extreme "
                    "propensities, and estimand='ato' gives those rows little weight."
                )
            raise InputError(f"Unknown option {name!r}. {advice}")


def as_odds_ratios(values: Any, name: str = "lambdas", symbol: str = "Λ") -> np.ndarray:
    """A vector of Λ or Γ, in the order given."""
    hint = " For a Λ that differs between rows, see Marginal(power=)." if name == "lambdas" else ""
    try:
        array = np.array(values, np.float64, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be numbers, not {values!r}.{hint}") from None
    if array.ndim != 1 or not 0 < len(array) <= MAX_LAMBDAS:
        raise InputError(f"{name} must be a flat list of 1 to {MAX_LAMBDAS:,} numbers.{hint}")
    check_lambdas(array, name, symbol)
    if array.max() > MAX_LAMBDA:
        raise InputError(f"{name} has {array.max():g}. The limit is {MAX_LAMBDA:g}.")
    return array


def as_alpha(alpha: Any) -> float:
    """One minus the confidence level."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise InputError(
            f"alpha must lie strictly between 0 and 1, not {alpha!r}. For 95%, give 0.05."
        )
    return float(alpha)


def as_resamples(resamples: Any, n: int, rows: np.ndarray) -> np.ndarray:
    """Copy the caller's multipliers, for the analysed rows."""
    try:
        array = np.asarray(resamples)
        array = array if array.dtype.kind in "buif" else array.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError("resamples must be a rectangular array of numbers.") from None
    if array.ndim != 2 or array.shape[1] != n or not len(array):
        raise InputError(
            f"resamples must have a row for each resample and a column for each of the table's "
            f"{n:,} rows, not shape {array.shape}."
            + (" Transpose it." if array.ndim == 2 and len(array) == n else "")
        )
    array = array[:, rows]
    if not (np.isfinite(array).all() and (array >= 0).all()):
        raise InputError("resamples must be finite and not negative: they multiply the weights.")
    if n > 50 and array.max() <= n < 4 * array.mean() and not (array[0] % 1).any():
        raise InputError(
            "resamples looks like row numbers. Give how often each row is drawn, as from "
            "numpy.bincount(rows, minlength=n)."
        )
    return array


def as_json(value: Any) -> Any:
    """An option as plain values. An object that has none is named."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {name: as_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    return getattr(value, "__name__", None) or str(value)
