"""`model=` in `analyze`: uneven confounding, and a model of the user's own."""

import functools
import pickle
import types

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sensitivity_models import Box, Tilted, box_limits, refit, tilted_limits
from studies import (
    LAMBDAS,
    WEIGHTS,
    N,
    analyze,
    arrays,
    bounds_of,
    counts,
    draws_of,
    errors_of,
    everything_of,
    limits_of,
    said,
    table,
    warned,
    with_arms,
    with_dropouts,
    with_times,
)

import jaxsens
from jaxsens import InputError, Marginal, core

X, A, Y = arrays()
POWER = np.abs(X[:, 2]) * (np.arange(N) % 4 > 0)
DATA = with_arms(with_times(table(w=WEIGHTS, v=POWER, site=np.arange(N) // 2, one=1)))
DATA = with_dropouts(DATA)
BOX = Box()
MODELS = {
    "power": (Marginal("v"), functools.partial(box_limits, power=POWER)),
    "custom": (Tilted(), tilted_limits),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("estimator", "estimand"), [("sipw", "ate"), ("saipw", "ate"), ("sipw", "att")]
)
def test_draws_equal_a_refit(name, estimator, estimand):
    (model, limits), options = MODELS[name], {"estimator": estimator, "estimand": estimand}
    found = analyze(DATA, model=model, weights="w", resamples=counts(4), **options)
    more = {"estimand": estimand, "augmented": estimator == "saipw"}
    expected = [refit(limits, X, A, Y, LAMBDAS, WEIGHTS * k, **more) for k in [1, *counts(4)]]
    assert_allclose(everything_of(found), expected, atol=1e-6)


@pytest.mark.parametrize("model", [BOX, Marginal("one")], ids=["custom", "power"])
@pytest.mark.parametrize(
    "options",
    [
        {"interval": "guarded", "n_boot": 5},
        {"interval": "guarded", "n_boot": 5, "estimand": "att"},
        {"interval": "analytic", "cluster": "site"},
        {"trim": 0.3, "n_boot": 5},
        {"estimand": "nonrespondent_mean", "n_boot": 5},
        {"outcome": jaxsens.Survival("time", "event", horizon=6), "n_boot": 5},
        {"outcome": "left", "dropout": jaxsens.Dropout("x1"), "n_boot": 5},
        {"treatment": "arm", "treated": "t", "control": "c", "n_boot": 5},
    ],
    ids=lambda options: "-".join(list(options)[::2]),
)
def test_the_default_model_written_another_way(model, options):
    found, expected = (analyze(DATA, **options, **more) for more in ({"model": model}, {}))
    assert_allclose(everything_of(found), everything_of(expected), atol=1e-9)
    assert_allclose(limits_of(found), limits_of(expected), atol=1e-9)
    assert warned(found) == warned(expected)


def test_on_many_rows_a_model_gets_little_more_than_its_arm():
    (x, a, y), sizes = arrays(n=17_000), []

    class Measuring(Tilted):
        def extremes(self, arm, Lambda):
            sizes.append(len(arm.y))
            return super().extremes(arm._replace(odds=1 / (1 / arm.odds)), Lambda)

    data = {f"x{j}": column for j, column in enumerate(x.T)} | {"a": a, "y": y}
    found = analyze(data, model=Measuring(), resamples=counts(2, len(y)))
    expected = [refit(tilted_limits, x, a, y, LAMBDAS, 1.0 * k) for k in counts(2, len(y))]
    assert_allclose(draws_of(found), expected, atol=1e-6)
    assert max(sizes) < 12_000


def test_a_phantom_has_its_own_rows_power():
    options = {"interval": "guarded", "n_boot": 5}
    found, expected = (
        analyze(DATA, model=Marginal(0.5), **options),
        analyze(DATA, lambdas=LAMBDAS**0.5, **options),
    )
    assert_allclose(draws_of(found), draws_of(expected), atol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_later_questions(name):
    model, limits = MODELS[name]
    result = analyze(DATA, model=model, weights="w", n_boot=40)
    point = result.tipping_point()
    assert refit(limits, X, A, Y, [point.estimate], WEIGHTS)[0, 0] == pytest.approx(0, abs=1e-7)
    again = analyze(DATA, model=model, weights="w", n_boot=40, lambdas=point.ci)
    assert limits_of(again)[0, 0] == pytest.approx(0, abs=1e-4)
    assert_allclose(result.worst_case_weights(3).T @ ((2 * A - 1) * Y), bounds_of(result)[:, 2])
    step = 1e-5 * np.random.default_rng(0).normal(size=N)
    up, down = (refit(limits, X, A, Y, [3], WEIGHTS + sign * step)[:, 0] for sign in (1, -1))
    slopes = result.influence(3)
    assert_allclose(slopes.T @ step, (up - down) / 2, rtol=1e-4)
    analytic = analyze(DATA, model=model, weights="w", interval="analytic")
    assert_allclose(errors_of(analytic)[:, 2], np.sqrt((slopes**2).T @ WEIGHTS**2), rtol=1e-7)
    assert pickle.loads(pickle.dumps(result)).tipping_point(0.2) == result.tipping_point(0.2)


def test_a_users_model_is_named_and_not_called_an_odds_ratio(tmp_path):
    result = analyze(DATA, model=Tilted(), n_boot=40)
    assert "sensitivity model Tilted" in said(result)
    assert "odds" not in said(result)
    assert "Tilted" in str(result)
    with pytest.raises(InputError, match="cannot go with model=Tilted"):
        result.benchmark()
    result.save(tmp_path / "saved.json")
    result.report(tmp_path / "report.html")
    assert jaxsens.load(tmp_path / "saved.json").summary() == result.summary()
    assert "Tilted" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(InputError, match="model is"):
        jaxsens.pool([result, analyze(DATA, n_boot=40)])


def test_the_power_reaches_the_summary_the_file_and_the_benchmarks(tmp_path):
    result = analyze(DATA, model=Marginal("2 * a"))
    assert "Λ to the power 2 * a" in said(result)
    result.save(tmp_path / "saved.json")
    assert jaxsens.load(tmp_path / "saved.json").summary() == result.summary()
    # A row whose odds change by f needs Λ = f to the inverse of its power.
    full, reduced = (analyze(DATA, covariates=c).diagnostics.propensity for c in (None, "x0"))
    change = np.abs(np.log(full / (1 - full) * (1 - reduced) / reduced))[A == 1]
    found = analyze(DATA, model=Marginal("2 * a"), covariates="x0").benchmark()
    assert found.loc["x0", "max"] == pytest.approx(np.exp(change.max() / 2), rel=1e-6)


def returning(answer):
    return type(
        "Faulty", (core.SensitivityModel,), {"extremes": lambda _, arm, s: answer(arm, s)}
    )()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"model": returning(lambda arm, s: (arm.y, arm.y))},
            r"Faulty.extremes must return two scalars",
        ),
        ({"model": returning(lambda arm, s: s)}, r"two scalars.* shape \(\)"),
        ({"model": returning(lambda arm, s: None)}, "two scalars.* None"),
        ({"model": returning(lambda arm, s: (s - 1, 1 - s))}, "lower bound above the upper"),
        ({"model": returning(lambda arm, s: (jnp.nan, s))}, "Faulty.extremes gave NaN"),
        (
            {"model": returning(lambda arm, s: (np.sort(arm.y)[0], s))},
            r"Faulty.extremes .*jax\.numpy",
        ),
        ({"model": "logit"}, "given as propensity="),
        ({"model": Marginal("x0")}, "at least 0, but data row"),
        ({"model": Marginal(POWER)}, "Put the values in the table"),
        ({"model": Marginal("vv")}, "'vv'"),
        ({"model": Marginal("v"), "estimator": "dvds"}, "cannot go with model=Marginal"),
        ({"model": BOX, "estimator": "ipw"}, "cannot go with model="),
        ({"model": BOX, "lipschitz": jaxsens.Lipschitz(1)}, "lipschitz= cannot go with model="),
        ({"model": jaxsens.Lipschitz(1), "frequency": "one"}, r"model=Lipschitz.* cannot go with"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        analyze(DATA, **options)


# Edits between analyses. They are the same for both kinds of model.


class Scaled(core.SensitivityModel):
    def extremes(self, arm, Lambda):
        return BOX.extremes(arm, Lambda ** self.exponent())


def at_exponent(value):
    return bounds_of(analyze(DATA, lambdas=LAMBDAS**value))


def test_a_setting_in_a_module_is_read_again():
    config = types.ModuleType("config")
    model = type("Configured", (Scaled,), {"exponent": lambda _: config.EXPONENT})()
    for config.EXPONENT in (0.2, 0.8):
        assert_allclose(bounds_of(analyze(DATA, model=model)), at_exponent(config.EXPONENT))


def test_an_attribute_that_moves_along_a_grid_is_read_again():
    model = type("Tuned", (Scaled,), {"exponent": lambda self: self.chosen["value"]})()
    model.chosen, model.grid = None, [{"value": 0.2}, {"value": 0.8}]
    results = []
    for chosen in model.grid:
        model.chosen = chosen
        results.append(analyze(DATA, model=model))
        assert_allclose(bounds_of(results[-1]), at_exponent(model.chosen["value"]))
    assert_allclose(results[0].influence(3), analyze(DATA).influence(3**0.2), atol=1e-10)


def test_an_edit_that_a_copy_shares_is_refused_for_later_questions():
    value = 0.2
    result = analyze(DATA, model=type("Enclosing", (Scaled,), {"exponent": lambda _: value})())
    value = 0.8
    with pytest.raises(InputError, match="has changed since the analysis"):
        result.influence(2)


def test_a_model_may_keep_notes_of_its_own():
    calls = []
    model = type("Noting", (Scaled,), {"exponent": lambda _: calls.append(1) or 1})()
    assert_allclose(analyze(DATA, model=model).influence(2), analyze(DATA).influence(2), atol=1e-10)
    assert calls


class WhereTheFirstIsLarge(Box):
    def extremes(self, arm, Lambda):
        return super().extremes(arm, jnp.where(arm.x[:, 0] > 40, Lambda, 1))


class Narrowing(Box):
    def extremes(self, arm, Lambda):
        return super().extremes(arm, jnp.where(Lambda > 10, 2, Lambda))


def test_a_model_that_reads_the_wrong_column_is_warned_of():
    data = DATA.assign(age=40 + X[:, 0], group=np.array(list("pqr"))[np.arange(N) % 3])
    model = WhereTheFirstIsLarge()
    right = analyze(data, model=model, covariates="age:x1 + age + group")
    assert "the same at every Λ" not in warned(right)
    wrong = warned(analyze(data, model=model, covariates="age:x1 + group + age"))
    assert "the same at every Λ up to 20" in wrong
    assert "arm.x are 'group[q]', 'group[r]', 'age', 'age:x1'." in wrong


@pytest.mark.parametrize(
    ("model", "lambdas", "message"),
    [
        (Marginal(0), LAMBDAS, "the power is above 0 in some rows"),
        (Marginal("0 * v"), LAMBDAS, "the power is above 0 in some rows"),
        (Narrowing(), LAMBDAS, "at Λ = 20 do not contain those at a smaller Λ"),
        (Marginal("v"), LAMBDAS, None),
        (BOX, LAMBDAS, None),
        (BOX, [1], None),
        (BOX, [2], None),
    ],
)
def test_a_range_that_does_not_widen_is_warned_of(model, lambdas, message):
    found = warned(analyze(DATA, model=model, lambdas=lambdas))
    assert message in found if message else found == warned(analyze(DATA))
