"""Several results side by side: as a table, in words, and as a forest plot."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsens._errors import InputError, listing, require
from jaxsens._presentation import canvas, text
from jaxsens._presentation.findings import Findings
from jaxsens._presentation.panel import LEADING, Panel, length

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

Named = Mapping[Hashable, Findings]
_MOST_LAMBDAS = 5
_LEAST_SHARE = 0.02  # of the axis, for a result to be read from it
NOT_TESTED = (
    "No difference between them is tested: that one interval excludes the null and another does "
    "not is no evidence that they differ."
)


def bounds_cells(results: Named) -> list[list[str]]:
    """Each result's bounds under its name, as a header and rows."""
    levels = {found.setting.level for found in results.values()}
    heading = f"{min(levels)} confidence interval" if len(levels) == 1 else "Confidence interval"
    cells = [["", "Λ", "Range of estimates", heading]]
    for name, found in results.items():
        level = "" if len(levels) == 1 else f" ({found.setting.level})"
        rows = text.bounds_cells(found.table, found.setting.alpha)[1:]
        for i, (strength, bounds, *interval) in enumerate(rows):
            cells.append(
                ["" if i else str(name), strength, bounds, interval[0] + level if interval else ""]
            )
    return cells if any(row[3] for row in cells[1:]) else [row[:3] for row in cells]


def tipping_cells(results: Named) -> list[list[str]]:
    """The tipping points as a header and rows, if any result has them."""
    rows = [
        [str(name), "" if found.null is None else f"{found.null:g}", *_tipping(found)]
        for name, found in results.items()
    ]
    known = any(found.tipping for found in results.values())
    return [["", "Null", "Interval", "Estimate"], *rows] if known else []


def brief(results: Named) -> str:
    """The repr of a comparison."""
    parts = text.aligned(bounds_cells(results)), *map(text.wrap, descriptions(results))
    return "\n\n".join([*parts, *text.warning_lines(warnings(results))])


def as_text(results: Named) -> str:
    """The whole summary."""
    parts = [text.aligned(bounds_cells(results))]
    if cells := tipping_cells(results):
        parts += ["The least Λ at which each reaches the null:", text.aligned(cells)]
    parts += map(text.wrap, [*descriptions(results), NOT_TESTED])
    return "\n\n".join([*parts, *text.warning_lines(warnings(results))])


def descriptions(results: Named) -> Iterator[str]:
    """What each result estimates, on which scale, how and on whom."""
    for name, found in results.items():
        setting = found.setting
        unnamed = not setting.ratio and setting.treatment is not None
        scale = " (difference)" if unnamed else ""
        yield f"{name}: the {setting.quantity}{scale}; {text.details(found)}."


def warnings(results: Named) -> Iterator[str]:
    """The warnings of all the results, each under its result's name."""
    return (f"{name}: {m}" for name, found in results.items() for m in found.diagnostics.warnings)


def _tipping(found: Findings) -> list[str]:
    values = (found.tipping.ci, found.tipping.estimate) if found.tipping else (np.nan, np.nan)
    return ["–" if np.isnan(v) else "none" if np.isinf(v) else text.strength(v) for v in values]


def share_an_axis(results: Named) -> bool:
    """Whether the results are on one scale, so that one plot can show them."""
    return len(set(map(_scale, results.values()))) == 1


def check_scales(results: Named) -> None:
    """Refuse results that one axis cannot show."""
    kinds: dict[str, Hashable] = {}
    for name, found in results.items():
        kinds.setdefault(_scale(found), name)
    if len(kinds) > 1:
        shown = listing(f"{kind} ({name})" for kind, name in kinds.items())
        raise InputError(f"One axis cannot show different scales: {shown}. Plot each by itself.")


def doubts(results: Named) -> list[str]:
    """A warning, if outcomes in different units would flatten some results to a dot at zero."""
    settings = [found.setting for found in results.values()]
    if settings[0].ratio or len({one.measure for one in settings}) == 1:
        return []
    reach = {}
    for name, found in results.items():
        ends = np.abs(found.table.drop(columns="Lambda").to_numpy())
        reach[name] = ends[np.isfinite(ends)].max(initial=0)
    widest = max(reach, key=reach.__getitem__)
    flat = [name for name, size in reach.items() if 0 < size < _LEAST_SHARE * reach[widest]]
    message = (
        f"On one axis with {widest!r}, {listing(map(repr, flat))} cannot be told from zero. The "
        "outcomes seem to be in different units. Plot them separately, or divide each by its "
        "standard deviation."
    )
    return [message] if flat else []


def _scale(found: Findings) -> str:
    return "mean" if found.setting.treatment is None else found.setting.scale_name


def size(results: Named) -> tuple[float, float]:
    """A figure size that leaves room for each bar."""
    return 7.5, min(1.7 + len(results) * (0.22 + 0.11 * len(_lambdas(results))), 60)


