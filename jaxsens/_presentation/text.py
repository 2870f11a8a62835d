"""Numbers and tables as text."""

import html
import math
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxsens._errors import listing, printable
from jaxsens._presentation.findings import Findings

WIDTH = 88
# A figure in a warning, unless it is quoted, part of a name, or the level of a factor.
_FIGURE = re.compile(
    r"""((?<!\w)'[^']*'|\[[^]]*]|= \S+)|(?<![\w.])-?\d+(?:[.,]\d+)*(?:e[-+]\d+)?"""
)


def wrap(paragraph: str, indent: str = "") -> str:
    """Fill a paragraph, without breaking "Λ = 2" across lines."""
    glued = re.sub(r"(\S) ([=≥]) (\S)", "\\1\xa0\\2\xa0\\3", printable(paragraph))
    filled = textwrap.fill(
        glued,
        WIDTH,
        initial_indent=indent,
        subsequent_indent=" " * len(indent),
        break_long_words=False,
        break_on_hyphens=False,
    )
    return filled.replace("\xa0", " ")


def capitalised(text: str) -> str:
    """Raise the first letter, and leave the rest, which may be a user's name, alone."""
    return text[:1].upper() + text[1:]


def number_format(table: pd.DataFrame) -> Callable[[float], str]:
    """One format for a table of bounds, fine enough to show its narrowest interval."""
    values = table[["lower", "upper", "ci_lower", "ci_upper"]].to_numpy()
    with np.errstate(invalid="ignore"):
        widths = np.append(values[:, 1] - values[:, 0], values[:, 3] - values[:, 2])
    sizes = np.abs(values[np.isfinite(values)])
    typical = float(np.median(sizes)) if len(sizes) else 0.0
    widths = widths[np.isfinite(widths) & (widths > 1e-11 * typical)]
    unit = min(widths.min(initial=np.inf) * 10, typical or 1.0)
    decimals = max(0, 2 - math.floor(math.log10(unit)))
    if decimals > 10 or typical > 1e13:
        return lambda value: f"{value:.5g}"
    return lambda value: f"{value:z,.{decimals}f}"


def strength(value: float) -> str:
    """A Λ, with enough digits to tell it from 1."""
    if not np.isfinite(value) or value >= 1e6 or value == 1:
        return f"{value:.3g}"
    decimals = 2 if value < 10 else 1 if value < 100 else 0
    if value < 1.01:
        decimals = min(1 - math.floor(math.log10(value - 1)), 9)
    return f"{value:,.{decimals}f}"


def _decimals(texts: Iterable[str]) -> int:
    """The most decimals among numbers that were each written as finely as they need."""
    return max((len(match[1]) for t in texts if (match := re.search(r"\.(\d+)$", t))), default=0)


def column(values: Iterable[float], show: Callable[[float], str], most: int = 6) -> list[str]:
    """Write a column's numbers with the same decimals. Only a tiny or huge one has an exponent."""
    texts = [(value, show(value)) for value in values]
    decimals = min(_decimals(text for _, text in texts), most)
    return [text if "e" in text else f"{value:,.{decimals}f}" for value, text in texts]


def probabilities(values: Iterable[float]) -> list[str]:
    """A column of propensities, with at least two digits of the least."""
    return column(values, lambda value: f"{value:.3f}" if value >= 0.01 else f"{value:#.2g}")


def bounds_cells(table: pd.DataFrame, alpha: float) -> list[list[str]]:
    """A table of bounds as a header and rows."""
    show = number_format(table)
    symbol = {"Lambda": "Λ", "Gamma": "Γ"}[table.columns[0]]
    cells = [[symbol, "Range of estimates", f"{100 * (1 - alpha):g}% confidence interval"]]
    strengths = column(table.iloc[:, 0], lambda value: f"{value:.5g}")
    for name, (value, lower, upper, ci_lower, ci_upper) in zip(
        strengths, table.to_numpy(), strict=True
    ):
        point = value == 1 and (show(lower) == show(upper) or math.isclose(lower, upper))
        bounds = show(lower) if point else f"{show(lower)} to {show(upper)}"
        cells.append([name, bounds, f"{show(ci_lower)} to {show(ci_upper)}"])
    return [row[:2] for row in cells] if table["ci_lower"].isna().all() else cells


