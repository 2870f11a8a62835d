"""Times that are equal but for rounding, as float32 and differences of ages leave them."""

import numpy as np

# All are shares of the horizon.
_ALWAYS = 1e-11  # Times this close are one.
_AT_HORIZON = 2.0**-23  # the precision of float32
_ON_A_GRID = 1e-5, 1e-6, 1e-7, 1e-8, 1e-9
_FEWEST_GAPS = 5


def restore_ties(time: np.ndarray, horizon: float) -> np.ndarray:
    """Give such times one value. Those at zero or at the horizon get exactly that."""
    if not np.isfinite(horizon):
        return time
    values = np.unique(time)
    if (values == np.rint(values)).all():  # Whole numbers are exact, but the horizon may not be.
        exact = np.rint(horizon)
        meant = abs(exact - horizon) <= _AT_HORIZON * horizon
        return np.where(time == exact, horizon, time) if meant else time
    tolerance = _tolerance(values / horizon) * horizon
    first = _firsts(values, tolerance)
    if not first.all():
        shared = np.maximum.accumulate(np.where(first, values, -np.inf))
        moved = np.flatnonzero(np.isin(time, values[~first]))
        time = time.copy()
        time[moved] = shared[np.searchsorted(values, time[moved])]
    near = max(tolerance, _AT_HORIZON * horizon)
    time = np.where(np.abs(time - horizon) <= near, horizon, time)
    return np.where((time < 0) & (time >= -tolerance), 0.0, time)


def _firsts(values: np.ndarray, tolerance: float) -> np.ndarray:
    """Which of these sorted values start a run of close ones."""
    return np.diff(values, prepend=-np.inf) > tolerance


def _tolerance(values: np.ndarray) -> float:
    """Wider than `_ALWAYS` only if the times lie in tight bunches, which chance does not make."""
    gaps = np.diff(values)
    for tolerance in _ON_A_GRID:
        close, near = (np.count_nonzero(gaps <= limit) for limit in (tolerance, 10 * tolerance))
        if close >= _FEWEST_GAPS + 10 * (near - close):
            first = _firsts(values, tolerance)
            if (values[np.roll(first, -1)] - values[first]).max() <= 2 * tolerance:
                return tolerance
    return _ALWAYS
