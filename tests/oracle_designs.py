"""The plain second implementation, for the other populations, arms, outcomes and intervals."""

import numpy as np
import oracle
from jax.extend.random import threefry_2x32
from scipy.special import expit, softmax


def multinomial(x, arm, w):
    """Each row's chance of each arm, by Newton's method."""
    z, y = oracle.design(x), np.eye(arm.max() + 1)[arm]
    coef = np.zeros((y.shape[1], z.shape[1]))
    for _ in range(12):
        e = softmax(z @ coef.T, axis=1)
        spread = e[:, :, None] * (np.eye(len(coef)) - e[:, None])
        hessian = np.einsum("njk,npq->jpkq", spread, z[:, :, None] * (w[:, None] * z)[:, None])
        score = ((y - e).T * w) @ z
        step = np.linalg.lstsq(hessian.reshape(coef.size, -1), score.ravel(), rcond=1e-12)[0]
        coef += step.reshape(coef.shape)
    return softmax(z @ coef.T, axis=1)


def censoring_factor(time, event, u, horizon):
    """One over the Kaplan-Meier curve of censoring just before each row's time, or 0."""
    curve = np.ones(len(time))
    for t in np.unique(time[~event & (time < horizon)]):
        lost = u[(time == t) & ~event].sum()
        curve[time > t] *= 1 - lost / (lost + u[time > t].sum())
    return np.where(~event & (time < horizon), 0, 1 / curve)


def phantom_rows(seed, number, targets):
    """For each arm, the row that this resample picks among its target population."""
    words = threefry_2x32(np.array([0, seed], np.uint32), np.array([number, 2**32 - 1], np.uint32))
    rows = [np.flatnonzero(target) for target in targets]
    return [r[int((int(word) + 0.5) / 2**32 * len(r))] for r, word in zip(rows, words, strict=True)]


def arm_means(
    x, arm, y, lambdas, w, *, estimand="ate", trim=0, augmented=False, censored=None, guard=None
):
    """`(arm, side, lambda)`, for the controls and the treated. `guard` is a seed and a number."""
    chances = multinomial(x, arm, w)
    factor = (chances[:, 1] >= trim) & (chances[:, 1] <= 1 - trim)
    factor = factor * (chances[:, 0] * chances[:, 1] if estimand == "ato" else 1)
    target = {"att": arm == 1, "atc": arm == 0}.get(estimand, arm >= 0)
    found = []
    for k in (0, 1):
        own, other = float(target[arm == k][0]), float(target[arm != k][0])
        rows, odds, v = arm == k, 1 / chances[:, k] - 1, w * factor
        value, offset = y, 0
        if augmented:
            fitted = oracle.design(x) @ oracle.least_squares(x[rows], y[rows], v[rows])
            value, offset = y - fitted, np.average(fitted, weights=v * target)
        known, mass, value = own * v[rows], other * (v * odds)[rows], value[rows]
        if censored is not None:
            time, event, horizon = censored
            kept = censoring_factor(time[rows], event[rows], known + mass, horizon)
            known, mass = known * kept, mass * kept

        def extreme(side, strength, k=k, known=known, mass=mass, value=value):
            if guard is None:
                return side * oracle.greatest_by_sorting(known, mass, side * value, strength)
            picks, base, ends = guard
            row, own, other = picks[k], target[arm == k][0], target[arm != k][0]
            weight = base[row] * factor[row] * (own + other * strength * (1 / chances[row, k] - 1))
            more = (
                np.append(known, weight),
                np.append(mass, 0),
                np.append(side * value, side * ends[k][side > 0]),
            )
            return side * oracle.greatest_by_sorting(*more, strength)

        found.append(offset + np.array([[extreme(side, s) for s in lambdas] for side in (-1, 1)]))
    return np.array(found)


def bounds(*args, **options):
    """`(2, len(lambdas))`, of the difference."""
    control, treated = arm_means(*args, **options)
    return treated - control[::-1]


def sharp_scores(x, a, y, strength, w, fold):
    """The cross-fitted φ of Dorn, Guo and Kallus: `(arm, side, n)`."""
    phi, binary, z = np.zeros((2, 2, len(a))), set(y) <= {0, 1}, oracle.design(x)
    tau = strength / (strength + 1)
    for k in np.unique(fold):
        out, log_odds = fold == k, oracle.logistic(x, a, w * (fold != k))
        for arm, (j, side) in [(arm, case) for arm in (0, 1) for case in enumerate((-1, 1))]:
            rows = (a == arm) & ~out
            if binary:
                mu = expit(oracle.logistic(x, y, w * rows))
                q = 1.0 * (mu > (1 - tau if side > 0 else tau))
                mean = np.minimum(1 - (1 - mu) / strength, strength * mu)
                mean = mean if side > 0 else np.maximum(1 - strength * (1 - mu), mu / strength)
            elif strength > 1:
                q = z @ oracle.quantile_fit(x[rows], y[rows], w[rows], tau if side > 0 else 1 - tau)
            else:
                q = y
            h = q + strength ** (side * np.sign(y - q)) * (y - q)
            mean = mean if binary else z @ oracle.least_squares(x[rows], h[rows], w[rows])
            odds = np.exp(log_odds * (1 - 2 * arm))
            phi[arm, j, out] = np.where(a == arm, y + odds * (h - mean), mean)[out]
    return phi