def aligned(cells: list[list[str]]) -> str:
    """Right-align the columns of a table."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("   ".join(map(str.rjust, row, widths)) for row in cells)
    return printable("\n".join(f"  {line}" for line in lines))


def bounds_table(table: pd.DataFrame, alpha: float) -> str:
    """A table of bounds, for a terminal."""
    return aligned(bounds_cells(table, alpha))


def without_figures(message: str) -> str:
    """What is left is the same for two warnings of one kind."""
    return _FIGURE.sub(r"\1", message)


def warning_lines(warnings: Iterable[str]) -> list[str]:
    """A paragraph for each warning."""
    return [wrap(f"Warning: {message}") for message in warnings]


def details(findings: Findings) -> str:
    """The estimator, the interval and the rows, in a line."""
    setting, dropped = findings.setting, findings.diagnostics.dropped_rows
    count, kind = f"{setting.n_boot:,}", setting.interval_name
    interval = f"{count} resamples" if setting.n_boot else "no resamples"
    if kind != "percentile":
        over = f" from {count} {'replicates' if setting.replicates else 'resamples'}"
        interval = f"{kind} interval{over if setting.n_boot else ''}"
    folds = f", {setting.n_folds} folds" if setting.n_folds else ""
    folds += f", {setting.repeats} repeats" if setting.repeats > 1 else ""
    pooled = f", {setting.imputations} imputations" if setting.imputations else ""
    line = f"{setting.estimator}{folds}, {interval}{pooled}, {setting.rows}"
    if setting.model is not None:
        line += f"; sensitivity model {setting.model}"
    if setting.power is not None:
        line += f"; Λ to the power {setting.power}"
    if setting.lipschitz is not None:
        line += f"; Lipschitz constant {setting.lipschitz}"
    if setting.propensity == "calibrated":
        line += "; calibrated weights"
    if setting.penalty is not None:
        line += f"; ridge penalty {setting.penalty:g}"
    if setting.wording.brief:
        line += f"; {setting.wording.brief}"
    if setting.searched:
        line += "; bounds by local search"
    if setting.trim is not None and setting.n_kept is not None:
        line += f"; trimming keeps {setting.kept}"
    if dropped:
        most = "up to " if setting.imputations else ""
        line += (
            f"; {most}{dropped:,} more {'row' if dropped == 1 else 'rows'} dropped as incomplete"
        )
    return line


def _heading(findings: Findings) -> tuple[str, str]:
    return capitalised(findings.setting.quantity), details(findings)


def brief(findings: Findings) -> str:
    """The repr of a result."""
    heading = "\n".join(map(wrap, _heading(findings)))
    table = bounds_table(findings.table, findings.setting.alpha)
    return "\n\n".join([heading, table, *warning_lines(findings.diagnostics.warnings)])


def brief_html(findings: Findings) -> str:
    """The repr of a result in a notebook."""
    title, details = map(html.escape, _heading(findings))
    header, *rows = bounds_cells(findings.table, findings.setting.alpha)
    table = pd.DataFrame(rows, columns=header).to_html(index=False, border=0)
    notes = (f"<p><b>Warning:</b> {html.escape(m)}</p>" for m in findings.diagnostics.warnings)
    # The classes keep a notebook from typesetting a name with dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{title}</b><br>{details}</p>'
        f"{table}{''.join(notes)}</div>"
    )


def is_of_dose(arms: pd.DataFrame) -> bool:
    """Whether these `Diagnostics.arms` describe a dose."""
    return "dose_min" in arms


def balance_measure(arms: pd.DataFrame) -> str:
    """What the table of balance holds."""
    return "correlation with the dose" if is_of_dose(arms) else "standardised difference"


def arms_cells(arms: pd.DataFrame) -> list[list[str]]:
    """`Diagnostics.arms` as a header and rows."""
    if is_of_dose(arms):
        rows, least, greatest, size, share = arms.iloc[0]
        row = [f"{rows:,.0f}", f"{least:g} to {greatest:g}", f"{size:,.0f}", f"{share:.2%}"]
        return [["Rows", "Doses", "Effective size", "Largest weight"], row]
    cells = [["Arm", "Rows", "Propensities", "Effective size", "Largest weight"]]
    ends = iter(probabilities(arms[["propensity_min", "propensity_max"]].to_numpy().ravel()))
    for name, (rows, _, _, size, share, *imbalance) in zip(
        arms.index, arms.to_numpy(), strict=True
    ):
        span = f"{next(ends)} to {next(ends)}"
        cells.append([name, f"{rows:,.0f}", span, f"{size:,.0f}", f"{share:.2%}"])
        cells[-1] += [f"{value:.2f}" for value in imbalance]
    cells[0] += ["Imbalance"] * ("imbalance" in arms)
    return cells


def further_cells(found: Any, most: int = 1000) -> Iterator[tuple[str, list[list[str]]]]:
    """The diagnostics that only some analyses have: a caption, and a header and rows."""
    if found.population is not None and len(found.population):
        cut = f" (the first {most})" if len(found.population) > most else ""
        cells = [[f"Mean of{cut}", "Whole sample", "Population"]]
        for name, values in found.population.iloc[:most].iterrows():
            cells.append([str(name), *column(values, lambda value: f"{value:.4g}")])
        yield "Who is in the population", cells
    if found.steps is not None:
        cells = [["Arm", "Step", "Rows", "Weights", "Mean", "Effective size"]]
        for arm, step, rows, low, mean, high, size in found.steps.itertuples(index=False):
            span = f"{low:,.2f} to {high:,.2f}"
            cells.append([arm, step, f"{rows:,.0f}", span, f"{mean:,.2f}", f"{size:,.0f}"])
        yield "The weights of each step, and their product", cells
    if found.periods is not None:
        cells = [["Plan", "Period", "Following", "Effective size", "Before", "After", "Covariate"]]
        table = found.periods
        count = len(table) // 2
        shown = np.unique(np.linspace(0, count - 1, min(count, most // 4)).round().astype(int))
        for arm, period, rows, size, before, after, name in table.iloc[
            np.append(shown, shown + count)
        ].itertuples(index=False):
            sizes = f"{rows:,.0f}", f"{size:,.0f}", f"{before:.2f}", f"{after:.2f}"
            cells.append([arm, str(period), *sizes, name])
        some = "some periods" if len(shown) < count else "each period"
        yield (
            f"Who follows each plan in {some}, and their largest standardised difference from "
            "everyone still eligible for that plan, before and after the period's weights",
            cells,
        )
    if found.calibration is not None:
        rows, *shares = (found.calibration[name] for name in ("rows", "fitted", "observed"))
        columns = (f"{count:,.0f}" for count in rows), *map(probabilities, shares)
        cells = [["Rows", "Fitted", "Observed"], *map(list, zip(*columns, strict=True))]
        yield "Out-of-fold propensities, from the lowest to the highest", cells
    if found.quantiles is not None:
        cells = [["Λ", "Arm", "τ", "Share under"]]
        for value, arm, tau, share in found.quantiles.iloc[:most].itertuples(index=False):
            cells.append([f"{value:.4g}", arm, f"{tau:.3f}", f"{share:.3f}"])
        yield "Outcomes under their out-of-fold τ-quantiles", cells


def further_tables(found: Any) -> list[str]:
    """`further_cells`, for a terminal."""
    return [f"{wrap(caption)}:\n\n{aligned(cells)}" for caption, cells in further_cells(found, 24)]


def balance_sentence(found: Any) -> str:
    """The worst imbalance in some `Diagnostics`, before and after weighting."""
    if not len(found.balance):
        return "There are no covariates to balance."
    size, measure = found.balance.abs(), balance_measure(found.arms)
    first = "The" if found.periods is None else "In the first period, the"
    between = "" if found.periods is None else " between the two plans"
    return (
        f"{first} largest {measure}{between} is {size['before'].max():.2f} before weighting "
        f"({size['before'].idxmax()}) and {size['after'].max():.2f} after "
        f"({size['after'].idxmax()})."
    )


def diagnostics(found: Any) -> str:
    """The repr of `Diagnostics`."""
    counts = (
        f"Dropped rows: {found.dropped_rows:,}. Dropped columns: "
        f"{listing(found.dropped_columns) or 'none'}. Failed resamples: {found.failed_resamples:,}."
    )
    parts = [aligned(arms_cells(found.arms)), wrap(balance_sentence(found)), wrap(counts)]
    return "\n\n".join([*parts, *further_tables(found), *warning_lines(found.warnings)])
