"""`table` and `baseline_table`: their numbers, and their three formats."""

import html
import re
import shutil
import subprocess

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from studies import WEIGHTS, N, analyze, bounds_of, counts, errors_of, limits_of, table, with_times

import jaxsens
from jaxsens import InputError

DATA = with_times(table(w=WEIGHTS, site=np.array([*"abc"])[np.arange(N) % 3]))
DATA = DATA.assign(old=1 * (DATA["x1"] > 0), r0=counts(3)[0], r1=counts(3)[1], r2=counts(3)[2])
AWKWARD = r"[50%] of a_b & {c} #1 <i>$x^2$</i> | ~ \ μ ≥ 3"
LABELS = {"x0": AWKWARD, "y": "Gain_% & loss", "a[1]": "R&D_1", "site[b]": "*b*"}


def test_the_baseline_table_has_each_arm_before_and_after_weighting():
    found = analyze(DATA, covariates="x0 + old + site", weights="w").baseline_table()
    columns = np.column_stack([DATA["x0"], DATA["old"], *(DATA["site"] == v for v in "abc")])
    assert list(found["statistic"]) == ["mean", *["percent"] * 4]
    a = DATA["a"].to_numpy()
    e = expit(oracle.logistic(columns[:, :4], a, WEIGHTS))
    means, variances = {}, {}
    for arm, rows, chance in (("treated", a, e), ("control", 1 - a, 1 - e)):
        for time, w in (("before", WEIGHTS * rows), ("after", WEIGHTS * rows / chance)):
            mean = means[arm, time] = np.average(columns, 0, w)
            variances[arm, time] = np.average((columns - mean) ** 2, 0, w)
            assert_allclose(found[f"{arm}_{time}"], mean * [1, 100, 100, 100, 100], rtol=1e-6)
            assert found[f"{arm}_{time}_sd"].iloc[0] ** 2 == pytest.approx(variances[arm, time][0])
    pooled = np.sqrt((variances["treated", "before"] + variances["control", "before"]) / 2)
    for time in ("before", "after"):
        gap = means["treated", time] - means["control", time]
        assert_allclose(found[f"smd_{time}"], gap / pooled, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"interval": "analytic"},
        {"interval": "analytic", "outcome": "y > 0", "scale": "ratio"},
        {"resamples": jaxsens.Replicates("r[0-2]", "bootstrap")},
        {"n_boot": 400},
    ],
    ids=str,
)
def test_the_p_value_at_a_confidence_limit_is_alpha(options):
    result = analyze(DATA, lambdas=[1, 1.3], alpha=0.1, **options)
    for limit in limits_of(result)[:, 1]:
        p = result.table(null=limit)["p_value"]
        assert p[1] == pytest.approx(0.1, abs=2 / 400 if "n_boot" in options else 1e-6)
        assert p[0] < p[1]
    assert result.table(null=bounds_of(result)[0, 0])["p_value"][1] == 1


def test_the_p_value_without_confounding_is_walds():
    result = analyze(DATA, interval="analytic")
    z = bounds_of(result)[0, 0] / errors_of(result)[0, 0]
    assert result.table()["p_value"][0] == pytest.approx(2 * stats.norm.sf(z))


def test_few_resamples_give_a_limit_on_the_p_value():
    assert "≤0.095" in analyze(DATA, n_boot=20).table("markdown")
    assert "p-value" not in analyze(DATA).table("markdown")


def test_events_and_person_time_stop_at_the_horizon(tmp_path):
    result = analyze(DATA, outcome=jaxsens.Survival("time", "event", horizon=6), n_boot=16)
    expected = N, (DATA["event"] & (DATA["time"] <= 6)).sum(), DATA["time"].clip(upper=6).sum()
    assert_allclose(result.table().loc[0, ["rows", "events", "person_time"]], expected)
    result.save(tmp_path / "result.json")
    loaded = jaxsens.load(tmp_path / "result.json")
    assert loaded.table("latex") == result.table("latex")
    assert loaded.baseline_table("html") == result.baseline_table("html")
    both = jaxsens.compare({"time": result, "gain": analyze(DATA)}).table()
    assert list(both["name"].unique()) == ["time", "gain"]
    assert both["events"].isna().tolist() == [False] * 4 + [True] * 4


def texts(format):
    result = analyze(DATA, covariates="x0 + I(x0**2) + site", labels=LABELS, n_boot=16)
    both = jaxsens.compare({AWKWARD: result, "[b]": result})
    return result.baseline_table(format), result.table(format), both.table(format)


def test_html_and_markdown_show_the_labels_as_they_were_typed():
    for text in texts("html")[::2]:
        assert text.isascii()
        assert AWKWARD in map(html.unescape, re.findall(r"<td[^>]*>([^<]*)</td>", text))
    for text in texts("markdown")[::2]:
        rows = [re.split(r"(?<!\\)\|", line) for line in text.splitlines() if line.startswith("|")]
        assert len(set(map(len, rows))) == 1
        assert re.sub(r"\\(.)", r"\1", rows[2][1].strip()) == AWKWARD


def test_latex_escapes_the_labels():
    baseline, results, _ = texts("latex")
    assert r"{[}50\%] of a\_b \& \{c\} \#1\\ \quad \textless{}i" in baseline  # It is wrapped.
    assert r"Gain\_\% \& loss" in results
    assert (baseline + results).isascii()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed.")
def test_latex_compiles_with_no_package(tmp_path):
    page = [r"\documentclass{article}\begin{document}", *texts("latex"), r"\end{document}"]
    (tmp_path / "t.tex").write_text("\n".join(page), "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout


def test_refusals():
    with pytest.raises(InputError, match="latex"):
        analyze(DATA).table("tex")
    dose = analyze(DATA, treatment=jaxsens.Dose("x3"), treated=1, control=0, covariates="x0")
    with pytest.raises(InputError, match="has no arms"):
        dose.baseline_table()
