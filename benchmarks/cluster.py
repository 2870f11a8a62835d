"""Rows split between two processes on this machine, against one process with all of them."""

import contextlib
import functools
import json
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import cases
import jax
from timing import peak_bytes, show, timed

import jaxsens

N, N_BOOT = 6_000_000, 32


def two_processes():
    """n = 6,000,000, p = 20, 32 Poisson resamples, and their tipping point"""
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"

    def run(*workers):
        started = [
            subprocess.Popen([sys.executable, __file__, *words], stdout=subprocess.PIPE)
            for words in workers
        ]
        return [json.loads(process.communicate()[0].splitlines()[-1]) for process in started]

    (alone,), both = run([]), run([address, "0"], [address, "1"])
    print(f"  one process: {alone['seconds']:.0f} s, {alone['peak'] / 1e9:.1f} GB")
    print(f"  two processes: {both[0]['seconds']:.0f} s")
    show(
        "the larger peak of two / that of one",
        max(one["peak"] for one in both) / alone["peak"],
        "target ≤ 0.65",
    )
    if both[0]["bytes"]:
        show("bytes that a process sends for a resample, with headers", both[0]["bytes"] / 2)


def sent():
    """On the loopback interface, where Linux tells."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/net/dev").read_text().splitlines():
            if line.strip().startswith("lo:"):
                return int(line.split(":")[1].split()[8])
    return 0


def worker(address=None, rank=0):
    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    options, traffic = {"resampling": "poisson"}, 0
    if address:
        import jaxlib._jax as runtime  # noqa: PLC0415 - private

        # Collectives would otherwise listen on whatever address the host name has.
        gloo = functools.partial(runtime.make_gloo_tcp_collectives, hostname="127.0.0.1")
        runtime.make_gloo_tcp_collectives = gloo
        jax.distributed.initialize(
            address,
            2,
            int(rank),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
        options |= {"mesh": jax.make_mesh((2,), ("rows",)), "partitioned": True}
    case = cases.normal(N // 2 if address else N, seed=int(rank))
    seconds = timed(lambda: case.analyze(n_boot=N_BOOT, **options).tipping_point())()
    peak = peak_bytes()
    if address:  # A mean has no tipping point, which would add its own exchanges.
        small = cases.normal(50_000, seed=int(rank))
        small.table["y"] = small.table["y"].where(small.table["a"])
        marks = [sent()]
        for n_boot in (32, 544):
            small.analyze(n_boot=n_boot, treatment=None, **options)
            marks.append(sent())
        traffic = (marks[2] - 2 * marks[1] + marks[0]) / 512
    print(json.dumps({"seconds": seconds, "peak": peak, "bytes": traffic}))


if __name__ == "__main__":
    worker(*sys.argv[1:])
