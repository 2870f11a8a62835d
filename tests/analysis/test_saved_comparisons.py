"""A comparison's file and its report."""

import pandas as pd
import pytest
from matplotlib.figure import Figure
from studies import analyze, table

import jaxsens
from jaxsens import InputError


def test_a_comparison_is_saved_loaded_and_reported(tmp_path):
    results = {"<b>z": analyze(table(), n_boot=16), 2: analyze(table(seed=1), n_boot=16)}
    both, path, page = jaxsens.compare(results), tmp_path / "a.json", tmp_path / "a.html"
    both.save(path, null=0.1)
    loaded = jaxsens.load(path)
    assert loaded.summary() == both.summary(null=0.1)
    pd.testing.assert_frame_equal(loaded["2"].arm_means(), results[2].arm_means())
    assert (loaded["2"].draws.lower == results[2].draws.lower).all()
    loaded.save(tmp_path / "again.json")
    assert jaxsens.load(tmp_path / "again.json").summary() == loaded.summary()
    for comparison, pictures in ((both, 7), (loaded, 5)):  # A file has no propensities to draw.
        comparison.report(page)
        html = page.read_text()
        assert html.index("<h2>&lt;b&gt;z</h2>") < html.index("<h2>2</h2>")
        assert html.count("<img") == pictures
        assert "No difference between them is tested" in html


def test_different_scales_are_reported_without_a_forest_plot(tmp_path):
    data = table("binary")
    jaxsens.compare({s: analyze(data, scale=s) for s in ("difference", "risk_ratio")}).report(
        tmp_path / "a.html"
    )
    assert (tmp_path / "a.html").read_text().count("<img") == 6


def test_names_that_are_the_same_as_text_are_not_lost(tmp_path):
    result = analyze(table())
    with pytest.raises(InputError, match="same as text"):
        jaxsens.compare({1: result, "1": result}).save(tmp_path / "a.json")


def test_a_comparison_is_a_mapping(tmp_path):
    result = analyze(table())
    both = jaxsens.compare({"men": result, "women": result})
    both.save(tmp_path / "a.json")
    for comparison in (both, jaxsens.load(tmp_path / "a.json")):
        assert list(comparison) == ["men", "women"]
        assert len(comparison) == 2
        assert "men" in comparison
        assert 0 not in comparison
    assert dict(both.items()) == {"men": result, "women": result}
    assert {both: 1}[both] == 1


@pytest.mark.filterwarnings("error:On one axis")
def test_outcomes_in_very_different_units_are_not_flattened_in_silence(tmp_path):
    data = table(dollars=lambda d: 5000 * d["y"], tripled=lambda d: 3 * d["y"])
    results = {name: analyze(data, outcome=name) for name in ("y", "tripled", "dollars")}
    with pytest.warns(jaxsens.AnalysisWarning, match="with 'dollars', 'y'.* 'tripled' cannot be"):
        jaxsens.compare(results).plot(Figure().subplots())
    jaxsens.compare(results).report(tmp_path / "a.html")
    assert (tmp_path / "a.html").read_text().count("<img") == 9  # three each, and no forest plot
    del results["dollars"]
    jaxsens.compare(results).plot(Figure().subplots())
