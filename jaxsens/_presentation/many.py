"""Many outcomes of one study, a line each. Their tipping points have no unit, so they rank them."""

import dataclasses
import functools
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsens._errors import listing
from jaxsens._presentation import canvas, text
from jaxsens._presentation.findings import Findings, Picture
from jaxsens._presentation.panel import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_OUTCOMES, _MOST_CONTROLS = 30, 8  # in a text or a plot; a report has them all
_LONGEST_NAME = 28
_NO_TIPPING = "none"


@dataclasses.dataclass(frozen=True)
class Overview:
    """What is shown. The joint answers are None where they were refused or not computed."""

    results: Mapping[Hashable, Findings]
    controls: Sequence[Hashable]
    simultaneous: pd.DataFrame | None
    floor: float | None
    refusal: str | None

    @functools.cached_property
    def ranked(self) -> list[Hashable]:
        """The outcomes and then the negative controls, each with the most robust first."""

        def key(name: Hashable) -> tuple[float, ...]:
            return name in self.controls, *-np.nan_to_num(_tipping(self.results[name]))

        return sorted(self.results, key=key)

    @property
    def outcomes(self) -> list[Hashable]:
        return self.ranked[: len(self.results) - len(self.controls)]

    @property
    def ranked_controls(self) -> list[Hashable]:
        return self.ranked[len(self.outcomes) :]

    @property
    def first(self) -> Findings:
        return next(iter(self.results.values()))

    def shown(self, name: Hashable) -> str:
        """An outcome's label, or its name."""
        return self.results[name].setting.name(name)

    @property
    def title(self) -> str:
        setting = self.first.setting
        counts = _counted(len(self.outcomes), "outcome")
        if self.controls:
            counts += f" and {_counted(len(self.controls), 'negative control')}"
        if setting.treatment is None:
            return f"The means of {counts}"
        return f"The effects of {setting.treatment.column} on {counts}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _tipping(found: Findings) -> np.ndarray:
    """Of the interval and of the estimate. An arm without events would overstate them."""
    known = found.tipping and not found.setting.constant_arm
    return np.array([found.tipping.ci, found.tipping.estimate] if known else [np.nan] * 2)


def alike(
    messages: Mapping[Hashable, Iterable[str]], own: Mapping[Hashable, Iterable[object]]
) -> list[str]:
    """Say once what differs among the outcomes only in its figures, or in their `own` names."""
    kinds: dict[str, dict[Hashable, list[str]]] = {}
    for name, each in messages.items():
        names = sorted({str(one).strip() for one in (name, *own[name])}, key=len, reverse=True)
        pattern = re.compile(rf"(?<!\w)(?:{'|'.join(map(re.escape, names))})(?!\w)")
        for message in each:
            kind = " ".join(re.findall(r"\w+", text.without_figures(pattern.sub("", message))))
            kinds.setdefault(kind, {}).setdefault(name, []).append(message)
    said = []
    for found in kinds.values():
        name, first = next(iter(found.items()))
        who = "all the outcomes" if len(found) == len(messages) > 1 else listing(found, 5)
        if any(other != first for other in found.values()):
            said += [f"For {who}; as for {name}: {message}" for message in first]
        else:
            said += first if len(found) == len(messages) else [f"For {who}: {m}" for m in first]
    return said


def warnings(overview: Overview) -> list[str]:
    """Those of all the outcomes, each kind once."""
    results = overview.results
    return alike({name: one.diagnostics.warnings for name, one in results.items()}, _own(results))


def _own(results: Mapping[Hashable, Findings]) -> dict[Hashable, list[str]]:
    """The columns that each outcome names."""

    def columns(found: Findings) -> Iterator[str]:
        yield found.setting.outcome
        for role in ("time", "event"):
            if name := found.setting.facts.get("survival", {}).get(role):
                yield from (str(name), found.setting.name(name))

    return {name: list(columns(found)) for name, found in results.items()}


