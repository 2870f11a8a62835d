"""Statistics other than a mean, and sustained plans: do the bounds and intervals hold the truth?

The treatment is drawn from the model that the analysis fits. A hidden ±1 is then drawn to agree
with it, so that the strength of the confounding is known, and that value enters the outcome. The
truth is the same statistic in a large population whose treatment was assigned at random.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxsens
from jaxsens import Coefficient, Dose, Quantile, Rate, Statistic, Survival, Sustained

STRENGTH, ALPHA, PERIODS = 1.5, 0.1, 6


def hidden(rng, treated, odds):
    """Given this value, the odds of treatment are `odds` or 1 / `odds` times the fitted ones."""
    return np.where(rng.logistic(size=len(treated)) < np.log(odds) * (2 * treated - 1), 1, -1)


def one_treatment(rng, n, strength, randomised):
    x, sex = rng.normal(size=n), rng.integers(2, size=n)
    a = rng.logistic(size=n) < 0.5 * x - 0.3 * sex
    u = hidden(rng, a, strength)
    a = rng.permutation(a) if randomised else a
    event, end = rng.exponential(np.exp(0.4 * a - 0.3 * x - 0.8 * u)), rng.uniform(0.5, 3, n)
    table = pd.DataFrame({"x": x, "sex": sex, "a": a, "time": np.minimum(event, end)})
    # The confounder works the other way among men, so that it distorts the interaction too.
    noise = rng.normal(size=(2, n)) / 2
    return table.assign(
        event=event <= end,
        y=a + 0.5 * x + u + noise[0],
        by_sex=a * (1 + 0.5 * sex) + 0.5 * x + u * (2 * sex - 1) + noise[1],
    )


def delayed_entry(rng, n, strength, randomised):
    """Half enter late, and are seen only if they are still at risk then."""
    table = one_treatment(rng, n, strength, randomised)
    table["entry"] = 0.0 if randomised else rng.uniform(0, 0.3, n) * (rng.random(n) < 0.5)
    return table[table["entry"] < table["time"]]


def a_dose(rng, n, strength, randomised):
    """Given the hidden value, the dose's density changes by a factor of up to `strength`."""
    x, sex, residual = rng.normal(size=n), rng.integers(2, size=n), rng.normal(size=n)
    u, dose = hidden(rng, residual > 0, 2 * strength - 1), 0.3 * x + residual
    dose = rng.permutation(dose) if randomised else dose
    y = dose - 0.2 * dose**2 + 0.5 * x + u + rng.normal(size=n) / 2
    return pd.DataFrame({"x": x, "sex": sex, "dose": dose, "y": y})


def feedback(rng, n, strength, randomised):
    """Treatment lowers a marker, which raises the odds of both the next treatment and the event."""
    marker, last, alive, rows = np.zeros(n), np.zeros(n), np.ones(n, bool), []
    plan, sex = rng.random(n) < 0.5, rng.integers(2, size=n)
    for period in range(PERIODS):
        marker = 0.6 * marker - 0.4 * last + rng.normal(size=n)
        a = rng.logistic(size=n) < 0.5 * marker + (2.5 * (2 * last - 1) if period else 0)
        u = hidden(rng, a, strength)
        if randomised:  # The hidden value is drawn as for the treatment that one would have chosen.
            a = plan
        event = rng.logistic(size=n) < -3 + 0.4 * marker - 0.4 * a + 1.2 * u
        row = {"who": np.arange(n), "step": period, "x": marker, "sex": sex, "a": a, "event": event}
        rows.append(pd.DataFrame(row)[alive])
        alive, last = alive & ~event, 1.0 * a
    return pd.concat(rows, ignore_index=True)


def share_gap(weights, a, y):
    """The difference between the arms' chances of an outcome above 1."""
    return (weights * a) @ (y > 1) / (weights @ a) - (weights * (1 - a)) @ (y > 1) / (
        weights @ (1 - a)
    )


RISK = Survival("time", "event", horizon=1, measure="risk", entry="entry")
PLANS = Sustained("a", person="who", period="step", horizon=PERIODS)
DESIGNS = {
    "Hazard ratio": (one_treatment, {"outcome": Survival("time", "event", measure="hazard_ratio")}),
    "Risk, delayed entry": (delayed_entry, {"outcome": RISK}),
    "Rate ratio": (one_treatment, {"outcome": Rate("event", "time"), "scale": "ratio"}),
    "Median": (one_treatment, {"statistic": Quantile(0.5)}),
    "Interaction": (
        one_treatment,
        {"outcome": "by_sex", "statistic": Coefficient("a * sex", "a:sex")},
    ),
    "Own statistic": (one_treatment, {"statistic": Statistic(share_gap)}),
    "Cap at 99%": (one_treatment, {"max_weight": "99%"}),
    "Dose": (a_dose, {"treatment": Dose("dose"), "treated": 1, "control": -1}),
    "Sustained plans": (feedback, {"treatment": PLANS, "outcome": "event"}),
}


def one_design(name, n, data_sets, n_boot):
    draw, own = DESIGNS[name]
    options = {"treatment": "a", "outcome": "y", "covariates": "x + sex", "n_boot": 0} | own
    rng = np.random.default_rng(list(DESIGNS).index(name))

    def analyze(table, **more):
        return jaxsens.analyze(table, **options | more, progress=False).to_frame()

    def truth(strength):
        table = draw(rng, 1000 * data_sets, strength, randomised=True)
        return analyze(table, lambdas=1, covariates="sex", max_weight=None)["lower"][0]

    effect, plain_effect, rows = truth(STRENGTH), truth(1), []
    for seed in range(data_sets):
        found = analyze(draw(rng, n, STRENGTH, randomised=False), lambdas=[1, STRENGTH])
        plain = draw(rng, n, 1, randomised=False)
        limits = analyze(plain, lambdas=1, n_boot=n_boot, alpha=ALPHA, seed=seed).iloc[0]
        lower, upper = found.loc[1, ["lower", "upper"]]
        missed = not limits["ci_lower"] <= plain_effect <= limits["ci_upper"]
        rows.append([effect, found["lower"][0], lower, upper, lower <= effect <= upper, missed])
    return np.mean(rows, axis=0)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--data-sets", type=int, default=1000)
    parser.add_argument("--n-boot", type=int, default=250)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    given = parser.parse_args(argv)
    with warnings.catch_warnings(action="ignore", category=jaxsens.AnalysisWarning):
        rows = [
            one_design(name, given.rows, given.data_sets, given.n_boot) for name in given.designs
        ]
    columns = ["truth", "estimate", "lower", "upper", "contained", "missed"]
    table = pd.DataFrame(rows, given.designs, columns)
    print(table.round(3).to_string())
    return table


if __name__ == "__main__":
    main()
