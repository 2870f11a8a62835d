"""Print the ratios in docs/performance.md. Each compares runs that took turns.

python benchmarks/run.py [--against COMMIT] [PART ...]
"""

import argparse
import functools
import inspect
import os
import subprocess
import sys
import warnings

import baseline
import cases
import cluster
import floor
import jax
import large
import numpy as np
import options
import peer
import waiting
from cases import LAMBDAS
from threadpoolctl import threadpool_limits
from timing import race, show, timed, versions

import jaxsens

N_BOOT = 1000


def threaded_baseline(*args):
    with threadpool_limits(1):
        baseline.bootstrap(*args, threads=os.cpu_count())


def check_agreement(case, arrays, resamples):
    """A race means nothing unless both compute the same draws."""
    n = len(case.table)
    counts = np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), resamples)
    study = baseline.Study(*arrays, decrement=1e-14)
    expected = np.array(study.bounds(counts[:, study.order].astype(float), LAMBDAS))
    draws = case.analyze(resamples=counts).draws
    errors = np.abs([draws.lower, draws.upper] - expected)
    error = errors.max() / arrays[2].std()
    print(f"  largest error in {resamples} draws, in outcome deviations: {error:.1e}")
    if not (error < 1e-5 and (errors < 1e-3 * expected.std(axis=1, keepdims=True)).all()):
        sys.exit("The draws are further from an exact refit than docs/performance.md allows.")


def main_case(case, rounds, *, speedup, peer_speedup, peer_resamples, extra):
    print(f"  first call, compiling included: {timed(case.analyze)():.1f} s")
    arrays = case.arrays()
    variants = {"saipw": {"estimator": "saipw"}, "fifty": {"lambdas": np.geomspace(1, 20, 50)}}
    for changes in variants.values():
        case.analyze(n_boot=1, **changes)
    runs = {
        "sipw": timed(case.analyze),
        "baseline": timed(baseline.bootstrap, *arrays, LAMBDAS, N_BOOT),
        "threaded": timed(threaded_baseline, *arrays, LAMBDAS, N_BOOT),
        "one": timed(case.analyze, lambdas=np.e),
        **{name: timed(case.analyze, **changes) for name, changes in variants.items()},
        **extra,
    }
    times = race(rounds, **runs)
    show("NumPy with a batch on each core / SIPW", times["threaded"] / times["sipw"])
    show(
        "NumPy with both cores on one batch / SIPW",
        times["baseline"] / times["sipw"],
        f"target ≥ {speedup}",
    )
    show("SAIPW / SIPW", times["saipw"] / times["sipw"])
    show("50 Λ / 5 Λ", times["fifty"] / times["sipw"])
    if peer.installed():
        scale = N_BOOT / peer_resamples
        against = race(
            min(rounds, 3),
            bootsens=lambda: peer.seconds(*arrays, peer_resamples) * scale,
            sipw=runs["sipw"],
            one=runs["one"],
        )
        if scale > 1:
            print(f"  bootsens is extrapolated from {peer_resamples} resamples")
        five = 5 * against["bootsens"] / against["sipw"]
        show("bootsens (5 × its time for one Λ) / SIPW", five, f"target ≥ {peer_speedup}")
        show("bootsens / SIPW, one Λ each", against["bootsens"] / against["one"])
    else:
        print("  bootsens is not installed in R, so it was not timed")
    check_agreement(case, arrays, 1000 if len(case.table) < 10_000 else 64)
    return times


def fish():
    """The fish data: n = 1,107, p = 12"""
    main_case(cases.fish(), 15, speedup=2.5, peer_speedup=500, peer_resamples=N_BOOT, extra={})


def medium():
    """n = 100,000, p = 20"""
    arithmetic = floor.arithmetic(100_000, 20, N_BOOT)
    arithmetic()
    targets = {"speedup": 7, "peer_speedup": 1000, "peer_resamples": 20}
    times = main_case(cases.normal(100_000), 3, extra={"floor": timed(arithmetic)}, **targets)
    show("SIPW / arithmetic floor in float32", times["sipw"] / times["floor"], "target about 2")


