"""The fitted weights, a user's function of them in each resample, and known propensities."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from studies import COLUMNS, LAMBDAS, WEIGHTS, N, analyze, arrays, bounds_of, table, with_arms

from jaxsens import Dropout, InputError, core

X, A, Y = arrays()
KEY, ROW = jax.random.key(3), np.arange(N)
ARMS = with_arms(table())
LEVEL = ARMS["arm"].map({"c": 0, "t": 1, "u": 2}).to_numpy()
CHANCES = np.asarray(jax.nn.softmax(np.column_stack([0 * ROW, X[:, 0], X[:, 1]]) / 2), float)
CHANCES /= CHANCES.sum(axis=1, keepdims=True)
STAYED = np.random.default_rng(8).logistic(size=N) > 0.8 * X[:, 1] - 1


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def effect(fitted, a=A, y=Y, Lambda=1.6):
    """The paper's bounds."""
    low, high = fitted.limits(Lambda)
    control, treated = (core.extremes(y, low * (a == k), high * (a == k)) for k in (0, 1))
    return jnp.stack([treated[0] - control[1], treated[1] - control[0]])


def test_the_weights_are_those_of_a_plain_logit():
    fitted = core.fit_weights(X, A, weights=WEIGHTS)
    assert_allclose(fitted.odds, np.exp((1 - 2 * A) * oracle.logistic(X, A, WEIGHTS)), rtol=1e-8)
    assert_allclose(fitted.weights, WEIGHTS)
    assert_allclose(fitted.limits(3)[1], WEIGHTS * (1 + 3 * fitted.odds))
    low, high = core.fit_weights(X, A, weights=WEIGHTS, estimand="att").limits(3)
    assert_allclose(np.array([low, high])[:, A == 1], [WEIGHTS[A == 1]] * 2)
    assert_allclose(low[A == 0], (WEIGHTS * fitted.odds / 3)[A == 0])