def cells(
    overview: Overview, names: Sequence[Hashable], longest: int | None = None
) -> list[list[str]]:
    """Each outcome's estimate and intervals at Λ = 1, and its tipping points."""
    joint, limits = overview.simultaneous, {}
    if joint is not None and (joint["Lambda"] == 1).any():
        at_one = joint[joint["Lambda"] == 1]
        limits = dict(
            zip(at_one["outcome"], at_one[["ci_lower", "ci_upper"]].to_numpy(), strict=True)
        )
    rows = [["", "Estimate", f"{overview.first.setting.level} interval", "Simultaneous"]]
    rows[0] += ["Λ, interval", "Λ, estimate"]
    for name in names:
        found, label = overview.results[name], overview.shown(name)
        assert found.unconfounded is not None
        _, lower, upper, *own = found.unconfounded
        show = text.number_format(found.unconfounded.to_frame().T)
        if longest and len(label) > longest:
            label = f"{label[: longest // 2]}…{label[1 - longest // 2 :]}"
        estimate = show(lower) if show(lower) == show(upper) else f"{show(lower)} to {show(upper)}"
        spans = [
            "" if np.isnan(pair).any() else " to ".join(map(show, pair))
            for pair in (own, limits.get(name, [np.nan]))
        ]
        points = (
            "" if np.isnan(v) else _NO_TIPPING if np.isinf(v) else text.strength(v)
            for v in _tipping(found)
        )
        rows.append([label, estimate, *spans, *points])
    return _without_blanks(rows, "–")


def bounds_cells(overview: Overview) -> list[list[str]]:
    """Each outcome at each Λ, with its simultaneous interval if it has one."""
    joint = overview.simultaneous
    tables = {} if joint is None else dict(list(joint.groupby("outcome", sort=False)))
    rows = [["", "Λ", "Range of estimates", "Interval", "Simultaneous interval"]]
    for name in overview.ranked:
        found = overview.results[name]
        show, own = text.number_format(found.table), text.bounds_cells(found.table, 0.05)[1:]
        ends = tables[name][["ci_lower", "ci_upper"]].to_numpy() if name in tables else []
        spans = [" to ".join(map(show, pair)) for pair in ends] or [""] * len(own)
        for i, (row, span) in enumerate(zip(own, spans, strict=True)):
            rows.append(["" if i else overview.shown(name), *[*row, ""][:3], span])
    return _without_blanks(rows, "")


def _without_blanks(rows: list[list[str]], blank: str) -> list[list[str]]:
    used = [j for j in range(len(rows[0])) if not j or any(row[j] for row in rows[1:])]
    return [[row[j] or blank * bool(j) for j in used] for row in rows]


def conclusions(overview: Overview) -> Iterator[str]:
    """What the joint answers show, or why there are none."""
    results, floor, joint = overview.results, overview.floor, overview.simultaneous
    if overview.refusal:
        nor = ", and no floor from the negative controls" * bool(overview.controls)
        yield f"There are no simultaneous intervals{nor}: {overview.refusal}"
    nulls = {name: results[name].null for name in overview.outcomes}
    if joint is not None and len(joint) and None not in nulls.values():
        null = [nulls[name] for name in joint["outcome"]]
        beyond = ((joint["ci_lower"] > null) | (joint["ci_upper"] < null)).groupby(joint["Lambda"])
        counts = listing((f"{count:,} at Λ = {at:.3g}" for at, count in beyond.sum().items()), 8)
        yield (
            f"Of the {_counted(len(nulls), 'outcome')}, the simultaneous "
            f"{overview.first.setting.level} intervals exclude {null[0]:g} for {counts}."
        )
    if floor is None or np.isnan(floor):
        return
    caveat = "A confounder of the real outcomes may not touch them, so the true Λ may be greater."
    if floor == 1:
        yield f"The negative controls show no confounding beyond chance. {caveat}"
    elif np.isinf(floor):
        yield "No Λ explains the negative controls. Check that the treatment cannot affect them."
    else:
        points = [_tipping(results[name])[0] for name in overview.outcomes]
        yield (
            f"The negative controls show confounding of at least Λ = {text.strength(floor)}, with "
            f"{overview.first.setting.level} confidence. That much would overturn "
            f"{sum(1 < point <= floor for point in points):,} of the "
            f"{sum(point > 1 for point in points):,} outcomes whose own interval excludes the "
            f"null. {caveat}"
        )


