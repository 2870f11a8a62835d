"""The two tables that a paper needs: the arms at baseline, and the results."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsens._errors import InputError
from jaxsens._presentation import text
from jaxsens._presentation.findings import Findings, Setting
from jaxsens._presentation.markup import Table

_TIMES = "before", "after"
_BINARY, _MOST_NOTES = 1e-9, 12
_LEVEL = r"^(?:C\((\w+)\)|(\w+))\[([^]]*)\]$"
_P_VALUES = "Each p-value is two-sided, and is the worst case under confounding of that strength."


def baseline(found: Any) -> pd.DataFrame:
    """See `Result.baseline_table`. `found` are the `Diagnostics`."""
    if text.is_of_dose(found.arms):
        raise InputError(
            "baseline_table() cannot go with treatment=Dose(...), which has no arms. "
            "diagnostics.balance has each covariate's correlation with the dose."
        )
    if (means := found.means) is None:
        raise InputError(
            "This result has no covariate means, as files of earlier releases lack them. Run the "
            "analysis again."
        )
    values, deviations = np.split(means.to_numpy(), 2, axis=1)
    # Only a column of 0 and 1 has the variance m (1 - m) under every set of weights.
    share = (np.abs(deviations**2 - values * (1 - values)) < _BINARY).all(axis=1)
    table = pd.DataFrame({"statistic": np.where(share, "percent", "mean")}, means.index)
    balance = found.balance[~found.balance.index.duplicated()]
    for time in _TIMES:
        for arm in ("treated", "control"):
            name = f"{arm}_{time}"
            table[name] = means[name].to_numpy() * np.where(share, 100, 1)
            table[f"{name}_sd"] = np.where(share, np.nan, means[f"{name}_sd"])
        table[f"smd_{time}"] = balance[time].reindex(means.index).to_numpy()
    return table.rename_axis("covariate")


def baseline_cells(findings: Findings, table: pd.DataFrame) -> Table:
    """With the rows' names as they are to be shown."""
    setting, found = findings.setting, findings.diagnostics
    arms = [text.capitalised(name) for name in _arm_names(setting)]
    rows = [["Covariate", *(f"{arm}, {time}" for time in _TIMES for arm in (*arms, "SMD"))]]
    for name, row in table.iterrows():
        percent = row["statistic"] == "percent"
        size = np.nanmax([row["treated_before_sd"], row["control_before_sd"], 1e-300])
        digits = int(np.clip(2 - np.floor(np.log10(size)), 0, 8))
        level = re.sub(_LEVEL, r"\1\2: \3", str(name))
        cells = [f"{level}, %" if percent else str(name)]
        for time in _TIMES:
            for group in (f"treated_{time}", f"control_{time}"):
                mean, sd = row[group], row[f"{group}_sd"]
                cells.append(
                    f"{mean:z.1f}" if percent else f"{mean:z,.{digits}f} ({sd:,.{digits}f})"
                )
            cells.append(f"{row[f'smd_{time}']:z.2f}")
        rows.append(cells)
    when = " in the first period" * setting.has_plans
    sizes, counts = found.arms["effective_size"], f"There were {setting.rows}."
    if setting.by_person and found.periods is not None:  # People count for as long as they follow.
        first = found.periods.drop_duplicates("arm")
        counts = "In that period {:,.0f} followed the treated plan, and {:,.0f} the control plan."
        sizes, counts = first["effective_size"], counts.format(*first["rows"])
    censored = bool("survival" in setting.facts and not setting.searched)
    note = (
        "Entries are means (standard deviations) or percentages. SMD is the standardised mean "
        "difference, in units of the pooled standard deviation before weighting. "
        + ("Both halves use the sampling weights. " if setting.weights is not None else "")
        + f"{counts} The effective sample sizes after weighting{' and censoring' * censored} "
        f"are {sizes.iloc[0]:,.0f} and {sizes.iloc[1]:,.0f}."
    )
    return Table.of(rows, f"Covariates{when}, before and after weighting", note)


def _arm_names(setting: Setting) -> tuple[str, str]:
    if setting.treatment is None:
        return "respondents", "everyone" if setting.estimand == "mean" else "non-respondents"
    return setting.arm_labels.get("treated", "treated"), setting.arm_labels.get(
        "control", "control"
    )