def _lambdas(results: Named) -> np.ndarray:
    """The Λ to draw: each result's greatest, and then a few that span the rest."""
    each = [found.table["Lambda"].to_numpy() for found in results.values()]
    values = np.unique(np.concatenate(each))
    needed = np.unique([values[0], *map(np.max, each)])
    rest = np.setdiff1d(values, needed)
    room = min(max(_MOST_LAMBDAS - len(needed), 0), len(rest))
    places = np.linspace(-1, len(rest), room + 2)[1:-1].round().astype(int)
    return np.union1d(needed, rest[places])


def _colours(count: int, palette: canvas.Palette) -> Sequence[str]:
    """From strong to faint, so that they keep their order in grey."""
    matplotlib = require("matplotlib", "plot", "Plotting")
    shades = matplotlib.colormaps["inferno"](np.linspace(*palette.shades, count))
    return list(map(matplotlib.colors.to_hex, shades))


def plot(results: Named, ax: "Axes | None") -> "Axes":
    """For each result, a bar for each Λ: thick for the bounds and thin for the interval."""
    check_scales(results)
    panel, lambdas = Panel(ax, size(results)), _lambdas(results)
    ax = panel.ax
    first = next(iter(results.values()))
    ratio = first.setting.ratio
    nulls = sorted({found.null for found in results.values() if found.null is not None})
    tables = [f.table[f.table["Lambda"].isin(lambdas)].to_numpy() for f in results.values()]
    values = np.append(np.concatenate(tables)[:, 1:], nulls)
    values = values[np.isfinite(values) & ((values > 0) | (not ratio))]
    low, high = values.min(), values.max()
    if ratio:
        ax.set_xscale("log")
        ax.set_xlim(low / 1.1, high * 1.1)
        canvas.log_axis(ax.xaxis, low / 1.1, high * 1.1)
    step, colours = 0.72 / len(lambdas), _colours(len(lambdas), panel.colours)
    pitch = max(panel.height - 11 * panel.size, 0.3 * panel.height) / len(results)
    thick = float(np.clip(0.8 * step * pitch, 1.5, 4))
    for place, table in enumerate(tables):
        for strength, *ends in table:
            rank = int(np.searchsorted(lambdas, strength))
            y, colour = place + step * (rank - (len(lambdas) - 1) / 2), colours[rank]
            lower, upper, *limits = np.clip(ends, low / 1e3, high * 1e3) if ratio else ends
            ax.plot(limits, [y, y], color=colour, linewidth=min(1, thick / 3))
            style: dict[str, Any] = {"marker": "o", "ms": thick + 0.5} if strength == 1 else {}
            ax.plot([lower, upper], [y, y], c=colour, lw=thick, solid_capstyle="butt", **style)
        if place % 2:
            ax.axhspan(
                place - 0.5, place + 0.5, color=panel.colours.grey, alpha=0.08, lw=0, zorder=0
            )
    for strength, colour in zip(lambdas, colours, strict=True):
        ax.plot([], [], color=colour, linewidth=4, label=f"Λ = {strength:.3g}")
    for null in nulls:
        ax.axvline(null, color=panel.colours.grey, linewidth=1, zorder=1)
    ax.set_ylim(len(results) - 0.5, -0.5)
    width = 0.3 * panel.width
    panel.name_rows(list(results), width, pitch)
    cells = _mark_tipping_points(results, panel)
    panel.finish(_axis_label(results, short=panel.narrow), columns=_MOST_LAMBDAS)
    pitch = panel.settle()[1] / len(results)
    panel.name_rows(list(results), width, pitch)
    for cell in cells:
        cell.set_fontsize(min(panel.small, pitch / 1.2))
    panel.settle()
    return ax


def _axis_label(results: Named, *, short: bool) -> str:
    settings = [found.setting for found in results.values()]
    label = text.capitalised(_scale(next(iter(results.values()))))
    if len({setting.measure for setting in settings}) == 1:
        label += f": {settings[0].measure}"
    if all(found.table["ci_lower"].isna().all() for found in results.values()):
        return f"{label}\nRange of estimates"
    levels = " or ".join(sorted({setting.level for setting in settings}))
    if short:
        return f"{label}\nRange (thick), {levels} interval (thin)"
    return f"{label}\nRange of estimates (thick) and {levels} confidence interval (thin)"


def _mark_tipping_points(results: Named, panel: Panel) -> list["Text"]:
    """Two columns beside the plot. Returns their cells."""
    if not any(found.tipping for found in results.values()):
        return []
    ax, size, rows = panel.ax, panel.small, list(map(_tipping, results.values()))
    width = max(length(words, size) for row in [["Estimate"], *rows] for words in row) + 1
    style: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "fontsize": size}
    top: dict[str, Any] = {"xycoords": "axes fraction", **style}
    ax.annotate("Tipping point, Λ", (1, 1), (4 + width, 4 + LEADING * size), **top)
    cells, edge = [], ax.get_yaxis_transform()
    for column, heading in enumerate(["Interval", "Estimate"]):
        offset = 4 + (column + 0.5) * width
        ax.annotate(heading, (1, 1), (offset, 3), **top)
        cells += [
            ax.annotate(row[column], (1, place), (offset, 0), xycoords=edge, va="center", **style)
            for place, row in enumerate(rows)
        ]
    return list(cells)
