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
    ([_NO_TREATMENT, _A_MEAN], "without a treatment, a null outcome is a non-response already"),
    ([_is_not("estimator", "sipw")], "weights for lost rows are covered for 'sipw'"),
    ([_GUARDED], "its phantom rows are made for the treatment alone"),
]

# The statistics other than a mean, and what none of them can go with.
_STATISTICS = [_HAZARDS, _ENTRY, _RATE, _QUANTILE, _COEFFICIENT, _FUNCTION, _DOSE]
_WITH_A_STATISTIC = [
    ([_NO_TREATMENT, _A_MEAN], "it compares treatments"),
    ([_is_not("estimator", "sipw")], "the estimators other than 'sipw' are defined for means"),
    ([_GUARDED], "its phantom rows are made for means"),
    ([_CUSTOM, *_given("lipschitz", "shift")], "only means are covered there"),
    ([_PARTITIONED], "that needs all the rows in one place"),
]

# The first of each row cannot go with any of the second, for the reason in the third.
_CONFLICTS: list[tuple[_Choice, list[_Choice], str]] = [
    (_PARTITIONED, [_MULTINOMIAL], "one shard's counts would need another's"),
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
        "that needs all the rows in one place",
    ),
    (_Choice("repeats"), [_is_not("estimator", "dvds")], "only 'dvds' averages over sets of folds"),
    (_REPEATS, [_FOLD_COLUMN], "a column is one set of folds; give their number"),
    (
        _REPEATS,
        [
            _Choice("resamples", lambda v: not (v is None or hasattr(v, "method"))),
            _POISSON,
            _is("interval", "percentile"),
        ],
        "their spread is added to a standard error, as of interval='analytic' or of Replicates",
    ),
    (_POISSON, _given("strata"), "a stratum's size is fixed"),
    (_POISSON, _given("resamples"), "your own resamples are not drawn"),
    (_is("estimand", "ate", "att", "atc", "ato"), [_NO_TREATMENT], "an effect needs a treatment"),
    (_A_MEAN, [_Choice("treatment"), _ARMS], "the means are for missing outcomes"),
    (_Choice("treated"), [_NO_TREATMENT], "it names a level of the treatment"),
    (_Choice("control"), [_NO_TREATMENT], "it names a level of the treatment"),
    (_is_not("scale", "difference"), [_NO_TREATMENT, _A_MEAN], "a ratio compares two arms"),
    (
        _Choice("resamples"),
        _given("cluster", "strata", "frequency"),
        "your own resamples must already reflect the design",
    ),
    (_Choice("scores"), [_MODEL_OBJECT, _RIDGE], "given scores are not fitted"),
    (_Choice("lipschitz"), [_NARROWS], "the Lipschitz model is not defined for a sharp estimator"),
    (_Choice("lipschitz"), _given("mesh"), "its linear programs run on the host"),
    (_Choice("lipschitz"), _given("frequency"), "its distances are scaled by rows, not people"),
    (
        _Choice("estimator", lambda name: not ESTIMATORS[name].any_model),
        [_UNEVEN, _CUSTOM],
        "such a model serves 'sipw' and 'saipw'",
    ),
    (_Choice("shift"), [_NARROWS], "use 'sipw' for one fixed shift"),
    (_Choice("shift"), _given("model"), "a fixed shift states all the confounding"),
    (_REPLICATES, [_is_not("interval", "replicate")], "replicates make their own interval"),
    (_is("interval", "replicate"), [_NO_REPLICATES], "it needs a jaxsens.Replicates"),
    (_GUARDED, [_UNGUARDED], "use 'sipw', 'saipw' or 'quantile_balancing'"),
    (_GUARDED, _given("lipschitz", "shift"), "its phantom rows take the full strength Λ"),
    (_GUARDED, _given("resamples"), "its phantom rows need resamples drawn from the seed"),
    (_DVDS, _POPULATIONS, "its guarantees fail if the fitted propensity defines the population"),
    (
        _ANALYTIC,
        [
            _Choice("resamples"),
            *(one._replace(unless="partitioned") for one in (_Choice("mesh"), _POISSON)),
        ],
        "it makes no resamples; for those, give interval='percentile'",
    ),
    (_ANALYTIC, _given("trim"), "a trimmed population moves in jumps, which have no derivative"),
    *((one, others, reason) for one in _STATISTICS for others, reason in _WITH_A_STATISTIC),
    *(
        (one, [_SURVIVAL, _RATE], "it is a statistic of an outcome that is fully observed")
        for one in (_QUANTILE, _COEFFICIENT, _FUNCTION, _DOSE)
    ),
    *(
        (one, [_DROPOUT], "its time at risk allows for censoring, which is taken to be independent")
        for one in (_HAZARDS, _ENTRY, _RATE)
    ),
    *(
        (one, [_is_not("scale", "difference")], "it is one number, and no contrast of two arms")
        for one in (_COEFFICIENT, _FUNCTION, _DOSE)
    ),
    (_HAZARDS, [_is("scale", "difference", "odds_ratio")], "it is a ratio; leave scale out"),
    (_is("scale", "odds_ratio"), [_RATE, _QUANTILE], "only a risk has odds; see scale='ratio'"),
    (_ANALYTIC, [_QUANTILE, _PERCENTILE_CAP], "a quantile moves in jumps; use 'percentile'"),
    (
        _DOSE,
        [
            *(_QUANTILE, _COEFFICIENT, _FUNCTION, _DROPOUT, _OWN_MODEL),
            *(_is_not("estimand", "ate"), *_given("trim", "scores", "sparse_covariates")),
        ],
        "a dose has a normal linear model, and its curve is that of everyone's mean outcome",
    ),
    (_CAP, [_is_not("estimator", "sipw"), _GUARDED], "capped weights are covered for plain 'sipw'"),
    (_CAP, [_is("estimand", "ato")], "the overlap population's weights are bounded already"),
    (_PERCENTILE_CAP, _given("shift"), "a percentile has no standard error; give a number"),
    (_PERCENTILE_CAP, [_PARTITIONED], "that needs all the rows in one place; give a number"),
    (_SURVIVAL, [_NO_TREATMENT, _A_MEAN], "it compares two arms"),
    (_SURVIVAL, [_is_not("estimator", "sipw")], "censoring is covered for 'sipw'"),
    (_is("scale", "odds_ratio"), _MEAN_TIMES, "a mean time has no odds"),
    *((step, others, reason) for step in _LOSSES for others, reason in _WITH_A_LOSS),
    (
        _HIDDEN_DROPOUT,
        [_CUSTOM, *_given("lipschitz", "shift")],
        "only the marginal model has a second Λ",
    ),
    (
        _DROPOUT._replace(when=_SURVIVAL),
        [_ARMS],
        "Cox's model of the censoring has two arms; keep their rows alone",
    ),
    (_PERIODS, _given("covariates", "sparse_covariates"), "each period names its own"),
    (
        _PERIODS,
        [
            *(_SURVIVAL, *_LOSSES, _GUARDED, _OWN_MODEL, _CUSTOM, _ARMS),
            *(_RATE, _COEFFICIENT, _CAP),
            *(_is_not("estimator", "sipw"), _is_not("estimand", "ate")),
            *_given("trim", "scores", "lipschitz", "shift"),
        ],
        "periods are covered for the ATE of two plans, by 'sipw' and a logit for each period",
    ),
    (
        _SUSTAINED,
        [_SURVIVAL, _RATE, _QUANTILE, _COEFFICIENT, _FUNCTION],
        "its outcome is a column that is 1 in the period of the event, and its answer a risk",
    ),
    (
        _SUSTAINED,
        [
            *(_GUARDED, _OWN_MODEL, _CUSTOM, _UNEVEN, _CAP, _PARTITIONED),
            *(_is_not("estimator", "sipw"), _is_not("estimand", "ate")),
            *_given("trim", "scores", "lipschitz", "shift"),
        ],
        "sustained plans are covered for everyone's risk, by 'sipw' and pooled logits",
    ),
    (_CALIBRATED, _POPULATIONS, "weights that depend on the fit would undo its balance"),
    (_CALIBRATED, [_DVDS], "weights that are fitted to other folds do not balance"),
    (_CALIBRATED, _given("scores"), "given scores are not fitted"),
    (
        _ARMS,
        [_OWN_MODEL, _Choice("scores"), _DVDS],
        "they take one multinomial logit; for any other model, keep two arms' rows alone",
    ),
    (
        _ARMS,
        _POPULATIONS,
        "that population is defined for two arms; keep their rows alone",
    ),
    (
        _Choice("folds"),
        [_is_not("estimator", "quantile_balancing", "dvds")],
        "only 'quantile_balancing' and 'dvds' are cross-fitted",
    ),
    (_DVDS, _given("frequency"), "the people in a row could not be split among folds"),
    (_Choice("folds"), _given("frequency"), "the people in a row could not be split among folds"),
    (_Choice("learners"), [_is_not("estimator", "dvds")], "only 'dvds' has learners"),
    (_LEARNER, [_MODEL_OBJECT, _RIDGE, _Choice("scores")], "choose one source of propensities"),
]

# Here the first is overruled by any of the second, with a warning. Each such pair was accepted when
# the first had its default value, and a program that gives that value must go on working.
_OVERRULED: list[tuple[_Choice, list[_Choice], str]] = [
    (_LINK, [_Choice("scores"), _LEARNER], "the propensities come from there"),
    (_LINK, [_DOSE], "a dose has a normal linear model"),
    (_Choice("n_boot", bool), [_ANALYTIC], "it makes no resamples; give interval='percentile'"),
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
