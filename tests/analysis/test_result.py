"""What a result tells, shows and writes."""

import dataclasses
import html.parser
import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from studies import COLUMNS, LAMBDAS, N, analyze, arrays, bounds_of, table

import jaxsens
from jaxsens import InputError

LABELS = [f"id{i // 2}" for i in range(N)]


@pytest.fixture(scope="module")
def result():
    return analyze(table().set_axis(LABELS), n_boot=200)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def words(text):
    return " ".join(text.split())


def test_it_cannot_be_changed(result):
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.draws = None
    with pytest.raises(ValueError, match="read-only"):
        result.draws.lower[0, 0] = 0
    frame = result.to_frame()
    frame.iloc[0, 1] = 99
    assert list(frame) == ["Lambda", "lower", "upper", "ci_lower", "ci_upper"]
    assert result.to_frame().iloc[0, 1] != 99


def test_it_keeps_its_own_data(result):
    columns = {name: values.to_numpy().copy() for name, values in table().items()}
    kept = analyze(columns, n_boot=200)
    for values in columns.values():
        values[:] = 0
    assert pickle.loads(pickle.dumps(kept)).tipping_point() == result.tipping_point()


def test_bounds_only():
    found = analyze(table(), lambdas=[2, 3])
    assert found.draws.lower.shape == (0, 2)
    assert found.to_frame()["ci_lower"].isna().all()
    assert "There is no confidence interval" in words(found.summary())


def test_the_summary(result):
    text, row, point = words(result.summary()), result.to_frame().iloc[0], result.tipping_point()
    stated = re.search(r"the estimate is (\S+) .95% confidence interval (\S+) to", text)
    assert_allclose(np.array(stated.groups(), float), row[["lower", "ci_lower"]], atol=0.005)
    assert f"tipping point of the interval is Λ = {point.ci:.2f}:" in text
    assert f"It takes Λ = {point.estimate:.2f}" in text
    estimate, needed = result.leave_out().loc["x0"]
    assert f"is x0. Without adjusting for it, the estimate would be {estimate:.2f}." in text
    assert f"confounding of Λ = {needed:.2f} can cause a bias" in text
    assert "no evidence that such confounding exists, or that the true value is 0" in text
    assert "treated (a = 1)" in words(repr(result))
    assert "does not show that the true value is" in words(
        result.summary(null=row["ci_lower"] + 0.01)
    )


def test_diagnostics(result):
    x, a, _ = arrays()
    e = expit(oracle.logistic(x, a, np.ones(N)))
    weights, found = np.where(a == 1, 1 / e, 1 / (1 - e)), result.diagnostics
    pd.testing.assert_series_equal(found.propensity, pd.Series(e, LABELS, name="propensity"))
    treated, control = weights[a == 1], weights[a == 0]
    arm = found.arms.loc["treated"]
    assert arm["effective_size"] == pytest.approx(treated.sum() ** 2 / (treated @ treated))
    assert arm["propensity_min"] == pytest.approx(e[a == 1].min())
    share = weights / np.where(a == 1, treated.sum(), control.sum())
    assert_allclose(found.largest_weights["share"], np.sort(share)[:-11:-1])
    assert found.largest_weights.index[0] == LABELS[share.argmax()]
    pooled = np.sqrt((x[a == 1].var(axis=0) + x[a == 0].var(axis=0)) / 2)
    assert_allclose(found.balance["before"], (x[a == 1].mean(0) - x[a == 0].mean(0)) / pooled)
    assert_allclose(found.balance["after"], (share * (2 * a - 1)) @ x / pooled)


def test_benchmarks_leave_out_all_of_a_covariates_terms():
    x, a, _ = arrays()
    x[:, 3] = x[:, 0] * x[:, 1]
    found = analyze(table(), covariates="x0 * x1 + x2").benchmark({"pair": ["x1", "x2"]})
    assert list(found.index) == ["x0", "x1", "x2", "pair"]
    for name, kept in (("x0", [1, 2]), ("pair", [0])):
        change = oracle.logistic(x, a, np.ones(N)) - oracle.logistic(x[:, kept], a, np.ones(N))
        assert_allclose(found.loc[name], np.quantile(np.exp(np.abs(change)), [0.5, 0.95, 1]))
    with pytest.raises(InputError, match="'x9' is not a covariate"):
        analyze(table()).benchmark({"group": ["x9"]})


