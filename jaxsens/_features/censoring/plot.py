"""The plot of survival curves, or of cumulative incidence."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsens._features.censoring.wording import cause_of, event_of
from jaxsens._presentation.findings import Figure, Setting
from jaxsens._presentation.panel import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def marked_times(horizon: float) -> np.ndarray:
    """Those of the report's table. A default curve has them all."""
    return np.append(np.arange(1, 5) * horizon / 5, horizon)


def figure(table: pd.DataFrame, strength: float, setting: Setting) -> Figure:
    """Of `Result.curves` at one Λ, with each arm's `estimate` under no hidden confounding."""
    quantity = "Weighted share free of" if cause_of(setting) is None else "Cumulative incidence of"
    quantity, times = f"{quantity} {event_of(setting)}", table["time"]
    return Figure(
        functools.partial(_plot, table, strength, quantity, setting),
        f"{quantity}, at Λ = {strength:.3g}",
        table[times.isin(marked_times(times.max()))],
    )


def _plot(
    table: pd.DataFrame, strength: float, quantity: str, setting: Setting, ax: "Axes | None"
) -> "Axes":
    assert setting.treatment is not None
    panel, arms, facts = Panel(ax), setting.treatment, setting.facts
    ax, levels = panel.ax, {"treated": arms.treated, "control": arms.control}
    names = {arm: setting.arm_labels.get(arm, f"{arms.column} = {v}") for arm, v in levels.items()}
    draw_arms(panel, table, strength, names, setting.level)
    ax.set_xlim(0, facts["survival"]["horizon"])
    (low, high), rising = ax.get_ylim(), cause_of(setting) is not None
    ax.set_ylim((0, min(high, 1)) if rising else (max(low, 0), 1 + 0.01 * (1 - low)))
    unit = f" ({facts['time_unit']})" if "time_unit" in facts else ""
    return panel.finish(setting.name(facts["survival"]["time"]) + unit, quantity, columns=2)


def draw_arms(
    panel: Panel, table: pd.DataFrame, strength: float, names: Mapping[str, str], level: str
) -> None:
    """Each arm's curve with no hidden confounding, in the band of its bounds and its limits."""
    ax, colours = panel.ax, panel.colours
    for arm, colour, dashes in (("treated", colours.orange, "-"), ("control", colours.blue, "--")):
        curve = table[table["arm"] == arm]
        # The space keeps Matplotlib from hiding a name that starts with an underscore.
        label = " " + names[arm]
        ax.step(curve["time"], curve["estimate"], dashes, where="post", color=colour, label=label)
        band = curve["time"], curve["lower"], curve["upper"]
        ax.fill_between(*band, step="post", color=colour, alpha=0.2, linewidth=0)
        for limit in (curve["ci_lower"], curve["ci_upper"]):
            ax.step(curve["time"], limit, ":", where="post", color=colour, linewidth=0.9)
    if (table["upper"] - table["lower"]).max() > 1e-9:
        label = f"Range of estimates at Λ = {strength:.3g}"
        ax.fill_between([], [], color=colours.grey, alpha=0.25, linewidth=0, label=label)
    if table["ci_lower"].notna().any():
        label = f"{level} confidence interval, pointwise"
        ax.plot([], [], ":", color=colours.grey, linewidth=0.9, label=label)
