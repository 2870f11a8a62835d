"""Times the R package bootsens, if the user has installed it."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

SCRIPT = """
arguments <- commandArgs(TRUE)
values <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
data <- matrix(values, as.integer(arguments[2]))
took <- system.time(bootsens::bootsens.os(
  data[, 1], data[, -(1:2)], data[, 2], gamma = 1, B = as.integer(arguments[3]), parallel = TRUE
))
cat(took[["elapsed"]])
"""


def installed():
    command = ["Rscript", "-e", "library(bootsens)"]
    return bool(shutil.which("Rscript")) and not subprocess.call(command, stderr=subprocess.DEVNULL)


def seconds(x, a, y, n_boot):
    """The time of the call for one Λ, with a process on each core and one BLAS thread in each."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        np.column_stack([a, y, x]).T.tofile(path)
        done = subprocess.run(
            ["Rscript", "-e", SCRIPT, path, str(len(a)), str(n_boot)],
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
            check=True,
        )
    return float(done.stdout.split()[-1])
