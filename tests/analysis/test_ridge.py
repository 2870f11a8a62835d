"""`propensity="ridge"`, against fits by SciPy."""

import json

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.special import expit
from studies import (
    LAMBDAS,
    analyze,
    arrays,
    assert_accurate,
    bounds_of,
    counts,
    draws_of,
    everything_of,
    said,
    table,
)

from jaxsens import InputError, core
from jaxsens._analysis.run import penalty as choice

pytestmark = pytest.mark.xdist_group("sparse")


def ridge_fit(penalty, sample):
    """The log odds, with columns scaled by their deviation in the whole sample."""
    deviation = np.sqrt(np.maximum(sample.power(2).mean(axis=0) - sample.mean(axis=0) ** 2, 0))
    z = sample.multiply(1 / np.where(deviation > 0, deviation, np.inf)).tocsr()

    def fit(_, a, w):
        def loss(coef):
            index, share = coef[0] + z @ coef[1:], w / w.sum()
            residual = share * (expit(index) - a)
            value = share @ np.logaddexp(0, (1 - 2 * a) * index) + penalty * coef[1:] @ coef[1:] / 2
            return value, np.append(residual.sum(), z.T @ residual + penalty * coef[1:])

        options = {"ftol": 0, "gtol": 1e-12, "maxcor": 30}
        start = np.zeros(z.shape[1] + 1)
        coef = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x
        return coef[0] + z @ coef[1:]

    return fit


def test_the_penalty_has_the_least_held_out_loss():
    result, (x, a, _) = analyze(table(), propensity="ridge"), arrays()
    job = result._source.job
    folds = choice._held_out(job.sample)
    assert_allclose(folds.sum(axis=0), 1)

    def held_out(penalty):
        fit = ridge_fit(penalty, sparse.csr_array(x))
        return sum(out @ np.logaddexp(0, (1 - 2 * a) * fit(x, a, 1 - out)) for out in folds)

    assert job.method.propensity.penalty == min(choice.PENALTIES, key=held_out)


def test_the_penalty_is_chosen_once_whatever_the_seed_and_is_reported(tmp_path):
    result = analyze(table(), propensity="ridge", n_boot=5, seed=4)
    penalty = result._source.job.method.propensity.penalty
    given = analyze(table(), propensity=core.RidgeLogistic(penalty), n_boot=5, seed=4)
    assert_allclose(everything_of(result), everything_of(given), atol=1e-12)
    assert_allclose(bounds_of(analyze(table(), propensity="ridge")), bounds_of(given), atol=1e-12)
    assert "cross-validation" in said(result)
    assert f"{penalty:g}" in said(result)
    result.save(tmp_path / "result.json")
    assert json.loads((tmp_path / "result.json").read_bytes())["setting"]["penalty"] == penalty


def test_a_cluster_is_held_out_whole():
    data = table(family=lambda d: d.index // 5)
    sample = analyze(data, propensity="ridge", cluster="family")._source.job.sample
    assert not np.ptp(choice._held_out(sample).argmax(axis=0).reshape(-1, 5), axis=1).any()


@pytest.mark.accuracy
def test_far_more_columns_than_rows():
    n, rng = 1500, np.random.default_rng(0)
    x, a, y = arrays(n=n)
    where = rng.integers(n, size=30_000), np.minimum(rng.zipf(1.1, 30_000), 2**40) % 120_000
    codes = sparse.csr_array((np.ones(30_000), where), shape=(n, 120_000))
    data, resamples = table().reindex(range(n)).assign(x0=x[:, 0], a=a, y=y), counts(4, n)
    options = {"sparse_covariates": codes, "propensity": core.RidgeLogistic(0.5)}
    result = analyze(data, covariates="x0", resamples=resamples, **options)
    fit = ridge_fit(0.5, sparse.hstack([x[:, :1], codes[:, np.unique(where[1])]], "csr"))
    expected = [
        oracle.bounds(x, a, y, LAMBDAS, counts=row, fit=fit, greatest=oracle.greatest_by_sorting)
        for row in [1, *resamples]
    ]
    assert_allclose(bounds_of(result), expected[0], atol=1e-6)
    assert_accurate(draws_of(result), np.array(expected[1:]), y)


def test_the_core_needs_a_penalty():
    with pytest.raises(InputError, match="RidgeLogistic"):
        core.bounds(*arrays(), LAMBDAS, propensity="ridge")


@pytest.mark.parametrize(
    ("columns", "propensity", "n_boot", "words"),
    [
        (8, "ridge", 4, None),
        (12, "logit", 4, None),
        (12, core.RidgeLogistic(1e-5), 4, None),
        (12, "ridge", 4, "the ridge penalty leaves"),
        (12, "ridge", 0, None),
        (19, "logit", 4, "the resamples overfit"),
    ],
)
def test_too_many_columns_get_a_warning(columns, propensity, n_boot, words):
    noise = sparse.csr_array(np.random.default_rng(0).normal(size=(len(table()), columns)))
    result = analyze(table(), sparse_covariates=noise, propensity=propensity, n_boot=n_boot)
    found = [text for text in result.diagnostics.warnings if "rows in the smaller arm." in text]
    assert [words in text for text in found] == [True] * bool(words)
