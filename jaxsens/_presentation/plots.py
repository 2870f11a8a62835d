"""The plots of one result."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsens._presentation import canvas, text
from jaxsens._presentation.canvas import SIZE
from jaxsens._presentation.findings import Findings
from jaxsens._presentation.panel import LEADING, Panel, fitted, length

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BENCHMARKS = 5
_MOST_BALANCED = 30
_DASHES = "-", "--", ":", "-."


def balance_size(table: pd.DataFrame) -> tuple[float, float]:
    """A figure size that leaves room for the labels of `balance`."""
    pitch = 0.37 if any(len(str(name)) > 40 for name in table.index) else 0.22
    return SIZE[0], 1.4 + pitch * min(max(len(table), 4), _MOST_BALANCED)


def sensitivity(findings: Findings, ax: "Axes | None") -> "Axes":
    """Bounds and interval against Λ."""
    panel, setting = Panel(ax), findings.setting
    ax, colours = panel.ax, panel.colours
    plain = None if findings.unconfounded is None else findings.unconfounded.to_frame().T
    table = pd.concat([plain, findings.table])
    table = table.drop_duplicates("Lambda").sort_values("Lambda")
    x = table["Lambda"].to_numpy()
    values = table.iloc[:, 1:].to_numpy()
    drawable = np.isfinite(values)
    if setting.ratio:
        drawable &= values > 0
    shown = np.append(values[drawable], [] if findings.null is None else findings.null)
    if setting.ratio:
        ax.set_yscale("log")
        low, high = shown.min() / 1.15, shown.max() * 1.15
        ax.set_ylim(low, high)
        canvas.log_axis(ax.yaxis, low, high)
        values = np.clip(values, low / 1e3, high * 1e3)  # A ratio of 0 or ∞ runs off the plot.
    lower, upper, ci_lower, ci_upper = values.T

    if not np.isnan(ci_lower).all():
        kind = "" if setting.interval_name == "percentile" else f" ({setting.interval_name})"
        label = f"{setting.level} confidence interval{kind}"
        ax.fill_between(x, ci_lower, ci_upper, color=colours.band, linewidth=0, label=label)
        if len(x) == 1:
            ax.vlines(x, ci_lower, ci_upper, color=colours.band, linewidth=8)
    ax.fill_between(
        x, lower, upper, color=colours.blue, alpha=0.45, linewidth=0, label="Range of estimates"
    )
    for edge in (lower, upper):
        ax.plot(x, edge, color=colours.blue, marker="o" if len(x) <= 25 else "", markersize=3.5)
    if findings.null is not None:
        ax.axhline(findings.null, color=colours.ink, linewidth=1, label=f"Null ({findings.null:g})")
    marks = _mark_tipping_points(findings, panel)
    benchmarks = _benchmarks(findings, panel, max([x[-1], *marks, 1.02]))

    right = max([x[-1], *marks, *benchmarks["place"], 1.02])
    ax.set_xscale("log")
    ax.set_xlim(right**-0.02, right**1.03)
    canvas.log_axis(ax.xaxis, 1, right)
    kind = "if left out" if findings.left_out is not None else "by its odds"
    _mark_benchmarks(benchmarks, panel, right, kind)
    model = "" if setting.model is None else f" ({setting.model})"
    return panel.finish(
        f"Strength of hidden confounding, Λ{model}",
        text.capitalised(setting.quantity),
    )


def _mark_tipping_points(findings: Findings, panel: Panel) -> list[float]:
    if findings.tipping is None or findings.null is None:
        return []
    colours = panel.colours
    marked, verb = [], "at null" if panel.narrow else "reaches the null"
    for name, value, face in (
        ("Interval", findings.tipping.ci, colours.paper),
        ("Estimate", findings.tipping.estimate, colours.orange),
    ):
        if 1 < value < np.inf:
            label = f"{name} {verb}: Λ = {text.strength(value)}"
            style: dict[str, Any] = {"mec": colours.ink, "mfc": face, "ms": 0.6 * panel.size}
            panel.ax.plot(value, findings.null, "D", zorder=5, label=label, **style)
            marked.append(value)
    return marked


def _benchmarks(findings: Findings, panel: Panel, right: float) -> pd.DataFrame:
    """The strongest that there is room for, each with its `value` and its `place` on the axis.

    One that is far beyond `right`, the greatest Λ so far, would squash the rest. Its place is the
    end of the axis.
    """
    values = pd.Series(dtype=float)
    if findings.left_out is not None:
        values = findings.left_out["Lambda"]
    elif findings.benchmarks is not None:
        values = findings.benchmarks["max"]
    room = max(int(0.17 * panel.height / (LEADING * panel.small)), 1)
    values = values.dropna().nlargest(min(_MOST_BENCHMARKS, room)).sort_values()
    near = values <= max(max(findings.table["Lambda"].max(), 2) ** 3, right)
    end = max([right, *values[near]]) ** 1.06
    return values.to_frame("value").assign(place=np.where(near, values, end), near=near.to_numpy())


def _mark_benchmarks(benchmarks: pd.DataFrame, panel: Panel, right: float, kind: str) -> None:
    """Each has a line of its own above the plot, so names cannot collide however close they are."""
    ax, colours, width = panel.ax, panel.colours, 0.68 * panel.width
    kinds = {True: f"Covariate, {kind}", False: "Covariate, off the scale"}
    for row, (name, value, place, near) in enumerate(benchmarks.itertuples()):
        line = panel.shifted(ax.get_xaxis_transform(), up=(row + 0.7) * LEADING * panel.small)
        style: dict[str, Any] = {
            "color": colours.grey,
            "ms": 4,
            "clip_on": False,
            "transform": line,
        }
        ax.plot(place, 1, "v" if near else ">", label=kinds.pop(near, None), **style)
        if near:
            ax.axvline(place, color=colours.grey, linewidth=0.8, linestyle=":")
        share = np.log(place) / np.log(right)
        before = share > 0.45  # On that side a name can also run over the axis's numbers.
        room = (share + 0.08 if before else 1 - share) * width - 5
        end = "" if near else f" (Λ = {text.strength(value)})"
        ax.annotate(
            fitted(name, room - length(end, panel.small), panel.small) + end,
            (place, 1),
            (-5 if before else 5, 0),
            xycoords=line,
            textcoords="offset points",
            annotation_clip=False,
            ha="right" if before else "left",
            va="center",
            fontsize=panel.small,
        )


def overlap(
    arms: Sequence[tuple[str, tuple[np.ndarray, np.ndarray | None]]], ax: "Axes | None"
) -> "Axes":
    """Each arm's histogram, from its propensities and their counts: the treated above the axis."""
    panel = Panel(ax)
    ax, colours = panel.ax, panel.colours
    low = min(values.min() for _, (values, _) in arms)
    high = max(values.max() for _, (values, _) in arms)
    edges = np.linspace(0 if low < 0.8 else max(2 * low - 1, 0), min(1, max(2 * high, 1e-6)), 51)
    for i, (name, (values, counts)) in enumerate(arms):
        heights = np.histogram(values, edges, weights=counts)[0]
        style: dict[str, Any] = {"color": f"C{i}", "linewidth": 1.2, "ls": _DASHES[(i - 2) % 4]}
        if i < 2:
            style = {"fill": True, "color": (colours.blue, colours.pale)[i]}
        share = heights / heights.sum()
        ax.stairs(-share if i else share, edges, label=f" {name} ({heights.sum():,.0f})", **style)
    ax.axhline(0, color=colours.ink, linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda value, _: f"{100 * abs(value):.3g}%")
    ax.set_xlim(edges[0], edges[-1])
    of = f" of arm {arms[0][0]}" if len(arms) > 2 else ""
    return panel.finish(f"Fitted propensity{of}", "Share of the arm")