def explanations(overview: Overview) -> Iterator[str]:
    """How to read the table, and what was estimated on whom."""
    results, lines = overview.results, {}
    legend = "The estimates and intervals assume no hidden confounding (Λ = 1)."
    if any(found.tipping for found in results.values()):
        legend += (
            " The last columns are the tipping points: the least Λ at which the outcome's own "
            "interval, or its estimate, reaches the null. They do not allow for the number of "
            "outcomes."
        )
    yield legend
    for name, found in results.items():
        setting = found.setting
        scale = " (difference)" * (not setting.ratio and setting.treatment is not None)
        lines[name] = [f"The {setting.quantity}{scale}; {text.details(found)}."]
    yield from alike(lines, _own(results))


def as_text(overview: Overview) -> str:
    """The summary."""
    parts = [text.wrap(overview.title), *map(text.wrap, conclusions(overview))]
    for names, most, kind in (
        (overview.outcomes, _MOST_OUTCOMES, "Outcomes"),
        (overview.ranked_controls, _MOST_CONTROLS, "Negative controls"),
    ):
        if names:
            cut = f" (the first {most} of {len(names):,}; to_frame() has all)" * (len(names) > most)
            parts += [f"{kind}{cut}:", text.aligned(cells(overview, names[:most], _LONGEST_NAME))]
    parts += map(text.wrap, explanations(overview))
    return "\n\n".join([*parts, *text.warning_lines(warnings(overview))])


def picture(overview: Overview) -> Picture:
    """The plot of the tipping points."""
    rows = min(len(overview.outcomes), _MOST_OUTCOMES) + min(len(overview.controls), _MOST_CONTROLS)
    size = 7.0, 1.9 + 0.2 * max(rows, 4)
    return Picture(functools.partial(_plot, overview, size), size)


def _plot(overview: Overview, size: tuple[float, float], ax: "Axes | None") -> "Axes":
    panel = Panel(ax, size)
    ax, colours = panel.ax, panel.colours
    room = max(int((panel.height - 11 * panel.size) / (1.2 * panel.small)), 2)
    spare = max(room - len(overview.outcomes), room // 4, 1)
    controls = overview.ranked_controls[: min(_MOST_CONTROLS, spare)]
    names = overview.outcomes[: min(_MOST_OUTCOMES, room - len(controls))] + controls
    points = np.array([_tipping(overview.results[name]) for name in names])
    floor = overview.floor if overview.floor and 1 < overview.floor < np.inf else None
    right = max(points[np.isfinite(points)].max(initial=1), floor or 1, 1.1) ** 1.08
    style: dict[str, Any] = {"ms": 0.55 * panel.size, "clip_on": False, "ls": ""}
    for row, (name, pair) in enumerate(zip(names, points, strict=True)):
        colour, ends = colours.orange if name in controls else colours.blue, np.minimum(pair, right)
        found = overview.results[name]
        assert found.unconfounded is not None
        marker = "^" if found.unconfounded["lower"] > found.null else "v"
        ax.hlines(row, *ends, color=colour, alpha=0.5, lw=1)
        for end, value, face in zip(ends[::-1], pair[::-1], (colours.paper, colour), strict=True):
            ax.plot(
                end, row, marker=">" if np.isinf(value) else marker, c=colour, mfc=face, **style
            )
    style["clip_on"] = True  # The layout would make room for an empty line that is not clipped.
    ax.plot([], [], marker="^", c=colours.blue, label="Interval", **style)
    ax.plot([], [], marker="^", c=colours.blue, mfc=colours.paper, label="Estimate", **style)
    ax.plot([], [], marker="v", c=colours.blue, label="Effect below the null", **style)
    if np.isinf(points).any():
        ax.plot([], [], marker=">", c=colours.blue, label="Never reaches it", **style)
    if controls:
        ax.plot([], [], marker="^", c=colours.orange, label="Negative control", **style)
    if floor:
        ax.axvline(
            floor, c=colours.orange, lw=1, ls="--", label=f"Floor, Λ = {text.strength(floor)}"
        )
    ax.set(xscale="log", xlim=(right**-0.02, right), ylim=(len(names) - 0.5, -0.5))
    canvas.log_axis(ax.xaxis, 1, right)
    cut = len(names) < len(overview.results)
    shown, width = list(map(overview.shown, names)), 0.4 * panel.width
    panel.name_rows(shown, width, 0.6 * panel.height / len(names))
    panel.finish(
        "Tipping point: the least Λ that reaches the null"
        + f" (the greatest {len(names)} of {len(overview.results):,})" * cut
    )
    panel.name_rows(shown, width, panel.settle()[1] / len(names))
    panel.settle()
    return ax
