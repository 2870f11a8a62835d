"""What the other intervals, studies and estimators cost beside plain SIPW."""

import time
from unittest import mock

import cases
import numpy as np
from timing import race, show, timed, versions

import jaxsens


def warm(**runs):
    for run in runs.values():
        run()
    return runs


def intervals():
    """The analytic interval, n = 100,000, p = 20; and its margins at n = 20,000"""
    case = cases.normal(100_000)
    runs = {
        "bounds": timed(case.analyze, n_boot=0),
        "analytic": timed(case.analyze, interval="analytic"),
    }
    times = race(7, **warm(**runs))
    show("analytic / n_boot=0", times["analytic"] / times["bounds"], "target ≤ 2")
    case = cases.normal(20_000)
    for estimator in ("sipw", "saipw"):
        frames = (
            case.analyze(estimator=estimator, **how).to_frame().to_numpy()
            for how in ({"interval": "analytic"}, {"n_boot": 4000})
        )
        analytic, percentile = (frame[:, 3:] - frame[:, 1:3] for frame in frames)
        show(
            f"largest gap to the margins of 4,000 resamples, {estimator}",
            np.abs(analytic / percentile - 1).max(),
            "target ≤ 0.1",
        )


def studies():
    """Other studies and estimators, n = 100,000, p = 20"""
    case, rng = cases.normal(100_000), np.random.default_rng(1)
    table = case.table
    event, end = rng.exponential(np.exp(table["y"] / 4)), rng.uniform(0, 4, len(table))
    table["time"], table["event"] = np.minimum(event, end), event <= end
    table["arm"] = np.where(table["x1"] + 2 * rng.normal(size=len(table)) > 1, 2, table["a"])
    variants = {
        "poisson": ({"resampling": "poisson"}, ""),
        "guarded": ({"interval": "guarded"}, ""),
        "survival": ({"outcome": jaxsens.Survival("time", "event", horizon=2)}, "target ≤ 2"),
        "three_arms": ({"treatment": "arm", "treated": 1, "control": 0}, "target ≤ 3"),
    }
    for options, _ in variants.values():
        case.analyze(n_boot=1, **options)
    runs = {name: timed(case.analyze, **options) for name, (options, _) in variants.items()}
    times = race(
        3, **warm(sipw=timed(case.analyze), dvds=timed(case.analyze, estimator="dvds")), **runs
    )
    for name, (_, target) in (variants | {"dvds": (None, "target ≤ 1")}).items():
        show(f"{name} / SIPW", times[name] / times["sipw"], target)


class Box(jaxsens.core.SensitivityModel):
    """The default model, as a user would write it."""

    def extremes(self, arm, Lambda):
        low = arm.weights * (arm.own + arm.odds / Lambda)
        high = arm.weights * (arm.own + arm.odds * Lambda)
        return jaxsens.core.extremes(arm.y, low, high)


def beside_sipw(case, variants, rounds=5):
    """`variants` has each one's options, and the most that it should take of plain SIPW's time."""
    for options, _ in [({}, None), *variants.values()]:
        case.analyze(**options | {"n_boot": 1})
    runs = {name: timed(case.analyze, **options) for name, (options, _) in variants.items()}
    times = race(rounds, sipw=timed(case.analyze), **runs)
    for name, (_, most) in variants.items():
        show(f"{name} / SIPW", times[name] / times["sipw"], f"target ≤ {most}" if most else "")


def models():
    """Other sensitivity and propensity models, n = 100,000, p = 20"""
    variants = {
        "power": ({"model": jaxsens.Marginal(power="abs(x0)")}, 2),
        "own_box": ({"model": Box()}, 10),
        "calibrated": ({"propensity": "calibrated"}, 2),
    }
    beside_sipw(cases.normal(100_000), variants)


