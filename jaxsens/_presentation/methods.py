"""How an analysis was done, in words that could go into a paper."""

import re
from collections.abc import Iterator

from jaxsens._errors import listing
from jaxsens._presentation.findings import Findings, Setting

_LINKS = {
    "logit": "logistic regression",
    "probit": "probit regression",
    "cloglog": "complementary log-log regression",
    "ridge": "ridge logistic regression",
    "calibrated": "a calibrated logistic model",
}
_TERMS = {
    r"^(?:C|factor)\(([^(),]+)\)$": r"\1 (as a factor)",
    r"^I\((\w+) ?(?:\*\*|\^) ?2\)$": r"\1 squared",
    r"^`([^`]+)`$": r"\1",
}


def methods(findings: Findings) -> list[str]:
    """What was estimated, on whom, and what Λ means."""
    setting = findings.setting
    estimation = *_sample(findings), *_models(findings), *_interval(setting)
    paragraphs = estimation, _population(setting), [setting.wording.method], _confounding(setting)
    return list(filter(None, (" ".join(filter(None, sentences)) for sentences in paragraphs)))


def _sample(findings: Findings) -> Iterator[str]:
    setting, dropped = findings.setting, findings.diagnostics.dropped_rows
    first = "; in the first of the imputed tables, " if setting.imputations else " "
    yield (
        f"The {setting.quantity} was estimated by {setting.estimator_title} "
        f"({setting.estimator}){first}from {setting.rows}."
    )
    if dropped:
        counts = listing(f"{name}: {count:,}" for name, count in setting.nulls.items())
        rows = "row with missing values was" if dropped == 1 else "rows with missing values were"
        start = "From each table, up to" if setting.imputations else "A further"
        yield f"{start} {dropped:,} {rows} dropped{f' ({counts})' if counts else ''}."
    if setting.partitioned:
        yield "The rows were partitioned over a mesh."
    if setting.n_other_arms:
        yield f"The {setting.n_other_arms:,} rows of the other arms were left out."
    if setting.weights is not None:
        zeros = f"; {setting.n_weightless:,} of them have weight 0" if setting.n_weightless else ""
        yield f"Rows were weighted by {setting.weights}{zeros}."
    if setting.n_unasked:
        yield (
            f"Rows of weight 0 with missing values ({setting.n_unasked:,} more) counted only in "
            "the resampling."
        )
    if setting.n_outside:
        yield f"The {setting.n_outside:,} rows outside stayed in the design, with weight 0."


def _models(findings: Findings) -> Iterator[str]:
    setting, learners = findings.setting, findings.setting.learners or {}
    if setting.scores is not None:
        yield (
            f"The propensities in {setting.scores} were held fixed, so the confidence interval "
            "ignores their estimation."
        )
    elif setting.wording.propensities:
        yield setting.wording.propensities
    elif setting.propensity == "calibrated" and setting.covariates:
        how = {"att": "entropy balancing", "atc": "entropy balancing", "ate": "one for each arm"}
        yield (
            f"Propensity scores came from a calibrated logistic model"
            f"{f' ({how[setting.estimand]})' if setting.estimand in how else ''}, whose weights "
            f"balance the means of {terms_in_words(setting.covariates)} exactly."
        )
    else:
        model = learners.get("propensity") or _LINKS.get(setting.propensity, setting.propensity)
        if setting.n_further:
            model = "one multinomial logistic regression of all the arms"
        yield f"Propensity scores came from {model} on {terms_in_words(setting.covariates)}."
    if setting.penalty is not None:
        where = " in the first imputed table" if setting.imputations else ""
        yield (
            f"Its penalty on the standardised coefficients, {setting.penalty:g}{where}, was chosen "
            "by five-fold cross-validation of the log-loss, and then held fixed."
        )
    if setting.outcome_covariates is not None:
        same = setting.outcome_covariates == setting.covariates and setting.scores is None
        terms = "the same terms" if same else terms_in_words(setting.outcome_covariates)
        model = learners.get("regression") or str(setting.outcome_model)
        if "quantile" in learners:
            model += f", and its quantiles by {learners['quantile']},"
        yield f"The outcome was modelled by {model} on {terms}."
    if setting.n_folds:
        what = "The models were" if setting.learners else "That regression was"
        source = f"{setting.n_folds} folds, with seed {setting.seed}"
        if setting.fold_column:
            source = f"the {setting.n_folds} folds in {setting.fold_column}"
        yield f"{what} cross-fitted over {source}."
    if setting.repeats > 1:
        yield (
            f"That was repeated for {setting.repeats} sets of folds, and each row's scores were "
            "averaged. The diagnostics' propensities are those of the first set."
        )
    if dropped := findings.diagnostics.dropped_columns:
        yield f"Dropped as constant or collinear: {listing(dropped, 30)}."


