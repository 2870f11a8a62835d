"""The examples, at small sizes. `make examples` runs these, and `make test` does not."""

import runpy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from studies import ROOT, python, reference

import jaxsens
from examples import (
    conditional_bounds,
    doubly_sharp,
    fish,
    intervals,
    many_columns,
    many_outcomes,
    neural_dvds,
    neural_propensity,
    other_statistics,
    overfitting,
    power_curve,
    robust_policy,
    selection,
    simulation,
    structured_confounder,
)

pytestmark = pytest.mark.example


@pytest.mark.usefixtures("optimised")
def test_fish_gives_the_papers_intervals(fish_folder, monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("JAXSENS_DATA", str(fish_folder))
    tables = fish.main(["--n-boot", "4000", "--figure", str(tmp_path / "fish.png")])
    limits = ["ci_lower", "ci_upper"]
    for names, rows in reference("paper_fish_intervals").groupby(["estimand", "estimator"]):
        assert_allclose(tables[" ".join(names).upper()][limits], rows[limits], atol=0.1, rtol=0)
    printed = capsys.readouterr().out
    assert "Matching              ( 0.28,  3.97)    (-0.23,  4.48)" in printed
    assert "ATE SIPW              ( 0.83,  2.84)" in printed
    assert (tmp_path / "fish.png").stat().st_size > 10_000


def test_simulation():
    table, paper = (
        simulation.main(["--data-sets", "60", "--n-boot", "64"]),
        reference("paper_simulation"),
    )
    assert_allclose(table.iloc[:, :3], paper.iloc[:, :3])
    assert_allclose(table.filter(like="true"), paper.filter(like="true"), atol=0.002)
    # A median of 60 data sets has a standard error of up to 0.016.
    assert_allclose(table.filter(like="median"), paper.filter(like="median"), atol=0.05)
    missed = table[table["log_lambda"] >= 1].groupby("beta_a")["noncoverage"].mean()
    assert missed[1.5] > missed[0.5] + 0.05


def test_robust_policy():
    unguarded, robust = (row for _, row in robust_policy.main(["--n-boot", "100"]).iterrows())
    assert unguarded["apparent regret"] < 0 < unguarded["true regret"] < unguarded["ci_upper"]
    assert robust["true regret"] < robust["worst case"] < robust["ci_upper"] < 0


def test_intervals():
    row = intervals.one_design("Rare, poor overlap", 20, 64, 2000).iloc[1]
    assert row["guarded_missed"] < 0.2 < row["percentile_missed"]


def test_selection():
    table = selection.main(["--data-sets", "40", "--n-boot", "64"])
    assert ((table["lower"] < table["truth"]) & (table["truth"] < table["upper"])).all()
    assert (table["estimate"] - table["truth"] > 0.05).all()
    assert (table["contained"] > 0.8).all()
    assert table["missed"].mean() < 0.2


def test_other_statistics():
    table = other_statistics.main(["--data-sets", "25", "--n-boot", "50"])
    assert ((table["lower"] < table["truth"]) & (table["truth"] < table["upper"])).all()
    assert (table["estimate"] - table["truth"] > 0.02).all()
    assert table["missed"].mean() < 0.2


def test_many_outcomes():
    separate, *joint = many_outcomes.main(["--data-sets", "20", "--n-boot", "200"])
    assert max(joint) < 0.35 < 0.9 < separate


def test_many_columns():
    table = many_columns.main(["--data-sets", "25", "--columns", "5", "100", "--n-boot", "64"])
    assert table.loc["ridge", "bias"][100] > 0.04 > table.loc["logit", "bias"].abs().max()
    assert table["missed"].xs(5, level="columns").max() < 0.35 < table["missed"]["ridge", 100]


def test_overfitting():
    widths = overfitting.main(n=200, p=15, data_sets=6).diff(axis=1)["upper"]
    assert widths["No folds"] < widths["Sharp"] < 1.15 * widths["Five folds"]


def test_doubly_sharp():
    table = doubly_sharp.one_case("Linear, right terms", 12)
    assert_allclose(table.filter(like="mean"), table.filter(like="sharp"), atol=0.1)


def test_conditional_bounds():
    assert 0.82 < conditional_bounds.main(data_sets=60).mean(axis=None) < 0.98


def test_neural_dvds():
    found = neural_dvds.main(n=3000, steps=200)
    assert_allclose([found.lower[0], found.upper[0]], [-0.545, 0.545], atol=0.15)


def test_neural_propensity():
    tables = neural_propensity.main(n=400, n_boot=0)
    assert tables["Logistic"]["lower"][0] > neural_propensity.EFFECT + 0.6
    assert tables["Neural"]["lower"][0] == pytest.approx(neural_propensity.EFFECT, abs=0.25)


def test_structured_confounder():
    unconfounded, smooth, unrestricted = structured_confounder.main(n=200, steps=40)
    assert unconfounded + 0.3 < smooth < unrestricted


def test_power_curve():
    power = np.asarray(power_curve.main(n=100, studies=12, n_boot=40))
    assert (np.diff(power, axis=1) <= 0).all()
    assert power[0, 0] < 0.2 < 0.9 < power[-1, 0]


def test_the_variance_based_model(tmp_path, monkeypatch, capsys):
    script = ROOT / "examples" / "variance_based.py"
    assert len(script.read_text("utf-8").splitlines()) < 30
    monkeypatch.chdir(tmp_path)
    result = runpy.run_path(str(script), run_name="__main__")["result"]
    assert "VarianceBased" in (tmp_path / "variance_based.html").read_text("utf-8")
    assert "TippingPoint(estimate=1.51" in capsys.readouterr().out
    e = result.diagnostics.propensity.dropna()
    rows, estimate, spread = jaxsens.datasets.load_nhefs().loc[e.index], 0, 0
    for sign, chance in ((1, e), (-1, 1 - e)):
        inside = rows["qsmk"] == (sign > 0)
        u, y = 1 / chance[inside] / (1 / chance[inside]).mean(), rows["wt82_71"][inside]
        estimate += sign * (u * y).mean()
        spread += np.sqrt((1 - u.corr(y) ** 2) * u.var(ddof=0) * y.var(ddof=0))
    frame = result.to_frame()
    assert_allclose(frame["upper"], estimate + spread * np.sqrt(frame["Lambda"] - 1))
    assert result.tipping_point().estimate == pytest.approx(1 + (estimate / spread) ** 2)


def test_the_rows_that_a_finding_rests_on():
    done = python(ROOT / "examples" / "fragile_rows.py")  # It sets JAX's x64 mode.
    assert "Λ = 1.778" in done.stdout, done.stderr
    count, predicted, refitted = map(float, done.stdout.splitlines()[-4].split())
    assert count == 1
    assert predicted == pytest.approx(refitted, abs=0.003)
    assert refitted < 1.76
