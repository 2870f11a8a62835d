"""What a user's model is told, and what becomes of its answers."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sensitivity_models import Box
from studies import N, analyze, arrays, bounds_of, everything_of, table

from jaxsens import InputError, Marginal, core

pytestmark = pytest.mark.usefixtures("x64")
X, A, Y = arrays()
POWER = np.random.default_rng(2).random(N)


@dataclasses.dataclass
class Graded(Box):
    """Each arm has a power of Λ, and each row a further one."""

    columns: object
    powers: tuple = (0.0, 1.0, 0.5, 2.0, 1.5)

    def extremes(self, arm, Lambda):
        assert arm.x.shape[1] == X.shape[1]
        return super().extremes(arm, Lambda ** (self.powers[arm.index] * arm.data["v"]))


def test_a_model_gets_its_columns_and_its_arms_index():
    data, options = table(v=POWER, u=-1.0), {"n_boot": 3, "interval": "guarded"}
    expected = analyze(data, model=Marginal("a * v"), **options)
    found = analyze(data, model=Graded(["u", "v"]), **options)
    assert_allclose(everything_of(found), everything_of(expected), atol=1e-7)
    in_core = core.bounds(X, A, Y, 3.0, model=Graded({"v": POWER, "u": -POWER}))
    assert_allclose(in_core[:2], bounds_of(expected)[:, 2:3], atol=1e-7)


def test_columns_in_the_wrong_form():
    with pytest.raises(InputError, match=r"\['v'\] must have shape \(200,\)"):
        core.bounds(X, A, Y, 2.0, model=Graded({"v": POWER[:3]}))
    with pytest.raises(KeyError, match="a dict of arrays in the core"):
        core.bounds(X, A, Y, 2.0, model=Graded(["v"]))
    with pytest.raises(InputError, match="must be a list of columns"):
        analyze(table(), model=Graded({"v": POWER}))
    with pytest.raises(InputError, match="'vv'"):
        analyze(table(v=POWER), model=Graded(["vv"]))


def test_an_attribute_that_holds_positions_is_left_alone():
    model = Box()
    for model.columns in ([0, 2], {"age": 0}, ["age"]):
        assert core.bounds(X, A, Y, 2.0, model=model).status == core.Status.OK


@pytest.mark.parametrize("logged", [[0, 1, 3], [1, 2, 4], [0, 1, 2, 3, 4]])
def test_arms_keep_their_index_and_bounds_when_others_have_no_rows(logged):
    level = np.random.default_rng(3).integers(len(logged), size=N)
    model, a = Graded({"v": POWER}), np.array(logged)[level]
    found = core.arm_bounds(X, a, Y, 2.0, arms=5, model=model)
    smaller = core.arm_bounds(X, level, Y, 2.0, model=Marginal(POWER * np.array(model.powers)[a]))
    expected = np.full((2, 1, 5), np.nan)
    expected[..., logged] = smaller[:2]
    assert np.isfinite(expected[..., logged]).all()
    assert_allclose(found[:2], expected, atol=1e-6)
    assert found.status == (core.Status.OK if len(logged) == 5 else core.Status.EMPTY_ARM)
