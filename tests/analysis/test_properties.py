"""What theory says of every analysis, on seeded random studies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from studies import ESTIMANDS, analyze, bounds_of, draws_of, table

import jaxsens

KINDS = ["plain", "ties", "binary", "rare_levels", "poor_overlap"]
STUDIES = [(kind, seed) for seed, kind in enumerate(KINDS * 2, 10)]


def everything(data, **options):
    """The bounds and 16 draws, `(17, 2, lambdas)`."""
    result = analyze(data, n_boot=16, **options)
    return np.array([bounds_of(result), *draws_of(result)])


@pytest.mark.parametrize("estimator", ["sipw", "saipw"])
@pytest.mark.parametrize(("kind", "seed"), STUDIES[::2])
class TestEveryStudy:
    def test_bounds_nest_and_collapse(self, kind, seed, estimator):
        lambdas = [1, 1 + 1e-9, 1.1, 2, 5, 100, 1e6]
        options = {"estimator": estimator, "estimand": ESTIMANDS[seed // 2 % 5], "lambdas": lambdas}
        lower, upper = everything(table(kind, seed), **options).swapaxes(0, 1)
        assert_allclose(lower[:, 0], upper[:, 0], atol=1e-13)
        assert (np.diff(lower) <= 1e-12).all()
        assert (np.diff(upper) >= -1e-12).all()
        assert (upper[:, 3] > lower[:, 3]).all()

    def test_affine_changes_of_the_outcome(self, kind, seed, estimator):
        data = table(kind, seed)
        for estimand, offset in (("att", 0), ("mean", 7)):
            options = {"estimator": estimator, "estimand": estimand}
            changed = everything(data.assign(y=7 - 3 * data["y"]), **options)
            assert_allclose(changed, offset - 3 * everything(data, **options)[:, ::-1], atol=1e-6)

    def test_swapping_the_arms_mirrors(self, kind, seed, estimator):
        data = table(kind, seed)
        for estimand, mirror in (("ate", "ate"), ("att", "atc")):
            swapped = everything(data, estimator=estimator, estimand=mirror, treated=0)
            found = everything(data, estimator=estimator, estimand=estimand)
            assert_allclose(swapped, -found[:, ::-1], atol=1e-6)


@pytest.mark.parametrize(("kind", "seed"), STUDIES)
def test_bounds_stay_within_the_outcomes_and_reach_them(kind, seed):
    data = table(kind, seed)
    seen = data["y"][data["a"] == 1]
    for estimand in ("mean", "nonrespondent_mean"):
        found = everything(data, estimand=estimand, lambdas=[1, 3, 1e9])
        assert seen.min() - 1e-14 <= found.min()
        assert found.max() <= seen.max() + 1e-14
        assert_allclose(found[0, :, -1], [seen.min(), seen.max()], atol=1e-3)


@pytest.mark.parametrize(("kind", "seed"), STUDIES[:5])
def test_sharp_bounds_lie_within_the_plain_ones(kind, seed):
    options = {"estimand": ESTIMANDS[seed % 5], "cluster": "unit"}
    data = table(kind, seed, unit=np.arange(200) // 4)
    plain = everything(data, **options)
    sharp = everything(data, estimator="quantile_balancing", **options)
    assert_allclose(sharp[..., 0], plain[..., 0], atol=1e-9)
    assert (sharp[:, 0] >= plain[:, 0] - 1e-6).all()
    assert (sharp[:, 1] <= plain[:, 1] + 1e-6).all()
    assert np.ptp(sharp[0, :, 2]) < np.ptp(plain[0, :, 2])


@pytest.mark.parametrize("estimator", ["sipw", "aipw"])
def test_lipschitz_bounds_grow_to_the_plain_ones(estimator):
    data, options = table(), {"lambdas": [1, 2], "estimator": estimator}
    plain = bounds_of(analyze(data, **options))[:, 1]
    found = np.array(
        [
            bounds_of(analyze(data, lipschitz=jaxsens.Lipschitz(constant), **options))[:, 1]
            for constant in (0, 0.1, 0.5, 100)
        ]
    )
    assert (np.diff(found[:, 0]) < 0).all()
    assert (np.diff(found[:, 1]) > 0).all()
    assert_allclose(found[-1], plain, atol=1e-9)


def test_lambdas_keep_their_order_and_share_the_resamples():
    one, many = everything(table(), lambdas=2), everything(table(), lambdas=[3, 2, 1, 2])
    assert_allclose(many[..., [1, 3]], np.repeat(one, 2, axis=-1), atol=1e-13)
