"""Fitting a plot's text to the room that its axes have. Lengths are in points."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxsens._errors import printable, require
from jaxsens._presentation import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.transforms import Bbox, Transform

LEADING = 1.3  # the height of a line, in font sizes
_NARROW, _LOW = 5 * 72, 3 * 72
_PAD = 4


def length(words: str, size: float) -> float:
    """The width of one line, with a little to spare for hinting."""
    paths = require("matplotlib.textpath", "plot", "Plotting")
    font = require("matplotlib.font_manager", "plot", "Plotting").FontProperties(size=size)
    return 1.06 * float(paths.text_to_path.get_text_width_height_descent(words, font, False)[0])


def fitted(name: object, width: float, size: float, lines: int = 1) -> str:
    """A user's text in at most so many lines, escaped for Matplotlib.

    What is too long loses its middle, since like names often differ only at the end.
    """
    rest, done = " ".join(printable(str(name)).split()), list[str]()
    rest = rest if len(rest) <= 600 else f"{rest[:300]}…{rest[-300:]}"
    while (whole := length(rest, size)) > width and len(rest) > 1:
        last = len(done) == lines - 1
        for count in range(min(int(len(rest) * width / whole) + 2, len(rest) - 1), 0, -1):
            head, tail = rest[: count - count // 2], rest[len(rest) - count // 2 :]
            line = f"{head.rstrip()}…{tail.lstrip()}" if last else rest[:count]
            if length(line, size) <= width:
                break
        if last:
            rest = line
            break
        space = rest.rfind(" ", count // 2, count + 1)
        count = space if space > 0 else count
        done.append(rest[:count])
        rest = rest[count:].lstrip()
    return "\n".join([*done, rest]).replace("$", r"\$")


class Panel:
    """Axes, and their share of the figure, which all their text is to stay in."""

    def __init__(self, ax: "Axes | None", size: tuple[float, float] = canvas.SIZE) -> None:
        self.ax = canvas.axes(ax, size)
        self.colours = canvas.palette(self.ax)
        self._callers_texts = len(self.ax.texts)
        self._figure = self.ax.figure.figure
        self._points = 72 / self._figure.dpi
        self._cell = self._share()
        self.width, self.height = np.multiply(self._cell.size, self._points)
        self.narrow = self.width < _NARROW
        usual = float(require("matplotlib", "plot", "Plotting").rcParams["font.size"])
        self.size = min(usual, 8) if self.narrow or self.height < _LOW else usual
        self.small = self.size * 0.875
        self.ax.tick_params(labelsize=self.small if self.narrow else self.size)

    def _share(self) -> "Bbox":
        spec, whole = self.ax.get_subplotspec(), self.ax.figure.bbox.frozen()
        if spec is None or spec.get_topmost_subplotspec() is not spec:
            return self.ax.bbox.frozen()
        grid, rows, columns = spec.get_gridspec(), spec.rowspan, spec.colspan
        ratios = grid.get_width_ratios(), grid.get_height_ratios()
        x, y = (np.append(0, np.asarray(sizes, float).cumsum()) for sizes in ratios)
        return whole.from_extents(
            whole.x0 + whole.width * x[columns.start] / x[-1],
            whole.y1 - whole.height * y[rows.stop] / y[-1],
            whole.x0 + whole.width * x[columns.stop] / x[-1],
            whole.y1 - whole.height * y[rows.start] / y[-1],
        )

    def shifted(self, base: "Transform", up: float) -> "Transform":
        """A transform, moved up by so many points."""
        transforms = require("matplotlib.transforms", "plot", "Plotting")
        inches = self._figure.dpi_scale_trans
        return base + transforms.ScaledTranslation(0, up / 72, inches)

    def settle(self) -> tuple[float, float]:
        """Make room for the text so far, and return the width and height of the axes."""
        ax, engine, spec = self.ax, self._figure.get_layout_engine(), self.ax.get_subplotspec()
        self._keep_text_plain()
        if engine is not None and type(engine).__name__ != "PlaceHolderLayoutEngine":
            engine.execute(self._figure)
        elif spec is not None and spec.get_topmost_subplotspec() is spec and ax.get_in_layout():
            self._move_into_share()
        width, height = np.multiply(ax.bbox.size, self._points)
        return width, height

    def _keep_text_plain(self) -> None:
        """LaTeX cannot set Λ or % as they stand, and `fitted` escapes for Matplotlib's own text."""
        ax, kind = self.ax, require("matplotlib.text", "plot", "Plotting").Text
        for artist in (ax.xaxis, ax.yaxis, ax.get_legend(), *ax.texts[self._callers_texts :]):
            for words in artist.findobj(kind) if artist else ():
                words.set_usetex(False)
                words.set_parse_math(True)

    def _move_into_share(self) -> None:
        """The figure has no layout of its own. Only these axes move."""
        ax, cell = self.ax, self._cell.padded(-_PAD / self._points)
        inner, outer = ax.bbox, ax.get_tightbbox(for_layout_only=True)
        assert outer is not None
        low = inner.p0 + (cell.p0 - outer.p0).clip(min=0)
        high = inner.p1 - (outer.p1 - cell.p1).clip(min=0)
        if self.narrow and len(self._figure.axes) == 1:  # A column has no margin to spare.
            high[0] = inner.x1 - (outer.x1 - cell.x1)
        if (high > low).all():
            box = cell.from_extents(*low, *high)
            ax.set_position(box.transformed(ax.figure.transSubfigure.inverted()))
            ax.set_in_layout(True)

    def finish(self, x: str, y: str = "", *, columns: int = 3) -> "Axes":
        """Name the axes, and put the legend under them, where it hides nothing."""
        ax, shown = self.ax, None
        for _ in range(4):  # Wrapping a name takes room from the axes, which may wrap it further.
            self.settle()
            centre = (ax.bbox.p0 + ax.bbox.p1) / 2  # A name may be longer than its axis.
            half = np.minimum(centre - self._cell.p0, self._cell.p1 - centre) * self._points
            across, height = 2 * (half - 2 * _PAD)
            if len(self._figure.axes) > 1:  # Its neighbours may yet move it.
                across = min(across, ax.bbox.width * self._points)
            names = (
                "\n".join(fitted(line, across, self.size, 3) for line in x.split("\n")),
                fitted(y, height, self.size, 4),
            )
            if names == shown:
                break
            shown = names
            ax.set_xlabel(names[0], fontsize=self.size)
            ax.set_ylabel(names[1], fontsize=self.size)
            self._legend(columns)
        self.settle()
        _thin(ax.xaxis, 3 / self._points)
        _thin(ax.yaxis, 0)
        return ax

    def _legend(self, most: int) -> None:
        ax = self.ax
        handles, names = ax.get_legend_handles_labels()
        room = min((ax.bbox.x1 - self._cell.x0) * self._points, self.width - _PAD) - 2 * _PAD
        key = 2.3 * self.small
        lines = 1 if self.narrow and len(names) > 3 else 2
        names = [fitted(name, room - key, self.small, lines) for name in names]
        widths = [key + max(length(line, self.small) for line in n.split("\n")) for n in names]
        counts = range(min(most, len(names)), 1, -1)
        count = next((n for n in counts if _across(widths, n, self.small) <= room), 1)
        under = ax.xaxis.get_tightbbox()
        drop = 0 if under is None else (ax.bbox.y0 - under.y0) * self._points
        centred = _across(widths, count, self.small) <= ax.bbox.width * self._points
        ax.legend(
            handles,
            names,
            frameon=False,
            fontsize=self.small,
            ncols=count,
            loc="upper center" if centred else "upper right",
            bbox_to_anchor=(0.5 if centred else 1, 0),
            bbox_transform=self.shifted(ax.transAxes, up=-drop - _PAD),
            borderpad=0,
            borderaxespad=0,
            handlelength=1.8,
            handletextpad=0.5,
            columnspacing=1,
            labelspacing=0.3,
        )

    def name_rows(self, names: Sequence[object], width: float, pitch: float) -> None:
        """Name the rows at 0, 1, 2 and so on, which are `pitch` apart."""
        size = min(self.small, pitch / 1.2)
        lines = min(max(int((pitch / size - 0.15) / 1.12), 1), 3)
        shown = [fitted(name, width, size, lines) for name in names]
        self.ax.set_yticks(range(len(names)), shown, fontsize=size, linespacing=1)
        self.ax.tick_params(axis="y", length=0, pad=5)


def _across(widths: Sequence[float], count: int, gap: float) -> float:
    """The width of a legend. Matplotlib fills its first columns first."""
    columns = (column.max(initial=0) for column in np.array_split(widths, count))
    return sum(columns) + gap * (count - 1)


def _thin(axis: "Axis", gap: float) -> None:
    """Keep every second or third number of an axis, if they would touch."""
    if type(axis.get_major_locator()).__name__ == "FixedLocator":
        return
    low, high = sorted(axis.get_view_interval())
    ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=False)
    boxes = {at: t.get_window_extent().padded(gap / 2) for at, t in ticks if low <= at <= high}
    for step in range(1, len(boxes)):
        kept = list(boxes)[::step]
        if not any(boxes[a].overlaps(boxes[b]) for a, b in itertools.pairwise(kept)):
            if step > 1:
                axis.set_ticks(kept)
            return
