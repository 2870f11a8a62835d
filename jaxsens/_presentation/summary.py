"""The summary, and its conclusions in words that could go into a paper."""

from statistics import NormalDist

import numpy as np

from jaxsens._errors import listing
from jaxsens._presentation import arms, text
from jaxsens._presentation.findings import Findings, e_values
from jaxsens._presentation.methods import methods
from jaxsens._presentation.text import strength

_NOT_NO_EFFECT = (
    "That is no evidence that such confounding exists, or that the true value is {null}: it means "
    "only that the data could then not rule it out."
)


def as_text(findings: Findings) -> str:
    """The whole summary, for a terminal."""
    setting, found = findings.setting, findings.diagnostics
    parts = [
        text.wrap(f"Sensitivity analysis: {setting.quantity}"),
        *map(text.wrap, methods(findings)),
        text.bounds_table(findings.table, setting.alpha),
        *map(text.wrap, conclusions(findings)),
        *_arm_means(findings),
        text.aligned(text.arms_cells(found.arms)),
        *([text.wrap(text.balance_sentence(found))] if len(found.balance) else []),
        *text.further_tables(found),
        *text.warning_lines(found.warnings),
    ]
    return "\n\n".join(parts)


def conclusions(findings: Findings) -> list[str]:
    """The result, what would overturn it, and how that compares with the covariates."""
    result = " ".join(filter(None, [_unconfounded(findings), _robustness(findings)]))
    more = _repeats(findings), _comparison(findings), _e_value(findings)
    return list(filter(None, [result, *more]))


def _arm_means(findings: Findings) -> list[str]:
    if findings.arms is None:
        return []
    cells = arms.cells(findings.arms, findings.setting)
    return [text.wrap(f"{arms.caption(findings.setting)}:"), text.aligned(cells)]


def _repeats(findings: Findings) -> str:
    setting, show = findings.setting, text.number_format(findings.table)
    if not (each := setting.repeat_estimates):
        return ""
    where = " of the first imputation" if setting.imputations else ""
    return (
        f"The {len(each)} repeats{where} give estimates from {show(min(each))} to "
        f"{show(max(each))} at Λ = 1. The intervals allow for what is left of that in their mean."
    )


def _unconfounded(findings: Findings) -> str:
    show, row = text.number_format(findings.table), findings.unconfounded
    if row is None:
        return ""
    sentence = f"With no hidden confounding (Λ = 1), the estimate is {show(row['lower'])}"
    if held := findings.setting.wording.held:
        sentence = (
            f"With no hidden confounding of the treatment (Λ = 1), and {held}, the estimate runs "
            f"from {show(row['lower'])} to {show(row['upper'])}"
        )
    if np.isnan(row["ci_lower"]):
        return f"{sentence}. There is no confidence interval."
    interval = f"{show(row['ci_lower'])} to {show(row['ci_upper'])}"
    return f"{sentence} ({findings.setting.level} confidence interval {interval})."


def _robustness(findings: Findings) -> str:
    if findings.null is None:
        return "To learn what Λ would make a given value plausible, name that value as the null."
    if arm := findings.setting.constant_arm:
        return f"No tipping point is given, since the {arm} arm has no events, or one outcome only."
    if findings.tipping is None:
        return _from_the_table(findings)
    null, estimate, ci = f"{findings.null:g}", findings.tipping.estimate, findings.tipping.ci
    sentences = []
    if ci == 1:
        sentences.append(
            f"The interval includes {null} even then, so the data do not rule out {null}. That "
            f"does not show that the true value is {null}."
        )
    elif np.isinf(ci):
        sentences.append(f"No Λ up to a million makes the interval include {null}.")
    elif not np.isnan(ci):
        sentences.append(
            f"Confounding weaker than Λ = {strength(ci)} would not overturn this: the interval "
            f"would still exclude {null}. From Λ = {strength(ci)} on, the interval includes {null}."
        )
    if estimate == 1:
        reach = "range includes" if findings.setting.wording.held else "estimate is"
        sentences.append(f"The {reach} {null} already.")
    elif np.isinf(estimate):
        sentences.append(f"No Λ up to a million moves the estimate itself to {null}.")
    else:
        sentences.append(
            f"It takes Λ = {strength(estimate)} to move the estimate itself to {null}."
        )
    if 1 < ci < np.inf or (np.isnan(ci) and 1 < estimate < np.inf):
        sentences.append(_NOT_NO_EFFECT.format(null=null))
    return " ".join(sentences)


