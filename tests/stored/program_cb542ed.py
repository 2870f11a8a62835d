"""A user's program, written against release cb542ed. It touches all that the release added.

Its numbers from that release are in the JSON file of the same name, and the results that it saved
are in the folder `saved_cb542ed`. None of these files may change.
"""

import dataclasses
import io
import json
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from stored.program_45954dd import DEATH, END, ROW, A, N, W, X, Y, command, run
from stored.program_45954dd import TABLE as EARLIER

import jaxsens
from jaxsens import Dropout, Lipschitz, Marginal, Periods, Replicates, Survival, core

SAVED = Path(__file__).with_name("saved_cb542ed")
RNG = np.random.RandomState(3)
LEFT = np.where(RNG.logistic(size=N) < 0.8 * X[:, 1] - A - 0.7, np.nan, Y)
A2 = (RNG.logistic(size=N) < 2 * A - 1 + 0.5 * X[:, 2]).astype(int)
A3 = (RNG.logistic(size=N) < 2 * A2 - 1 - 0.5 * X[:, 3]).astype(int)
STATUS = (DEATH <= END) * RNG.choice([1, 2], N, p=[0.6, 0.4])
TABLE = EARLIER.assign(
    left=LEFT,
    a2=A2,
    a3=A3,
    time=np.minimum(DEATH, END),  # `days` has ties, and this has none.
    status=STATUS,
    word=np.take(["alive", "heart", "other"], STATUS),
    share=(ROW % 5) / 4,
)
STUDY = {"treatment": "a", "outcome": "y", "covariates": "u + v + s + t", "lambdas": [1.5, 3]}
DRAWN, ANALYTIC = {"n_boot": 6}, {"interval": "analytic"}
SURVEY = {"weights": "w", "cluster": "site", "strata": "region"}
FAY = {"weights": "w", "resamples": Replicates("r[0-9]", "fay", rho=0.5)}
ARMS = {"treatment": "arm", "treated": "drug", "control": "none"}
LEAVING = {"outcome": "left", "dropout": Dropout()}
HISTORIES = {"a": "u + v", "a2": "u + v + s + a", "a3": "u + s + t + a2"}
THREE = {"treatment": Periods(HISTORIES), "covariates": None}
TWO = THREE | {"treatment": Periods({name: HISTORIES[name] for name in ("a", "a2")})}
RMST = {"outcome": Survival("days", "died", horizon=10)}
RISK = {"outcome": Survival("days", "died", horizon=10, measure="risk")}
HEART = {"outcome": Survival("days", "status", horizon=10, measure="risk", cause=1)}
COX = {"dropout": Dropout("u + v")}
LABELS = {"a": "Drug", "a[1]": "Takers", "a[0]": "Others", "y": "Gain (kg)", "u": "Age"}


class WherePositive(core.SensitivityModel):
    def extremes(self, arm, Lambda):
        z = jnp.where(arm.x[:, 0] > 0, Lambda, 1)
        low, high = (arm.weights * (arm.own + arm.odds * factor) for factor in (1 / z, z))
        return core.extremes(arm.y, low, high)


def analyze(table=TABLE, **options):
    return jaxsens.analyze(table, **STUDY | options)


def numbers(variants):
    found = {}
    for name, options in variants.items():
        result = analyze(**options)
        found[name] = {
            "table": result.to_frame(),
            "draws": [result.draws.lower, result.draws.upper, result.draws.status],
            "arm_means": result.arm_means(),
            "arms": result.diagnostics.arms,
        }
        if result.diagnostics.steps is not None:
            found[name]["steps"] = result.diagnostics.steps.drop(columns="step")
    return found


def tipping(result):
    """The search stops at a tolerance, so its last digits are no promise."""
    point = result.tipping_point()
    return np.round([point.estimate, point.ci], 2)


def later_questions(result):
    return {
        "tipping": tipping(result),
        "weights": result.worst_case_weights(2).head(12),
        "influence": result.influence(2).head(12),
        "balance": result.diagnostics.balance,
    }


def dropout():
    hidden = LEAVING | {"dropout": Dropout("v + s", Lambda=2)}
    drawn = {
        "plain": LEAVING,
        "hidden": hidden,
        "att": hidden | {"estimand": "att"},
        "ato": LEAVING | {"estimand": "ato"},
        "arms": LEAVING | ARMS,
        "survey": LEAVING | SURVEY,
        "frequency": LEAVING | {"frequency": "people"},
        "nobody_left": {"dropout": Dropout()},
    }
    found = numbers(
        {name: DRAWN | options for name, options in drawn.items()}
        | {"analytic": hidden | ANALYTIC, "replicates": LEAVING | FAY}
    )
    result = analyze(**hidden, **ANALYTIC)
    plot = result.plot_dropout(ax=None, dropout_lambdas=[1, 2], null=0.1)
    questions = later_questions(result) | {"benchmark": result.benchmark()}
    return found | {"questions": questions, "plot": plot.has_data()}