def doses(
    weighted: Mapping[str, tuple[np.ndarray, np.ndarray | None]], ax: "Axes | None"
) -> "Axes":
    """The histogram of the doses under two sets of weights, which should leave it much the same."""
    panel = Panel(ax)
    styles: Any = (
        {"fill": True, "color": panel.colours.pale},
        {"color": panel.colours.blue, "lw": 1.4},
    )
    for (name, (values, weights)), style in zip(weighted.items(), styles, strict=True):
        heights, edges = np.histogram(values, 40, weights=weights)
        panel.ax.stairs(heights / heights.sum(), edges, label=name, **style)
    panel.ax.yaxis.set_major_formatter(lambda value, _: f"{100 * value:.3g}%")
    return panel.finish("Dose", "Share of the rows")


def balance(
    table: pd.DataFrame, ax: "Axes | None", measure: str = "standardised difference"
) -> "Axes":
    """A measure of imbalance before and after weighting, the largest at the top."""
    panel, size = Panel(ax, balance_size(table)), table.abs()
    ax, width, line = panel.ax, 0.48 * panel.width, 1.25 * panel.small
    size = size.iloc[np.argsort(size.max(axis=1).to_numpy(), kind="stable")[-_MOST_BALANCED:]]
    # Where names are long, fewer rows of two lines say more than many that are cut short.
    long = 4 * sum(length(str(name), panel.small) > width for name in size.index) > len(size)
    height = min(panel.height - 8.5 * panel.size, 0.77 * panel.height)
    worst = size.iloc[-max(int(height / (line * (2 if long else 1))), 1) :].sort_values("before")
    rows, count = np.arange(len(worst)), max(len(worst), 1)
    colours = panel.colours
    style: dict[str, Any] = {"ms": 0.55 * panel.size, "clip_on": False}
    ax.hlines(rows, worst["before"], worst["after"], color=colours.grey, alpha=0.4, lw=1, zorder=1)
    ax.plot(
        worst["before"],
        rows,
        "o",
        c=colours.orange,
        mfc=colours.paper,
        label="Before weighting",
        **style,
    )
    ax.plot(worst["after"], rows, "o", c=colours.blue, label="After weighting", **style)
    ax.axvline(0.1, color=colours.grey, linewidth=0.8, linestyle=":")
    ax.set(xlim=(0, None), ylim=(-0.5, count - 0.5))
    cut = f" (largest {len(worst)} of {len(table):,})" if len(worst) < len(table) else ""
    panel.name_rows(list(worst.index), width, height / count)
    panel.finish(f"Absolute {measure}{cut}")
    panel.name_rows(list(worst.index), width, panel.settle()[1] / count)
    panel.settle()
    return ax
