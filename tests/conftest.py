"""Settings and fixtures for all tests."""

import gc
import importlib.metadata
import os
import shutil
import socket
import tempfile
from pathlib import Path

# Compiling dominates, so most tests run unoptimised code, in short slices. With this variable they
# run as users get them: `make reference`, `make accuracy` and the fixture `optimised` set it.
if not os.environ.get("JAXSENS_TEST_AS_FOR_USERS"):
    # Child processes inherit what is set below, so the caller's own flags are kept apart.
    os.environ["XLA_FLAGS"] = (
        os.environ.setdefault("JAXSENS_TEST_GIVEN_FLAGS", os.environ.get("XLA_FLAGS", ""))
        + " --xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes"
        " --xla_cpu_parallel_codegen_split_count=1"
    ).strip()
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # With a worker on each core, XLA's own threads would only spin.
    os.environ.setdefault("NPROC", "1")
os.environ |= {"JAX_PLATFORMS": "cpu", "MPLBACKEND": "Agg"}

import jax
import pytest
import studies

import jaxsens

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
# Tracing spends much of its time on these under pytest, whose stacks are deep and objects many.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 50, 100)
if os.environ.get("JAXSENS_TEST_AS_FOR_USERS"):
    studies.Engine._allowed = studies.usual_slices

# The files of the core share no programs through the cache, and take longest. They go first.
FIRST = ["test_gradients", "test_large", "test_models", "test_core"]


def pytest_configure(config):
    """All workers and their child processes share one cache. By default it starts empty."""
    if kept := os.environ.get("JAXSENS_TEST_CACHE"):
        os.environ["JAXSENS_CACHE"] = kept
    elif not hasattr(config, "workerinput"):
        folder = os.environ["JAXSENS_CACHE"] = tempfile.mkdtemp(prefix="jaxsens-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [*FIRST, item.path.stem].index(item.path.stem))
    for item in items:
        if not item.get_closest_marker("example"):  # Those share no programs.
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    resolve = socket.getaddrinfo

    def guarded(host, *args, **kwargs):
        assert host in ("127.0.0.1", "localhost", None), f"a test looked up {host}"
        return resolve(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)


@pytest.fixture
def optimised():
    """The test is compiled and sliced as for users. `pytest_pyfunc_call` sees to that."""


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """XLA reads its flags once, so an `optimised` test runs in a process of its own."""
    if "optimised" not in pyfuncitem.fixturenames or os.environ.get("JAXSENS_TEST_AS_FOR_USERS"):
        return None
    settings = {
        "JAXSENS_TEST_AS_FOR_USERS": "1",
        "JAXSENS_TEST_CACHE": os.environ["JAXSENS_CACHE"],
        "XLA_FLAGS": os.environ["JAXSENS_TEST_GIVEN_FLAGS"],
        "PYTEST_ADDOPTS": "-q -m '' -p no:cacheprovider",
    }
    test = f"{pyfuncitem.path}::{pyfuncitem.name}"
    done = studies.python("-m", "pytest", test, env=settings, timeout=230)
    if done.returncode or "1 passed" not in done.stdout:
        pytest.fail(done.stdout + done.stderr, pytrace=False)
    return True


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def fish_folder():
    beside = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXSENS_DATA") or beside)
    if not folder.exists():
        reason = "The fish data are not shipped: set JAXSENS_DATA (see docs/development.md)."
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return folder


@pytest.fixture(scope="session")
def fish(fish_folder):
    return jaxsens.datasets.load_fish(fish_folder)
