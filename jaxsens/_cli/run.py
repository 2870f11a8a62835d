"""What the commands do."""

import dataclasses
import functools
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jaxsens
from jaxsens._analysis.analyze_outcomes import analyze_several
from jaxsens._analysis.options.arguments import NAMES, Options
from jaxsens._analysis.options.outcomes import named_outcomes
from jaxsens._analysis.results import document
from jaxsens._analysis.results.comparison import Comparison
from jaxsens._analysis.results.outcomes import OutcomeComparison
from jaxsens._analysis.results.result import Result
from jaxsens._cli import splits
from jaxsens._cli.flags import Outputs
from jaxsens._errors import AnalysisWarning, InputError, printable
from jaxsens._files import write_whole
from jaxsens._presentation import canvas, many, plots
from jaxsens._tables.files.options import ReadOptions
from jaxsens._tables.files.reader import FileTable
from jaxsens.datasets._nhefs import COVARIATES


def demo() -> None:
    """Print the NHEFS analysis."""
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
    file: str,
    reading: ReadOptions,
    options: Options,
    outputs: Outputs,
    by: str | None,
    imputation: str | None,
    several: tuple[list[Any], list[Any]] | None = None,
) -> None:
    """Read, analyse and write. Files are written only once everything has been computed.

    `several` has the outcomes and the negative controls, if there is more than `options.outcome`.
    """
    if several and (by or imputation):
        raise InputError(
            f"Several outcomes cannot go with {'--by' if by else '--imputation'}: simultaneous "
            "intervals need a single table. Give one --outcome at a time."
        )
    if reading.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {reading.decimal!r}.")
    given = *(getattr(options, name) for name in NAMES), by, imputation
    worded = [value for value in given if isinstance(value, str | list)]
    worded += [getattr(options, feature.option) for feature in options.features]
    mentioned = " ".join(map(str, [*worded, several or ""]))
    table = FileTable(file, dataclasses.replace(reading, mentioned=mentioned))
    try:
        treated, control = table.label_treatment(
            options.treatment, options.treated, options.control
        )
        cluster, strata = (_columns(text, table) for text in (options.cluster, options.strata))
        options = dataclasses.replace(
            options, treated=treated, control=control, cluster=cluster, strata=strata
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AnalysisWarning)
            found: Result | Comparison
            if several:
                found = analyze_several(table, options, *named_outcomes(*several))
            else:
                parts = splits.analyse_parts(table, options, by, imputation)
                found = parts[""] if by is None else Comparison(parts)  # type: ignore[arg-type]
    finally:  # A note may be what explains an error.
        notes = list(dict.fromkeys(table.notes))
        _tell("Note", notes)

    origin = {"file": file, "sha256": table.checksum, **dataclasses.asdict(reading), "notes": notes}
    del origin["mentioned"]
    results = {"": found} if isinstance(found, Result) else found
    for result in results.values():
        result._source.origin = origin
    printed, files = _render(found, outputs)
    if not outputs.output:
        sys.stdout.write(printed)
    if outputs.format != "text" or outputs.output or not sys.stdout.isatty():
        # On a terminal, the summary has shown them.
        if isinstance(found, OutcomeComparison):
            _tell("Warning", many.warnings(found._overview(None, tipping=False)))
        for name, result in () if several else results.items():
            _tell(f"Warning ({name})" if name else "Warning", result.diagnostics.warnings)
    for path, content in files.items():
        write_whole(path, content)


def _columns(text: str | None, table: FileTable) -> str | list[str] | None:
    """One column, or several between commas."""
    if text is None or text in table or "," not in text:
        return text
    return [name.strip() for name in text.split(",")]


def _render(found: Result | Comparison, outputs: Outputs) -> tuple[str, dict[Path, bytes]]:
    """What is printed, and the content of each file."""
    format, output, plot, report, save, null = outputs
    if format == "csv":
        frame = found.to_frame() if isinstance(found, Result) else found.to_frame(null=null)
        printed = frame.to_csv(index=False, lineterminator="\n")
    elif format == "json":
        printed = document.as_text(found._document(null, draws=False))
    else:
        printed = found.summary(null=null) + "\n"
    files = {output: printed.encode()} if output else {}
    if plot and isinstance(found, Result):
        findings = found._findings(null, tipping=True, left_out=True)
        files[plot] = canvas.render(
            functools.partial(plots.sensitivity, findings), outputs.plot_kind
        )
    elif plot and isinstance(found, Comparison):
        draw, size = found._picture(null)
        files[plot] = canvas.render(draw, outputs.plot_kind, size)
    if report:
        files[report] = found._report(null).encode()
    if save:
        files[save] = document.as_text(found._document(null, draws=True)).encode()
    return printed, files


def _tell(kind: str, messages: Iterable[str]) -> None:
    for message in messages:
        print(printable(f"{kind}: {message}"), file=sys.stderr)
