"""Timings that need a process of their own. Only public names are used, so any commit can run."""

import json
import sys
import warnings

import cases
import jax
from timing import peak_bytes, timed

import jaxsens


def twenty():
    """Print the seconds that twenty related analyses take, and how many programs they compile."""
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: compiled.append(name.endswith("backend_compile_duration"))
    )
    seconds = sum(timed(case.analyze)() for case in cases.twenty())
    print(json.dumps({"seconds": seconds, "compiled": sum(compiled)}))


def repeat(call, *sizes):
    """For each line of input, time the call on the fish data or on a table of these sizes."""
    case = cases.normal(*map(int, sizes)) if sizes else cases.fish()
    options = {"sipw": {}, "saipw": {"estimator": "saipw"}, "bounds": {"n_boot": 0}}
    run = (
        timed(in_the_core, *case.arrays())
        if call == "core"
        else timed(case.analyze, **options[call])
    )
    for _ in sys.stdin:
        print(run(), flush=True)


def in_the_core(x, a, y):
    with jax.enable_x64(True):
        draws = jaxsens.core.bootstrap(jax.random.key(0), x, a, y, cases.LAMBDAS, n_boot=1000)
        jax.block_until_ready(draws)


def peak(n, n_boot):
    """Print the most memory that an analysis takes, in GB and with its table, and its seconds."""
    seconds = timed(cases.normal(int(n)).analyze, n_boot=int(n_boot))()
    print(peak_bytes() / 1e9, seconds)


def growth(kind, n, size):
    """Print an analysis's peak GB, and the seconds that XLA spends compiling it.

    `size` is the number of distinct times of a hazard ratio, or of periods of sustained plans.
    """
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, time, **_: compiling.append(time * name.endswith("backend_compile_duration"))
    )
    if kind == "sustained":
        case = cases.cohort(int(n), int(size))
        plans = jaxsens.Sustained("a", person="who", period="step", horizon=int(size))
        case.analyze(treatment=plans, outcome="event", n_boot=64)
    else:
        case = cases.censored(int(n))
        case.table["time"] = (case.table["time"].rank(pct=True) * int(size)).round() + 1
        case.analyze(outcome=jaxsens.Survival("time", "event", measure=kind), n_boot=64)
    print(peak_bytes() / 1e9, sum(compiling))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    _ = jaxsens.analyze  # It is imported on first use.
    calls = {"twenty": twenty, "repeat": repeat, "peak": peak, "growth": growth}
    calls[sys.argv[1]](*sys.argv[2:])
