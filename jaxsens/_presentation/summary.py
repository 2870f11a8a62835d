"""The summary, and its conclusions in words that could go into a paper."""

import numpy as np
import pandas as pd

from jaxsens._errors import listing
from jaxsens._presentation import arms, monte_carlo, text
from jaxsens._presentation.findings import Findings, e_values
from jaxsens._presentation.methods import methods
from jaxsens._presentation.text import strength

_NOT_NO_EFFECT = (
    "This says how much confounding would be needed. It is no evidence that such confounding "
    "exists, or that the true value is {null}."
)


def as_text(findings: Findings) -> str:
    """The whole summary, for a terminal."""
    setting, found = findings.setting, findings.diagnostics
    first, *rest = methods(findings)
    parts = [
        text.wrap(f"Sensitivity analysis: {setting.quantity}"),
        *map(text.wrap, conclusions(findings)),
        *text.warning_lines(found.warnings),
        *map(text.wrap, advice(findings)),
        text.bounds_table(findings.table, setting.alpha),
        *map(text.wrap, [f"Methods. {first}", *rest]),
        *_arm_means(findings),
        text.aligned(text.arms_cells(found.arms)),
        *([text.wrap(text.balance_sentence(found))] if len(found.balance) else []),
        *text.further_tables(found),
    ]
    return "\n\n".join(parts)


def conclusions(findings: Findings) -> list[str]:
    """The result, what would overturn it, and how that compares with the covariates."""
    result = " ".join(filter(None, [_unconfounded(findings), _robustness(findings)]))
    more = (
        _comparison(findings),
        monte_carlo.doubt(findings),
        _repeats(findings),
        _e_value(findings),
    )
    return list(filter(None, [result, *more]))


def advice(findings: Findings) -> list[str]:
    """What the analyst could do next. Unlike the methods, it does not belong in a paper."""
    setting, sentences = findings.setting, []
    if setting.n_outcome_alone and setting.treatment is not None:
        under = "" if setting.estimator == "sipw" else ", with estimator='sipw',"
        remedy = (
            f"; dropout=jaxsens.Dropout() (--dropout){under} corrects for that by inverse "
            "probability of censoring weights."
        )
        sentences.append(
            f"Of the dropped rows, {setting.n_outcome_alone:,} lacked the outcome alone. If they "
            "dropped out, leaving them out can bias the estimate"
            + ("." if setting.has_plans or setting.searched else remedy)
        )
    return list(filter(None, [" ".join(filter(None, [*sentences, setting.wording.advice]))]))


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
    sentences, each = [], " in every period" * findings.setting.has_plans
    if ci == 1:
        sentences.append(
            f"The interval includes {null} even then, so the data do not rule out {null}. That "
            f"does not show that the true value is {null}."
        )
    elif np.isinf(ci):
        sentences.append(f"No Λ up to a million makes the interval include {null}.")
    elif not np.isnan(ci):
        sentences.append(
            f"The tipping point of the interval is Λ = {strength(ci)}{each}: with that much hidden "
            f"confounding or more, the interval includes {null}."
        )
    if estimate == 1:
        reach = "range includes" if findings.setting.wording.held else "estimate is"
        sentences.append(f"The {reach} {null} already.")
    elif np.isinf(estimate):
        sentences.append(f"No Λ up to a million moves the estimate itself to {null}.")
    else:
        sentences.append(
            f"It takes Λ = {strength(estimate)}{each} to move the estimate itself to {null}."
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
        f"estimate{interval}. That is the least risk ratio that a confounder would need with both "
        "the treatment and the outcome. Λ is on another scale: it concerns the treatment alone, "
        "and assumes the worst about the outcome."
    )


def _comparison(findings: Findings) -> str:
    if (table := findings.left_out) is None:
        return _without_leave_out(findings)
    covered = table[np.isfinite(table["Lambda"])].sort_values("Lambda", ascending=False)
    sentences = [_strongest(findings, covered)] if len(covered) else []
    if len(beyond := table.index[np.isinf(table["Lambda"])]):
        sentences.append(
            f"No Λ up to a million covers the bias from leaving out {listing(beyond, 6)}, so that "
            "is not compared."
        )
    return " ".join(sentences)


def _strongest(findings: Findings, table: pd.DataFrame) -> str:
    setting, show = findings.setting, text.number_format(findings.table)
    estimate, needed = table.iloc[0]
    sentence = (
        f"For comparison, the measured covariate that matters most is {table.index[0]}. Without "
        f"adjusting for it, the estimate would be {show(estimate)}. In the worst case, confounding "
        f"of Λ = {strength(needed)} can cause a bias of that size."
    )
    tipping = findings.tipping
    if tipping is None or setting.constant_arm or tipping.ci == 1:
        return sentence
    point, what = (
        (tipping.estimate, "estimate") if np.isnan(tipping.ci) else (tipping.ci, "interval")
    )
    if not 1 < point < np.inf:
        return sentence
    change, stronger = (
        f"bring the {what} to {findings.null:g}",
        table.index[table["Lambda"] >= point],
    )
    if len(stronger):
        return (
            f"{sentence} A hidden confounder that mattered as much as {len(stronger)} of the "
            f"{len(table)} measured covariates ({listing(stronger, 6)}) could {change}."
        )
    together = (
        " Several covariates can matter more together than any does alone: see leave_out(groups)."
    )
    return (
        f"{sentence} That is less than the Λ = {strength(point)} that would {change}."
        + together * (len(table) > 1)
    )


def _without_leave_out(findings: Findings) -> str:
    """It would be slow or is refused, or the result was saved before it existed."""
    setting, table, sentences = findings.setting, findings.benchmarks, []
    if table is not None and len(largest := table["max"].dropna()):
        sentences.append(
            f"Among the measured covariates, leaving out {largest.idxmax()} changes the odds of "
            f"treatment most: by up to Λ = {strength(largest.max())}. That ignores the outcome, so "
            "it can overstate the bias."
        )
    refitted = setting.scores is None and setting.lipschitz is None and not setting.partitioned
    if setting.covariates and refitted:
        sentences.append(
            "To compare Λ with the bias from omitting each covariate, use leave_out()."
        )
    return " ".join(sentences)
