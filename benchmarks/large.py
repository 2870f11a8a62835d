"""Studies with many columns or many outcomes, as multiples of a plain analysis of as many rows."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import baseline
import cases
import numpy as np
from cases import LAMBDAS
from threadpoolctl import threadpool_limits
from timing import peak_bytes, race, show, timed

import jaxsens

N, N_BOOT = 100_000, 1000
SCIPY_RESAMPLES = 20


def with_factor(n=N):
    return cases.wide(n, levels=500).analyze


def with_codes(n=N):
    return cases.wide(n, columns=500, entries=10).analyze


def with_ridge(n=10 * N):
    case = cases.wide(n, levels=2000, columns=20_000, entries=20)
    return functools.partial(case.analyze, propensity=jaxsens.core.RidgeLogistic(0.03))


def with_outcomes(count, n=N, *, binary):
    case = cases.normal(n)
    return functools.partial(case.analyze_outcomes, cases.with_outcomes(case, count, binary=binary))


def against_plain(rounds, n, **calls):
    """Each call has its target beside it."""
    runs = {"plain": cases.normal(n).analyze} | {name: call for name, (call, _) in calls.items()}
    for run in runs.values():
        run(n_boot=N_BOOT if n <= N else 64)
    times = race(rounds, **{name: timed(run) for name, run in runs.items()})
    for name, (_, most) in calls.items():
        show(f"{name} / plain", times[name] / times["plain"], f"target ≤ {most}")


def columns():
    """n = 100,000, with a factor of 500 levels, or 10 codes a row among 500 sparse columns"""
    case = cases.wide(N, columns=500, entries=10)
    against_plain(5, N, factor=(with_factor(), 3), codes=(case.analyze, 4))

    dense = case.table[case.options["covariates"]].to_numpy()
    arrays = case.table["a"].to_numpy(float), case.table["y"].to_numpy()
    study = baseline.SparseStudy(dense, case.options["sparse_covariates"], *arrays)
    counts = np.random.default_rng(0).multinomial(N, np.full(N, 1 / N), SCIPY_RESAMPLES)

    def in_scipy():
        with threadpool_limits(1), ThreadPoolExecutor(os.cpu_count()) as pool:
            each = counts[:, None, study.order].astype(float)
            return np.concatenate(list(pool.map(lambda c: study.bounds(c, LAMBDAS), each)), axis=1)

    draws = case.analyze(resamples=counts).draws
    error = np.abs([draws.lower, draws.upper] - in_scipy()).max() / arrays[1].std()
    print(f"  largest gap from SciPy's draws, in outcome deviations: {error:.1e}")
    times = race(3, codes=timed(case.analyze), scipy=timed(in_scipy))
    ratio = times["codes"] / (times["scipy"] * N_BOOT / SCIPY_RESAMPLES)
    show(f"codes / SciPy on each core, from {SCIPY_RESAMPLES} resamples", ratio, "target ≤ 0.2")


def ridge():
    """n = 1,000,000, a factor of 2,000 levels, and 20 codes a row among 20,000 sparse columns"""
    against_plain(1, 10 * N, ridge=(with_ridge(), 12))
    show("peak GB, with both tables", peak_bytes() / 1e9, "target ≤ 6")


def outcomes():
    """n = 100,000, with 100 binary outcomes, or 20 continuous ones"""
    binary, continuous = with_outcomes(100, binary=True), with_outcomes(20, binary=False)
    against_plain(5, N, binary=(binary, 2.5), continuous=(continuous, 6))


def curves():
    """Survival curves at their default times, n = 20,000"""
    case = cases.censored(20_000)
    cox = jaxsens.Dropout(case.options["covariates"])
    for name, model in {"Kaplan-Meier": None, "Cox": cox}.items():
        analysis = functools.partial(case.analyze, dropout=model)
        analysis().curves(2)
        times = race(3, analysis=timed(analysis), curves=lambda f=analysis: timed(f().curves, 2)())
        show(f"curves / analysis, {name}", times["curves"] / times["analysis"], "target ≤ 4")


PARTS = columns, ridge, outcomes, curves
