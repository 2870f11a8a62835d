"""Learn a treatment policy that is robust to hidden confounding (Kallus and Zhou, 2018).

The log has three actions: usual care, and two drugs. Drug A helps a few patients much and harms
the rest. Drug B harms everyone, but doctors gave it to those who were less ill, which the log does
not record. A policy that takes the log at its word prescribes B. The robust policy minimises its
worst-case regret against usual care, so it departs from usual care only where that is sure to help.
"""

import argparse
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

from jaxsens import core

ACTIONS = "usual care", "drug A", "drug B"
LAMBDA = 2.0  # The doctors' hidden information changes no odds by more.


class Log(NamedTuple):
    x: np.ndarray
    action: np.ndarray
    loss: np.ndarray
    effects: np.ndarray  # (n, 3): on the loss, against usual care. Only a simulation knows them.


def simulate(n, rng):
    x, ill = rng.normal(size=(n, 2)), rng.choice([-1, 1], n)
    preference = np.column_stack([np.zeros(n), 0.3 * x[:, 0], 0.3 * x[:, 1] - 0.54 * ill])
    action = np.argmax(preference + rng.gumbel(size=(n, 3)), axis=1)
    effects = np.column_stack([np.zeros(n), np.where(x[:, 0] > 1.5, -6, 1), np.full(n, 0.7)])
    return Log(x, action, 2 * ill + effects[np.arange(n), action] + rng.normal(size=n), effects)


def policy(params, x):
    """Each row's chance of each action."""
    return jax.nn.softmax(x @ params["slopes"] + params["intercepts"][None])


def worst_regret(params, log, fitted, Lambda):
    """The greatest excess loss over usual care. Each action's rows have weights of their own."""
    low, high = fitted.limits(Lambda)
    change = policy(params, log.x) - jnp.array([[1, 0, 0]])

    def of_action(action):
        rows = log.action == action
        return core.extremes(change[:, action] * log.loss, low * rows, high * rows)[1]

    return sum(map(of_action, range(len(ACTIONS))))


def learn(log, Lambda, steps):
    """Gradient descent through the bounds."""
    fitted, optimizer = core.fit_weights(log.x, log.action, arms=3), optax.adam(0.1)

    def step(state, _):
        params, moments = state
        updates, moments = optimizer.update(
            jax.grad(worst_regret)(params, log, fitted, Lambda), moments
        )
        return (optax.apply_updates(params, updates), moments), None

    params = {"slopes": jnp.zeros((2, 3)), "intercepts": jnp.zeros(3)}
    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0][0]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--n-boot", type=int, default=1000)
    given, rng = parser.parse_args(arguments), np.random.default_rng(0)
    training, held_out = simulate(given.rows, rng), simulate(given.rows, rng)
    policies = {"unguarded": learn(training, 1.0, 400), "robust": learn(training, LAMBDA, 400)}

    def regrets(fitted):
        """One set of refitted weights serves both policies."""
        return {name: worst_regret(p, held_out, fitted, LAMBDA) for name, p in policies.items()}

    logged = held_out.x, held_out.action
    full = core.fit_weights(*logged, arms=3)
    draws, status = core.resample(jax.random.key(0), regrets, *logged, n_boot=given.n_boot, arms=3)
    rows = {}
    for name, params in policies.items():
        chances = np.asarray(policy(params, held_out.x))
        interval = core.percentile_interval(core.Bounds(draws[name], draws[name], status))
        rows[name] = dict(zip(ACTIONS, chances.mean(axis=0), strict=True)) | {
            "apparent regret": worst_regret(params, held_out, full, 1.0),
            "worst case": worst_regret(params, held_out, full, LAMBDA),
            "ci_lower": interval.lower,
            "ci_upper": interval.upper,
            "true regret": (chances * held_out.effects).sum(axis=1).mean(),
        }
    table = pd.DataFrame(rows).T.astype(float)
    print(f"On held-out rows. A regret above 0 is harm. The 95% interval is for Λ = {LAMBDA:g}.")
    print(table.round(2).to_string())
    return table


if __name__ == "__main__":
    main()
