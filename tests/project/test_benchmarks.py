"""What the benchmarks compare with."""

import numpy as np
import oracle
from numpy.testing import assert_allclose
from scipy import sparse
from studies import LAMBDAS, arrays, counts

from benchmarks import baseline


def test_the_baseline_solves_the_same_problem():
    study, resamples = baseline.Study(*arrays()), counts(5).astype(float)
    found = np.stack(study.bounds(resamples[:, study.order], LAMBDAS), axis=1)
    options = {"greatest": oracle.greatest_by_sorting}
    expected = [oracle.bounds(*arrays(), LAMBDAS, counts=row, **options) for row in resamples]
    assert_allclose(found, expected, atol=1e-6)


def test_so_does_the_sparse_baseline():
    (x, a, y), resamples = arrays(), counts(3).astype(float)
    codes = 1.0 * (np.random.default_rng(0).random((len(a), 4)) < 0.2)
    study = baseline.SparseStudy(x, sparse.csr_array(codes), a, y)
    found = np.stack(study.bounds(resamples[:, study.order], LAMBDAS), axis=1)
    whole, options = np.column_stack([x, codes]), {"greatest": oracle.greatest_by_sorting}
    expected = [oracle.bounds(whole, a, y, LAMBDAS, counts=row, **options) for row in resamples]
    assert_allclose(found, expected, atol=1e-5)


def test_the_baseline_converges_from_a_start_that_sends_plain_newton_away():
    study, resample = baseline.Study(*arrays()), counts(1).astype(float)
    expected = study.fit(resample)
    study.start = study.start + 3
    assert_allclose(study.fit(resample), expected, atol=1e-6)
