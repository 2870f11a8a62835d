"""The command line."""

import inspect
import io
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.io import mmwrite
from studies import (
    ROOT,
    analyze,
    compilations,
    counts,
    forgetting_programs,
    python,
    table,
    with_arms,
    with_dropouts,
    with_periods,
    with_times,
)

import jaxsens
from jaxsens._cli import app
from jaxsens._cli import cache as cache_command
from jaxsens._cli.main import main

STUDY = ["--treatment", "a", "--outcome", "y", "--covariates", "x0 + x1 + x2 + x3"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command in this process, in a folder that holds study.csv."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    table().to_csv("study.csv", index=False)

    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["jaxsens", *arguments])
        with pytest.raises(SystemExit) as end:
            main()
        printed = capsys.readouterr()
        assert (end.value.code or 0) == code, printed.err
        return printed

    return run


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_help_and_version(run):
    assert run("--version").out == f"jaxsens {jaxsens.__version__}\n"
    assert "--treated" in run("analyze", "--help").out


def test_every_option_of_analyze_is_a_flag():
    options = set(inspect.signature(jaxsens.analyze).parameters) - {"data", "unknown"}
    options = options - {"model"} | {"power"}  # The other built-in model is --lipschitz.
    options = options - {"labels"} | {"label"}  # It is given once for each.
    options = options - {"statistic"} | {"quantile", "coefficient"}
    assert options <= set(inspect.signature(app.analyze).parameters)


@pytest.mark.newest
def test_the_three_formats_agree_with_the_library(run):
    expected = analyze(table(), n_boot=100, seed=4, lambdas=[1, 2.5])
    command = [
        "analyze",
        "study.csv",
        *STUDY,
        "--lambdas",
        "1,2.5",
        "--n-boot",
        "100",
        "--seed",
        "4",
    ]
    assert run(*command).out == expected.summary() + "\n"
    printed = run(*command, "--format", "csv", "--progress")
    assert_allclose(pd.read_csv(io.StringIO(printed.out)), expected.to_frame())
    assert "100/100" in printed.err
    document = strict(run(*command, "--format", "json").out)
    assert document["format_version"] == 1
    assert_allclose(pd.DataFrame(document["bounds"]), expected.to_frame())
    assert document["versions"]["jaxsens"] == jaxsens.__version__

    options = {name: value for name, value in document["options"].items() if name != "null"}
    repeated = jaxsens.analyze(pd.read_csv(document["input"]["file"]), **options)
    assert_allclose(repeated.to_frame(), expected.to_frame())


def test_stored_json_can_be_repeated_and_keeps_its_keys(run):
    stored = strict((ROOT / "tests" / "stored" / "version-1.json").read_text("utf-8"))
    flags = ["--n-boot", "100", "--format", "json"]
    current = strict(run("analyze", "study.csv", *STUDY, *flags).out)
    assert set(pd.json_normalize(stored)) <= set(pd.json_normalize(current))
    options = {name: value for name, value in stored["options"].items() if name != "null"}
    repeated = jaxsens.analyze(table(), **options).to_frame()
    assert_allclose(repeated, pd.DataFrame(stored["bounds"]), atol=1e-6)


def test_json_has_no_bare_nan_or_infinity(run):
    flags = ["--n-boot", "0", "--null", "1e3", "--format", "json"]
    document = strict(run("analyze", "study.csv", *STUDY, *flags).out)
    assert document["bounds"][0]["ci_lower"] is None
    assert document["tipping_point"] == {"estimate": "inf", "ci": None, "null": 1000}


def test_repeats(run):
    found = printed_table(run, "--estimator", "dvds", "--repeats", "2", "--lambdas", "1")
    assert_allclose(found, analyze(table(), estimator="dvds", repeats=2, lambdas=1).to_frame())


