"""Where a finding is overturned, over the treatment's Λ and the dropout's."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsens._features.dropout.wording import step_name
from jaxsens._presentation import canvas, text
from jaxsens._presentation.findings import Setting
from jaxsens._presentation.panel import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot(points: pd.DataFrame, setting: Setting, null: float, ax: "Axes | None") -> "Axes":
    """`points` has the tipping points `estimate` and `ci`, indexed by the dropout's Λ."""
    panel = Panel(ax)
    ax, colours, y = panel.ax, panel.colours, points.index.to_numpy()
    values = points.to_numpy()
    right = max(values[np.isfinite(values)].max(initial=1) ** 1.25, 1.25)
    estimate, ci = (np.minimum(points[name].to_numpy(), 2 * right) for name in ("estimate", "ci"))
    has_interval = not np.isnan(ci).all()
    first = ci if has_interval else estimate
    if has_interval:
        label = f"The {setting.level} interval includes {null:g}"
        ax.fill_betweenx(y, ci, estimate, color=colours.band, linewidth=0, label=label)
        ax.plot(ci, y, color=colours.blue, linestyle="--", linewidth=1.2)
    label = f"The range of estimates includes {null:g}"
    ax.fill_betweenx(
        y, estimate, 2 * right, color=colours.blue, alpha=0.6, linewidth=0, label=label
    )
    ax.plot(estimate, y, color=colours.blue)
    if (first > 1).any():
        ax.fill([], [], facecolor=colours.paper, edgecolor=colours.grey, label="The finding holds")
    if y[0] < (own := setting.facts["dropout"]["Lambda"]) <= y[-1]:
        ax.axhline(own, color=colours.ink, linewidth=0.8, linestyle=":", label="This analysis")
    ax.set(xscale="log", yscale="log", xlim=(1, right), ylim=(y[0], y[-1]))
    canvas.log_axis(ax.xaxis, 1, right)
    canvas.log_axis(ax.yaxis, y[0], y[-1])
    return panel.finish("Treatment's Λ", f"{text.capitalised(step_name(setting))}'s Λ", columns=2)
