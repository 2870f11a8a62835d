"""A neural propensity model, trained with optax and refitted in every resample.

Treatment depends on the square of a covariate, which logistic regression cannot see.
"""

import jax.numpy as jnp
import numpy as np
import optax

import jaxsens
from jaxsens import core

EFFECT = 1.0


def network(params, x):
    hidden = jnp.tanh(x @ params["w1"] + params["b1"][None])
    return hidden @ params["w2"] + params["b2"]


def main(n=2000, n_boot=200):
    rng = np.random.default_rng(0)
    u, v = rng.uniform(-2, 2, (2, n))
    treated = rng.random(n) < 1 / (1 + np.exp(1 - 0.75 * u**2))
    outcome = EFFECT * treated + u**2 + v + rng.normal(size=n) / 2
    data = {"u": u, "v": v, "treated": treated, "outcome": outcome}

    start = {"w1": rng.normal(size=(2, 8)), "b1": rng.normal(size=8), "w2": np.zeros(8), "b2": 0.0}
    neural = core.OptaxModel(network, start, optax.adam(0.03), tolerance=1e-3, penalty=1e-3)
    tables = {}
    for name, model in {"Logistic": "logit", "Neural": neural}.items():
        result = jaxsens.analyze(
            data,
            treatment="treated",
            outcome="outcome",
            covariates=["u", "v"],
            propensity=model,
            n_boot=n_boot,
        )
        tables[name] = result.to_frame()
        print(f"{name} propensity; {result.diagnostics.failed_resamples} fits did not converge")
        print(tables[name].round(2).to_string(index=False), end="\n\n")
    print(f"The true effect is {EFFECT}.")
    return tables


if __name__ == "__main__":
    main()
