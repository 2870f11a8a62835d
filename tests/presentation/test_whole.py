"""What is printed and drawn leaves nothing out."""

import json
import os

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from studies import N, analyze, said, table, warned

import jaxsens
from jaxsens import InputError
from jaxsens._analysis.results import loading

ROW = np.arange(N)


def words(value):
    return " ".join(str(value).split())


def imputed(number, **columns):
    return table(**columns).assign(y=lambda d: d["y"] + number * (ROW < 9))


def test_dropped_rows_are_printed():
    result = analyze(table(x1=lambda d: d["x1"].mask(ROW < 13)), missing="drop")
    both = jaxsens.compare({"all": result})
    for text in (result, result._repr_html_(), both, both.summary()):
        assert "187 rows" in words(text)
        assert "13 more rows dropped" in words(text)
    assert "dropped" not in repr(analyze(table()))


def test_a_printed_comparison_has_scales_and_warnings():
    poor = analyze(table("poor_overlap"))
    ratio = analyze(table("binary"), scale="risk_ratio")
    text = words(jaxsens.compare({"poor": poor, "ratio": ratio}))
    assert "poor: the average treatment effect of a on y (difference)" in text
    assert "ratio: the average treatment effect of a on y (risk ratio)" in text
    assert f"Warning: poor: {poor.diagnostics.warnings[0]}" in text


@pytest.mark.parametrize("count", [1, 7])
def test_the_forest_plot_has_each_results_widest_bounds(count):
    results = {"grid": analyze(table(), lambdas=[1, 2, 3, 4])}
    results |= {i: analyze(table(), lambdas=[1, 1.01, 1.02, 1.1 + i / 10]) for i in range(count)}
    ax = jaxsens.compare(results).plot(Figure().subplots())
    thick = [line for line in ax.lines if line.get_solid_capstyle() == "butt"]
    bars = {(round(line.get_ydata()[0]), *line.get_xdata()) for line in thick}
    for place, result in enumerate(results.values()):
        assert (place, *result.to_frame().iloc[-1][["lower", "upper"]]) in bars
    colours = [line.get_color() for line in ax.get_legend().get_lines()]
    assert len(set(colours)) == len(colours) == max(5, count + 2)


@pytest.mark.parametrize("others", [[], [1.5]])
def test_a_benchmark_off_the_scale_is_named_with_its_value(others):
    marks = pd.DataFrame({"max": [250.0, *others]}, ["smoking", "age"][: 1 + len(others)])
    ax = analyze(table(), lambdas=[1, 1.25, 1.5, 2]).plot(Figure().subplots(), benchmarks=marks)
    assert [text.get_text() for text in ax.texts] == ["age"] * len(others) + ["smoking (Λ = 250)"]
    assert ax.get_xlim()[1] < 2.5


def test_pool_keeps_each_distinct_warning_once():
    codes = {name: lambda d, name=name: d[name].mask(ROW < 5, 999) for name in ("x1", "x2")}
    parts = [analyze(imputed(i, **codes)) for i in range(3)]
    assert len(parts[0].diagnostics.warnings) >= 2
    assert jaxsens.pool(parts).diagnostics.warnings == parts[0].diagnostics.warnings
    tables = [table("poor_overlap", seed) for seed in (0, 1)] + [table()]
    pooled = jaxsens.pool(analyze(data, estimand="att") for data in tables)
    (text,) = (text for text in pooled.diagnostics.warnings if "Poor overlap" in text)
    assert text.startswith("In 2 of 3 imputations, such as: Poor overlap")


def test_pool_tells_of_rows_dropped_from_any_imputation():
    tables = imputed(0), imputed(1, x1=lambda d: d["x1"].mask(ROW < 13))
    pooled = jaxsens.pool(analyze(data, missing="drop", subset="x0 > -9") for data in tables)
    assert pooled.diagnostics.dropped_rows == 13
    assert "13 from result 2" in warned(pooled)
    assert "up to 13 rows with missing values were dropped (x1: 13)" in said(pooled)


def test_pool_does_not_mix_cross_fitted_results_with_others():
    plain, five, three = (
        analyze(imputed(i), estimator="quantile_balancing", folds=folds)
        for i, folds in enumerate([None, 5, 3])
    )
    with pytest.raises(InputError, match=r"cross-fitting \(folds=\) is False in one and True"):
        jaxsens.pool([plain, five])
    assert "different numbers of folds" in warned(jaxsens.pool([five, three]))


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("a,y\n1,2\n", "does not start like one"),
        ('{"a": 1}\n{"format_version": 1}\n', "does not start like one"),
        ('{"format_version": 1, ', "none is over"),
    ],
)
def test_load_refuses_a_huge_file_by_its_start_or_size(tmp_path, monkeypatch, start, message):
    monkeypatch.setattr(loading, "_MOST_BYTES", 2**23)
    (path := tmp_path / "claims").write_text(start)
    os.truncate(path, 2**24)
    with pytest.raises(InputError, match=message):
        jaxsens.load(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_load_opens_a_large_result_that_a_tool_rewrote(tmp_path, encoding):
    result, path = analyze(table()), tmp_path / "result.json"
    result.save(path)
    text = json.dumps(json.loads(path.read_bytes()), sort_keys=True)
    path.write_text(text + " " * 2**22, encoding)
    pd.testing.assert_frame_equal(jaxsens.load(path).to_frame(), result.to_frame())