def test_files_are_written(run, tmp_path):
    np.save("counts.npy", counts(50))
    flags = [
        "--plot",
        "a.png",
        "--report",
        "a.html",
        "--output",
        "a.txt",
        "--resamples",
        "counts.npy",
    ]
    assert run("analyze", "study.csv", *STUDY, *flags).out == ""
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "study.csv" in (tmp_path / "a.html").read_text("utf-8")
    assert "supplied" in (tmp_path / "a.txt").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "Cannot read absent.csv"),
        (["study.csv", "--weights", "x00"], "Did you mean 'x0'"),
        (["study.csv", "--lambdas", "1;2"], "numbers between commas"),
        (["study.csv", "--plot", "study.csv"], "would overwrite the input file"),
        (["study.csv", "--plot", "a.docx"], "must end in"),
        (["study.csv", "--report", "absent/a.html"], "a folder that exists"),
        (["study.csv", "--lipschitz-column", "y"], "needs --lipschitz"),
        (["study.csv", "--horizon", "3"], "needs both --event and --horizon"),
        (["study.csv", "--replicate-rho", "0.3"], "need both --replicates"),
        (["study.csv", "--save", "study.csv"], "would overwrite the input file"),
        (["study.csv", "--n-boot", "0", "--null", "nan"], "finite number"),
    ],
)
def test_bad_input_exits_2_and_leaves_old_output_whole(run, tmp_path, arguments, message):
    (tmp_path / "old.txt").write_text("old")
    printed = run("analyze", *arguments, *STUDY, "--output", "old.txt", code=2)
    assert printed.err.startswith("Error: ")
    assert message in printed.err
    assert sorted(os.listdir()) == ["old.txt", "study.csv"]  # noqa: PTH208
    assert (tmp_path / "old.txt").read_text() == "old"


def printed_table(run, *flags):
    study = STUDY[:2] + STUDY[4:] if "--outcome" in flags else STUDY
    return pd.read_csv(
        io.StringIO(run("analyze", "study.csv", *study, *flags, "--format", "csv").out)
    )


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--trim 0.2 --interval guarded --n-boot 16 --subset x3<1",
            {"trim": 0.2, "interval": "guarded", "n_boot": 16, "subset": "x3<1"},
        ),
        ("--frequency k --interval analytic", {"frequency": "k", "interval": "analytic"}),
        ("--estimator dvds --folds 3", {"estimator": "dvds", "folds": 3}),
        ("--estimator dvds --folds k", {"estimator": "dvds", "folds": "k"}),
        (
            "--treatment arm --treated u --control c --n-boot 0",
            {"treatment": "arm", "treated": "u", "control": "c"},
        ),
        (
            "--outcome time --event event --horizon 9 --measure risk --n-boot 0",
            {"outcome": jaxsens.Survival("time", "event", horizon=9, measure="risk")},
        ),
        ("--propensity calibrated --n-boot 0", {"propensity": "calibrated"}),
        ("--outcome left --dropout --n-boot 0", {"outcome": "left", "dropout": jaxsens.Dropout()}),
        (
            "--outcome left --dropout-covariates x1+x2 --dropout-lambda 2 --n-boot 0",
            {"outcome": "left", "dropout": jaxsens.Dropout("x1 + x2", 2)},
        ),
        (
            "--outcome time --event word --horizon 9 --measure time_lost --cause b --censored none "
            "--n-boot 0",
            {
                "outcome": jaxsens.Survival(
                    "time", "k * event", horizon=9, measure="time_lost", cause=2
                )
            },
        ),
        (
            r"--replicates r\d{1,2} --replicate-method fay --replicate-rho 0.5 --replicate-df 9",
            {"resamples": jaxsens.Replicates(["r0", "r1"], "fay", rho=0.5, df=9)},
        ),
        (
            "--replicates r1,r0 --replicate-method jkn --replicate-scales 1,0.5",
            {"resamples": jaxsens.Replicates(["r0", "r1"], "jkn", scales=[0.5, 1])},
        ),
    ],
)
def test_flags_for_other_studies(run, flags, options):
    data = with_arms(with_times(table(k=1 + np.arange(200) % 3, r0=counts(2)[0], r1=counts(2)[1])))
    data = with_dropouts(data).assign(word=np.take(["none", *"abc"], data["k"] * data["event"]))
    data.to_csv("study.csv", index=False)
    expected = analyze(data, lambdas=[1, 1.5, 2], **options).to_frame()
    assert_allclose(printed_table(run, *flags.split()), expected, atol=1e-9)


