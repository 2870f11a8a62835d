"""The plain second implementation of dropout, censoring by Cox's model, periods and calibration."""

import numpy as np
import oracle
from scipy.optimize import root


def effect(y, arms, limits, lambdas):
    """`(2, len(lambdas))`. `arms` are the two sets of rows, and `limits(k, side, Λ)` weights."""
    control, treated = (
        np.transpose(
            [
                oracle.between(y[rows], limits(k, -1, s)[rows], limits(k, 1, s)[rows])
                for s in lambdas
            ]
        )
        for k, rows in enumerate(arms)
    )
    return treated - control[::-1]


def with_step(x, a, y, lambdas, w, passed, odds, strength, estimand="ate"):
    """The treatment, and then a step with these odds against."""
    log_odds = oracle.logistic(x, a, w)
    target = {"att": a == 1, "atc": a == 0}.get(estimand, a >= 0)

    def limits(k, side, s):
        own, other = target[a == k][0], target[a != k][0]
        first = own + other * np.exp((1 - 2 * k) * log_odds) * s**side
        return w * first * (1 + odds * float(strength) ** side)

    return effect(y, [(a == k) & passed & (w > 0) for k in (0, 1)], limits, lambdas)


def dropout(x, a, y, lambdas, w, strength=1, covariates=None, estimand="ate"):
    stayed, columns = ~np.isnan(y), np.column_stack([x if covariates is None else covariates, a])
    odds = np.exp(-oracle.logistic(columns, 1.0 * stayed, w))
    return with_step(x, a, y, lambdas, w, stayed, odds, strength, estimand)


def cox_hazard(x, a, time, lost, w):
    """Each row's cumulative hazard of censoring, just before its time. One risk set at a time."""
    sets = [
        (lost & (a == k) & (time == t), (a == k) & ((time > t) | (lost & (time == t))), k, t)
        for k in (0, 1)
        for t in np.unique(time[lost & (a == k) & (w > 0)])
    ]

    def score(coef):
        risk = w * np.exp(x @ coef)
        return sum(
            w[gone] @ (x[gone] - np.average(x[left], axis=0, weights=risk[left]))
            for gone, left, *_ in sets
        )

    solved = root(score, np.zeros(x.shape[1]), tol=1e-13)
    assert np.abs(solved.fun).max() < 1e-8
    risk, baseline = np.exp(x @ solved.x), np.zeros(len(a))
    for gone, left, k, t in sets:
        if later := w[left & ~gone].sum():
            jump = np.log(w[left].sum() / later) / np.average(risk[left], weights=w[left])
            baseline[(a == k) & (time > t)] += jump
    return risk * baseline


def cox(x, a, time, event, horizon, y, lambdas, w, strength=1, estimand="ate"):
    lost = (event == 0) & (time < horizon)
    odds = np.expm1(cox_hazard(x, a, time, lost, w))
    return with_step(x, a, y, lambdas, w, ~lost, odds, strength, estimand)


def periods(histories, treatments, y, lambdas, w, treated=None, control=None):
    odds = [
        np.exp((1 - 2 * a) * oracle.logistic(x, a, w))
        for x, a in zip(histories, treatments.T, strict=True)
    ]
    plans = control or 0, treated or 1
    arms = [(treatments == np.array(plan)).all(axis=1) & (w > 0) for plan in plans]
    return effect(
        y, arms, lambda k, side, s: w * np.prod([1 + o * s**side for o in odds], axis=0), lambdas
    )


def calibrated_odds(x, inside, w):
    """Solve the balance equations themselves."""
    z = oracle.design(x)
    solved = root(
        lambda coef: (w * np.where(inside, np.exp(-z @ coef), -1)) @ z,
        np.zeros(z.shape[1]),
        tol=1e-14,
    )
    assert np.abs(solved.fun).max() < 1e-8
    return np.exp(-z @ solved.x)


def calibrated(x, a, y, lambdas, w, estimand="ate"):
    target = {"att": a == 1, "atc": a == 0}.get(estimand, a >= 0)
    odds = [calibrated_odds(x, a == k, w) if target[a != k][0] else 0 for k in (0, 1)]
    arms = [(a == k) & (w > 0) for k in (0, 1)]
    return effect(y, arms, lambda k, side, s: w * (target[a == k][0] + odds[k] * s**side), lambdas)
