"""One fixed shift, and its sandwich standard error."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from studies import COLUMNS, N, arrays, table

import jaxsens

STUDY = {"treatment": "a", "outcome": "y", "covariates": COLUMNS, "n_boot": 0}


def stacked_influence(x, a, y, h):
    """The ATE and the rows' -J⁻¹ψ, from the stacked estimating equations."""
    z = oracle.design(x)

    def equations(theta):
        g = z @ theta[2:]
        treated, control = a * (1 + np.exp(h - g)), (1 - a) * (1 + np.exp(g - h))
        means = [treated * (y - theta[0]), control * (y - theta[1])]
        return np.column_stack([*means, z * (a - expit(g))[:, None]])

    def jacobian(theta):
        steps = 1e-6 * np.eye(len(theta))
        return (
            np.array([(equations(theta + s) - equations(theta - s)).sum(0) for s in steps]).T / 2e-6
        )

    theta = np.zeros(z.shape[1] + 2)
    for _ in range(20):
        theta -= np.linalg.solve(jacobian(theta), equations(theta).sum(axis=0))
    rows = -np.linalg.solve(jacobian(theta), equations(theta).T)
    return theta[0] - theta[1], rows[0] - rows[1]


def test_the_sandwich_by_hand():
    x, a, y = arrays()
    estimate, influence = stacked_influence(x, a, y, 0.4 * np.tanh(y))
    data = table(unit=np.arange(N) // 2, stratum=np.arange(N) // 4)
    by_unit = influence.reshape(-1, 2, 2).sum(axis=-1)
    for design, terms in [
        ({}, influence),
        ({"cluster": "unit"}, by_unit.ravel() * np.sqrt(100 / 99)),
        ({"cluster": "unit", "strata": "stratum"}, by_unit[:, 0] - by_unit[:, 1]),
    ]:
        result = jaxsens.fixed_shift(data, shift="0.4 * np.tanh(y)", **STUDY, **design)
        assert_allclose(result.estimate, estimate, rtol=1e-9)
        assert_allclose(result.standard_error, np.linalg.norm(terms), rtol=1e-7)


@pytest.mark.example
def test_the_sandwich_agrees_with_the_bootstrap_at_large_n():
    x, a, y = arrays(n=3000, p=2)
    data = {"a": a, "y": y, "u": x[:, 0], "v": x[:, 1]}
    options = STUDY | {"covariates": "u + v", "n_boot": 1000}
    result = jaxsens.fixed_shift(data, shift=0.3 * (y > 0), **options)
    assert result.standard_error == pytest.approx(result.draws.std(), rel=0.07)
    assert result.ci_lower == pytest.approx(np.quantile(result.draws, 0.025))
    assert list(result.to_frame()) == ["estimate", "standard_error", "ci_lower", "ci_upper"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shift": [1, 2]}, "200 numbers"),
        ({"shift": np.nan}, "data row 1 has nan"),
        ({"shift": 0, "lambdas": [2]}, "lambdas= cannot go with shift="),
        ({"shift": 0, "estimator": "quantile_balancing"}, "cannot go with estimator="),
        ({"shift": 0, "nboot": 1}, "Did you mean 'n_boot'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jaxsens.InputError, match=message):
        jaxsens.fixed_shift(table(), **STUDY, **options)