def test_periods(run):
    data = with_periods(table())
    data.to_csv("study.csv", index=False)
    periods = jaxsens.Periods({"a": "x0 + x1", "a2": "x2 + a"})
    expected = analyze(data, treatment=periods, covariates=None, treated=(0, 1), lambdas=2)
    command = ["analyze", "study.csv", "--outcome", "y", "--n-boot", "0", "--lambdas", "2"]
    command += ["--period", "a ~ x0 + x1", "--period", "`a2`~x2 + a", "--treated", "0,1"]
    assert run(*command).out == expected.summary() + "\n"
    assert "cannot go with --period" in run(*command, "--treatment", "a", code=2).err
    assert "such as 'a2 ~ age + a1'" in run(*command, "--period", "a3", code=2).err


def test_subgroups_of_stacked_imputations(run, tmp_path):
    parts = [
        table(m=m, g=["it's", "b"] * 100, y=lambda d, m=m: d["y"] + m * d["x3"]) for m in range(3)
    ]
    parts[0].loc[:9, "y"] = np.nan
    pd.concat(parts).to_csv("study.csv", index=False)
    flags = ["--imputation", "m", "--by", "g", "--interval", "analytic"]
    found = printed_table(run, *flags, "--save", "both.json", "--plot", "both.png")
    run("analyze", "study.csv", *STUDY, *flags, "--report", "both.html")
    assert "<h2>g = it&#39;s</h2>" in (tmp_path / "both.html").read_text("utf-8")
    options = {"subset": "g == 'b'", "interval": "analytic", "lambdas": [1, 1.5, 2]}
    expected = jaxsens.pool(analyze(part, **options) for part in parts[1:])
    assert found["name"].unique().tolist() == ["g = b", "g = it's"]
    assert_allclose(found.iloc[:3, 1:6], expected.to_frame())
    assert jaxsens.load("both.json")["g = b"].tipping_point().ci == pytest.approx(
        expected.tipping_point().ci
    )
    assert (tmp_path / "both.png").stat().st_size > 5000
    refused = run("analyze", "study.csv", *STUDY, *flags, "--subset", "a == 1", code=2).err
    assert "m = 0 has the missing values" in refused
    assert "For g = b: In imputation 1: The treatment" in refused


@pytest.mark.parametrize("layout", ["mlong", "no flag", "no id", "labelled", "filtered"])
def test_layouts_of_imputations(run, layout):
    lost = np.arange(200) % 4 == 0
    whole = table(_mi_id=range(200))
    copies = [whole.assign(x1=whole["x1"] + lost * m * whole["x3"]) for m in (1, 2)]
    copies = [copy[10:] for copy in copies] if layout == "filtered" else copies
    original = whole.assign(x1=whole["x1"].mask(lost), _mi_miss=1 * lost)
    stored = copies if layout in ("labelled", "filtered") else [copy[lost] for copy in copies]
    first = "Original data" if layout == "labelled" else 0
    data = pd.concat(p.assign(m=m or first) for m, p in enumerate([original, *stored]))
    left_out = {"no flag": ["_mi_miss"], "no id": ["_mi_miss", "_mi_id"]}.get(layout, [])
    data.drop(columns=left_out).to_csv("study.csv", index=False)
    found = printed_table(run, "--imputation", "m", "--interval", "analytic")
    options = {"interval": "analytic", "lambdas": [1, 1.5, 2]}
    assert_allclose(found, jaxsens.pool(analyze(c, **options) for c in copies).to_frame())


def test_layouts_that_are_not_read(run):
    flags = "analyze", "study.csv", *STUDY, "--imputation"
    table(_1_x1=0, _2_x1=1).to_csv("study.csv", index=False)
    assert "wide style" in run(*flags, "_mi_m", code=2).err
    pd.concat([table(m=0), table(m=1)[:30], table(m=2)[:30]]).to_csv("study.csv", index=False)
    assert "mlong style" in run(*flags, "m", code=2).err


def test_a_duration_as_the_horizon(run):
    data = with_times(table()).assign(start=pd.Timestamp("2020-01-01"))
    data.assign(end=data["start"] + pd.to_timedelta(data["time"], "D")).to_csv("study.csv")
    found, expected = (
        printed_table(run, "--outcome", time, "--event=event", "--horizon", horizon, "--n-boot=0")
        for time, horizon in (("end - start", "240 hours"), ("time", "10"))
    )
    assert_allclose(found, expected)


