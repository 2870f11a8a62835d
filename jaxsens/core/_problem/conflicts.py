"""The one table of options that cannot go together, in `analyze` and in the core.

The options come as a mapping from their names. One that the caller does not have is left out, and
then conflicts with nothing. Each step of selection is there under its own name.
"""

import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxsens._errors import InputError
from jaxsens.core._inference.intervals import INTERVALS
from jaxsens.core._problem.estimators import ESTIMATORS

Chosen = Mapping[str, Any]


class _Choice(NamedTuple):
    """Some values of one option."""

    option: str
    test: Callable[[Any], bool] = lambda value: value is not None
    label: str | None = None
    unless: str | None = None  # an option that lifts it
    when: "_Choice | None" = None  # a further choice that it needs

    def made(self, options: Chosen) -> bool:
        if self.option not in options or options.get(self.unless or ""):
            return False
        return self.test(options[self.option]) and (self.when is None or self.when.made(options))

    def shown(self, options: Chosen, spelling: Mapping[str, str]) -> str:
        value = options[self.option]
        plain = isinstance(value, str | int | float | None)
        text = self.label or (f"{self.option}={value!r}" if plain else f"{self.option}=")
        text = spelling.get(text, text)
        return text if self.when is None else f"{text} with {self.when.shown(options, spelling)}"


def _is(option: str, *names: str) -> _Choice:
    return _Choice(option, lambda value: isinstance(value, str) and value in names)


def _is_not(option: str, *names: str) -> _Choice:
    return _Choice(option, lambda value: not (isinstance(value, str) and value in names))


def _given(*options: str) -> list[_Choice]:
    return list(map(_Choice, options))


_NO_TREATMENT = _Choice("treatment", lambda value: value is None)
_NARROWS = _Choice("estimator", lambda name: ESTIMATORS[name].narrows)
_UNGUARDED = _Choice("estimator", lambda name: not ESTIMATORS[name].guards)
_GUARDED = _Choice("interval", lambda name: INTERVALS[name].guarded)
_ANALYTIC, _DVDS = _is("interval", "analytic"), _is("estimator", "dvds")
_OWN_MODEL = _is_not("propensity", "logit")
_POPULATIONS = [_is("estimand", "ato"), _Choice("trim")]
_A_MEAN = _is("estimand", "mean", "nonrespondent_mean")
_SURVIVAL = _Choice("censoring", label="outcome=Survival(...)")
_MEAN_TIMES = [
    _Choice("censoring", lambda v: v and v.measure == "rmst", "measure='rmst'"),
    _Choice("censoring", lambda v: v and v.measure == "time_lost", "measure='time_lost'"),
]
_HAZARDS = _Choice(
    "censoring", lambda v: v and v.measure == "hazard_ratio", "measure='hazard_ratio'"
)
_ENTRY = _Choice("censoring", lambda v: v and v.entry is not None, "entry=")
_RATE = _Choice("rate", label="outcome=Rate(...)")
_QUANTILE = _Choice("quantile", label="statistic=Quantile(...)")
_COEFFICIENT = _Choice("coefficient", label="statistic=Coefficient(...)")
_FUNCTION = _Choice("own_statistic", label="statistic=Statistic(...)")
_DOSE, _CAP = _Choice("dose", label="treatment=Dose(...)"), _Choice("max_weight")
_PERCENTILE_CAP = _Choice("max_weight", lambda value: isinstance(value, str))
_DROPOUT, _CALIBRATED = _Choice("dropout"), _is("propensity", "calibrated")
_RIDGE = _is("propensity", "ridge")
_HIDDEN_DROPOUT = _Choice(
    "dropout", lambda v: getattr(v, "_confounded", False), "dropout=Dropout(Lambda=...)"
)
_PERIODS = _Choice("periods", label="treatment=Periods(...)")
_SUSTAINED = _Choice("sustained", label="treatment=Sustained(...)")
_REPLICATES = _Choice("resamples", lambda v: hasattr(v, "method"), "resamples=Replicates(...)")
_NO_REPLICATES = _Choice("resamples", lambda value: not hasattr(value, "method"))
_ARMS = _Choice("arms", lambda count: count > 2, "control= among three or more arms")
_LEARNER = _Choice(
    "learners", lambda v: v == "boosting" or getattr(v, "propensity", None) is not None
)
_PARTITIONED, _POISSON = _Choice("partitioned", bool), _is("resampling", "poisson")
_LINK = _Choice("propensity", lambda value: isinstance(value, str))
_MODEL_OBJECT = _Choice("propensity", lambda value: not isinstance(value, str))
_UNEVEN = _Choice("power", label="model=Marginal(power=...)")
_CUSTOM = _Choice("own_model", label="model=")
_REPEATS = _Choice("repeats", lambda count: count is not None and count > 1)
_FOLD_COLUMN = _Choice("folds", lambda value: not isinstance(value, numbers.Number | None))
_MULTINOMIAL = _is("resampling", "multinomial")