def selection():
    """Further steps of selection, n = 100,000, p = 20"""
    case, rng = cases.normal(100_000), np.random.default_rng(1)
    table, terms = case.table, " + ".join(case.options["covariates"])
    noise = rng.logistic(size=(3, len(table)))
    table["seen"] = table["y"].where(noise[0] < 1.5 + 0.5 * table["x1"])
    table["b"] = noise[1] < 2 * table["a"] - 1 + 0.5 * table["x2"]
    table["c"] = noise[2] < 2 * table["b"] - 1 + 0.5 * table["x3"]
    event, end = rng.exponential(np.exp([table["y"] / 4, 1 + table["x1"] / 3]))
    table["time"], table["event"] = np.minimum(event, end), event <= end
    periods = jaxsens.Periods({"a": terms, "b": f"{terms} + a", "c": f"{terms} + b"})
    survival = jaxsens.Survival("time", "event", horizon=2)
    variants = {
        "dropout": ({"outcome": "seen", "dropout": jaxsens.Dropout()}, 2.5),
        "dropout_at_2": ({"outcome": "seen", "dropout": jaxsens.Dropout(Lambda=2)}, 2.5),
        "cox": ({"outcome": survival, "dropout": jaxsens.Dropout()}, 5),
        "three_periods": ({"treatment": periods, "covariates": None}, 4),
    }
    beside_sipw(case, variants)


def statistics():
    """Other statistics, n = 100,000, p = 20, at Λ = 1, 1.5 and 2"""
    case, rng = cases.normal(100_000), np.random.default_rng(1)
    table, case.options["lambdas"] = case.table, [1, 1.5, 2]
    event, end = rng.exponential(np.exp(table["y"] / 4)), rng.uniform(0, 4, len(table))
    table["time"], table["event"] = np.minimum(event, end), event <= end
    table["dose"] = 0.3 * table["x0"] + 0.2 * table["x1"] + rng.normal(size=len(table))
    hazards = {"outcome": jaxsens.Survival("time", "event", measure="hazard_ratio")}
    variants = {
        "rate": ({"outcome": jaxsens.Rate("event", "time"), "scale": "ratio"}, 2),
        "quantile": ({"statistic": jaxsens.Quantile(0.5)}, 2),
        "cap": ({"max_weight": 5}, 2),
        "percentile_cap": ({"max_weight": "99%"}, 2),
        "coefficient": ({"statistic": jaxsens.Coefficient("a * x2", "a:x2")}, 10),
        "dose": ({"treatment": jaxsens.Dose("dose"), "treated": 1, "control": 0}, 10),
        "hazard_ratio": (hazards, 10),
    }
    beside_sipw(case, variants, 3)


def sustained():
    """Sustained plans of 100,000 people over 36 periods, p = 20, at Λ = 1, 1.5 and 2"""
    case = cases.cohort(100_000, 36)
    plans = jaxsens.Sustained("a", person="who", period="step", horizon=36)
    variants = {
        f"{len(case.table):,} rows": ({"treatment": plans, "outcome": "event"}, 2),
    }
    beside_sipw(case, variants, 1)


def growth():
    """How memory and compiling grow, p = 20, with 64 resamples and an empty cache"""
    sizes = {
        ("hazard_ratio", "rows", "times"): [(250_000, 50), (10**6, 50), (10**6, 10**6)],
        ("sustained", "people", "periods"): [
            (25_000, 36),
            (100_000, 36),
            (150_000, 6),
            (7_500, 144),
        ],
    }
    with versions(None) as found:
        for (kind, units, parts), each in sizes.items():
            for n, size in each:
                printed = found["now"].python("-m", "alone", "growth", kind, str(n), str(size))
                peak, compiling = map(float, printed.split())
                label = f"peak GB, {kind}, {n:,} {units}, {size:,} {parts}"
                show(label, peak, f"compiling {compiling:.0f} s")


def boosting():
    """DVDS with boosting, n = 100,000, p = 20, at Λ = 1 and 2"""
    import lightgbm  # noqa: PLC0415 - only this part needs it

    case, spent = cases.normal(100_000), []

    def clocked(function):
        def call(*args, **options):
            start = time.perf_counter()
            found = function(*args, **options)
            spent.append(time.perf_counter() - start)
            return found

        return call

    options = {"estimator": "dvds", "learners": "boosting"}
    case.analyze(lambdas=1, folds=2, **options)
    with (
        mock.patch.object(lightgbm, "train", clocked(lightgbm.train)),
        mock.patch.object(lightgbm.Booster, "predict", clocked(lightgbm.Booster.predict)),
    ):
        total = timed(case.analyze, lambdas=[1, 2], **options)()
    show(f"our own time / LightGBM's {sum(spent):.0f} s", total / sum(spent) - 1, "target < 0.1")


PARTS = intervals, studies, models, selection, statistics, sustained, growth, boosting
