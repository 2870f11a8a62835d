"""The order of the summary, and its doubts about the Monte Carlo error."""

import numpy as np
import pytest
from studies import analyze, limits_of, said, table

from jaxsens._presentation import monte_carlo


def test_the_finding_comes_first_and_then_the_warnings():
    text = said(analyze(table("poor_overlap"), n_boot=48))
    parts = (
        "the estimate is",
        "to move the estimate itself",
        "the measured covariate that matters most",
        "Poor overlap",
        "Range of estimates",
        "Methods.",
        "Effective size",
    )
    places = [text.index(part) for part in parts]
    assert places == sorted(places)


def test_a_limit_near_the_null_names_n_boot():
    result = analyze(table(), lambdas=[1, 1.3], n_boot=400)
    near = " ".join(result.summary(null=limits_of(result)[0, 1] + 0.005).split())
    assert "another seed could change whether the interval includes" in near
    assert "at Λ = 1.3" in near
    assert "Raise n_boot" in near
    assert "Monte Carlo" not in result.summary(null=-5)
    analytic = analyze(table(), lambdas=[1, 1.3], interval="analytic")
    assert "Monte Carlo" not in analytic.summary(null=limits_of(analytic)[0, 1])


def test_the_monte_carlo_error_is_that_of_a_normal_quantile():
    setting = analyze(table(), n_boot=400)._source.setting
    limits = np.quantile(np.random.default_rng(0).normal(size=(4000, 400)), 0.975, axis=1)
    assert monte_carlo._relative_error(setting) == pytest.approx(limits.std() / 1.96, rel=0.06)