# The steps of selection that lose rows under a model, and what none of them can go with.
_LOSSES = [_DROPOUT]
_WITH_A_LOSS = [
    (
        [_NO_TREATMENT, _A_MEAN],
        "without a treatment, a missing outcome already counts as non-response",
    ),
    ([_is_not("estimator", "sipw")], "censoring weights are implemented for estimator='sipw' only"),
    ([_GUARDED], "the guarded interval is not defined for censoring weights"),
]

# The statistics other than a mean, and what none of them can go with.
_STATISTICS = [_HAZARDS, _ENTRY, _RATE, _QUANTILE, _COEFFICIENT, _FUNCTION, _DOSE]
_WITH_A_STATISTIC = [
    ([_NO_TREATMENT, _A_MEAN], "this statistic compares two treatments"),
    ([_is_not("estimator", "sipw")], "estimators other than 'sipw' are defined for means only"),
    ([_GUARDED], "the guarded interval is defined for means only"),
    (
        [_CUSTOM, *_given("lipschitz", "shift")],
        "other sensitivity models and fixed shifts are implemented for means only",
    ),
    ([_PARTITIONED], "that option needs all the rows on one device"),
]

# The first of each row cannot go with any of the second, for the reason in the third.
_CONFLICTS: list[tuple[_Choice, list[_Choice], str]] = [
    (_PARTITIONED, [_MULTINOMIAL], "multinomial counts cannot be drawn separately on each device"),
    (
        _PARTITIONED,
        [
            _is_not("estimator", "sipw", "saipw", "ipw", "aipw"),
            _is_not("propensity", "logit", "probit", "cloglog"),
            *_given("cluster", "strata", "frequency", "resamples", "lipschitz", "shift"),
            _CUSTOM,
            _GUARDED,
            _SURVIVAL,
            _ARMS,
            *_LOSSES,
            _PERIODS,
        ],
        "that option needs all the rows on one device",
    ),
    (_Choice("repeats"), [_is_not("estimator", "dvds")], "only 'dvds' averages over sets of folds"),
    (_REPEATS, [_FOLD_COLUMN], "a column gives only one set of folds, so give the number of folds"),
    (
        _REPEATS,
        [
            _Choice("resamples", lambda v: not (v is None or hasattr(v, "method"))),
            _POISSON,
            _is("interval", "percentile"),
        ],
        "the variance between repeats is added to a standard error, which needs "
        "interval='analytic' or Replicates",
    ),
    (_POISSON, _given("strata"), "Poisson counts would not keep each stratum's size fixed"),
    (_POISSON, _given("resamples"), "resamples that you supply are used as they are"),
    (_is("estimand", "ate", "att", "atc", "ato"), [_NO_TREATMENT], "an effect needs a treatment"),
    (
        _A_MEAN,
        [_Choice("treatment"), _ARMS],
        "the two means are estimands for missing outcomes, without a treatment",
    ),
    (_Choice("treated"), [_NO_TREATMENT], "that argument names a level of the treatment"),
    (_Choice("control"), [_NO_TREATMENT], "that argument names a level of the treatment"),
    (_is_not("scale", "difference"), [_NO_TREATMENT, _A_MEAN], "a ratio compares two arms"),
    (
        _Choice("resamples"),
        _given("cluster", "strata", "frequency"),
        "your own resamples must already reflect the design",
    ),
    (
        _Choice("scores"),
        [_MODEL_OBJECT, _RIDGE],
        "propensity scores that you supply are used as they are, with no model",
    ),
    (
        _Choice("lipschitz"),
        [_NARROWS],
        "the Lipschitz model cannot be combined with a sharp estimator",
    ),
    (
        _Choice("lipschitz"),
        _given("mesh"),
        "the Lipschitz model's linear programs run outside JAX, on one machine",
    ),
    (
        _Choice("lipschitz"),
        _given("frequency"),
        "the Lipschitz model standardises its distances over rows, and not people",
    ),
    (
        _Choice("estimator", lambda name: not ESTIMATORS[name].any_model),
        [_UNEVEN, _CUSTOM],
        "that sensitivity model works with the estimators 'sipw' and 'saipw' only",
    ),
    (
        _Choice("shift"),
        [_NARROWS],
        "a fixed shift gives one estimate, so a sharp estimator has no bounds to narrow",
    ),
    (_Choice("shift"), _given("model"), "a fixed shift already specifies the confounding in full"),
    (
        _REPLICATES,
        [_is_not("interval", "replicate")],
        "replicate weights have a confidence interval of their own",
    ),
    (
        _is("interval", "replicate"),
        [_NO_REPLICATES],
        "that interval needs replicate weights, given as jaxsens.Replicates",
    ),
    (
        _GUARDED,
        [_UNGUARDED],
        "the guarded interval needs the estimator 'sipw', 'saipw' or 'quantile_balancing'",
    ),
    (
        _GUARDED,
        _given("lipschitz", "shift"),
        "the guarded interval adds a worst-case row, which the Lipschitz model and a fixed shift "
        "do not define",
    ),
    (_GUARDED, _given("resamples"), "the guarded interval must draw its own resamples"),
    (
        _DVDS,
        _POPULATIONS,
        "the guarantees of 'dvds' fail if the fitted propensity score defines the population",
    ),
    (
        _ANALYTIC,
        [
            _Choice("resamples"),
            *(one._replace(unless="partitioned") for one in (_Choice("mesh"), _POISSON)),
        ],
        "the analytic interval makes no resamples; for those, give interval='percentile'",
    ),
    (
        _ANALYTIC,
        _given("trim"),
        "trimming is not differentiable, so it has no analytic standard error",
    ),
    *((one, others, reason) for one in _STATISTICS for others, reason in _WITH_A_STATISTIC),
    *(
        (one, [_SURVIVAL, _RATE], "that statistic needs an outcome that is not censored")
        for one in (_QUANTILE, _COEFFICIENT, _FUNCTION, _DOSE)
    ),
    *(
        (
            one,
            [_DROPOUT],
            "hazard ratios, rates and delayed entry assume independent censoring, and take no "
            "censoring weights",
        )
        for one in (_HAZARDS, _ENTRY, _RATE)
    ),
    *(
        (
            one,
            [_is_not("scale", "difference")],
            "that statistic is a single number, and cannot be expressed as a ratio of two arms",
        )
        for one in (_COEFFICIENT, _FUNCTION, _DOSE)
    ),
    (
        _HAZARDS,
        [_is("scale", "difference", "odds_ratio")],
        "a hazard ratio is already a ratio, so leave scale out",
    ),
    (
        _is("scale", "odds_ratio"),
        [_RATE, _QUANTILE],
        "an odds ratio needs a risk; for rates and quantiles, use scale='ratio'",
    ),
    (
        _ANALYTIC,
        [_QUANTILE, _PERCENTILE_CAP],
        "a quantile is not differentiable, so use the percentile interval",
    ),
    (
        _DOSE,
        [
            *(_QUANTILE, _COEFFICIENT, _FUNCTION, _DROPOUT, _OWN_MODEL),
            *(_is_not("estimand", "ate"), *_given("trim", "scores", "sparse_covariates")),
        ],
        "a dose is implemented for the mean outcome of the whole sample, with a normal linear "
        "model on dense covariates",
    ),
    (
        _CAP,
        [_is_not("estimator", "sipw"), _GUARDED],
        "capped weights are implemented for estimator='sipw' without the guarded interval",
    ),
    (_CAP, [_is("estimand", "ato")], "the overlap population's weights are bounded already"),
    (_PERCENTILE_CAP, _given("shift"), "a percentile has no standard error; give a number"),
    (
        _PERCENTILE_CAP,
        [_PARTITIONED],
        "a percentile needs all the rows on one device, so give a number",
    ),
    (_SURVIVAL, [_NO_TREATMENT, _A_MEAN], "a survival analysis compares two treatments"),
    (
        _SURVIVAL,
        [_is_not("estimator", "sipw")],
        "survival outcomes are implemented for estimator='sipw' only",
    ),
    (_is("scale", "odds_ratio"), _MEAN_TIMES, "a mean time has no odds"),
    *((step, others, reason) for step in _LOSSES for others, reason in _WITH_A_LOSS),
    (
        _HIDDEN_DROPOUT,
        [_CUSTOM, *_given("lipschitz", "shift")],
        "only the marginal sensitivity model has a separate Λ for dropout",
    ),
    (
        _DROPOUT._replace(when=_SURVIVAL),
        [_ARMS],
        "the Cox model for censoring is limited to two arms, so keep only their rows",
    ),
    (
        _PERIODS,
        _given("covariates", "sparse_covariates"),
        "Periods already lists the covariates of each period",
    ),
    (
        _PERIODS,
        [
            *(_SURVIVAL, *_LOSSES, _GUARDED, _OWN_MODEL, _CUSTOM, _ARMS),
            *(_RATE, _COEFFICIENT, _CAP),
            *(_is_not("estimator", "sipw"), _is_not("estimand", "ate")),
            *_given("trim", "scores", "lipschitz", "shift"),
        ],
        "Periods is implemented for the ATE of two plans on an uncensored outcome, by 'sipw' "
        "with a logistic regression for each period",
    ),
    (
        _SUSTAINED,
        [_SURVIVAL, _RATE, _QUANTILE, _COEFFICIENT, _FUNCTION],
        "Sustained estimates risks, from an outcome column that is 1 in the period of the event",
    ),
    (
        _SUSTAINED,
        [
            *(_GUARDED, _OWN_MODEL, _CUSTOM, _UNEVEN, _CAP, _PARTITIONED),
            *(_is_not("estimator", "sipw"), _is_not("estimand", "ate")),
            *_given("trim", "scores", "lipschitz", "shift"),
        ],
        "Sustained is implemented for the ATE, by 'sipw' with pooled logistic regressions and "
        "the default sensitivity model",
    ),
    (
        _CALIBRATED,
        _POPULATIONS,
        "reweighting by the fitted propensity score would undo the exact balance",
    ),
    (_CALIBRATED, [_DVDS], "cross-fitted weights cannot balance the covariates exactly"),
    (
        _CALIBRATED,
        _given("scores"),
        "propensity scores that you supply are used as they are, with no model",
    ),
    (
        _ARMS,
        [_OWN_MODEL, _Choice("scores"), _DVDS],
        "three or more arms need one multinomial logistic regression; for any other model, keep "
        "only the rows of two arms",
    ),
    (
        _ARMS,
        _POPULATIONS,
        "that population is defined for two arms, so keep only their rows",
    ),
    (
        _Choice("folds"),
        [_is_not("estimator", "quantile_balancing", "dvds")],
        "only 'quantile_balancing' and 'dvds' are cross-fitted",
    ),
    (
        _DVDS,
        _given("frequency"),
        "the people in one row of a frequency table cannot be split among folds",
    ),
    (
        _Choice("folds"),
        _given("frequency"),
        "the people in one row of a frequency table cannot be split among folds",
    ),
    (_Choice("learners"), [_is_not("estimator", "dvds")], "only 'dvds' has learners"),
    (_LEARNER, [_MODEL_OBJECT, _RIDGE, _Choice("scores")], "choose one source of propensities"),
]