def kaplan_meier():
    """Censoring that depends on the arm alone."""
    words = Survival(
        "days", "word", horizon=10, measure="time_lost", cause="heart", censored="alive"
    )
    drawn = {
        "rmst": RMST,
        "cause": HEART,
        "time_lost": {"outcome": words},
        "two_codes": {"outcome": dataclasses.replace(words, censored=["alive", "other"])},
        "ratio": RISK | {"scale": "risk_ratio"},
        "arms": RISK | ARMS,
    }
    found = numbers(
        {name: DRAWN | options for name, options in drawn.items()} | {"analytic": HEART | ANALYTIC}
    )
    return found | {
        "curves": analyze(**RMST, **DRAWN).curves(2, times=[2, 5, 10]),
        "incidence": analyze(**HEART, **ANALYTIC).curves(Lambda=2, times=[2, 5, 10]),
        "questions": later_questions(analyze(**HEART, **ANALYTIC)),
    }


def cox():
    """Censoring by Cox's model, through `analyze`, the command and the core."""
    drawn = {
        "rmst": RMST | COX,
        "no_ties": COX | {"outcome": Survival("time", "died", horizon=10, measure="risk")},
        "cause": HEART | COX,
        "hidden": RISK | {"dropout": Dropout("u + v", 1.5)},
        "no_covariates": RISK | {"dropout": Dropout("1")},
    }
    found = numbers(
        {name: DRAWN | options for name, options in drawn.items()}
        | {"analytic": RISK | COX | ANALYTIC}
    )
    times = core.Censored(TABLE["days"].to_numpy(), STATUS, 10.0, "risk", 1)
    with jax.enable_x64(True):
        bounds = core.bounds(X, A, times, [1.5, 3.0], dropout=Dropout(X[:, :2]))
    flags = "--outcome days --event died --horizon 10 --dropout-covariates u+v"
    return found | {
        "curves": analyze(**RMST, **COX, **DRAWN).curves(2, times=[2, 5, 10]),
        "core": [bounds.lower, bounds.upper, bounds.status],
        "command": printed(f"--treatment a --covariates u+v+s+t {flags} --n-boot 6"),
    }


def periods():
    drawn = {
        "two": TWO,
        "three": THREE,
        "plans": TWO | {"treated": (1, 0), "control": (0, 1)},
        "survey": TWO | SURVEY,
    }
    found = numbers(
        {name: DRAWN | options for name, options in drawn.items()}
        | {"analytic": TWO | ANALYTIC, "replicates": TWO | FAY}
    )
    return found | {"questions": later_questions(analyze(**TWO, **ANALYTIC))}


def models():
    drawn = {
        "marginal": {"model": Marginal()},
        "power": {"model": Marginal(power="share")},
        "own": {"model": WherePositive()},
        "own_dropout": LEAVING | {"model": WherePositive()},
        "calibrated": {"propensity": "calibrated"},
        "calibrated_att": {"propensity": "calibrated", "estimand": "att"},
        "arms": ARMS,
        "arms_atc": ARMS | {"estimand": "atc"},
        "two_strata": {"strata": ["region", "half"]},
    }
    return numbers(
        {name: DRAWN | options for name, options in drawn.items()}
        | {"lipschitz": {"model": Lipschitz(0.5), "lambdas": 2, "n_boot": 0}}
    )


def analytic():
    return numbers({"cluster_alone": ANALYTIC | {"cluster": "site"}, "arms": ANALYTIC | ARMS})


def doubly_sharp():
    repeated = analyze(estimator="dvds", repeats=2, folds=2)
    return {
        "repeats": repeated.to_frame(),
        "arm_means": repeated.arm_means(),
        "conditional": repeated.conditional_bounds("u + v", 1.5, at={"u": [-1, 1], "v": 0}),
        "omitted": repeated.omitted_variable(outcome=0.05, treatment=0.04, null=0.1),
    }


def to_save():
    return {
        "dropout": analyze(outcome="left", dropout=Dropout("v + s", 2), **ANALYTIC),
        "cause": analyze(**HEART, **DRAWN),
        "cox": analyze(**RMST, **COX, **DRAWN),
        "periods": analyze(**TWO, **DRAWN),
        "arms": analyze(**ARMS, **DRAWN),
        "power": analyze(model=Marginal("share"), labels=LABELS, **DRAWN),
        "own": analyze(model=WherePositive(), **DRAWN),
        "comparison": halves(),
    }


def halves():
    return jaxsens.compare({k: analyze(subset=f"half == '{k}'", **DRAWN) for k in ("odd", "even")})


def keys(value):
    return {k: keys(v) for k, v in value.items()} if isinstance(value, dict) else {}


def saving():
    """What is written today has the release's keys, and can be read back."""
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, result in to_save().items():
            result.save(path := Path(folder, f"{name}.json"))
            document = json.loads(path.read_text("utf-8"))
            same = jaxsens.load(path).summary() == result.summary()
            found[name] = {"keys": keys(document), "same": same}
        halves().report(page := Path(folder, "both.html"), null=0.1)
        found["report"] = "odd" in page.read_text("utf-8")
    named = analyze(labels=LABELS, **DRAWN)
    ticks = [text.get_text() for text in named.plot_balance(ax=None).get_yticklabels()]
    tables = [TABLE.assign(v=X[:, 1] + shift * (ROW % 5 == 0)) for shift in (-1, 1)]
    pooled = jaxsens.pool(analyze(one, **LEAVING, **ANALYTIC) for one in tables)
    return found | {
        "labels": ["Gain (kg)" in named.summary(), "Age" in ticks],
        "pooled": [pooled.to_frame(), pooled.arm_means()],
    }


