"""Each plot is legible at the width of a journal's column, and in grey."""

import functools
import itertools

import matplotlib.style
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from studies import COLUMNS, analyze, table, with_arms, with_dropouts, with_times

import jaxsens
from jaxsens._presentation import plots

LONG = "Systolic blood pressure at the second visit before enrolment, reading"
LABELS = {name: f"{LONG} {name}" for name in COLUMNS} | {
    "a": "Early invasive management within 48 hours",
    "a[1]": "Invasive management, with or without a stent, within 48 hours of admission",
    "a[0]": "_Conservative management at $5 or $10",
}
OUTCOME = "Change in the six-minute walking distance at one year (metres)"


@functools.cache
def drawings():
    options = {"labels": LABELS | {"y": OUTCOME}, "n_boot": 40}
    result, data = analyze(table(), **options), with_dropouts(with_times(with_arms(table(), 4)))
    names = [f"{LONG} {i}" for i in range(60)]
    marks = pd.DataFrame({"max": [1.01] * 57 + [1.3, 1.31, 900]}, names)
    balance = pd.DataFrame({"before": np.linspace(-1, 2, 60), "after": 0.02}, names)
    until, times = jaxsens.Survival("time", "event", horizon=12), {"time": OUTCOME, "event": LONG}
    survival = analyze(data, outcome=until, labels=LABELS | times, n_boot=40)
    leaving = analyze(data, outcome="left", dropout=jaxsens.Dropout(), n_boot=40)
    levels = {f"arm[{level}]": f"{LONG} {level}" for level in "ctuv"}
    arms = analyze(data, treatment="arm", treated="t", control="c", labels=levels)
    return {
        "sensitivity": result.plot,
        "benchmarks": functools.partial(result.plot, tipping_point=True, benchmarks=marks),
        "weak": functools.partial(result.plot, benchmarks=marks[:57]),
        "forest": jaxsens.compare(dict.fromkeys(names[:5], result)).plot,
        "overlap": result.diagnostics.plot_overlap,
        "arms": arms.diagnostics.plot_overlap,
        "balance": result.plot_balance,
        "many": functools.partial(plots.balance, balance),
        "curves": functools.partial(survival.plot_curves, 2),
        "dropout": functools.partial(leaving.plot_dropout, dropout_lambdas=[1, 2]),
    }


def texts_of(ax):
    found = [ax.xaxis.label, ax.yaxis.label, *ax.texts, *ax.get_legend().get_texts()]
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
        found += [text for at, text in ticks if low <= at <= high]
    return [text for text in found if text.get_text()]


def check_legible(figure):
    FigureCanvasAgg(figure).draw()
    boxes = [(text, text.get_window_extent()) for ax in figure.axes for text in texts_of(ax)]
    for text, box in boxes:
        assert all(figure.bbox.contains(*corner) for corner in box.corners()), text
        assert text.get_fontsize() >= 6, text
        assert not any(box.padded(-1).overlaps(ax.bbox) for ax in figure.axes), text
    for (first, one), (second, other) in itertools.combinations(boxes, 2):
        assert not one.padded(-0.5).overlaps(other), (first, second)
    for ax in figure.axes:
        assert min(ax.bbox.size) / figure.dpi > 0.85


@pytest.mark.parametrize(
    ("size", "layout"), [((3.4, 2.6), None), ((3.4, 3), "constrained"), ((7, 4.4), "constrained")]
)
@pytest.mark.parametrize(
    "name",
    "sensitivity benchmarks weak forest overlap arms balance many curves dropout".split(),  # noqa: SIM905
)
def test_no_text_overlaps_or_is_clipped(name, size, layout):
    figure = Figure(size, layout=layout)
    drawings()[name](ax=figure.subplots())
    check_legible(figure)


def test_panels_keep_to_their_share_of_a_figure():
    figure = Figure((7, 3))
    for name, ax in zip(["benchmarks", "many"], figure.subplots(1, 2), strict=True):
        drawings()[name](ax=ax)
    check_legible(figure)


def test_rows_that_are_cut_stay_distinct_and_are_counted():
    ax = drawings()["many"](ax=Figure((3.4, 2.6)).subplots())
    names = [text.get_text() for text in ax.get_yticklabels()]
    assert [name.split()[-1] for name in names] == [str(i) for i in range(60 - len(names), 60)]
    assert f"largest {len(names)} of 60" in " ".join(ax.get_xlabel().split())


def test_what_colour_tells_apart_differs_in_grey_too():
    def grey(colour):
        return np.dot(to_rgb(colour), [0.299, 0.587, 0.114])

    def keys(name):
        return drawings()[name](ax=Figure().subplots()).get_legend().legend_handles

    treated, control = keys("overlap")
    assert grey(control.get_facecolor()) - grey(treated.get_facecolor()) > 0.3
    assert np.diff([grey(line.get_color()) for line in keys("forest")]).min() > 0.1
    assert len({line.get_linestyle() for line in keys("curves")[:2]}) == 2
    assert len({line.get_linestyle() for line in keys("arms")[2:]}) == 2
    before, after = keys("balance")
    assert grey(before.get_markerfacecolor()) - grey(after.get_markerfacecolor()) > 0.5


def styled(name, style):
    with matplotlib.style.context(style):
        figure = Figure((6, 4), layout="constrained")
        drawings()[name](ax=figure.subplots())
        FigureCanvasAgg(figure).draw()
    return figure.axes[0]


KINDS = ["benchmarks", "forest", "overlap", "balance", "curves", "dropout"]


@pytest.mark.parametrize("name", KINDS)
def test_lines_show_on_a_dark_background(name):
    ax = styled(name, "dark_background")
    assert ax.lines
    for line in ax.lines:
        colour = line.get_color() if line.get_marker() != "D" else line.get_markeredgecolor()
        assert np.dot(to_rgb(colour), [0.299, 0.587, 0.114]) > 0.25, line


@pytest.mark.parametrize("name", KINDS)
def test_plots_need_no_latex(name, monkeypatch):
    monkeypatch.setattr("matplotlib.texmanager.TexManager.make_dvi", None)
    ax = styled(name, {"text.usetex": True, "text.parse_math": False})
    assert ax.get_xlabel() == styled(name, {}).get_xlabel()


def test_the_report_is_the_same_in_any_style(tmp_path):
    result = analyze(table())
    result.report(tmp_path / "plain.html")
    with matplotlib.style.context(["dark_background", {"text.usetex": True, "font.size": 22}]):
        result.report(tmp_path / "styled.html")
        assert matplotlib.rcParams["text.usetex"]
    assert (tmp_path / "plain.html").read_bytes() == (tmp_path / "styled.html").read_bytes()
