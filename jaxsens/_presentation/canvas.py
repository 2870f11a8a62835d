"""What the plots share. Matplotlib is imported when one is drawn."""

import io
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, NamedTuple

from jaxsens._errors import InputError, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

SIZE = 7.0, 4.4


class Palette(NamedTuple):
    """The colours of a plot. The defaults are for a light background."""

    ink: str = "black"
    paper: str = "white"
    grey: str = "#555555"
    blue: str = "#1f5fa8"
    band: str = "#c3d9f0"  # a faint blue, to fill with
    orange: str = "#c8550a"
    pale: str = "#f0b27f"  # Unlike orange, it differs from blue in grey too.
    shades: tuple[float, float] = 0, 0.8  # the part of a colour map that shows


_ON_DARK = Palette(
    "white", "black", "#bbbbbb", "#6fb1f7", "#23405f", "#ff9a4d", "#a8480a", (1, 0.4)
)


def palette(ax: "Axes") -> Palette:
    """Colours that show on these axes. If all is transparent, the text's colour is the guide."""
    matplotlib = require("matplotlib", "plot", "Plotting")

    def brightness(colour: object) -> tuple[float, float]:
        red, green, blue, alpha = matplotlib.colors.to_rgba(colour)
        return 0.299 * red + 0.587 * green + 0.114 * blue, alpha

    behind = 1 - brightness(matplotlib.rcParams["text.color"])[0]
    for layer in (ax.figure.figure, ax):
        own, alpha = brightness(layer.get_facecolor())
        behind += alpha * (own - behind)
    return _ON_DARK if behind < 0.45 else Palette()


def check_available() -> None:
    """Name the extra if Matplotlib is not installed."""
    require("matplotlib", "plot", "Plotting")


def render(draw: Callable[["Axes"], object], kind: str, size: tuple[float, float] = SIZE) -> bytes:
    """Draw on a figure of its own, and return it as a file of the given kind, such as "png"."""
    figure = require("matplotlib.figure", "plot", "Plotting").Figure(size, layout="constrained")
    draw(figure.subplots())
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi=150)
    return file.getvalue()


def plain_style() -> AbstractContextManager[object]:
    """Matplotlib's own style, but in the caller's fonts, which their labels' script may need."""
    matplotlib = require("matplotlib", "plot", "Plotting")
    families = "family", "serif", "sans-serif", "monospace"
    fonts = {f"font.{name}": matplotlib.rcParams[f"font.{name}"] for name in families}
    if matplotlib.rcParams["text.usetex"]:  # Its fonts are then LaTeX's.
        fonts = {}
    return require("matplotlib.style", "plot", "Plotting").context(["default", fonts])


def axes(ax: "Axes | None", size: tuple[float, float] = SIZE) -> "Axes":
    """The caller's axes, or those of a new figure."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, require("matplotlib.axes", "plot", "Plotting").Axes):
        raise InputError(
            f"ax must be a Matplotlib Axes or None, not {type(ax).__name__}. To write a file, "
            "call .figure.savefig(name) on the axes that are returned."
        )
    assert ax is not None
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def log_axis(axis: "Axis", low: float, high: float) -> None:
    """Label a logarithmic axis with plain numbers."""
    ticker = require("matplotlib.ticker", "plot", "Plotting")
    if high / low < 4:
        axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]))
    else:
        steps = (
            (1, 1.5, 2, 3, 5, 7) if high / low < 25 else (1, 2, 5) if high / low < 2000 else (1,)
        )
        axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
