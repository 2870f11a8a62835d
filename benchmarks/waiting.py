"""What a user waits for, compiling included. Each part takes the versions to time."""

import contextlib
import functools
import json
from pathlib import Path

import baseline
import cases
import numpy as np
import peer
from timing import race, show, timed

# Each call, its table, and the most that it should take of the time of release cb542ed.
WARM = [
    ("sipw", (), 0.65),
    ("sipw", (100_000, 20), 0.8),
    ("saipw", (100_000, 20), 1),
    ("core", (100_000, 20), 1),
    ("bounds", (2_000_000, 20), 1),
]
ALONE = Path(__file__).with_name("alone.py")
# Just past a capacity and a width, where the padding is greatest.
WORST_PADDED = (513, 2), (513, 16), (2049, 16), (8193, 16), (65537, 20)


def compare(label, times, suffix="", target=""):
    if f"then{suffix}" in times:
        show(f"{label}, now / then", times[f"now{suffix}"] / times[f"then{suffix}"], target)


def twenty(versions):
    """Twenty related analyses of NHEFS"""
    caches, times = {name: version.new_cache() for name, version in versions.items()}, {}
    for name, version in versions.items():
        found = json.loads(version.python(ALONE, "twenty", cache=caches[name]))
        times[name] = found["seconds"]
        print(f"  {name}, empty cache: {times[name]:.1f} s, {found['compiled']} programs compiled")
    compare("empty cache", times)

    def again():
        found = json.loads(versions["now"].python(ALONE, "twenty", cache=caches["now"]))
        compiled.append(found["compiled"])
        return found["seconds"]

    def in_numpy():
        """It is given ready matrices, and takes the ATT for an ATE."""
        for (x, a, y), lambdas in studies:
            baseline.bootstrap(x[:, np.ptp(x, axis=0) > 0], a, y, lambdas, 1000)

    compiled, studies = [], [(case.arrays(), case.options["lambdas"]) for case in cases.twenty()]
    later = race(3, second_process=again, baseline=timed(in_numpy))
    show("programs compiled in a second process", max(compiled), "target 0")
    show("baseline / second process", later["baseline"] / later["second_process"], "target > 1")
    show("baseline / first process", later["baseline"] / times["now"])


def first_call(versions):
    """The first call on the fish data, with an empty cache"""

    def cold(version):
        with version.worker(ALONE, "repeat", "sipw") as run:
            return run()

    times = race(11, **{name: functools.partial(cold, one) for name, one in versions.items()})
    compare("first call", times, target="target ≤ 0.75")


def race_warm(versions, call, sizes, target=""):
    label = f"{call}, " + ("n = {:,}, p = {}".format(*sizes) if sizes else "fish")
    with contextlib.ExitStack() as stack:
        runs = {
            name: stack.enter_context(version.worker(ALONE, "repeat", call, *map(str, sizes)))
            for name, version in versions.items()
        }
        for run in runs.values():
            run()
        print(f"  {label}")
        compare(label, race(9 if sizes and sizes[0] > 10_000 else 101, **runs), target=target)


def warm(versions):
    """Warm calls: of both estimators, of the core in float64, and of the bounds alone"""
    for call, sizes, most in WARM:
        race_warm(versions, call, sizes, f"target ≤ {most}")


def padded(versions):
    """Warm calls at the sizes that are padded most"""
    for sizes in WORST_PADDED:
        race_warm(versions, "sipw", sizes)


def peak_memory(version, n, n_boot):
    """Run one analysis in a new process, and return its peak in GB, the table included."""
    peak, seconds = map(float, version.python(ALONE, "peak", str(n), str(n_boot)).split())
    print(f"  n = {n:,}, {n_boot:,} resamples, compiling included: {seconds:.0f} s, {peak:.2f} GB")
    return peak


def memory(versions):
    """Peak memory at n = 10,000,000, p = 20"""
    peaks = {name: peak_memory(version, 10**7, 40) for name, version in versions.items()}
    show("peak / the table's size", peaks["now"] / (10**7 * 169e-9), "target ≤ 3.3")
    compare("peak", peaks, target="target ≤ 1")


def command(versions):
    """The command on the fish data, as a whole process"""
    case, now = cases.fish(), versions["now"]
    file = Path(now.scratch, "fish.csv")
    case.table.to_csv(file, index=False)
    words = ["-m", "jaxsens", "analyze", file, "--lambdas", ",".join(map(str, cases.LAMBDAS))]
    words += [f"--{name}={value}" for name, value in case.options.items() if name != "progress"]
    runs = {f"{name}_first": timed(version.python, *words) for name, version in versions.items()}
    if peer.installed():
        runs["bootsens"] = timed(peer.seconds, *case.arrays(), 1000)
    first = race(3, **runs)
    compare("first run", first, "_first")
    if "bootsens" in first:
        show("bootsens at one Λ / first run", first["bootsens"] / first["now_first"], "target > 1")
    else:
        print("  bootsens is not installed in R, so it was not timed")

    runs = {
        name: timed(version.python, *words, cache=version.new_cache())
        for name, version in versions.items()
    }
    for run in runs.values():
        run()
    later = race(9, imports=timed(now.python, "-c", "import jax, pandas, formulaic"), **runs)
    compare("later run", later)
    ratio = later["now"] / later["imports"]
    show("later run / importing JAX, pandas and formulaic", ratio, "target ≤ 1.25")


PARTS = twenty, first_call, warm, padded, command, memory
