"""The papers behind the methods, and which of them an analysis used."""

from collections.abc import Callable
from typing import NamedTuple

from jaxsens._presentation.findings import Setting

_JASA = "Journal of the American Statistical Association"


class Reference(NamedTuple):
    """One paper, with the method that it is cited for."""

    method: str
    citation: str
    used: Callable[[Setting], object] = bool


def _percentiles(setting: Setting) -> bool:
    return bool(setting.n_boot) and setting.interval_name in ("percentile", "guarded")


# Several features cite it.
STRUCTURAL_MODELS = Reference(
    "Marginal structural models, and weights for periods, doses and loss to follow-up",
    "Robins, J. M., Hernán, M. A. and Brumback, B. (2000). Marginal structural models and causal "
    "inference in epidemiology. Epidemiology, 11, 550–560.",
)
REFERENCES = (
    Reference(
        "The marginal sensitivity model",
        "Tan, Z. (2006). A distributional approach for causal inference using propensity scores. "
        f"{_JASA}, 101, 1619–1637.",
        lambda setting: setting.model is None,
    ),
    Reference(
        "Bounds on weighted estimates, and their percentile bootstrap",
        "Zhao, Q., Small, D. S. and Bhattacharya, B. B. (2019). Sensitivity analysis for inverse "
        "probability weighting estimators via the percentile bootstrap. Journal of the Royal "
        "Statistical Society, Series B, 81, 735–761.",
        lambda setting: setting.model is None or _percentiles(setting),
    ),
    Reference(
        "Augmented weighting",
        "Robins, J. M., Rotnitzky, A. and Zhao, L. P. (1994). Estimation of regression "
        f"coefficients when some regressors are not always observed. {_JASA}, 89, 846–866.",
        lambda setting: setting.estimator in ("aipw", "saipw"),
    ),
    Reference(
        "Quantile balancing",
        "Dorn, J. and Guo, K. (2023). Sharp sensitivity analysis for inverse propensity weighting "
        f"via quantile balancing. {_JASA}, 118, 2645–2657.",
        lambda setting: setting.estimator == "quantile_balancing",
    ),
    Reference(
        "Doubly valid, doubly sharp bounds",
        "Dorn, J., Guo, K. and Kallus, N. (2025). Doubly-valid/doubly-sharp sensitivity analysis "
        f"for causal inference with unmeasured confounding. {_JASA}, 120, 331–342.",
        lambda setting: setting.estimator == "dvds",
    ),
    Reference(
        "Overlap weights",
        "Li, F., Morgan, K. L. and Zaslavsky, A. M. (2018). Balancing covariates via propensity "
        f"score weighting. {_JASA}, 113, 390–400.",
        lambda setting: setting.estimand == "ato",
    ),
    Reference(
        "Trimming",
        "Crump, R. K., Hotz, V. J., Imbens, G. W. and Mitnik, O. A. (2009). Dealing with limited "
        "overlap in estimation of average treatment effects. Biometrika, 96, 187–199.",
        lambda setting: setting.trim is not None,
    ),
    Reference(
        "Calibrated propensities",
        "Tan, Z. (2020). Regularized calibrated estimation of propensity scores with model "
        "misspecification and high-dimensional data. Biometrika, 107, 137–158.",
        lambda setting: setting.propensity == "calibrated",
    ),
    Reference(
        "Entropy balancing",
        "Hainmueller, J. (2012). Entropy balancing for causal effects: a multivariate reweighting "
        "method to produce balanced samples in observational studies. Political Analysis, 20, "
        "25–46.",
        lambda setting: setting.propensity == "calibrated" and setting.estimand in ("att", "atc"),
    ),
    Reference(
        "Resampling within strata",
        "Rao, J. N. K. and Wu, C. F. J. (1988). Resampling inference with complex survey data. "
        f"{_JASA}, 83, 231–241.",
        lambda setting: setting.strata is not None and _percentiles(setting),
    ),
    Reference(
        "Pooling imputations",
        "Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.",
        lambda setting: setting.imputations,
    ),
    Reference(
        "Degrees of freedom of pooled replicates",
        "Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple "
        "imputation. Biometrika, 86, 948–955.",
        lambda setting: setting.imputations and setting.replicates,
    ),
    Reference(
        "The E-value",
        "VanderWeele, T. J. and Ding, P. (2017). Sensitivity analysis in observational research: "
        "introducing the E-value. Annals of Internal Medicine, 167, 268–274.",
        lambda setting: setting.has_e_value,
    ),
)


def references(setting: Setting) -> list[Reference]:
    """Those of the methods that this analysis used."""
    more = (reference for feature in setting.features for reference in feature.references)
    return [one for one in dict.fromkeys([*REFERENCES, *more]) if one.used(setting)]
