"""Doubly valid, doubly sharp bounds from one network of our own, trained with optax.

The network gives all the models at once. It is trained on each half of the rows, and predicts the
other. There is no effect, and the noise is standard normal, so the sharp bounds are ±0.545.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxsens import core

LAMBDA = 2.0
SIDE = np.array([-1.0, 1.0])[:, None, None]
TAU = np.array([1, LAMBDA])[:, None, None] / (LAMBDA + 1)


def network(params, x):
    """Log odds `(n,)`, and quantiles and means `(side, arm, n)`."""
    out = (jnp.tanh(x @ params["w1"] + params["b1"][None]) @ params["w2"]).T
    return out[0], out[1:5].reshape(2, 2, -1), out[5:].reshape(2, 2, -1)


def loss(params, x, a, y):
    log_odds, quantiles, means = network(params, x)
    residual = y[None, None] - quantiles
    h = quantiles + jnp.where(SIDE * residual > 0, LAMBDA, 1 / LAMBDA) * residual
    errors = residual * (TAU - (residual < 0)) + (jax.lax.stop_gradient(h) - means) ** 2 / 4
    in_own_arm = jnp.where(a[None] == 1, errors[:, 1], errors[:, 0]).sum(axis=0)
    return jnp.mean(optax.sigmoid_binary_cross_entropy(log_odds, a) + in_own_arm)


def train(params, x, a, y, steps):
    optimizer = optax.adamw(0.03, weight_decay=0.01)

    def step(state, _):
        params, memory = state
        updates, memory = optimizer.update(jax.grad(loss)(params, x, a, y), memory, params)
        return (optax.apply_updates(params, updates), memory), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0][0]


def main(n=8000, steps=400):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (2, n // 2, 2))  # two folds
    a = 1.0 * (rng.random(x.shape[:2]) < 1 / (1 + np.exp(1 - 0.5 * x[..., 0] ** 2)))
    y = x[..., 0] ** 2 + np.sin(2 * x[..., 1]) + rng.normal(size=a.shape)
    start = {"w1": rng.normal(size=(2, 12)), "b1": rng.normal(size=12), "w2": np.zeros((12, 9))}
    params = jax.vmap(lambda *fold: train(start, *fold, steps))(x, a, y)
    log_odds, quantiles, means = (
        jnp.concatenate(v, axis=-1)
        for v in jax.vmap(network)(jax.tree.map(lambda v: v[::-1], params), x)
    )
    found = core.dvds_bounds(
        a.ravel(),
        y.ravel(),
        LAMBDA,
        propensity=jax.nn.sigmoid(log_odds),
        quantiles=quantiles[None],
        means=means[None],
    )
    print(f"Bounds {found.lower[0]:.3f} to {found.upper[0]:.3f}; standard errors {found.errors[0]}")
    return found


if __name__ == "__main__":
    main()
