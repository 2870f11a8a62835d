"""What the benchmarks compare with."""

import numpy as np
import oracle
from numpy.testing import assert_allclose
from studies import LAMBDAS, arrays, counts

from benchmarks import baseline


def test_the_baseline_solves_the_same_problem():
    study, resamples = baseline.Study(*arrays()), counts(5).astype(float)
    found = np.stack(study.bounds(resamples[:, study.order], LAMBDAS), axis=1)
    options = {"greatest": oracle.greatest_by_sorting}
    expected = [oracle.bounds(*arrays(), LAMBDAS, counts=row, **options) for row in resamples]
    assert_allclose(found, expected, atol=1e-6)