def test_strata_of_two_columns(run):
    data = table(u=np.arange(200) % 2, v=np.arange(200) % 5, both=np.arange(200) % 10)
    data.to_csv("study.csv", index=False)
    found, expected = (
        printed_table(run, "--strata", strata, "--interval", "analytic")
        for strata in ("u,v", "both")
    )
    assert_allclose(found, expected)


def test_ctrl_c(tmp_path):
    table().to_csv(tmp_path / "study.csv")
    command = [sys.executable, "-m", "jaxsens", "analyze", tmp_path / "study.csv", *STUDY]
    with subprocess.Popen(
        [*command, "--n-boot", "5000000", "--progress"], cwd=ROOT, stderr=subprocess.PIPE
    ) as process:
        try:
            assert process.stderr.read(10) == b"\rResamples"
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert errors.endswith(b"\nInterrupted.\n")
    assert b"Traceback" not in errors


def test_help_does_not_import_jax():
    done = python("-c", "import sys, jaxsens._cli.main; sys.exit('jax' in sys.modules)")
    assert done.returncode == 0


def test_the_cache_command(run, tmp_path, monkeypatch):
    folder = tmp_path / "programs"
    monkeypatch.setenv("JAXSENS_CACHE", str(folder))
    monkeypatch.setattr(cache_command, "USUAL_ROWS", [512])
    monkeypatch.setattr(cache_command, "USUAL_COLUMNS", [15])
    assert run("cache").out.startswith(f"{folder}\n0 programs")
    assert not folder.exists()
    with forgetting_programs():
        assert "up to 512 rows" in run("cache", "--fill").err
    assert "\n0 programs" not in run("cache").out
    with forgetting_programs(), compilations() as compiled:
        run("analyze", "study.csv", *STUDY)
    assert not compiled
    (folder / "notes.txt").write_text("mine")
    assert "\n0 programs" in run("cache", "--clear").out
    assert [path.name for path in folder.iterdir()] == ["notes.txt"]
    folder.chmod(0o777)
    assert "another user" in run("cache", "--fill", code=2).err
    monkeypatch.setenv("JAXSENS_CACHE", "")
    assert "is off" in run("cache").out


def test_several_outcomes_and_a_negative_control(run):
    flags = "--outcome", "y", "--outcome", "y > 1", "--negative-control", "x3 * y", "--n-boot", "12"
    options = {"treatment": "a", "covariates": "x0 + x1 + x2 + x3", "n_boot": 12}
    many = jaxsens.analyze_outcomes(
        table(), outcomes=["y", "y > 1"], negative_controls=["x3 * y"], **options
    )
    limits = ["lower", "upper", "ci_lower", "ci_upper"]
    assert_allclose(printed_table(run, *flags)[limits], many.to_frame()[limits], atol=1e-9)
    printed = run("analyze", "study.csv", *STUDY[:2], *STUDY[4:], *flags, "--format", "json")
    assert strict(printed.out)["joint"]["confounding_floor"] == many.confounding_floor()
    assert "--by" in run("analyze", "study.csv", *STUDY, *flags[2:], "--by", "a", code=2).err


def test_a_time_that_overrides_an_earlier_outcome_is_announced(run):
    with_times(table()).to_csv("study.csv", index=False)
    flags = ["--outcome", "time", "--event", "event", "--horizon", "9", "--n-boot", "0"]
    assert "Only the last --outcome" in run("analyze", "study.csv", *STUDY, *flags).err
    more = "--negative-control", "x3"
    assert "an event for each" in run("analyze", "study.csv", *STUDY, *flags, *more, code=2).err


@pytest.mark.parametrize(("name", "write"), [("m.npz", sparse.save_npz), ("m.mtx", mmwrite)])
def test_sparse_covariates_from_a_file(run, name, write):
    matrix = sparse.random_array((len(table()), 3), density=0.3, random_state=0, format="csr")
    write(name, matrix)
    flags = "--sparse-covariates", name, "--n-boot", "0"
    expected = analyze(table(), sparse_covariates=matrix, lambdas=[1, 1.5, 2]).to_frame()
    assert_allclose(printed_table(run, *flags), expected, atol=1e-9)
    Path(name).write_bytes(Path(name).read_bytes()[:300])
    assert "Cannot read --sparse" in run("analyze", "study.csv", *STUDY, *flags, code=2).err
