"""Pooling imputations, and comparing results."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t
from studies import N, analyze, bounds_of, draws_of, limits_of, said, table, warned

import jaxsens
from jaxsens import InputError


def imputed(number):
    data, rng = table(), np.random.default_rng(number)
    return data.assign(y=data["y"] + (np.arange(N) < 40) * rng.normal(size=N))


@pytest.mark.parametrize("options", [{}, {"scale": "risk_ratio", "outcome": "y > 0"}])
def test_rubins_rules_on_each_end(options):
    parts = [analyze(imputed(i), n_boot=48, **options) for i in range(3)]
    scale = np.log if options else np.array
    values = scale([bounds_of(part) for part in parts])
    within = np.mean([scale(draws_of(part)).var(axis=0, ddof=1) for part in parts], axis=0)
    between = values.var(axis=0, ddof=1) * 4 / 3
    margin = t.ppf(0.975, 2 * (1 + within / between) ** 2) * np.sqrt(within + between)
    pooled = jaxsens.pool(parts)
    assert_allclose(scale(bounds_of(pooled)), values.mean(axis=0))
    assert_allclose(scale(limits_of(pooled)), values.mean(axis=0) + [[-1], [1]] * margin)
    assert "3 imputations were pooled by Rubin's rules" in said(pooled)

    point = pooled.tipping_point()
    again = jaxsens.pool(
        analyze(imputed(i), n_boot=48, lambdas=[point.estimate, point.ci], **options)
        for i in range(3)
    )
    assert_allclose([bounds_of(again)[0, 0], limits_of(again)[0, 1]], point.null, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimand": "att"}, "estimand is 'ate' in one and 'att'"),
        ({"outcome": "y + 1"}, "outcome is"),
        ({"treated": 0}, "treatment is"),
        ({"subset": "x0 < 2"}, "subset is"),
        ({"lambdas": [1, 2]}, "lambdas is"),
        ({"covariates": "x0"}, "covariates is"),
        ({"interval": "guarded"}, "cannot go with interval='guarded'"),
    ],
)
def test_pool_refuses_other_questions(options, message):
    with pytest.raises(InputError, match=message):
        jaxsens.pool([analyze(imputed(0)), analyze(imputed(1), **options)])


def test_what_pool_doubts_and_lacks():
    one = analyze(table())
    pooled = jaxsens.pool([one, one, analyze(table().iloc[9:])])
    assert "analysed twice" in warned(pooled)
    assert "from 191 to 200 rows" in warned(pooled)
    assert np.isnan(limits_of(pooled)).all()
    for call in (
        lambda: jaxsens.pool([one]),
        lambda: jaxsens.pool([pooled, pooled]),
        lambda: pooled.influence(2),
    ):
        with pytest.raises(InputError):
            call()


def test_compare():
    results = {
        name: analyze(table(), subset=rule, n_boot=48)
        for name, rule in {"$low$": "x3 < 0", "high": "x3 >= 0"}.items()
    }
    comparison = jaxsens.compare(results)
    frame = comparison.to_frame().set_index("name")
    for name, result in results.items():
        assert_allclose(frame.loc[name].iloc[:, :5], result.to_frame())
        assert (frame.loc[name, "tipping_ci"] == result.tipping_point().ci).all()
    shown = f"{results['high'].tipping_point().estimate:.2f}"
    assert shown in comparison.summary()
    ax = comparison.plot()
    assert shown in [text.get_text() for text in ax.texts]
    assert_allclose(ax.lines[0].get_xdata(), limits_of(results["$low$"])[:, 0])
    mixed = jaxsens.compare(results | {"ratio": analyze(table("binary"), scale="odds_ratio")})
    assert len(mixed.to_frame()) == 12
    with pytest.raises(InputError, match=r"different scales: difference .*odds ratio"):
        mixed.plot()
    with pytest.raises(InputError, match="dict of named results"):
        jaxsens.compare(list(results.values()))
    plt.close("all")


class Widened(jaxsens.core.SensitivityModel):
    def __init__(self, size):
        self.size = size

    def extremes(self, arm, Lambda):
        z = Lambda ** getattr(self.size, "value", self.size)
        low, high = (arm.weights * (arm.own + arm.odds * factor) for factor in (1 / z, z))
        return jaxsens.core.extremes(arm.y, low, high)


class Holder:
    def __init__(self, value):
        self.value = value


@pytest.mark.parametrize("kind", [float, np.array, Holder])
def test_pooling_one_model_with_two_settings_is_warned_of(kind, tmp_path):
    first, same, other = (
        analyze(table(seed=seed), model=Widened(kind(size)))
        for seed, size in enumerate([0.5, 0.5, 2])
    )
    first.save(tmp_path / "first.json")
    for one in (first, jaxsens.load(tmp_path / "first.json")):
        assert "settings of model=: Widened(size=" in warned(jaxsens.pool([one, other]))
        assert "settings" not in warned(jaxsens.pool([one, same]))
