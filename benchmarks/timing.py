"""Runs that take turns, in this process or in others."""

import contextlib
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def timed(function, *args, **kwargs):
    """Make a function that makes the call and returns how long it took."""

    def run():
        start = time.perf_counter()
        function(*args, **kwargs)
        return time.perf_counter() - start

    return run


def race(rounds, **runs):
    """Take turns, and return each one's median time."""
    times = [[run() for run in runs.values()] for _ in range(rounds)]
    medians = dict(zip(runs, map(statistics.median, zip(*times, strict=True)), strict=True))
    print(f"  median seconds of {rounds}: " + ", ".join(f"{k} {v:.3g}" for k, v in medians.items()))
    return medians


def peak_bytes():
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def show(label, value, target=""):
    print(f"  {label:58}{value:10,.2f}   {target}")


class Version:
    """A copy of the library's source, which new processes import."""

    def __init__(self, source, scratch):
        self.source, self.scratch = source, scratch

    def new_cache(self):
        return tempfile.mkdtemp(dir=self.scratch)

    def _settings(self, cache):
        paths = os.pathsep.join(map(str, [self.source, ROOT / "benchmarks"]))
        changes = {"PYTHONPATH": paths, "JAXSENS_CACHE": cache or self.new_cache()}
        # Python keeps its bytecode, as it does for an installed package.
        changes |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": self.scratch}
        return {"env": os.environ | changes, "cwd": self.scratch, "text": True}

    def python(self, *words, cache=None):
        """Run Python, with an empty cache unless one is given, and return what it prints."""
        done = subprocess.run(
            [sys.executable, *words], capture_output=True, check=False, **self._settings(cache)
        )
        if done.returncode:
            sys.exit(done.stderr)
        return done.stdout

    @contextlib.contextmanager
    def worker(self, *words):
        """Yield a function that asks a process for its next time, by writing it a line."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, *words], **pipes, **self._settings(None)) as process:

            def run():
                print(file=process.stdin, flush=True)
                return float(process.stdout.readline())

            yield run


@contextlib.contextmanager
def versions(commit):
    """Yield the working tree as "now", and the commit, if there is one, as "then"."""
    with tempfile.TemporaryDirectory() as scratch:
        found = {"now": Version(ROOT, scratch)}
        if commit:
            source = Path(scratch, "source")
            source.mkdir()
            archive = subprocess.check_output(["git", "archive", commit, "jaxsens"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
            found["then"] = Version(source, scratch)
        for version in found.values():
            version.python("-c", "import jaxsens._cli.run, formulaic, scipy.optimize")
        yield found
