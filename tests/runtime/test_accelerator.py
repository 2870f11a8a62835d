"""The code that a GPU would run, on the CPU."""

import jax
import numpy as np
import oracle
from numpy.testing import assert_allclose
from scipy import sparse
from studies import LAMBDAS, N, analyze, arrays, draws_of, table, with_times

import jaxsens
from jaxsens import core
from jaxsens._runtime.resources import Resources
from jaxsens.core._api import problem


def expected(estimator):
    options = {"estimator": estimator, "greatest": oracle.greatest_by_sorting}
    study = arrays("rare_levels")
    return [
        oracle.bounds(*study, LAMBDAS, counts=oracle.row_counts(0, b, N), **options)
        for b in range(16)
    ]


def test_the_front_end(monkeypatch):
    monkeypatch.setattr(Resources, "cpu", False)
    result = analyze(table("rare_levels"), estimator="saipw", n_boot=16)
    assert not result._source.study.design.rows.cpu
    assert_allclose(draws_of(result), expected("saipw"), atol=1e-6, rtol=0)


def test_the_core_has_no_narrow_scatter(monkeypatch, x64):
    monkeypatch.setattr(problem, "is_cpu", lambda _: False)
    run = jax.jit(lambda *study: core.bootstrap(jax.random.key(0), *study, LAMBDAS, n_boot=16))
    lowered = run.lower(*arrays())
    assert "ui8" not in lowered.as_text()
    draws = lowered.compile()(*arrays("rare_levels"))
    assert_allclose(np.stack(draws[:2], axis=1), expected("sipw"), atol=1e-6, rtol=0)


def test_sparse_columns_outcomes_and_curves_are_those_of_a_cpu(monkeypatch):
    options = {
        "outcomes": {"y": jaxsens.Survival("time", "event", horizon=8, measure="risk")},
        "dropout": jaxsens.Dropout("x0"),
        "sparse_covariates": sparse.random_array((N, 200), density=0.02, random_state=0),
        "propensity": core.RidgeLogistic(1.0),
    }

    def numbers():
        data = with_times(table())
        result = jaxsens.analyze_outcomes(data, treatment="a", n_boot=16, **options)["y"]
        assert result._source.study.widths[1]
        return np.append(draws_of(result), result.curves(2).iloc[:, 1:])

    on_a_cpu = numbers()
    monkeypatch.setattr(Resources, "cpu", False)
    assert_allclose(numbers(), on_a_cpu, atol=1e-6)