def terms_in_words(formula: str) -> str:
    """A formula's terms as a list in a sentence."""
    terms, depth, quoted = [""], 0, False
    for sign in " ".join(formula.split()):
        quoted ^= sign == "`"
        depth += 0 if quoted else (sign in "([") - (sign in ")]")
        if sign == "+" and not depth and not quoted:
            terms.append("")
        else:
            terms[-1] += sign
    for pattern, words in _TERMS.items():
        terms = [re.sub(pattern, words, term.strip()) for term in terms]
    *most, last = terms
    return f"{', '.join(most)} and {last}" if most else last or "an intercept alone"


def _interval(setting: Setting) -> Iterator[str]:
    def counted(count: int | None, noun: str, column: object) -> str:
        column = " by ".join(map(str, column)) if isinstance(column, list) else column
        return f"{noun} ({column})" if count is None else f"{count:,} {noun} ({column})"

    units = setting.unit
    if setting.cluster is not None:
        units = counted(setting.n_units, "clusters", setting.cluster)
    if setting.strata is not None:
        units += f" within {counted(setting.n_strata, 'strata', setting.strata)}"
    logs = ", on the log scale" if setting.ratio else ""
    start = "Confidence intervals are"
    if setting.imputations:
        yield (
            f"The results of {setting.imputations} imputations were pooled by Rubin's rules{logs}, "
            "for each bound by itself."
        )
        start, logs = "Variances within an imputation are", ""
    if setting.interval_name == "analytic":
        yield f"{start} analytic: from the bounds' derivatives, for a sample of the {units}{logs}."
    elif setting.replicates:
        df = "infinite" if setting.df == float("inf") else f"{setting.df:g}"
        yield (
            f"{start} from {setting.n_boot:,} replicate weights ({setting.replicates}), with "
            f"{df} degrees of freedom{logs}."
        )
    elif setting.n_boot:
        how = "taken" if setting.imputations else setting.interval
        over = f"{start} {how} over {setting.n_boot:,}"
        kind = "Poisson " if setting.resampling == "poisson" else ""
        drawn = f"{kind}bootstrap resamples of the {units}, with seed {setting.seed}"
        yield f"{over} {'supplied resamples' if setting.supplied else drawn}."
    if setting.learners and setting.n_boot:
        yield "The cross-fitted models were held fixed in them."
    if setting.interval_name == "guarded" and setting.n_boot:
        yield (
            "The guard adds one worst-case row to each arm of each resample. It is jaxsens's own "
            "method, and rests on simulation."
        )


def _population(setting: Setting) -> Iterator[str]:
    if setting.n_kept is None:
        return
    if setting.trim is not None:
        span = f"from {setting.trim:g} to {1 - setting.trim:g}"
        yield f"The population is those with a propensity {span}."
    if setting.estimand == "ato":
        yield (
            "The overlap population weighs each row by e(1 − e), where e is its propensity, so it "
            "leans to those who could have been in either arm."
        )
    yield f"It keeps {setting.kept}, with an effective size of {setting.kept_size:,.0f}."
    again = (
        ", and found again in each resample" if setting.n_boot and setting.scores is None else ""
    )
    yield f"It is defined by the fitted propensity, not the true one{again}."


def _confounding(setting: Setting) -> Iterator[str]:
    if setting.model is not None:
        yield (
            f"The bounds are those of the sensitivity model {setting.model}, which gives Λ its "
            "meaning. Λ = 1 is no hidden confounding."
        )
        yield setting.wording.confounding
        return
    event = "responding" if setting.treatment is None else "treatment"
    event = "being in an arm" if setting.n_further and not setting.has_plans else event
    yield setting.wording.meaning or (
        f"Hidden confounding of strength Λ may raise or lower any row's odds of {event} by a "
        "factor of up to Λ (Zhao, Small and Bhattacharya, 2019)."
    )
    if setting.power is not None:
        yield (
            f"Here the rows differ: each one's limit is Λ to the power {setting.power}, so a row "
            "where that is 0 is taken to be unconfounded."
        )
    yield setting.wording.confounding
    if setting.searched:
        yield (
            "The bounds were found by a local search over the weights, from several starts. The "
            "true range may be wider, so the tipping points may be too high."
        )
    elif not setting.learners and not setting.has_plans:
        yield (
            "The bounds are exact in the sense that they are this estimator's least and greatest "
            "values over all such weights."
        )
    if setting.lipschitz is not None:
        yield (
            f"The log of that factor was taken to be smooth, with Lipschitz constant "
            f"{setting.lipschitz}."
        )
    if setting.learners:
        yield (
            "The bounds are those of Dorn, Guo and Kallus. Each Λ has its own fits, so they need "
            "not widen at every step; a tipping point is the first crossing that a search from "
            "Λ = 1 meets."
        )
