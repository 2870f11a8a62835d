"""The ATE by SIPW in batched NumPy: the yardstick that jaxsens is timed against.

It does what a careful NumPy user would: one sort, every fit started from the full-sample fit, all
Hessians of a batch as one product with the columns' pairwise products, and resamples that drop out
of the Newton loop as they converge. BLAS uses every core.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import sparse, special
from scipy.sparse import linalg

# Newton converges quadratically, so the error after a step with this decrement is about as small.
DECREMENT = 1e-8
MAX_PAIRS_BYTES = 2**30


class Study:
    def __init__(self, x, a, y, decrement=DECREMENT):
        self.decrement = decrement
        self.order = np.lexsort((y, a))
        x, self.a, self.y = x[self.order], a[self.order], y[self.order] - y.mean()
        self.z = np.column_stack([np.ones(len(a)), (x - x.mean(axis=0)) / x.std(axis=0)])
        self.controls = int((a == 0).sum())
        q = self.z.shape[1]
        self.upper = np.triu_indices(q)
        self.longest = np.linalg.norm(self.z, axis=1).max()
        self.pairs = None
        if 8 * len(a) * len(self.upper[0]) <= MAX_PAIRS_BYTES:
            rows = np.ascontiguousarray(self.z.T)
            self.pairs = (rows[self.upper[0]] * rows[self.upper[1]]).T
        self.start = np.zeros(q)
        self.start = self.fit(np.ones((1, len(a))))[0]

    def hessians(self, curvature):
        q = self.z.shape[1]
        if self.pairs is None:
            scaled = (self.z * np.sqrt(row)[:, None] for row in curvature)
            return np.stack([rows.T @ rows for rows in scaled])
        matrices = np.empty((len(curvature), q, q))
        left, right = self.upper
        matrices[:, left, right] = matrices[:, right, left] = curvature @ self.pairs
        return matrices

    def damped(self, step):
        """Shorten a step that moves a row's log odds by r to log(1 + r) / r of its length.

        The loss then always falls (Bach, 2010). So it does for any step with r below 1, and a
        bound on r spares most steps the pass over the rows.
        """
        long = np.linalg.norm(step, axis=1) * self.longest > 1
        reach = np.abs(step[long] @ self.z.T).max(axis=1, keepdims=True, initial=0)
        step[long] *= np.where(reach > 1, np.log1p(reach) / np.maximum(reach, 1), 1)
        return step

    def fit(self, counts):
        coef = np.tile(self.start, (len(counts), 1))
        active = np.arange(len(counts))
        chance = 1 / (1 + np.exp(-self.z @ self.start))  # shared by the first step
        ridge = 1e-10 * np.eye(len(self.start))
        for _ in range(100):
            weighted = counts * chance
            score = (counts * self.a - weighted) @ self.z
            weighted *= 1 - chance
            step = np.linalg.solve(self.hessians(weighted) + ridge, score[..., None])[..., 0]
            going = (step * score).sum(axis=1) > self.decrement * len(self.a) / 4
            coef[active] += self.damped(step)
            if not going.all():
                active, counts = active[going], counts[going]
            if not len(active):
                break
            chance = -coef[active] @ self.z.T
            np.exp(chance, out=chance)
            chance += 1
            np.reciprocal(chance, out=chance)
        return coef

    def bounds(self, counts, lambdas):
        """Lower and upper bounds for counts in sorted order, each `(resamples, len(lambdas))`."""
        log_odds = np.ascontiguousarray(self.fit(counts) @ self.z.T)
        k = self.controls
        low0, high0 = arm_bounds(counts[:, :k], log_odds[:, :k], self.y[:k], lambdas)
        low1, high1 = arm_bounds(counts[:, k:], -log_odds[:, k:], self.y[k:], lambdas)
        return low1 - high0, high1 - low0


class SparseStudy(Study):
    """With sparse columns too. Each Newton step is solved by SciPy's conjugate gradients, which the
    full sample's Hessian preconditions. That is several times faster than a Hessian for each.
    """

    def __init__(self, x, codes, a, y):
        self.order = np.lexsort((y, a))
        self.a, self.y, self.controls = a[self.order], y[self.order] - y.mean(), int((a == 0).sum())
        dense = np.column_stack([np.ones(len(a)), (x - x.mean(axis=0)) / x.std(axis=0)])
        self.z = sparse.hstack([dense, codes], "csr")[self.order]
        self.start = np.zeros(self.z.shape[1])
        for _ in range(8):
            chance = special.expit(self.z @ self.start)
            hessian = self.z.T @ self.z.multiply((chance * (1 - chance))[:, None])
            self.inverse = np.linalg.inv(hessian.toarray())
            self.start += self.inverse @ (self.z.T @ (self.a - chance))

    def fit(self, counts):
        return np.array([self.refit(row) for row in counts])

    def refit(self, counts):
        z, coef = self.z, self.start.copy()
        for _ in range(50):
            chance = special.expit(z @ coef)
            score, curvature = z.T @ (counts * (self.a - chance)), counts * chance * (1 - chance)
            hessian = linalg.LinearOperator(
                self.inverse.shape, lambda v, c=curvature: z.T @ (c * (z @ v)), dtype=float
            )
            step, _ = linalg.cg(hessian, score, rtol=0.01, M=self.inverse)
            reach = np.abs(z @ step).max()
            coef += step * (np.log1p(reach) / reach if reach > 1 else 1)
            if step @ score < DECREMENT * len(counts) / 4:
                break
        return coef


def arm_bounds(counts, log_odds_against, y, lambdas):
    mass = counts * np.exp(log_odds_against)
    below, below_y = np.cumsum(mass, axis=1), np.cumsum(mass * y, axis=1)
    known, known_y = counts.sum(axis=1, keepdims=True), (counts @ y)[:, None]
    total, total_y = below[:, -1:], below_y[:, -1:]
    top, bottom = np.empty_like(mass), np.empty_like(mass)

    def means(low, high):
        """The mean at each cut, with odds times `low` below it and `high` above."""
        np.add(below_y, (known_y + high * total_y) / (low - high), out=top)
        np.add(below, (known + high * total) / (low - high), out=bottom)
        return np.divide(top, bottom, out=top)

    lower, upper = [], []
    for strength in lambdas:
        centre = ((known_y + total_y) / (known + total))[:, 0]
        lower.append(centre if strength == 1 else means(strength, 1 / strength).min(axis=1))
        upper.append(centre if strength == 1 else means(1 / strength, strength).max(axis=1))
    return np.column_stack(lower), np.column_stack(upper)


def bootstrap(x, a, y, lambdas, n_boot, threads=1):
    """The 95% limits. With `threads`, batches run side by side; give BLAS one thread then."""
    study, n = Study(x, a, y), len(a)
    size = 50 if n < 10_000 else 10

    def batch(start):
        rng = np.random.default_rng(start)
        draws = (rng.integers(n, size=n) for _ in range(min(size, n_boot - start)))
        counts = np.array([np.bincount(rows, minlength=n) for rows in draws], np.float64)
        return study.bounds(counts, lambdas)

    with ThreadPoolExecutor(threads) as pool:
        lower, upper = map(
            np.concatenate, zip(*pool.map(batch, range(0, n_boot, size)), strict=True)
        )
    return np.quantile(lower, 0.025, axis=0), np.quantile(upper, 0.975, axis=0)
