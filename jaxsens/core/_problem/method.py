"""The choices that make an analysis, looked up by name."""

import dataclasses
import math

import jax

from jaxsens._errors import InputError, check_choice
from jaxsens.core._base.numerics import static
from jaxsens.core._base.user_code import UserCode
from jaxsens.core._fitting.calibrated import Calibrated
from jaxsens.core._fitting.custom import adapt
from jaxsens.core._fitting.likelihood import LINKS
from jaxsens.core._fitting.linear import Regression, Ridge, RidgeLogistic, ridge
from jaxsens.core._fitting.multinomial import MultinomialLogit
from jaxsens.core._fitting.propensity import Propensity
from jaxsens.core._fitting.protocol import PropensityModel
from jaxsens.core._fitting.scores import FixedScores
from jaxsens.core._problem.estimands import ESTIMANDS, Estimand
from jaxsens.core._problem.estimators import ESTIMATORS, Estimator
from jaxsens.core._problem.populations import Population, as_population
from jaxsens.core._problem.scales import SCALES
from jaxsens.core._selection.cap import Cap, as_cap
from jaxsens.core._sensitivity.custom import CustomModel
from jaxsens.core._sensitivity.marginal import Marginal
from jaxsens.core._sensitivity.protocol import SensitivityModel, named_arrays

OUTCOMES = "jaxsens_outcomes"
PROPENSITIES = (*LINKS, "calibrated", "ridge")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Method:
    """What to estimate, and how."""

    estimand: Estimand
    propensity: Propensity
    estimator: Estimator = static()
    scale: str = static()
    population: Population | None = None
    sensitivity: CustomModel | None = None  # None: the marginal model
    guarded: bool = static(default=False)
    exact: bool = static(default=False)  # The least error in a fit could change a draw.
    folds: int = static(default=0)  # over which the first stage is cross-fitted
    outcomes: int = static(default=0)  # how many there are, under a `vmap` named `OUTCOMES`
    cap: Cap | None = None

    @property
    def float32(self) -> bool:
        """Whether its resamples can run in float32, on a table that suits them."""
        regression = hasattr(self.propensity, "anchor") and not self.exact
        return regression and self.estimator.any_model and self.sensitivity is None

    @property
    def penalised(self) -> bool:
        """Whether the propensity is the ridge logit."""
        return isinstance(self.propensity, Ridge)

    def takes_sparse(self, outcome_covariates: bool) -> bool:
        """Whether the treatment's columns can stay sparse. An outcome model may share them."""
        shared = self.estimator.models_outcome and not outcome_covariates
        return isinstance(self.propensity, Regression) and not (shared or self.estimator.learned)


def as_method(
    estimand: str,
    estimator: str,
    propensity: object,
    scale: str,
    *,
    trim: object = None,
    max_weight: object = None,
    guarded: bool = False,
    arms: int = 2,
    model: object = None,
) -> Method:
    """Check the names. Whether they go together is for `check_together`."""
    check_choice("estimand", estimand, ESTIMANDS)
    check_choice("estimator", estimator, ESTIMATORS)
    check_choice("scale", scale, SCALES)
    chosen, population = ESTIMATORS[estimator], as_population(estimand, trim)
    # The least error in a fit could move a row across the edge of a trimmed population.
    tight = not chosen.stabilised or chosen.learned or trim is not None
    fit: Propensity = MultinomialLogit(tight, 0.0, "logit", arms)
    if isinstance(propensity, FixedScores):
        fit = propensity
    elif arms == 2:
        fit = _as_model(propensity, tight, ESTIMANDS[estimand])
    sensitivity = _as_sensitivity(model, ESTIMANDS[estimand])
    known = fit, chosen, scale, population, sensitivity, guarded, trim is not None
    return Method(ESTIMANDS[estimand], *known, cap=as_cap(max_weight))


def _as_sensitivity(model: object, estimand: Estimand) -> CustomModel | None:
    if model is None or type(model) is Marginal:  # Its powers are data.
        return None
    model = check_model(model)
    own, other = (tuple(flags.tolist()) for flags in estimand[:2])
    return CustomModel(UserCode.of(model), own, other, tuple(named_arrays(model)), model._smooth)


def check_model(model: object) -> SensitivityModel:
    """Refuse what is not a sensitivity model."""
    if isinstance(model, SensitivityModel):
        return model
    hint = ""
    if isinstance(model, type) and issubclass(model, SensitivityModel):
        hint = f" Give an instance: {model.__name__}()."
    elif isinstance(model, PropensityModel | str):
        hint = " A model of the treatment is given as propensity=."
    raise InputError(
        "model must be a jaxsens.Marginal, a jaxsens.Lipschitz or an instance of a "
        f"jaxsens.core.SensitivityModel subclass, not {model!r}.{hint}"
    )


def _as_model(propensity: object, tight: bool, estimand: Estimand) -> Propensity:
    if isinstance(propensity, str):
        check_choice("propensity", propensity, PROPENSITIES)
        if propensity == "calibrated":
            signs = tuple(2 * arm - 1 for arm in (0, 1) if estimand.other[arm])
            return Calibrated(tight, 0.0, "logit", signs)
        if propensity == "ridge":  # `analyze` chooses the penalty.
            return Ridge(tight, math.nan, "logit")
        return Regression(tight, 0.0, propensity)
    if not isinstance(propensity, PropensityModel):
        raise InputError(
            "propensity must be 'logit', 'probit', 'cloglog', 'calibrated', 'ridge' or a "
            f"jaxsens.core.PropensityModel instance, not {type(propensity).__name__}."
        )
    return ridge(propensity, tight) if type(propensity) is RidgeLogistic else adapt(propensity)
