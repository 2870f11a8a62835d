"""Each arm's mean, or its curve at a few times, as a table."""

import pandas as pd

from jaxsens._presentation import text
from jaxsens._presentation.findings import Setting


def caption(setting: Setting) -> str:
    """What the table of means holds."""
    measure = setting.wording.measure or f"the mean of {setting.outcome}"
    who = {"att": "the treated", "atc": "the controls"}.get(setting.estimand, "the population")
    return f"{text.capitalised(measure)}, had {who} been in each arm"


def cells(table: pd.DataFrame, setting: Setting) -> list[list[str]]:
    """A header and rows, from `arm_means`, `curves` or `dose_response`."""
    if "arm" not in table:
        return [row[1:] for row in cells(table.assign(arm="")[["arm", *table]], setting)]
    show, question = text.number_format(table), table.columns[1]
    name = {"Lambda": "Λ", "time": "Time", "dose": "Dose"}[question]
    found = [["Arm", name, "Range of estimates", f"{setting.level} confidence interval"]]
    asked = text.column(table[question], lambda value: f"{value:.5g}")
    for first, value, row in zip(
        ~table["arm"].duplicated(), asked, table.itertuples(), strict=True
    ):
        bounds = " to ".join(dict.fromkeys(map(show, (row.lower, row.upper))))
        interval = f"{show(row.ci_lower)} to {show(row.ci_upper)}"
        arm = setting.arm_labels.get(str(row.arm), str(row.arm))
        found.append([arm if first else "", value, bounds, interval])
    found = [row[:3] for row in found] if table["ci_lower"].isna().all() else found
    if "at_risk" not in table:
        return found
    counts = "At risk", *(f"{count:,}" for count in table["at_risk"])
    return [[*row, count] for row, count in zip(found, counts, strict=True)]
