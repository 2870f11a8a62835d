"""The studies that are timed."""

import numpy as np
import pandas as pd
from scipy import sparse

import jaxsens

LAMBDAS = np.exp([0, 0.5, 1, 2, 3])
FISH_COVARIATES = (
    "gender + age + income + income_missing + C(race) + education + smoking_ever + smoking_now"
)


class Case:
    """One study, as a table for jaxsens and as arrays for the others."""

    def __init__(self, table, **options):
        self.table = table
        self.options = {"treatment": "a", "outcome": "y", "progress": False} | options

    def analyze(self, **options):
        return jaxsens.analyze(self.table, **{"lambdas": LAMBDAS} | self.options | options)

    def analyze_outcomes(self, outcomes, **options):
        shared = {name: value for name, value in self.options.items() if name != "outcome"}
        return jaxsens.analyze_outcomes(
            self.table, outcomes=outcomes, **{"lambdas": LAMBDAS} | shared | options
        )

    def arrays(self):
        sample = self.analyze(n_boot=0)._source.job.sample
        return np.ascontiguousarray(sample.covariates.matrix), sample.a, sample.y


def fish():
    study = {"treatment": "fish_level", "treated": "high", "outcome": "log2(mercury)"}
    return Case(jaxsens.datasets.load_fish(), covariates=FISH_COVARIATES, **study)


def normal(n, p=20, rare_levels=0, seed=0):
    """Normal covariates; the log odds have deviation 0.8. Each rare level has about six rows."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((p, n))
    table = pd.DataFrame(x.T, columns=[f"x{j}" for j in range(p)], copy=False)
    if rare_levels:
        level = rng.integers(n // 6, size=n)
        table["site"] = pd.Categorical(np.where(level < rare_levels, level + 1, 0))
    covariates = list(table)
    table["a"] = rng.random(n) < 1 / (1 + np.exp(0.5 - 0.8 * x.sum(axis=0) / np.sqrt(p)))
    table["y"] = table["a"] + 0.4 * x[:5].sum(axis=0) + rng.standard_normal(n)
    return Case(table, covariates=covariates)


def cohort(people, periods, p=20):
    """A row for each person and period. About 3% change their treatment in each, and 0.3% end."""
    case, rng = normal(people * periods, p), np.random.default_rng(1)
    table, case.options["lambdas"] = case.table, [1, 1.5, 2]
    push = (0.3 * table["x0"].to_numpy() - rng.logistic(size=len(table))).reshape(people, periods)
    treated = push > 0
    for period in range(1, periods):
        treated[:, period] = push[:, period] + np.where(treated[:, period - 1], 3.5, -3.5) > 0
    event = rng.random((people, periods)) < 0.003
    table = table.assign(a=treated.ravel(), event=event.ravel())
    table["who"], table["step"] = np.divmod(np.arange(len(table)), periods)
    case.table = table[(event.cumsum(axis=1) == event).ravel()].reset_index(drop=True)
    return case


def twenty():
    """An analyst's day with NHEFS: other terms, rows, estimands and outcomes each time."""
    table = jaxsens.datasets.load_nhefs().dropna(subset="wt82_71")
    terms = ["sex", "race", "age", "C(education)", "smokeintensity", "smokeyrs", "C(exercise)"]
    terms += ["C(active)", "wt71"]
    terms += [f"I({name}**2)" for name in ("age", "wt71", "smokeyrs", "smokeintensity")]
    full = " + ".join(terms)
    rules = "age < 70, age < 60, age > 30, wt71 < 120, smokeintensity > 4, sex == 0, sex == 1"
    changes = [
        *({"covariates": " + ".join(terms[:count])} for count in range(9, 14)),
        *({"rows": rule} for rule in [*rules.split(", "), "race == 0"]),
        *({"covariates": f"{full} + {term}"} for term in ("sex:age", "sex:wt71", "age:C(active)")),
        {"estimand": "att"},
        {"outcome": "wt82_71 > 5"},
        {"outcome": "wt82_71 / wt71"},
        {"lambdas": [1, 1.1, 1.2, 1.3, 1.4, 1.5]},
    ]
    usual = {"treatment": "qsmk", "outcome": "wt82_71", "covariates": full, "lambdas": [1, 1.5, 2]}
    return [
        Case(table.query(change.pop("rows")) if "rows" in change else table, **usual | change)
        for change in changes
    ]


def wide(n, levels=0, columns=0, entries=0, seed=0):
    """`normal`, with a factor of even levels and some codes a row. Both affect a and y."""
    case, rng = normal(n, seed=seed), np.random.default_rng(seed + 1)
    table, shift = case.table, np.zeros(n)
    if levels:
        table["site"] = pd.Categorical(level := rng.integers(levels, size=n))
        case.options["covariates"].append("site")
        shift += rng.normal(0, 0.3, levels)[level]
    if columns:
        where = np.repeat(np.arange(n), entries), rng.integers(columns, size=n * entries)
        codes = sparse.csr_array((np.ones(n * entries), where), shape=(n, columns)).sign()
        case.options["sparse_covariates"] = codes
        shift += codes @ rng.normal(0, 0.4 / np.sqrt(entries), columns)
    index = 0.8 * table[[f"x{j}" for j in range(20)]].sum(axis=1) / np.sqrt(20) - 0.5
    treated = rng.random(n) < 1 / (1 + np.exp(-index - shift))
    table["y"] += 1.0 * treated - table["a"] + shift
    table["a"] = treated
    return case


def censored(n):
    """`normal`, with a time to an event. The censoring depends on a covariate."""
    case, rng = normal(n), np.random.default_rng(3)
    table = case.table
    event, loss = (rng.exponential(8 * np.exp(-0.3 * table[name])) for name in ("y", "x0"))
    table["time"], table["event"] = np.minimum(event, loss), event <= loss
    case.options["outcome"] = jaxsens.Survival("time", "event", horizon=5)
    return case


def with_outcomes(case, count, *, binary):
    """Add that many outcomes, and return their names. Binary ones have risks of 1% to 30%."""
    rng, table = np.random.default_rng(2), case.table
    values = (table["y"] + 2 * rng.standard_normal(len(table)) for _ in range(count))
    if binary:
        values = (v > v.quantile(1 - rng.uniform(0.01, 0.3)) for v in values)
    added = pd.DataFrame({f"{'b' if binary else 'c'}{k}": v for k, v in enumerate(values)})
    case.table = pd.concat([table, added], axis=1)
    return list(added)