def _from_the_table(findings: Findings) -> str:
    table, null = findings.table, f"{findings.null:g}"
    name, lower, upper = "interval", table["ci_lower"], table["ci_upper"]
    if lower.isna().all():
        name, lower, upper = "range of estimates", table["lower"], table["upper"]
    inside = (lower <= findings.null) & (upper >= findings.null)
    sentences = []
    if not inside.all():
        largest = table["Lambda"][~inside].max()
        sentences.append(f"The {name} excludes {null} at Λ = {largest:.3g}.")
    if inside.any():
        least = table["Lambda"][inside].min()
        sentences.append(f"The {name} includes {null} at Λ = {least:.3g}.")
        sentences.append(_NOT_NO_EFFECT.format(null=null))
    if findings.setting.lipschitz is not None:
        sentences.append("tipping_point() finds the exact Λ, but is slow for this model.")
    return " ".join(sentences)


def _e_value(findings: Findings) -> str:
    values = e_values(findings)
    if values is None or findings.setting.model is not None:
        return ""
    interval = "" if np.isnan(values["ci"]) else f", and {strength(values['ci'])} for the interval"
    return (
        f"The E-value (VanderWeele and Ding) is {strength(values['estimate'])} for the "
        f"estimate{interval}. It is not a Λ: it limits two risk ratios at once, a confounder's "
        "with the treatment and with the outcome, while Λ limits one odds ratio, for the "
        "treatment, and allows any tie to the outcome."
    )


def _comparison(findings: Findings) -> str:
    setting, table = findings.setting, findings.benchmarks
    if table is None:
        skipped = setting.covariates and setting.scores is None and not setting.partitioned
        skipped = skipped and setting.model is None and not setting.has_plans
        return "benchmark() compares Λ with the measured covariates." if skipped else ""
    table = table.dropna().sort_values("max", ascending=False)
    if not len(table):
        return ""
    top, typical = table.iloc[0], "it changes the median row's odds by a factor of"
    if setting.power is not None:
        typical = "for the median row, to Λ ="
    sentence = (
        f"For comparison, leaving out the strongest measured covariate, {table.index[0]}, would "
        f"amount to Λ = {strength(top['max'])}; {typical} {strength(top['median'])}."
    )
    if setting.learners and "propensity" in setting.learners:
        sentence += " That is in a logistic regression, not in the learner."
    noise = _noise(findings)
    sentence += (
        " Such figures ignore the outcome, and a column of random numbers could reach about "
        f"Λ = {strength(noise)} by chance."
    ) * (setting.power is None)
    if findings.tipping is None or setting.constant_arm:
        return sentence
    use_ci = 1 < findings.tipping.ci < np.inf
    point = findings.tipping.ci if use_ci else findings.tipping.estimate
    if not 1 < point < np.inf:
        return sentence
    change = f"bring the {'interval' if use_ci else 'estimate'} to {findings.null:g}"
    if top["max"] < point:
        return f"{sentence} To {change}, a hidden confounder would have to be stronger than these."
    stronger = table.index[table["max"] >= (point if setting.power else max(point, noise))]
    if not len(stronger):
        return f"{sentence} No covariate stands out from that, so none is a yardstick."
    return (
        f"{sentence} A hidden confounder as strong as {len(stronger)} of the {len(table)} measured "
        f"covariates ({listing(stronger, 6)}) could {change}, if it were also closely related to "
        "the outcome."
    )


def _noise(findings: Findings) -> float:
    """The benchmark of a normal column whose slope is two standard errors from zero.

    That slope, times the column's most extreme value, is the greatest change in a row's log odds.
    """
    sizes = findings.diagnostics.arms["effective_size"].to_numpy()[:2]
    extreme = -NormalDist().inv_cdf(0.5 / max(findings.setting.n_people, 2))
    return float(np.exp(2 * np.sqrt(np.sum(1 / sizes)) * extreme))
