"""`labels=` renames what is shown, and nothing that a program reads."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from studies import COLUMNS, N, analyze, said, sample_of, table, warned, with_arms, with_periods

import jaxsens
from jaxsens import InputError
from jaxsens._analysis.options.arguments import Options
from jaxsens._analysis.run.naming import labels_of
from jaxsens._cli import flags
from jaxsens._cli.app import app

ROW = np.arange(N)
LABELS = {name: f"Score {name[1:]}" for name in COLUMNS}
LABELS |= {"a": "Surgery", "a[1]": "Operated", "a[0]": "Watched", "y": "Pain"}


def names(plot):
    return [text.get_text() for text in plot(ax=Figure().subplots()).get_yticklabels()]


def naming(labels, **roles):
    data = table(site=np.array(["x0", "north", "y"])[ROW % 3], **{"x0 at entry": ROW % 7})
    given = Options(treatment="a", outcome="y", labels=labels)
    return labels_of(given, sample_of(data, **roles), list(data))


def test_texts_have_labels_and_frames_have_columns(tmp_path):
    plain, result = analyze(table()), analyze(table(), labels=LABELS)
    result.save(tmp_path / "saved.json")
    loaded = jaxsens.load(tmp_path / "saved.json")
    pooled = jaxsens.pool([loaded, analyze(table(seed=1), labels=LABELS)])
    for one in (result, loaded, pooled):
        both = jaxsens.compare({"all": one})
        for text in map(str, (one, one._repr_html_(), said(one), both, one.diagnostics)):
            assert not re.search(r"\b(x\d|y|a =|of a on)\b", text), text
            assert "Operated" in text
        assert "effect of Surgery on Pain" in said(one)
        assert sorted(names(one.plot_balance)) == [LABELS[name] for name in COLUMNS]
        assert list(one.benchmark().index) == list(one.diagnostics.balance.index) == list(COLUMNS)
        assert list(one.diagnostics.arms.index) == ["treated", "control"]
    assert loaded.summary() == result.summary()
    pd.testing.assert_frame_equal(result.arm_means(), plain.arm_means())
    assert not warned(result)


def test_terms_and_levels_take_their_columns_labels():
    labels = {"x0": "Age", "x1": "x0", "site": "Site", "site[north]": "North", "exp(x2)": "Dose"}
    formula = "x0 * x1 + I(x0**2) + abs(x1) + exp(x2) + C(site) + `x0 at entry` + x3:C(site)"
    found, doubts = naming(labels, covariates=formula)
    expected = {
        "x0:x1": "Age × x0",
        "I(x0 ** 2)": "Age²",
        "abs(x1)": "abs(x0)",
        "exp(x2)": "Dose",
        "C(site)[north]": "Site: North",
        "C(site)[x0]": "Site: x0",
        "x3:C(site)[y]": "x3 × Site: y",
        "x0 at entry": "x0 at entry",
        formula: "Age * x0 + Age² + abs(x0) + Dose + Site + `x0 at entry` + x3:Site",
    }
    assert {name: found.name(name) for name in expected} == expected
    assert not doubts


def test_a_key_that_names_nothing_gets_the_nearest():
    with pytest.raises(InputError, match=r"'sight' names nothing.*Did you mean 'site'"):
        naming({"sight": "Site"}, covariates="site")
    _, (doubt,) = naming({"site[nort]": "North", "x1": "Age"}, covariates="site")
    assert "'site[nort]', 'x1', which" in doubt
    assert "Did you mean 'site[north]'" in doubt
    found, doubts = naming({"a[True]": "Yes", "control": "No"})
    assert (found.arms, doubts) == ({"treated": "Yes", "control": "No"}, ())


@pytest.mark.parametrize(
    "term", ["bs(x1,df=4)", "I(x1^2)", "I( x1**2 )", "factor(site)", "i.site", "c.x1#c.x2"]
)
def test_a_key_may_be_spelt_as_its_term_was_typed(term):
    data = table(site=ROW % 3)
    result = analyze(data, covariates=f"x0 + {term}", labels={term: "Shown"})
    assert all(name == "x0" or name.startswith("Shown") for name in names(result.plot_balance))
    assert "labels=" not in warned(result)


def test_keys_that_are_typed_otherwise_name_no_more_than_they_say():
    found, doubts = naming({"factor(site)[north]": "North"}, covariates="factor(site)")
    assert (found.name("C(site)[north]"), doubts) == ("site: North", ())
    found, _ = naming({"x0 - 1": "Less"}, outcome="x0 - 1", covariates="x1")
    assert (found.name("x0 - 1"), found.name("x0")) == ("Less", "x0")


@pytest.mark.parametrize("labels", [["a"], "a=A", {"a": 1}, {"a": " "}, {"a": {1: "Yes"}}])
def test_labels_must_be_texts(labels):
    with pytest.raises(InputError, match="labels"):
        analyze(table(), labels=labels)


def test_warnings_have_labels():
    data = table("poor_overlap", x1=lambda d: d["x1"].mask(ROW < 5, 999))
    roles = {"treatment": "a", "outcome": "y", "covariates": COLUMNS, "n_boot": 0}
    shifted = jaxsens.fixed_shift(data, shift=0, labels=LABELS, **roles)
    for result in (analyze(data, labels=LABELS), shifted):
        assert "Column 'x1' (Score 1) has 999" in warned(result)
        assert re.search("the (Operated|Watched) arm", warned(result))
        assert not re.search("the (treated|control) arm", warned(result))


def test_a_label_stays_text(tmp_path):
    label = r"<b>$\bad{$ & co</b>"
    result = analyze(table(), labels=dict.fromkeys(["a", "a[1]", "y", *COLUMNS], label))
    result.report(tmp_path / "report.html")  # Mathematics would fail to draw.
    for page in ((tmp_path / "report.html").read_text("utf-8"), result._repr_html_()):
        assert "co</b>" not in page
        assert "&amp; co&lt;/b&gt;" in page


def test_causes_plans_and_further_arms():
    data = with_periods(with_arms(table(time=1.0 + ROW % 20, status=ROW % 3)))
    outcome = jaxsens.Survival("time", "status", horizon=12, cause=1, measure="risk")
    labels = {"time": "Months", "status[1]": "relapse", "status[2]": "death", "a[1]": "Operated"}
    result = analyze(data, outcome=outcome, labels=labels)
    assert "the risk of relapse up to a horizon of 12 (Months)" in " ".join(repr(result).split())
    assert "competing events (coded death)" in said(result)
    ax = result.plot_curves(2, Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Months", "Cumulative incidence of relapse")
    assert [text.get_text() for text in ax.get_legend().get_texts()[:2]] == ["Operated", "a = 0"]

    periods = jaxsens.Periods({"a": "x0", "a2": "x0 + a"})
    labels = {"a": "First", "a2": "Second", "x0": "Age", "treated": "Always"}
    result = analyze(data, treatment=periods, covariates=None, labels=labels)
    assert "First on Age; Second on Age and First" in said(result)
    assert "Always Second" in said(result)
    assert "a2" not in said(result)

    labels = {"arm": "Drug", "arm[t]": "New", "arm[u]": "Usual"}
    text = said(analyze(data, treatment="arm", treated="t", control="c", labels=labels))
    assert "Drug (New against c)" in text
    assert "others (Usual)" in text


def test_the_flag_names_subgroups_and_stays_text_in_csv(tmp_path, capsys):
    table(half=ROW % 2).to_csv(path := tmp_path / "study.csv", index=False)
    command = ["analyze", str(path), "--treatment=a", "--outcome=y", "--n-boot=0", "--by=half"]
    command += ["--label", "half==1+1, so", "--label", "half[0]=Even"]
    assert not app([*command, "--format=csv"], standalone_mode=False)
    printed = capsys.readouterr()
    assert set(pd.read_csv(io.StringIO(printed.out))["name"]) == {
        "'=1+1, so = Even",
        "'=1+1, so = 1",
    }
    assert "labels=" not in printed.err
    with pytest.raises(InputError, match="two levels of 'half'"):
        app([*command, "--label", "half[1]=Even"], standalone_mode=False)


def test_the_flag_splits_at_the_first_bare_equals_sign():
    pairs = ["I(age>=65)=Old", "band[<=5] = Low", "`a=b`=c=d"]
    assert flags.labels(pairs) == {"I(age>=65)": "Old", "band[<=5]": "Low", "a=b": "c=d"}
    for bad in (["age"], ["=Age"], ["age=A", "age=B"]):
        with pytest.raises(InputError, match="--label"):
            flags.labels(bad)