def results(findings: Findings, p_values: np.ndarray) -> pd.DataFrame:
    """See `Result.table`."""
    setting = findings.setting
    totals = (sum(each) if each else np.nan for each in (setting.events, setting.person_time))
    counts = dict(zip(("rows", "events", "person_time"), (setting.n_people, *totals), strict=True))
    return findings.table.assign(p_value=p_values, **counts)


def result_cells(findings: Findings, table: pd.DataFrame) -> Table:
    """The counts, which are the same at every Λ, go into the note."""
    setting = findings.setting
    note = f"There were {setting.rows}.{_follow_up(setting)} {_meaning(setting)}"
    rows = _without_blanks(_cells(findings, table))
    return Table.of(
        rows,
        f"The {setting.quantity}, under hidden confounding",
        note + f" {_P_VALUES}" * ("p-value" in rows[0]),
    )


def comparison_cells(named: Mapping[Hashable, tuple[Findings, pd.DataFrame]]) -> Table:
    """Several results, each with its counts on its first line."""
    levels = {findings.setting.level for findings, _ in named.values()}
    rows, notes = list[list[str]](), list[str]()
    for name, (findings, table) in named.items():
        header, *own = _cells(findings, table)
        header[2] = header[2] if len(levels) == 1 else "Confidence interval"
        rows[:1] = [["", "N", "Events", "Person-time", *header]]
        counts = table.iloc[0][["rows", "events", "person_time"]]
        first = [findings.setting.name(name), *("" if np.isnan(v) else _count(v) for v in counts)]
        rows += [[*([""] * 4 if i else first), *row] for i, row in enumerate(own)]
        level = f", with a {findings.setting.level} interval" * (len(levels) > 1)
        notes.append(f"{first[0]}: the {findings.setting.quantity}{level}.")
    rows = _without_blanks(rows)
    meanings = dict.fromkeys(_meaning(findings.setting) for findings, _ in named.values())
    note = " ".join(
        [
            *notes[: _MOST_NOTES * (len(notes) <= _MOST_NOTES)],
            *meanings,
            *[_P_VALUES] * ("p-value" in rows[0]),
        ]
    )
    return Table.of(rows, "Estimates under hidden confounding", note)


def _cells(findings: Findings, table: pd.DataFrame) -> list[list[str]]:
    header, *rows = (
        [*row, ""][:3] for row in text.bounds_cells(findings.table, findings.setting.alpha)
    )
    header[2] = f"{findings.setting.level} confidence interval"
    shown = (_p_value(p, findings) for p in table["p_value"])
    return [[*header, "p-value"], *([*row, p] for row, p in zip(rows, shown, strict=True))]


def _p_value(p: float, findings: Findings) -> str:
    if np.isnan(p):
        return ""
    # The least that the resamples can give says only that none of them reached the null.
    draws = findings.setting.n_boot - findings.diagnostics.failed_resamples
    least = findings.setting.by_percentiles and p * (draws + 1) < 3
    return "<0.001" if p < 0.001 else "≤" * least + f"{p:.{3 if p < 0.1 else 2}f}"


def _without_blanks(rows: list[list[str]]) -> list[list[str]]:
    used = [j for j in range(len(rows[0])) if any(row[j] for row in rows[1:])]
    return [[row[j] for j in used] for row in rows]


def _count(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 or value % 1 == 0 else f"{value:.3g}"


def _follow_up(setting: Setting) -> str:
    if not setting.events:
        return ""
    each = [f"{_count(events)} events" for events in setting.events]
    if setting.person_time:
        unit = "person-periods" if setting.by_person else "units of person-time"
        each = [
            f"{one} in {_count(time)} {unit}"
            for one, time in zip(each, setting.person_time, strict=True)
        ]
    if setting.treatment is None or "dose" in setting.facts:
        return f" There were {each[1]}."
    kind = "plan" if setting.has_plans else "arm"
    return f" The treated {kind} had {each[1]}, and the control {kind} {each[0]}."


def _meaning(setting: Setting) -> str:
    if setting.model or setting.wording.meaning:
        return "Λ is the strength of hidden confounding, and 1 stands for none."
    each = " in each period" * setting.has_plans
    event = "responding" if setting.treatment is None else "treatment"
    return (
        f"Hidden confounding of strength Λ may change anyone's odds of {event}{each} by a factor "
        "of up to Λ."
    )