def saved():
    """What the release wrote."""
    found = {}
    for path in sorted(SAVED.glob("*.json")):
        loaded = jaxsens.load(path)
        assert loaded.summary()
        assert loaded.plot().has_data()
        result = loaded["odd"] if path.stem == "comparison" else loaded
        found[path.stem] = [
            loaded.to_frame(),
            result.arm_means(),
            dataclasses.astuple(result.tipping_point()),
            result.draws.lower,
            result.diagnostics.arms,
            result.diagnostics.steps,
        ]
    return found


def printed(flags, *more):
    with tempfile.TemporaryDirectory() as folder:
        TABLE.to_csv(file := Path(folder, "t.csv"), index=False)
        text = command("analyze", file, *flags.split(), *more, "--lambdas=1.5,3", "--format=csv")
    return pd.read_csv(io.StringIO(text))


def the_command():
    flags = {
        "dropout": "--outcome left --dropout --n-boot 6",
        "hidden": "--outcome left --dropout-covariates v+s --dropout-lambda 2 --n-boot 6",
        "cause": "--outcome days --event word --horizon 10 --measure time_lost --cause heart "
        "--censored alive --n-boot 6",
        "power": "--outcome y --power share --label y=Gain --n-boot 6",
        "calibrated": "--outcome y --propensity calibrated --n-boot 6",
        "repeats": "--outcome y --estimator dvds --repeats 2 --folds 2",
    }
    usual = "--treatment a --covariates u+v+s+t"
    plans = "--outcome y --treated 1,0 --control 0,1 --n-boot 6"
    return {name: printed(f"{usual} {more}") for name, more in flags.items()} | {
        "periods": printed(plans, "--period", "a ~ u + v", "--period", "a2 ~ u + v + s + a")
    }


LAMBDAS = np.array([1.0, 1.6, 3.0, 20.0])
LEVELS = TABLE["arm"].map({"none": 0, "drug": 1, "other": 2}).to_numpy()
COURSES = [X[:, :2], np.c_[X[:, :3], A]], np.c_[A, A2], Y


def ends(found):
    return {name: [one.lower, one.upper] for name, one in found.items()}


def core_functions():
    with jax.enable_x64(True):
        weights = core.worst_case_weights(X, A, Y, 2.0, weights=W)
        found = {
            "arm_bounds": core.arm_bounds(X, LEVELS, Y, LAMBDAS, arms=3),
            "power": core.bounds(X, A, Y, LAMBDAS, model=Marginal(TABLE["share"].to_numpy())),
            "own": core.bounds(X, A, Y, LAMBDAS, model=WherePositive()),
            "lipschitz": core.bounds(X, A, Y, 2.0, model=Lipschitz(0.5)),
            "calibrated": core.bounds(X, A, Y, LAMBDAS, propensity="calibrated"),
            "arms": core.bounds(X, LEVELS, Y, LAMBDAS, arms=3),
        }
        return ends(found) | {
            "weights": [np.asarray(end)[:12] for end in (weights.lower, weights.upper)],
            "tipping": np.round(float(core.tipping_point(X, A, Y, null=0.1)), 2),
            "extremes": list(core.extremes(Y, W / 2, W * 2)),
        }


def core_selection():
    days = TABLE["days"].to_numpy()
    heart = core.Censored(time=days, event=STATUS, horizon=10.0, measure="time_lost", cause=1)

    def lower(strength):
        return core.bounds(X, A, LEFT, 2.0, dropout=Dropout(X[:, 1:3], strength)).lower[0]

    with jax.enable_x64(True):
        key, plans = jax.random.key(1), {"treated": (1, 0), "control": (0, 1)}
        found = {
            "dropout": core.bootstrap(key, X, A, LEFT, LAMBDAS, n_boot=6, dropout=Dropout()),
            "rmst": core.bounds(X, A, core.Censored(days, STATUS > 0, horizon=10.0), LAMBDAS),
            "cause": core.analytic_interval(X, A, heart, LAMBDAS),
            "periods": core.bounds(*COURSES, LAMBDAS),
            "plans": core.bootstrap(key, *COURSES, LAMBDAS, n_boot=6, **plans),
        }
        return ends(found) | {"gradient": list(jax.value_and_grad(lower)(1.5))}


PARTS = (
    *(dropout, kaplan_meier, cox, periods, models, analytic, doubly_sharp),
    *(saving, saved, the_command, core_functions, core_selection),
)

if __name__ == "__main__":
    SAVED.mkdir()
    for name, result in to_save().items():
        result.save(SAVED / f"{name}.json")
    print(json.dumps({part.__name__: run(part) for part in PARTS}))
