"""What the commands do."""

import dataclasses
import functools
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsens
from jaxsens._cli import json_output
from jaxsens._errors import AnalysisWarning, InputError
from jaxsens._execution import cache
from jaxsens._files import write_whole
from jaxsens._presentation import plots, text
from jaxsens._presentation import report as html_report
from jaxsens._tables.files.options import ReadOptions
from jaxsens._tables.files.reader import FileTable
from jaxsens.datasets._nhefs import COVARIATES

_PLOT_KINDS = "png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff"


def demo() -> None:
    """Print the NHEFS analysis."""
    _use_cache()
    result = jaxsens.analyze(
        jaxsens.datasets.load_nhefs(),
        treatment="qsmk",
        outcome="wt82_71",
        covariates=COVARIATES,
        lambdas=[1, 1.25, 1.5, 2],
        missing="drop",
    )
    print("Does quitting smoking (qsmk) cause weight gain (wt82_71, in kg)? Data: NHEFS.\n")
    print(result.summary())


def analyze(
    *,
    file: str,
    format: str,
    output: Path | None,
    plot: Path | None,
    report: Path | None,
    null: float | None,
    **flags: Any,
) -> None:
    """Read, analyse and write. Files are written only once everything has been computed."""
    inputs = [Path(path) for path in (file, flags["resamples"]) if path]
    try:
        _check_destinations(inputs, {"--output": output, "--plot": plot, "--report": report})
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot use a path that was given: {error}") from None
    if null is not None and not np.isfinite(null):
        raise InputError(f"--null must be a finite number, not {null}.")
    reading = _read_options(flags)
    options = _analysis_options(flags)
    if options["mesh"] is None:
        _use_cache()
    table = FileTable(file, reading)
    try:
        options["treated"] = table.label_treatment(options["treatment"], options["treated"])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AnalysisWarning)
            result = jaxsens.analyze(table, **options)
        table.note_coded(result._job.sample.covariates.names)
    finally:  # A note may be what explains an error.
        notes = list(dict.fromkeys(table.notes))
        _tell("Note", notes)

    source = {"file": file, "sha256": table.checksum, **dataclasses.asdict(reading), "notes": notes}
    del source["mentioned"]
    if format == "csv":
        printed = result.to_frame().to_csv(index=False, lineterminator="\n")
    elif format == "json":
        printed = json_output.document(result, null, source)
    else:
        printed = result.summary(null=null) + "\n"
    files = {output: printed.encode()} if output else {}
    if plot:
        findings = result._findings(null, explore=True)
        files[plot] = plots.render(functools.partial(plots.sensitivity, findings), _kind(plot))
    if report:
        files[report] = result._report(null, source).encode()
    if not output:
        sys.stdout.write(printed)
    if format != "text" or output or not sys.stdout.isatty():  # Else the summary has shown them.
        _tell("Warning", result.diagnostics.warnings)
    for path, content in files.items():
        write_whole(path, content)


def _tell(kind: str, messages: Any) -> None:
    for message in messages:
        print(text.printable(f"{kind}: {message}"), file=sys.stderr)


def _use_cache() -> None:
    folder = os.environ.get("JAXSENS_CACHE")
    if folder is None:
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
        folder = f"{home}/jaxsens/programs"
    if folder:
        cache.enable(Path(os.path.expanduser(folder)))  # noqa: PTH111 - no error without a home


def _kind(plot: Path) -> str:
    return plot.suffix[1:].lower()


def _check_destinations(inputs: list[Path], paths: dict[str, Path | None]) -> None:
    """Fail before the analysis, not after it."""
    taken = {path.expanduser().resolve(): "the input file" for path in inputs}
    for flag, path in paths.items():
        if path is None:
            continue
        target = path.expanduser().resolve()
        if target in taken:
            raise InputError(f"{flag} {path} would overwrite {taken[target]}. Choose another name.")
        taken[target] = f"the file of {flag}"
        if target.is_dir() or not target.parent.is_dir():
            raise InputError(f"{flag} {path} must name a file in a folder that exists.")
    if paths["--plot"]:
        if _kind(paths["--plot"]) not in _PLOT_KINDS:
            raise InputError(f"--plot {paths['--plot']} must end in .png, .pdf or .svg.")
        plots.check_available()
    if paths["--report"]:
        html_report.check_available()


def _read_options(flags: dict[str, Any]) -> ReadOptions:
    """Take the flags about the file out of `flags`."""
    given = {name: flags.pop(name) for name in ("encoding", "delimiter", "decimal", "sheet")}
    if given["decimal"] not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {given['decimal']!r}.")
    na = tuple(flags.pop("na") or ())
    mentioned = " ".join(value for value in flags.values() if isinstance(value, str))
    return ReadOptions(**given, na=na, mentioned=mentioned)


def _analysis_options(flags: dict[str, Any]) -> dict[str, Any]:
    options = dict(flags)
    try:
        options["lambdas"] = [float(value) for value in flags["lambdas"].replace(",", " ").split()]
    except ValueError:
        raise InputError(
            f"--lambdas must be numbers between commas, such as 1,1.5,2, not {flags['lambdas']!r}."
        ) from None
    columns = options.pop("lipschitz_column") or None
    if flags["lipschitz"] is not None:
        options["lipschitz"] = jaxsens.Lipschitz(flags["lipschitz"], columns)
    elif columns:
        raise InputError("--lipschitz-column needs --lipschitz, the constant.")
    if flags["resamples"] is not None:
        options["resamples"] = _read_resamples(flags["resamples"])
    options["mesh"] = jax.sharding.Mesh(jax.devices(), ("resamples",)) if flags["mesh"] else None
    return options


def _read_resamples(path: Path) -> Any:
    try:
        if path.suffix == ".npy":
            return np.load(path, allow_pickle=False)
        return np.loadtxt(path, delimiter=",", ndmin=2, encoding="utf-8-sig")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"Cannot read --resamples {path} as .npy or bare CSV: {error}") from None
