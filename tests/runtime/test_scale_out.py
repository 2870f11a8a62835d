"""Slices, devices and processes change no draw."""

import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from runtime.test_partitioned import check_two_processes
from studies import ROOT, analyze, draws_of, table

from jaxsens import InputError
from jaxsens._runtime import memory
from jaxsens._runtime.devices.mesh import OnMesh
from jaxsens._runtime.programs import compiler
from jaxsens._runtime.resources import Resources
from jaxsens.core._parts import ESTIMATORS

WORKER = """
import functools, os, sys
import jax, jaxsens, jaxlib._jax as runtime, numpy as np
from studies import analyze, draws_of, table
from jaxsens import InputError
from jaxsens._runtime.resampling import Resampling

address, rank, path = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.config.update("jax_num_cpu_devices", 2)
# Collectives would otherwise listen on whatever address the host name has.
gloo = functools.partial(runtime.make_gloo_tcp_collectives, hostname="127.0.0.1")
runtime.make_gloo_tcp_collectives = gloo
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate",
    heartbeat_timeout_seconds=30,
)
mesh = jax.make_mesh((4,), ("resamples",))
result = analyze(table("rare_levels"), n_boot=100, mesh=mesh)
np.save(path, draws_of(result))
if rank == 0:  # It must not need the other process.
    assert result.worst_case_weights(2).shape == (200, 2)
for call, options in [
    (analyze, {"seed": rank}),
    (analyze, {"propensity": ["logit", "probit"][rank]}),
    (analyze, {"propensity": jaxsens.core.RidgeLogistic(np.float32(rank))}),
    (jaxsens.fixed_shift, {"shift": rank, "treatment": "a", "outcome": "y"}),
]:
    try:
        call(table("rare_levels"), n_boot=100, mesh=mesh, **options)
    except InputError as error:
        print(error, flush=True)

from runtime.test_partitioned import in_two_processes
in_two_processes(mesh, rank, path)

if rank == 1:  # This process is lost in the middle of a run.
    items, calls = Resampling.items, []
    Resampling.items = lambda *a: os._exit(9) if len(calls) == 4 else calls.append(1) or items(*a)
for partitioned in (True, False):
    try:
        analyze(table("rare_levels"), n_boot=3000, mesh=mesh, partitioned=partitioned)
        print("finished", flush=True)
    except jax.errors.JaxRuntimeError:
        print("failed", flush=True)
os._exit(1)
"""


@pytest.fixture(scope="module")
def expected():
    return draws_of(analyze(table("rare_levels"), n_boot=100))


def test_a_small_memory_budget(expected):
    found = analyze(table("rare_levels"), n_boot=70, memory_budget="200kB")
    assert_allclose(draws_of(found), expected[:70], atol=1e-11)


def test_a_mesh_of_devices(expected):
    mesh = jax.make_mesh((2, 2), ("i", "j"))
    found = analyze(table("rare_levels"), n_boot=42, mesh=mesh)
    assert_allclose(draws_of(found), expected[:42], atol=1e-11)
    assert found.tipping_point().ci > 1


def test_a_mesh_shares_out_few_resamples():
    mesh = jax.sharding.Mesh(jax.devices(), ("resamples",))
    placement = OnMesh(jax.devices()[0], None, mesh)
    sizes = [placement.schedule(memory.Schedule(1024, 1), n).size for n in (1, 64, 1000, 10**5)]
    assert sizes == [4, 64, 1024, 4096]


@pytest.mark.newest
def test_two_processes(expected, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    environment = os.environ | {"PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}"}
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, address, str(rank), tmp_path / f"{rank}.npy"],
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in (0, 1)
    ]
    try:
        printed = [process.communicate(timeout=200) for process in processes]
    finally:
        for process in processes:
            process.kill()
    for rank, (out, errors) in enumerate(printed):
        assert out.count("different data or options") == 4, errors
        assert_allclose(np.load(tmp_path / f"{rank}.npy"), expected, atol=1e-11)
    check_two_processes(*(tmp_path / f"{rank}.npy" for rank in (0, 1)))
    assert printed[0][0].endswith("failed\nfailed\n"), printed[0][1]


def test_the_schedule_keeps_to_the_budget(monkeypatch):
    monkeypatch.setattr(memory._machine, "cores", lambda: 2)
    n, estimator = 1_000_000, ESTIMATORS["sipw"]
    shared, each, _ = need = memory.Need.of(n, 20, estimator, Resources())
    for budget in (shared + each, 10**9, 2 * 10**9):
        size, workers, _ = memory.schedule(n, need, Resources(memory_budget=budget))
        assert budget - 2 * size * workers * each < shared + each
        assert shared + size * workers * each <= budget
    with pytest.raises(InputError, match="this machine has"):
        memory.check(10**8, 2000, estimator, Resources())


def test_the_default_device_is_used(expected):
    device = jax.devices()[2]
    with jax.default_device(device):
        found = analyze(table("rare_levels"), n_boot=70)
    assert_allclose(draws_of(found), expected[:70], atol=1e-11)
    assert next(reversed(compiler._programs)).where == device
