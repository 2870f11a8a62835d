"""Each arm's bounds and interval."""

import json

import numpy as np
import oracle_designs
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from scipy.stats import norm, t
from studies import LAMBDAS, ROOT, WEIGHTS, N, analyze, arrays, bounds_of, counts, table

import jaxsens
from jaxsens import InputError, Lipschitz, Marginal, Replicates

ENDS, LIMITS = ["lower", "upper"], ["ci_lower", "ci_upper"]
LINKS = {
    "difference": (np.asarray,) * 2,
    "risk_ratio": (np.log, np.exp),
    "odds_ratio": (logit, expit),
}


def by_arm(result, columns=ENDS):
    """`(arm, side, lambdas)`, the controls first."""
    means = result.arm_means()
    return np.array([means.loc[means["arm"] == arm, columns].T for arm in ("control", "treated")])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimand": "att", "estimator": "saipw"},
        {"estimand": "atc", "estimator": "ipw"},
        {"estimator": "aipw", "scale": "risk_ratio"},
        {"estimator": "quantile_balancing"},
        {"estimator": "dvds", "scale": "odds_ratio"},
        {"scale": "odds_ratio", "estimand": "ato"},
    ],
    ids=str,
)
def test_they_give_back_the_effect(options):
    result = analyze(table("binary"), **options)
    link = LINKS[options.get("scale", "difference")][0]
    with np.errstate(divide="ignore"):
        control, treated = link(by_arm(result))
    effect = treated - control[::-1]
    assert_allclose(np.exp(effect) if "scale" in options else effect, bounds_of(result))
    assert list(result.arm_means()) == ["arm", "Lambda", *ENDS, *LIMITS]
    if own := {"att": 1, "atc": 0}.get(options.get("estimand"), -1) + 1:
        _, a, y = arrays("binary")
        assert_allclose(by_arm(result)[own - 1], y[a == own - 1].mean())


@pytest.mark.parametrize("estimator", ["sipw", "saipw"])
def test_the_percentile_interval_is_that_of_each_arms_draws(estimator):
    (x, a, y), given = arrays(), counts(12)
    result = analyze(table(), resamples=given, alpha=0.2, estimator=estimator)
    augmented = estimator == "saipw"
    full, *draws = (
        np.array(oracle_designs.arm_means(x, a.astype(int), y, LAMBDAS, w, augmented=augmented))
        for w in (np.ones(N), *given)
    )
    assert_allclose(by_arm(result), full, atol=1e-7)
    expected = (
        np.quantile(np.array(draws)[:, :, 0], 0.1, 0),
        np.quantile(np.array(draws)[:, :, 1], 0.9, 0),
    )
    assert_allclose(by_arm(result, LIMITS), np.stack(expected, 1), atol=1e-5)


def test_the_guard_widens_each_arm():
    plain, guarded = (
        by_arm(analyze(table(), n_boot=40, interval=kind), LIMITS)
        for kind in ("percentile", "guarded")
    )
    assert (guarded[:, 0] < plain[:, 0]).all()
    assert (guarded[:, 1] > plain[:, 1]).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scale": "odds_ratio"},
        {"model": Marginal(power="x0 > 0"), "scale": "risk_ratio"},
        {"lipschitz": Lipschitz(0.3, ["x0"])},
    ],
    ids=["plain", "odds", "power", "lipschitz"],
)
def test_analytic_errors_are_those_of_finite_differences(options):
    """Four clusters, so that a standard error takes four directions."""
    group = np.arange(N) % 4
    data = table("binary", w=WEIGHTS, g=group)
    given = {"weights": "w", "lambdas": 1.6} | options
    link, inverse = LINKS[options.get("scale", "difference")]

    def moved(cluster, step):
        return link(
            by_arm(analyze(data.assign(w=WEIGHTS * (1 + step * (group == cluster))), **given))
        )

    slopes = [(moved(cluster, 1e-4) - moved(cluster, -1e-4)) / 2e-4 for cluster in range(4)]
    margin = norm.ppf(0.975) * np.linalg.norm(slopes, axis=0) * np.sqrt(4 / 3) * [[-1], [1]]
    result = analyze(data, interval="analytic", cluster="g", **given)
    assert_allclose(by_arm(result, LIMITS), inverse(link(by_arm(result)) + margin), atol=1e-5)


def test_replicates():
    (x, a, y), factors = arrays(), np.random.default_rng(0).exponential(size=(6, N))
    data = table().join(pd.DataFrame(factors.T).add_prefix("r")).assign(w=1.0)
    result = analyze(data, weights="w", resamples=Replicates("r[0-9]", method="bootstrap"))
    each = np.array([oracle_designs.arm_means(x, a.astype(int), y, LAMBDAS, w) for w in factors])
    margin = t.ppf(0.975, 5) * np.sqrt(np.mean((each - by_arm(result)) ** 2, 0)) * [[-1], [1]]
    assert_allclose(by_arm(result, LIMITS), by_arm(result) + margin, atol=1e-5)


def test_pooling_is_by_rubins_rules_on_the_scale_of_the_contrast():
    given = {"interval": "analytic", "scale": "odds_ratio", "lambdas": 1.6}
    parts = [analyze(table("binary", seed), **given) for seed in range(3)]
    pooled, each = jaxsens.pool(parts), logit([by_arm(part) for part in parts])
    within = (
        np.mean((logit([by_arm(p, LIMITS) for p in parts]) - each) ** 2, 0) / norm.ppf(0.975) ** 2
    )
    between = 4 / 3 * each.var(axis=0, ddof=1)
    margin = t.ppf(0.975, 2 * (1 + within / between) ** 2) * np.sqrt(within + between)
    assert_allclose(by_arm(pooled, LIMITS), expit(each.mean(axis=0) + margin * [[-1], [1]]))
    control, treated = logit(by_arm(pooled))
    assert_allclose(np.exp(treated - control[::-1]), bounds_of(pooled))


def test_they_are_saved_and_reported(tmp_path):
    result = analyze(table(), lambdas=[2, 3], n_boot=16)
    result.save(path := tmp_path / "a.json")
    pd.testing.assert_frame_equal(jaxsens.load(path).arm_means(), result.arm_means())
    assert result.arm_means()["Lambda"].tolist() == [2, 3, 2, 3]
    jaxsens.load(path).report(tmp_path / "a.html")
    assert f"{result.arm_means()['ci_upper'].iloc[-1]:.2f}" in (tmp_path / "a.html").read_text()
    assert f"to {result.arm_means()['ci_upper'].iloc[-1]:.2f}" in result.summary()
    content = json.loads(path.read_text())
    content["arm_means"][0]["lower"] += 1
    path.write_text(json.dumps(content))
    with pytest.raises(InputError, match="numbers have changed"):
        jaxsens.load(path)


def test_those_who_lack_them_say_why():
    with pytest.raises(InputError, match="files of earlier releases lack them"):
        jaxsens.load(ROOT / "tests/stored/saved_45954dd/percentile.json").arm_means()
    with pytest.raises(InputError, match="needs an analysis with treatment="):
        analyze(table(), estimand="mean").arm_means()
