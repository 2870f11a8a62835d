"""How far can a smooth confounder move the estimate, beside an unrestricted one?

The shift h is a bounded, smooth function of one covariate and the outcome. Gradient ascent through
`shifted_estimate` looks for the worst such h. It finds a local optimum, so its result shows what
is attainable and is not a bound.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxsens import core

LAMBDA = 2.0


def main(n=2000, steps=300):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 4))
    a = (rng.random(n) < 1 / (1 + np.exp(-x[:, 0] / 2))).astype(float)
    y = a + x[:, 0] + rng.normal(size=n)
    terms = np.column_stack([np.ones(n), a, x[:, 0], y])

    @jax.value_and_grad
    def estimate(coef):
        return core.shifted_estimate(x, a, y, np.log(LAMBDA) * jnp.tanh(terms @ coef))

    optimizer = optax.adam(0.05)

    @jax.jit
    def ascend(coef, state):
        value, gradient = estimate(coef)
        change, state = optimizer.update(-gradient, state)
        # Keeping the slopes within ±1 keeps h smooth.
        return jnp.clip(coef + change, -1, 1), state, value

    coef, path = jnp.zeros(terms.shape[1]), []
    state = optimizer.init(coef)
    for _ in range(steps):
        coef, state, value = ascend(coef, state)
        path.append(float(value))
    found = path[0], max(path), float(core.bounds(x, a, y, [LAMBDA]).upper[0])
    for name, value in zip(("No confounding", "Smooth h", "Any h"), found, strict=True):
        print(f"{name:16}{value:.3f}")
    return found


if __name__ == "__main__":
    main()