@pytest.mark.parametrize(
    "options",
    [
        {"weights": WEIGHTS},
        {"estimand": "att", "propensity": "calibrated", "cluster": ROW // 2},
        {"estimand": "ato", "trim": 0.2, "resampling": "poisson"},
        {"arms": 3, "strata": ROW % 2},
        {"propensity": CHANCES},
        {"dropout": Dropout(Lambda=2)},
    ],
    ids="-".join,
)
def test_the_papers_bootstrap_in_a_few_lines(options):
    a = LEVEL if "arms" in options or options.get("propensity") is CHANCES else A
    y, more = (np.where(STAYED, Y, np.nan), {"stayed": STAYED}) if "dropout" in options else (Y, {})
    found, status = core.resample(KEY, lambda w: effect(w, a, y), X, a, n_boot=9, **options, **more)
    expected = core.bootstrap(KEY, X, a, y, 1.6, n_boot=9, **options)
    assert not status.any()
    assert_allclose(found, np.hstack(expected[:2]), atol=1e-9)


def test_the_gradient_by_the_weights_equals_finite_differences():
    @jax.jit
    def spread(weights):  # The ridge is refitted to full precision, as differences need.
        options = {"n_boot": 9, "weights": weights, "propensity": core.RidgeLogistic(0.0)}
        return core.resample(KEY, effect, X, A, **options)[0].sum()

    def plain(weights):
        return core.resample(KEY, effect, X, A, n_boot=9, weights=weights)[0].sum()

    gradient = jax.grad(plain)(WEIGHTS)
    for direction in np.random.default_rng(0).normal(size=(3, N)):
        change = spread(WEIGHTS + 1e-5 * direction) - spread(WEIGHTS - 1e-5 * direction)
        assert gradient @ direction == pytest.approx(float(change) / 2e-5, rel=1e-4)


def test_any_pytree_in_the_callers_order_whatever_the_slices():
    def counts(fitted):
        return {
            "counts": fitted.weights / WEIGHTS,
            "rows": (jnp.sum(fitted.weights > 0), 7),
            "none": jnp.zeros(0),
        }

    found, again = (
        core.resample(KEY, counts, X, A, n_boot=5, weights=WEIGHTS, slice_size=size)[0]
        for size in (None, 2)
    )
    assert_allclose(found["counts"], np.rint(again["counts"]), atol=1e-12)
    assert_allclose(found["counts"].sum(axis=1), N)
    assert_array_equal(found["rows"], [(found["counts"] > 0).sum(axis=1), [7] * 5])
    shuffled = core.fit_weights(X[::-1], A[::-1])
    assert_allclose(shuffled.odds[::-1], core.fit_weights(X, A).odds, rtol=1e-9)


def test_a_failed_resample_is_blank_and_spoils_no_gradient():
    a = 1.0 * (ROW < 2)

    def means(y):
        def f(fitted):
            return fitted.weights @ (a * y) / (fitted.weights @ a), jnp.int32(1)

        return core.resample(KEY, f, X[:, :0], a, n_boot=30)

    (values, ones), status = means(Y)
    assert set(status.tolist()) == {core.Status.OK, core.Status.EMPTY_ARM}
    assert_array_equal([np.isnan(values), np.isnan(ones)], [status > 0] * 2)
    gradient = jax.grad(lambda y: jnp.nanmean(means(y)[0][0]))(Y)
    assert gradient[:2].sum() == pytest.approx(1)
    assert np.isnan(core.fit_weights(X, 0 * A).weights).all()


def test_a_function_is_never_stale_and_compiles_once(caplog):
    outcome = {"y": Y}

    def f(fitted):
        return effect(fitted, y=outcome["y"])

    first = core.resample(KEY, f, X, A, n_boot=9)[0]
    outcome["y"] = 2 * Y
    with jax.log_compiles():
        assert_allclose(core.resample(KEY, f, X, A, n_boot=9)[0], 2 * first)
    assert "_resample" not in caplog.text


def test_an_array_that_is_edited_after_the_call():
    buffer = np.zeros(N + 8)
    z = buffer[-buffer.ctypes.data % 64 // 8 :][:N]  # JAX reads an aligned array where it is.
    found = []
    for value in range(4):
        z[:] = value
        found.append(core.resample(KEY, lambda w: w.weights @ z / N, X, A, n_boot=500)[0])
    assert_allclose(np.mean(found, axis=1), range(4))


def test_large_arrays_of_the_users_get_short_slices():
    def memory(f):
        call = jax.jit(lambda x: core.resample(KEY, f, x, A, n_boot=256))
        return call.lower(X).compile().memory_analysis().temp_size_in_bytes

    wide = memory(lambda fitted: jnp.sort(fitted.odds[:, None] * jnp.arange(20_000.0)[None])[0, 5])
    assert wide < 2**30  # One slice of 128 resamples would take 4 GB for each copy.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dropout": Dropout()}, "dropout= and stayed= go together"),
        ({"stayed": STAYED}, "dropout= and stayed= go together"),
        ({"dropout": Dropout(), "stayed": STAYED[1:]}, r"stayed must have shape \(200,\)"),
        ({"estimator": "saipw"}, "do not depend on estimator="),
        ({"arms": 3, "trim": 0.1}, "arms= above 2 cannot go with trim="),
        ({"propensity": CHANCES[:, 0], "arms": 3}, r"propensity must have shape \(200, 3\)"),
        ({"propensity": 0.5}, r"propensity must have shape \(200, 2\)"),
        ({"propensity": CHANCES[:, :1]}, r"It has \(200, 1\)"),
        ({"propensity": CHANCES / 2}, "add up to 1. Row 0"),
        ({"propensity": np.where(ROW == 7, 1, 0.5)}, "strictly between 0 and 1.*Row 7"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        core.fit_weights(X, A, **options)


@pytest.mark.parametrize("estimator", ["sipw", "saipw"])
def test_known_propensities_are_the_scores_of_analyze(estimator):
    chance = 1 / (1 + np.exp(0.3 - 0.6 * X[:, 0] + 0.3 * X[:, 1]))
    expected = bounds_of(analyze(table(e=chance), scores="e", estimator=estimator))
    for given in (chance, np.column_stack([1 - chance, chance])):
        found = core.bounds(X, A, Y, LAMBDAS, propensity=given, estimator=estimator)
        assert_allclose(found[:2], expected, atol=1e-9)
    status = jax.jit(lambda e: core.bounds(X, A, Y, 1.0, propensity=e).status)(2 * chance)
    assert status == core.Status.INVALID_INPUT


def test_known_propensities_of_several_arms():
    weights = (LEVEL[:, None] == np.arange(3)) / CHANCES
    found = core.arm_bounds(X, LEVEL, Y, 1.0, propensity=CHANCES)
    assert_allclose(found.lower[0], Y @ weights / weights.sum(axis=0))
    rounded = core.fit_weights(X, LEVEL, propensity=CHANCES.round(2))
    assert_allclose(1 + rounded.odds, weights.sum(axis=1), rtol=0.1)
    att = np.average(Y, weights=weights[:, 0] * CHANCES[:, 1])
    found = core.bounds(X, LEVEL, Y, 1.0, propensity=CHANCES, estimand="att")
    assert_allclose(found.lower, Y[LEVEL == 1].mean() - att)


def test_an_att_among_three_arms_is_that_of_analyze():
    study = {"treatment": "arm", "treated": "t", "control": "c", "covariates": COLUMNS}
    found = core.bounds(X, LEVEL, Y, LAMBDAS, arms=3, estimand="att")
    assert_allclose(found[:2], bounds_of(analyze(ARMS, **study, estimand="att")), atol=1e-9)
    each = core.arm_bounds(X, LEVEL, Y, 1.0, estimand="att").lower[0]
    assert np.isnan(each).tolist() == [False, False, True]


@pytest.mark.parametrize("a", [A, LEVEL], ids=["two", "three"])
def test_each_arms_draws(a):
    def arms(fitted):
        low, high = fitted.limits(1.6)
        return jnp.array([core.extremes(Y, low * (a == k), high * (a == k)) for k in np.unique(a)])

    found = core.bootstrap(KEY, X, a, Y, 1.6, n_boot=9, by_arm=True)
    expected, _ = core.resample(KEY, arms, X, a, n_boot=9, arms=len(np.unique(a)))
    assert_allclose(np.stack([found.lower[:, 0], found.upper[:, 0]], axis=-1), expected, atol=1e-5)


def mean(weights):
    return weights @ Y / weights.sum()


@pytest.mark.parametrize("Lambda", LAMBDAS)
def test_the_search_equals_extremes_on_a_mean(Lambda):
    fitted = core.fit_weights(X, A)

    def both(solve, Lambda):
        low, high = fitted.limits(Lambda)
        return jnp.stack(solve(low * A, high * A))

    solvers = (lambda *box: core.search_extremes(mean, *box)), lambda *box: core.extremes(Y, *box)
    found, expected = (jax.jvp(lambda v, s=s: both(s, v), (Lambda,), (1.0,)) for s in solvers)
    assert_allclose(found, expected, atol=1e-11)


def test_the_search_finds_an_extreme_inside_the_limits():
    def variance(weights):
        return weights @ (Y - mean(weights)) ** 2 / weights.sum() - 40 * (mean(weights) - 0.5) ** 2

    found = core.search_extremes(variance, WEIGHTS / 2, WEIGHTS * 2)[1]
    loss = jax.jit(jax.value_and_grad(lambda weights: -variance(weights)))
    box = list(zip(WEIGHTS / 2, WEIGHTS * 2, strict=True))
    best = minimize(loss, WEIGHTS, jac=True, bounds=box, options={"ftol": 1e-15, "gtol": 1e-12})
    assert abs(found + best.fun) < 1e-3 * (found - variance(WEIGHTS))


def test_a_search_in_each_resample_and_its_gradient():
    def upper(solve, y):
        def f(fitted):
            low, high = fitted.limits(1.6)
            return solve(y, low * A, high * A)[1]

        return core.resample(KEY, f, X, A, n_boot=5)[0].sum()

    def search(y, low, high):
        return core.search_extremes(lambda w: w @ y / w.sum(), low, high)

    found, expected = (jax.value_and_grad(upper, 1)(s, Y) for s in (search, core.extremes))
    assert_allclose(np.hstack(found), np.hstack(expected), atol=1e-10)


def test_the_search_leaves_a_stationary_middle_and_crosses_scales():
    y, ones = 1.0 * (ROW % 2), np.ones(N)
    found = core.search_extremes(lambda w: (w @ y / w.sum() - 0.5) ** 2, ones, 2 * ones)
    assert_allclose(found, [0, (2 / 3 - 0.5) ** 2], atol=1e-12)
    box = WEIGHTS * A / 10, WEIGHTS * A * 10
    found = core.search_extremes(lambda w: jnp.exp(20 * mean(w)), *box)
    assert_allclose(np.log(found) / 20, core.extremes(Y, *box), atol=1e-9)
    assert_allclose(core.search_extremes(lambda w: jnp.sqrt(w).sum(), *box), np.sqrt(box).sum(1))


def test_a_search_that_cannot_start():
    assert np.isnan(core.search_extremes(mean, 2 * WEIGHTS, WEIGHTS)).all()
    assert np.isnan(core.search_extremes(mean, 0 * WEIGHTS, 0 * WEIGHTS)).all()
    assert np.isnan(core.search_extremes(lambda w: jnp.floor(w).sum(), WEIGHTS, 9 * WEIGHTS)).all()
    with pytest.raises(InputError, match=r"one float, not float64\[200\]"):
        core.search_extremes(lambda weights: weights, WEIGHTS, WEIGHTS)