# Here the first is overruled by any of the second, with a warning. Each such pair was accepted when
# the first had its default value, and a program that gives that value must go on working.
_OVERRULED: list[tuple[_Choice, list[_Choice], str]] = [
    (_LINK, [_Choice("scores"), _LEARNER], "that option supplies the propensity scores"),
    (_LINK, [_DOSE], "a dose has a normal linear model"),
    (
        _Choice("n_boot", bool),
        [_ANALYTIC],
        "the analytic interval makes no resamples; give interval='percentile'",
    ),
    (_MULTINOMIAL, [_ANALYTIC, _Choice("resamples")], "no resamples are drawn"),
]


def unused_options(given: Chosen, filled: Chosen) -> dict[str, str]:
    """A warning for each option that was `given`, and that another overrules."""
    return {
        first.option: (
            f"{first.shown(given, {})} was not used, given {second.shown(filled, {})}: {why}."
        )
        for first, others, why in _OVERRULED
        for second in others
        if first.made(given) and second.made(filled)
    }


def check_together(options: Chosen, spelling: Mapping[str, str] | None = None) -> None:
    """Refuse, by name, options that cannot go together.

    `spelling` has the caller's own words for some of those that `analyze` would use.
    """
    for first, others, reason in _CONFLICTS:
        for second in others:
            if first.made(options) and second.made(options):
                one, other = (choice.shown(options, spelling or {}) for choice in (first, second))
                raise InputError(f"{one} cannot go with {other}: {reason}.")
