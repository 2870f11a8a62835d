"""The power of a sensitivity analysis, by `vmap` over simulated studies.

With a true effect and no hidden confounding, how often does the interval at Λ exclude zero?
"""

import jax
import jax.numpy as jnp

from jaxsens import core

EFFECTS = 0.0, 0.5, 1.0, 1.5
LAMBDAS = 1.0, 1.25, 1.5, 2.0, 3.0


def main(n=300, studies=200, n_boot=200):
    def excludes_zero(key, effect):
        x_key, a_key, y_key, resample_key = jax.random.split(key, 4)
        x = jax.random.normal(x_key, (n, 2))
        a = jax.random.bernoulli(a_key, jax.nn.sigmoid(x[:, 0] / 2))
        y = effect * a + x[:, 0] / 2 + jax.random.normal(y_key, (n,))
        draws = core.bootstrap(resample_key, x, a, y, LAMBDAS, n_boot=n_boot, slice_size=20)
        return core.percentile_interval(draws, 0.05).lower > 0

    simulate = jax.jit(jax.vmap(excludes_zero, in_axes=(0, None)))
    keys = jax.random.split(jax.random.key(0), studies)
    power = jnp.stack([simulate(keys, effect).mean(axis=0) for effect in EFFECTS])
    print("Effect" + "".join(f"{f'Λ = {value:g}':>10}" for value in LAMBDAS))
    for effect, row in zip(EFFECTS, power.tolist(), strict=True):
        print(f"{effect:6}" + "".join(f"{share:10.2f}" for share in row))
    return power


if __name__ == "__main__":
    main()
