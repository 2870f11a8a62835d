"""Compile for an NVIDIA H100 without one, and count what the programs would do. Nothing is timed.

python benchmarks/gpu_plan.py [--against COMMIT] [PART ...]
"""

import argparse
import collections
import json
import os
import re
from unittest import mock

os.environ |= {"JAX_PLATFORMS": "cpu", "JAXSENS_CACHE": ""}

import hlo
import jax
import numpy as np
from jax.experimental import topologies
from timing import show, versions

from jaxsens import core

N, P, N_BOOT = 10**6, 20, 1000
H100 = """
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 84978434048  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
}
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 10 }
runtime_version { major: 13 }
"""


def gpu():
    found = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    return found.devices[0]


def of_the_core(gradient=False):
    """`core.bootstrap` as one program. This part also runs at earlier commits."""

    def draws(x, a, y, weights, lambdas, seed):
        key = jax.random.wrap_key_data(seed)
        return core.bootstrap(key, x, a, y, lambdas, weights=weights, n_boot=N_BOOT)

    def upper_limit(*arrays):
        return core.percentile_interval(draws(*arrays)).upper.sum()

    place = jax.sharding.SingleDeviceSharding(gpu())
    kinds = [
        *((shape, np.float64) for shape in ((N, P), (N,), (N,), (N,), (5,))),
        ((2,), np.uint32),
    ]
    with jax.enable_x64(True), mock.patch("jax.default_backend", return_value="gpu"):
        shapes = [jax.ShapeDtypeStruct(*kind, sharding=place) for kind in kinds]
        lowered = jax.jit(jax.grad(upper_limit, (0, 2, 3)) if gradient else draws).lower(*shapes)
    program = lowered.compile()
    lanes = re.search(r"u32\[(\d+),\d{7}\]", program.as_text())
    slices = lanes and -(-N_BOOT // int(lanes[1]))
    return {
        **hlo.count(program.as_text(), slices),
        "GB": program.memory_analysis().temp_size_in_bytes / 1e9,
    }


def of_analyze(n, p, estimator="sipw", **more):
    """The programs that `analyze` compiles, as often as it runs them, and its memory estimate."""
    from gpu_programs import programs_of  # noqa: PLC0415 - earlier commits lack what it imports

    plan = programs_of(gpu(), n, p, estimator, N_BOOT, **more)
    total = collections.Counter()
    for program, repeats in plan.programs:
        counts = hlo.count(program.as_text())
        total += hlo.times(counts, repeats)
    total["waits"] += plan.fetches
    return {**total, "GB": plan.peak / 1e9, "estimate": plan.estimate / 1e9}


def line(name, counts):
    figures = (
        f"{counts.get(key, 0):>{width},}"
        for key, width in (("launches", 12), ("waits", 8), ("narrow scatters", 17))
    )
    wide = counts["f64"] / (counts["f64"] + counts.get("f32", 0))
    print(f"  {name:32}{''.join(figures)}{counts['GB']:10.1f}{wide:10.0%}")


def launches(commit):
    """n = 1,000,000, p = 20, five Λ, 1,000 resamples"""
    print(f"  {'':32}{'launches':>12}{'waits':>8}{'narrow scatters':>17}{'GB':>10}{'float64':>10}")
    found = {"core.bootstrap": of_the_core(), "analyze, sipw": of_analyze(N, P)}
    for name, counts in found.items():
        line(name, counts)
    if commit:
        with versions(commit) as sources:
            then = json.loads(sources["then"].python(__file__, "--alone"))
        line(f"core.bootstrap at {commit}", then)
        for key in ("launches", "waits", "GB"):
            show(
                f"core.bootstrap / then, {key}",
                found["core.bootstrap"][key] / then[key],
                "target ≤ 1",
            )


def others(_):
    """The same for the other estimators, and the gradient of the core's upper limits"""
    for estimator in ("saipw", "ipw", "aipw", "quantile_balancing"):
        line(f"analyze, {estimator}", of_analyze(N, P, estimator))
    line("analyze, dvds: one Λ, one arm", of_analyze(N, P, "dvds"))
    line("gradient of the core", of_the_core(gradient=True))


def large(_):
    """The same with sparse columns, many outcomes and survival curves"""
    from gpu_programs import curves, tallies  # noqa: PLC0415 - as above

    line("500 sparse columns", of_analyze(N, P, codes=(500, 10)))
    ridge = core.RidgeLogistic(0.03)
    line("22,000 sparse columns, ridge", of_analyze(N, P, codes=(22_000, 21), propensity=ridge))
    line("100 binary outcomes", of_analyze(N, P, then=tallies))
    line("curves at 128 times", of_analyze(N, P, then=curves))


def memory(_):
    """The library's estimate of its memory, over the compiler's plan"""
    grid = [(n, p, "sipw") for n, p in ((60_000, 5), (60_000, 100), (10**6, 20), (10**7, 50))]
    for n, p, estimator in [*grid, (60_000, 100, "saipw"), (10**6, 20, "saipw")]:
        counts = of_analyze(n, p, estimator)
        name = f"n = {n:,}, p = {p}, {estimator}: {counts['GB']:.1f} GB"
        show(name, counts["estimate"] / counts["GB"], "target 1 to 2")


PARTS = {part.__name__: part for part in (launches, others, large, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; the default is all")
    parser.add_argument("--against", metavar="COMMIT", help="also count the core at this commit")
    parser.add_argument("--alone", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.alone:
        print(json.dumps(of_the_core()))
    for name in () if arguments.alone else arguments.parts or PARTS:
        print(f"\n{PARTS[name].__doc__}", flush=True)
        PARTS[name](arguments.against)
