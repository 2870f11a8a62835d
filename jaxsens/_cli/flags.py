"""From the text of flags to the values that they stand for."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsens._analysis.options.arguments import as_odds_ratios
from jaxsens._analysis.options.labels import checked_labels
from jaxsens._analysis.options.lipschitz import Lipschitz
from jaxsens._errors import InputError
from jaxsens._presentation import canvas, report
from jaxsens._tables.design.replicates import Replicates

_PLOT_KINDS = "png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff"


class Outputs(NamedTuple):
    """What is to be printed and written."""

    format: str
    output: Path | None
    plot: Path | None
    report: Path | None
    save: Path | None
    null: float | None

    @property
    def plot_kind(self) -> str:
        return self.plot.suffix[1:].lower() if self.plot else ""

    def check(self, *inputs: str | Path | None) -> None:
        """Fail before the analysis, not after it."""
        try:
            self._check_paths([Path(path) for path in inputs if path])
        except (OSError, RuntimeError) as error:
            raise InputError(f"Cannot use a path that was given: {error}") from None
        if self.plot:
            if self.plot_kind not in _PLOT_KINDS:
                raise InputError(f"--plot {self.plot} must end in .png, .pdf or .svg.")
            canvas.check_available()
        if self.report:
            report.check_available()
        if self.null is not None and not np.isfinite(self.null):
            raise InputError(f"--null must be a finite number, not {self.null}.")

    def _check_paths(self, inputs: list[Path]) -> None:
        taken = {path.expanduser().resolve(): "the input file" for path in inputs}
        paths = {
            "--output": self.output,
            "--plot": self.plot,
            "--report": self.report,
            "--save": self.save,
        }
        for flag, path in paths.items():
            if path is None:
                continue
            target = path.expanduser().resolve()
            if target in taken:
                raise InputError(
                    f"{flag} {path} would overwrite {taken[target]}. Choose another name."
                )
            taken[target] = f"the file of {flag}"
            if target.is_dir() or not target.parent.is_dir():
                raise InputError(f"{flag} {path} must name a file in a folder that exists.")


def lambdas(text: str) -> np.ndarray:
    """Read `--lambdas`."""
    try:
        values = [float(value) for value in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(
            f"--lambdas must be numbers between commas, such as 1,1.5,2, not {text!r}."
        ) from None
    return as_odds_ratios(values)


def labels(given: list[str] | None) -> dict[str, str] | None:
    """Read each `--label`. A name ends at the first equals sign outside brackets and backticks."""
    found: dict[str, str] = {}
    for pair in given or ():
        match = re.fullmatch(
            r"\s*(?:`([^`]+)`\s*|((?:\[[^]]*]|\([^)]*\)|[^=])++))=(.*)", pair, re.DOTALL
        )
        if not match:
            raise InputError(
                f"--label must be a name and its text, such as 'qsmk=Quit smoking' or "
                f"'qsmk[1]=Quitters', not {pair!r}."
            )
        if (name := match[1] or match[2].strip()) in found:
            raise InputError(f"--label names {name!r} twice. Give it one text.")
        found[name] = match[3]
    return checked_labels(found or None)


def lipschitz(constant: float | None, columns: list[str] | None) -> Lipschitz | None:
    """Read `--lipschitz` and `--lipschitz-column`."""
    if constant is None and columns:
        raise InputError("--lipschitz-column needs --lipschitz, the constant.")
    return None if constant is None else Lipschitz(constant, columns or None)


def replicates(
    columns: str | None, method: str | None, rho: float | None, scales: str | None, df: float | None
) -> Replicates | None:
    """Read `--replicates` and the flags that go with it."""
    if all(flag is None for flag in (columns, method, rho, scales, df)):
        return None
    if columns is None or method is None:
        raise InputError("Replicate weights need both --replicates and --replicate-method.")
    names = re.split(r"\s*,(?![^{]*\})\s*", columns)  # A pattern may hold {1,2}.
    factors: Any = None if scales is None else scales.replace(",", " ").split()
    return Replicates(names if len(names) > 1 else columns, method, rho=rho, scales=factors, df=df)


def resamples(path: Path | None, published: Replicates | None) -> Any:
    """Read the file of `--resamples`, unless there are replicate weights."""
    if path is None:
        return published
    if published is not None:
        raise InputError("--resamples cannot go with --replicates: choose one source.")
    try:
        if path.suffix == ".npy":
            return np.load(path, allow_pickle=False)
        return np.loadtxt(path, delimiter=",", ndmin=2, encoding="utf-8-sig")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"Cannot read --resamples {path} as .npy or bare CSV: {error}") from None


def sparse_covariates(path: Path | None) -> Any:
    """Read the file of `--sparse-covariates`."""
    if path is None:
        return None
    from scipy import io, sparse  # noqa: PLC0415 - slow to import

    try:
        with path.expanduser().open("rb") as file:
            zipped = file.read(2) == b"PK"
        if not zipped:
            return sparse.csr_array(io.mmread(path.expanduser()))
        matrix = sparse.load_npz(path.expanduser())
        if hasattr(matrix, "check_format"):  # SciPy trusts the indices that it loads.
            matrix.check_format(full_check=True)
    except Exception as error:
        raise InputError(
            f"Cannot read --sparse-covariates {path} as a file of scipy.sparse.save_npz or of "
            f"Matrix Market: {error}"
        ) from None
    return matrix


def mesh(*, wanted: bool) -> jax.sharding.Mesh | None:
    """All the devices, for `--mesh`."""
    return jax.sharding.Mesh(jax.devices(), ("resamples",)) if wanted else None