@pytest.mark.parametrize(
    "options",
    [
        {"estimand": "att"},
        {"estimand": "mean"},
        {"estimator": "ipw"},
        {"estimator": "quantile_balancing"},
        {"lipschitz": jaxsens.Lipschitz(0.5)},
    ],
    ids=str,
)
def test_worst_case_weights_attain_the_bounds(options):
    data = table()
    found = analyze(data, **options)
    weights = found.worst_case_weights(LAMBDAS[2])
    signed = data["y"] * (2 * data["a"] - 1)
    assert_allclose(signed @ weights, bounds_of(found)[:, 2], atol=1e-6)
    if options.get("estimator") != "ipw":
        assert_allclose(weights[data["a"] == 1].sum(), 1)


@pytest.mark.parametrize(
    "options",
    [{}, {"estimator": "quantile_balancing"}, {"lipschitz": jaxsens.Lipschitz(0.5)}],
    ids=str,
)
def test_influence_is_the_derivative_by_a_weight(options):
    data = table(w=np.linspace(1, 5, N))
    direction = np.random.default_rng(0).normal(size=N)

    def at(step):
        return analyze(data.assign(w=data["w"] + step * direction), weights="w", **options)

    expected = (bounds_of(at(3e-3)) - bounds_of(at(-3e-3)))[:, 1] / 6e-3
    assert_allclose(direction @ at(0).influence(LAMBDAS[1]), expected, rtol=0.01)


def test_rows_are_indexed_like_the_table():
    data = pd.concat([table().iloc[:1].assign(x0=np.nan), table()]).set_axis(["gone", *LABELS])
    found = analyze(data, missing="drop")
    for frame in (found.worst_case_weights(2), found.influence(2)):
        assert frame.index.equals(data.index)
        assert list(frame["lower"].isna()) == [True] + [False] * N


@pytest.mark.parametrize(
    ("scale", "link"), [("risk_ratio", lambda p: p), ("odds_ratio", lambda p: p / (1 - p))]
)
def test_ratio_scales(scale, link):
    x, a, y = arrays("binary")
    treated, control = (oracle.bounds(x, arm, y, LAMBDAS, estimand="mean") for arm in (a, 1 - a))
    found = analyze(table("binary"), scale=scale)
    assert_allclose(bounds_of(found), link(treated) / link(control[::-1]), rtol=1e-7)
    assert found.plot().get_yscale() == "log"


def test_a_ratio_is_infinite_in_a_resample_without_control_events():
    data = table("binary")
    data.loc[data.index[data["a"] == 0][1:], "y"] = 0
    data.loc[data.index[data["a"] == 0][0], "y"] = 1
    found = analyze(data, scale="risk_ratio", n_boot=200)
    assert 0.25 < np.isinf(found.draws.lower[:, 0]).mean() < 0.5
    assert found.draws.lower[np.isfinite(found.draws.lower)].max() < 1e3
    assert (found.to_frame()["ci_upper"] == np.inf).all()
    found.plot().figure.canvas.draw()


def test_the_plot_shows_the_table(result):
    _, mine = plt.subplots()
    ax = result.plot(mine, tipping_point=True, benchmarks=True)
    assert ax is mine
    assert_allclose([line.get_ydata() for line in ax.lines[:2]], bounds_of(result))
    assert list(ax.lines[2].get_ydata()) == [0, 0]
    assert ax.lines[3].get_xdata()[0] == result.tipping_point().ci
    assert {text.get_text() for text in ax.texts} == set(COLUMNS)
    assert len(result.diagnostics.plot_balance().get_yticklabels()) == len(COLUMNS)
    assert len(result.diagnostics.plot_overlap().patches) == 2


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_escapes_names(tmp_path):
    names = {"x0": "<script>", "x1": "$x$", "x2": r"$\frac{$", "y": "<b>y</b> $a_$"}
    covariates = [names.get(name, name) for name in COLUMNS]
    found = analyze(
        table().rename(columns=names), covariates=covariates, outcome=names["y"], n_boot=200
    )
    found.report(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert "script" not in page.tags
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"] * 3
    for text in (*names.values(), "It takes Λ", "seed", "jaxlib", "Effective size"):
        assert text in page.text
    assert names["y"] in Page(found._repr_html_()).text
    with pytest.raises(InputError, match="Cannot write"):
        found.report(tmp_path / "absent" / "report.html")


def test_progress(capsys):
    analyze(table(), n_boot=200)
    assert capsys.readouterr().err == ""
    analyze(table(), n_boot=200, progress=True)
    assert "200/200" in capsys.readouterr().err
