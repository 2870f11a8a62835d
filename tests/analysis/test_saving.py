"""Saved results."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from studies import ROOT, analyze, draws_of, everything_of, said, table, with_arms, with_times

import jaxsens
from jaxsens import InputError

DATA = with_arms(with_times(table())).rename(lambda row: f"person-{row}")
FIRST_RELEASE = ROOT / "tests" / "stored" / "version-1.json"


@pytest.mark.parametrize(
    "options",
    [
        {"n_boot": 48, "lambdas": [2, 1.5], "trim": 0.2, "covariates": None},
        {"n_boot": 48, "outcome": "y > 2", "scale": "risk_ratio"},
        {"outcome": jaxsens.Survival("time", "event", horizon=10)},
        {"treatment": "arm", "treated": "t", "control": "c"},
        {"estimator": "dvds", "lambdas": [1.5], "estimand": "mean"},
    ],
)
def test_it_comes_back_whole(options, tmp_path):
    result = analyze(DATA, **options)
    result.save(tmp_path / "first.json")
    loaded = jaxsens.load(tmp_path / "first.json")
    assert loaded.to_frame().equals(result.to_frame())
    assert_array_equal(draws_of(loaded), draws_of(result))
    assert (loaded.summary(), repr(loaded), repr(loaded.diagnostics)) == (
        result.summary(),
        repr(result),
        repr(result.diagnostics),
    )
    loaded.save(tmp_path / "second.json")
    text = (tmp_path / "first.json").read_text()
    assert (tmp_path / "second.json").read_text() == text
    assert "person-" not in text
    assert not any(repr(value) in text for value in DATA["y"])


def test_what_needs_the_data_says_so(tmp_path):
    parts = [analyze(table(seed=seed), n_boot=48) for seed in (0, 1)]
    for name, result in {"0": parts[0], "1": parts[1], "pooled": jaxsens.pool(parts)}.items():
        result.save(tmp_path / name)
    first, second, pooled = (jaxsens.load(tmp_path / name) for name in ("0", "1", "pooled"))
    assert jaxsens.pool([first, second]).to_frame().equals(pooled.to_frame())
    assert first.tipping_point() == parts[0].tipping_point()
    assert first.plot(tipping_point=True, benchmarks=True).lines
    plt.close("all")
    for call in (
        lambda: first.tipping_point(0.5),
        lambda: first.benchmark({"both": ["x0", "x1"]}),
        lambda: first.influence(2),
        lambda: first.worst_case_weights(2),
        lambda: first.plot_curves(2),
        lambda: first.diagnostics.propensity,
        first.diagnostics.plot_overlap,
    ):
        with pytest.raises(InputError, match="needs the data"):
            call()


def test_the_json_of_the_first_release(tmp_path, monkeypatch):
    stored, loaded = json.loads(FIRST_RELEASE.read_text()), jaxsens.load(FIRST_RELEASE)
    assert loaded.to_frame().equals(pd.DataFrame(stored["bounds"]))
    fresh = analyze(table(), n_boot=100, lambdas=[1, 1.5, 2])
    fresh._source.arms = None  # That release saved neither these nor leave_out().
    monkeypatch.setattr(type(fresh._source), "leaves_out_readily", False)
    assert said(loaded) == said(fresh)
    assert "leaving out x0 changes the odds of treatment most: by up to Λ = 3.38" in said(loaded)
    with pytest.raises(InputError, match="no draws"):
        _ = loaded.draws
    loaded.report(tmp_path / "report.html")
    assert stored["input"]["sha256"] in (tmp_path / "report.html").read_text("utf-8")
    loaded.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    again["diagnostics"] = {name: again["diagnostics"][name] for name in stored["diagnostics"]}
    assert stored.items() <= again.items()

    del stored["bounds"][0]  # Λ = 1 need not have been asked for.
    (tmp_path / "later.json").write_text(json.dumps(stored))
    assert "It takes Λ = 2.88" in said(jaxsens.load(tmp_path / "later.json"))


def test_a_stored_file_with_draws():
    """It is of `analyze(table(), n_boot=20, trim=0.2, lambdas=[2])`."""
    loaded, expected = (
        jaxsens.load(FIRST_RELEASE.with_name("saved-1.json")),
        analyze(table(), n_boot=20, trim=0.2, lambdas=[2]),
    )
    assert_allclose(everything_of(loaded), everything_of(expected), atol=1e-6)
    assert "keeps 19" in said(loaded)


def test_a_damaged_or_newer_file(tmp_path):
    path = tmp_path / "result.json"
    analyze(table(), n_boot=48).save(path)
    text = path.read_text()
    whole = json.loads(text)
    needed = "bounds diagnostics options warnings versions tipping_point draws checksum".split()  # noqa: SIM905
    cases = [
        text[:-20],
        "",
        "[]",
        "\x80\x04",
        "[" * 10**5,
        text.replace(str(whole["draws"]["lower"][3][1]), "0.5"),
    ]
    cases += [json.dumps({k: v for k, v in whole.items() if k != key}) for key in needed]
    cases += [json.dumps(whole | {key: [[np.pi]]}) for key in [*needed, "setting"]]
    for case in cases:
        path.write_text(case)
        with pytest.raises(InputError, match=r"result.json is (damaged|not a result)"):
            jaxsens.load(path)
    path.write_text(json.dumps(whole | {"format_version": 2}))
    with pytest.raises(InputError, match="from a newer jaxsens"):
        jaxsens.load(path)
    with pytest.raises(InputError, match="Cannot read"):
        jaxsens.load(tmp_path / "absent.json")