def methods():
    """Other methods, on the fish data"""
    case = cases.fish()
    sharp = functools.partial(case.analyze, estimator="quantile_balancing")
    augmented = functools.partial(case.analyze, estimator="saipw")
    for run in (case.analyze, sharp, augmented):
        run()

    def tipping(run):
        def after_the_analysis():
            return timed(run().tipping_point)()

        return after_the_analysis

    times = race(
        5,
        sipw=timed(case.analyze),
        sipw_tipping=tipping(case.analyze),
        saipw=timed(augmented),
        saipw_tipping=tipping(augmented),
        sharp=timed(sharp),
    )
    show("quantile balancing / SIPW", times["sharp"] / times["sipw"], "target ≤ 6")
    for name in ("sipw", "saipw"):
        show(f"tipping point / analysis, {name}", times[f"{name}_tipping"] / times[name], "about 1")
    case.analyze(lambdas=np.e, n_boot=1, lipschitz=jaxsens.Lipschitz(9))
    for constant in (4, 1, 0.25):
        model = jaxsens.Lipschitz(constant, ["age", "income", "log2(mercury)"])
        took = timed(case.analyze, lambdas=np.e, n_boot=60, lipschitz=model)()
        print(f"  Lipschitz constant {constant}, one Λ: {took / 60:.3f} s a resample")


def awkward():
    """n = 20,000 with p = 300, and with p = 10 and 20 rare levels; 100 resamples"""
    for name, case in {
        "p = 300": cases.normal(20_000, 300),
        "rare levels": cases.normal(20_000, 10, 20),
    }.items():
        arrays = case.arrays()
        case.analyze(n_boot=1)
        times = race(
            3,
            sipw=timed(case.analyze, n_boot=100),
            baseline=timed(threaded_baseline, *arrays, LAMBDAS, 100),
        )
        show(f"baseline / SIPW, {name}", times["baseline"] / times["sipw"], "target > 1")
        check_agreement(case, arrays, 16)


def million(versions):
    """n = 1,000,000, p = 20"""
    for n_boot in (50, 500):  # A new process inherits this one's peak, so these come first.
        show(
            f"peak GB, {n_boot} resamples",
            waiting.peak_memory(versions["now"], 10**6, n_boot),
            "target < 2",
        )
    small, big = cases.normal(10**5), cases.normal(10**6)
    small.analyze(n_boot=1), big.analyze(n_boot=1)
    times = race(
        1, before=timed(small.analyze), million=timed(big.analyze), after=timed(small.analyze)
    )
    show(
        "n = 10⁶ / n = 10⁵",
        2 * times["million"] / (times["before"] + times["after"]),
        "target ≤ 11",
    )


def thirty_million(versions):
    """n = 30,000,000, p = 20. It needs 24 GB"""
    show("peak GB, 8 resamples", waiting.peak_memory(versions["now"], 3 * 10**7, 8))


def float32():
    """The core in float32 against float64: largest error of a draw, in outcome deviations"""
    for name, case in {"fish": cases.fish(), "n = 100,000": cases.normal(100_000)}.items():
        arrays = case.arrays()
        for estimator in ("sipw", "saipw"):
            exact = case.analyze(n_boot=64, estimator=estimator).draws
            found = jaxsens.core.bootstrap(
                jax.random.key(0), *arrays, LAMBDAS, n_boot=64, estimator=estimator
            )
            error = np.abs(np.array(found[:2]) - [exact.lower, exact.upper]).max() / arrays[2].std()
            print(f"  {name}, {estimator}: {error:.1e}")


PARTS = {
    part.__name__: part
    for part in (
        *waiting.PARTS,
        fish,
        medium,
        *large.PARTS,
        methods,
        awkward,
        million,
        thirty_million,
        cluster.two_processes,
        float32,
        *options.PARTS,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; the default is all")
    parser.add_argument("--against", metavar="COMMIT", help="also time the waiting at this commit")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    os.environ["JAXSENS_CACHE"] = ""  # A first call is to include its compiling.
    sys.stdout.reconfigure(line_buffering=True)
    if len(arguments.parts) == 1:
        part = PARTS[arguments.parts[0]]
        device = jax.devices()[0].device_kind
        print(f"\n{part.__doc__} (JAX {jax.__version__}, {device}, {os.cpu_count()} cores)")
        with versions(arguments.against) as found:
            part(found) if inspect.signature(part).parameters else part()
    else:  # A process for each part keeps first calls cold and peaks apart.
        words = [sys.executable, __file__, f"--against={arguments.against or ''}"]
        failures = [subprocess.call([*words, name]) for name in arguments.parts or PARTS]
        sys.exit(any(failures))
