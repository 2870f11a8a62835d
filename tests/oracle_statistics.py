"""Statistics other than a mean, written plainly in NumPy.

A statistic takes weights of shape `(cases, n)`, so that one call gives a numerical gradient.
"""

import numpy as np
from oracle import design, least_squares, logistic
from scipy.optimize import minimize
from scipy.stats import norm


def limits(x, a, w, strength, estimand="ate", cap=None):
    """Each row's least and greatest weight."""
    odds = np.exp(logistic(x, a, w) * (1 - 2 * a))
    own, other = {"att": (a, 1 - a), "atc": (1 - a, a)}.get(estimand, (1, 1))
    if estimand == "ato":
        w = w * 4 * odds / (1 + odds) ** 2
    w = capped(w, own + other * odds, cap)
    return w * (own + other * odds / strength), w * (own + other * odds * strength)


def capped(w, ratio, cap):
    if isinstance(cap, str):
        cap = quantile(ratio, w, float(cap[:-1]) / 100)
    return w if cap is None else w * np.minimum(1, cap / ratio)


def dose_limits(x, dose, w, strength, people=None, cap=None):
    n, residual = people or len(dose), dose - design(x) @ least_squares(x, dose, w)

    def density(deviation, coefficients):
        variance = np.average(deviation**2, weights=w) * n / (n - coefficients)
        return norm.pdf(deviation, scale=np.sqrt(variance))

    ratio = density(dose - np.average(dose, weights=w), 1) / density(residual, x.shape[1] + 1)
    v = capped(w, ratio, cap) * ratio
    return v / strength, v * strength


def quantile(y, w, p):
    values = np.unique(y[w > 0])
    return values[np.argmax((y[None] <= values[:, None]) @ w >= p * w.sum() * (1 - 1e-12))]


def quantile_range(y, low, high, p):
    """Try every threshold, with the high weights on either side of it."""
    each = [
        quantile(y, np.where(side * y >= side * cut, high, low), p)
        for cut in np.unique(y)
        for side in (-1, 1)
    ]
    return min(each), max(each)


def _risk_sets(time, event, entry, horizon):
    times = np.unique(time[event & (time <= horizon)])[:, None]
    return times[:, 0], (time == times) & event, (time >= times) & (entry < times)


def hazard_ratio(w, a, time, event, entry=-1, horizon=np.inf):
    """By Newton's method on Breslow's partial likelihood."""
    _, ends, at_risk = _risk_sets(time, event, entry, horizon)
    deaths, control, treated = w @ ends.T, (w * (1 - a)) @ at_risk.T, (w * a) @ at_risk.T
    beta = np.zeros((len(w), 1))
    for _ in range(12):
        p = treated * np.exp(beta) / np.maximum(control + treated * np.exp(beta), 1e-300)
        score = ((w * a) @ ends.T - deaths * p).sum(axis=1, keepdims=True)
        beta += np.clip(score / (deaths * p * (1 - p)).sum(axis=1, keepdims=True), -1, 1)
    return np.exp(beta[:, 0])


def product_limit(w, time, event, struck, entry, horizon, measure):
    """A measure of one arm's Aalen–Johansen curve. The other arm's weights are zero."""
    times, ends, at_risk = _risk_sets(time, event, entry, horizon)
    sizes = np.maximum(w @ at_risk.T, 1e-300)
    survival = np.cumprod(np.column_stack([np.ones(len(w)), 1 - w @ ends.T / sizes]), axis=1)
    steps = survival[:, :-1] * (w @ (ends & struck).T) / sizes
    lost = steps @ (horizon - times)
    return {"risk": steps.sum(axis=1), "time_lost": lost, "rmst": horizon - lost}[measure]


def coefficients(w, z, y):
    products = np.einsum("cn,ni,nj->cij", w, z, z)
    return np.linalg.solve(products, (w @ (z * y[:, None]))[..., None])[..., 0]


def search(f, low, high):
    """The least and greatest value that L-BFGS-B finds from the middle."""
    gap, step = high - low, 1e-6

    def extreme(side):
        def cost(position):
            moved = position + step * np.vstack([np.zeros(len(low)), np.eye(len(low))])
            values = -side * 1e3 * f(low + moved * gap)
            return values[0], (values[1:] - values[0]) / step

        box, options = [(0, 1)] * len(low), {"ftol": 1e-13, "gtol": 1e-8}
        found = minimize(cost, np.full(len(low), 0.5), jac=True, bounds=box, options=options)
        return -side * found.fun / 1e3

    return extreme(-1), extreme(1)


def sustained(data, x, weights, strength, horizon, plans, grace=0, dropout=None):
    """Each plan's least and greatest risk, `(plan, 2)`, one person and period at a time.

    The rows are in order, and have `id`, `month` from 1, `drug` and `event`. A plan has what it
    asks of each row. `dropout` is its Λ.
    """
    month, drug, event = (data[name].to_numpy() for name in ("month", "drug", "event"))
    before, within = np.where(month == 1, -1, np.roll(drug, 1)), month <= horizon

    def odds_against(rows, x, response):
        odds = np.zeros(len(drug))
        if len(set(response[rows & (weights > 0)])) == 2:
            log_odds = logistic(x[rows], 1.0 * response[rows], weights[rows])
            odds[rows] = np.exp(np.where(response[rows], -log_odds, log_odds))
        return odds

    odds = sum(odds_against(within & (before == kind), x, drug) for kind in (-1, 0, 1))
    last = np.roll(month, -1) == 1
    staying = odds_against((event == 0) & (month < horizon), np.column_stack([x, drug]), last)
    z = np.array([1, 1 / strength, strength])

    def risks(plan, grace):
        followers = [[] for _ in range(horizon)]
        for row in np.flatnonzero(within):
            if month[row] == 1:
                weight, started = np.full(3, weights[row], float), False
            elif dropout:
                weight = weight * (1 + staying[row - 1] * np.array([1, 1 / dropout, dropout]))
            if started or month[row] > grace:
                weight = weight * (1 + odds[row] * z) * (drug[row] == plan[row])
            started = started or drug[row]
            followers[month[row] - 1].append([event[row], *weight])
        alive, struck = 1, 0
        for period in map(np.array, followers):
            masses = alive * period[:, 1:] / period[:, 1].sum()
            struck = struck + period[:, 0] @ masses
            alive, *spared = (1 - period[:, 0]) @ masses
        return struck[1:] / (struck[1:] + spared[::-1])

    return np.array([risks(plans[0], 0), risks(plans[1], grace)])
