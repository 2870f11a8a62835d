"""A report cites the methods that it used, and no others."""

import pytest
from studies import analyze, table, with_times

import jaxsens
from jaxsens._features import features
from jaxsens._presentation.references import REFERENCES

ALWAYS = {"Tan, Z. (2006)", "Zhao, Q., Small, D. S. and Bhattacharya, B. B. (2019)"}
RISK = jaxsens.Survival("time", "event", horizon=6, measure="risk")


@pytest.mark.parametrize(
    ("options", "further"),
    [
        ({}, set()),
        ({"estimand": "ato"}, {"Li, F., Morgan, K. L. and Zaslavsky, A. M. (2018)"}),
        (
            {"outcome": RISK, "scale": "risk_ratio"},
            {
                "Robins, J. M. and Finkelstein, D. M. (2000)",
                "VanderWeele, T. J. and Ding, P. (2017)",
            },
        ),
    ],
)
def test_report(options, further, tmp_path):
    analyze(with_times(table()), n_boot=0, **options).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    papers = *REFERENCES, *(paper for feature in features() for paper in feature.references)
    cited = {one.citation.split(")")[0] + ")" for one in papers if one.citation in page}
    assert cited == ALWAYS | further
