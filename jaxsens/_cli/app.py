"""The commands and their flags. Nothing heavy is imported here, so `--help` is quick."""

import enum
import inspect
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxsens
from jaxsens import _features
from jaxsens._features.panel import panel

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class Format(enum.StrEnum):
    """What is printed."""

    text = "text"
    csv = "csv"
    json = "json"


_study, _method, _design = panel("Study"), panel("Method"), panel("Resampling")
_file, _output, _run = panel("Reading the file"), panel("Output"), panel("Running")
_survey = panel("Replicate weights")


def _number_or_text(value: str) -> float | str:
    return float(value) if value.replace(".", "", 1).isdecimal() else value


def _version(wanted: bool) -> None:
    if wanted:
        print(f"jaxsens {jaxsens.__version__}")
        raise typer.Exit


def _flags(module: Any) -> list[inspect.Parameter]:
    """Those of a feature are the keyword arguments of its `flags.options`."""
    return list(inspect.signature(module.options).parameters.values())[1:]


def _with_features(command: Any) -> Any:
    """Put the features' flags in the signature that Typer reads, after those of the study."""
    signature = inspect.signature(command)
    *own, _ = signature.parameters.values()
    more = [flag for module in _features.modules("flags") for flag in _flags(module)]
    at = list(signature.parameters).index("lambdas")
    command.__signature__ = signature.replace(parameters=[*own[:at], *more, *own[at:]])
    command.__annotations__ |= {flag.name: flag.annotation for flag in more}
    return command


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """How much hidden confounding would overturn an observational study's result?"""


@app.command()
def demo() -> None:
    """Analyse quitting smoking and weight gain, in the NHEFS data that come with the package."""
    from jaxsens._cli import run  # noqa: PLC0415

    run.demo()


@app.command()
def cache(
    *,
    fill: Annotated[
        bool, typer.Option("--fill", help="Compile now for tables of the usual sizes.")
    ] = False,
    clear: Annotated[bool, typer.Option("--clear", help="Remove the stored programs.")] = False,
) -> None:
    """Show where compiled programs are kept. JAXSENS_CACHE names another folder, or none."""
    from jaxsens._cli.cache import command  # noqa: PLC0415

    command(fill=fill, clear=clear)


@app.command(
    no_args_is_help=True,
    epilog="Example: jaxsens analyze study.csv --treatment quit --treated yes --outcome gain "
    '--covariates "age + I(age**2) + C(education)" --lambdas 1,1.5,2',
)
@_with_features
def analyze(
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="CSV or TSV (also compressed), Parquet, Feather, Excel, Stata, SPSS, SAS or R "
            "data; or a folder of Parquet files. A dash reads standard input.",
        ),
    ],
    *,
    outcome: Annotated[
        list[str],
        _study(
            "EXPR",
            "A column, or an expression such as 'log2(mercury)'. With --event, a time. Repeat it "
            "for several outcomes.",
        ),
    ],
    negative_control: Annotated[
        list[str] | None,
        _study("EXPR", "An outcome that the treatment cannot affect. Repeatable."),
    ] = None,
    treatment: Annotated[
        str | None,
        _study("COL", "The treatment column. Without it, a missing outcome is a non-response."),
    ] = None,
    treated: Annotated[
        str | None, _study("LEVEL", "The treated level, unless the column is 0/1 or true/false.")
    ] = None,
    control: Annotated[
        str | None, _study("LEVEL", "The control level, if the treatment has three or more.")
    ] = None,
    covariates: Annotated[
        str | None,
        _study(
            "FORMULA",
            "The measured confounders, as a formula such as 'age + C(race)'. Put a name with "
            "spaces between backticks.",
        ),
    ] = None,
    outcome_covariates: Annotated[
        str | None,
        _study("FORMULA", "The covariates of the outcome model, if they differ from --covariates."),
    ] = None,
    sparse_covariates: Annotated[
        Path | None,
        _study("FILE", "More covariates, a row for each of the table's: SciPy's .npz, or .mtx."),
    ] = None,
    missing: Annotated[
        str, _study("HOW", "raise, or drop the rows with missing values.")
    ] = "raise",
    weights: Annotated[str | None, _study("COL", "Survey weights.")] = None,
    frequency: Annotated[str | None, _study("COL", "How many people each row stands for.")] = None,
    subset: Annotated[str | None, _study("EXPR", "A condition such as 'age >= 65'.")] = None,
    by: Annotated[str | None, _study("COL", "Analyse each subgroup, and compare them.")] = None,
    imputation: Annotated[
        str | None, _study("COL", "Analyse each of the stacked imputations, and pool them.")
    ] = None,
    lambdas: Annotated[
        str, _method("LIST", "Strengths of hidden confounding: odds ratios ≥ 1, not logarithms.")
    ] = "1,1.5,2",
    estimand: Annotated[
        str | None,
        _method(
            "NAME",
            "ate (default), att, atc, ato. No treatment: mean (default), nonrespondent_mean.",
        ),
    ] = None,
    trim: Annotated[float | None, _method("E", "Keep propensities from E to 1 - E.")] = None,
    estimator: Annotated[
        str, _method("NAME", "sipw, saipw, ipw, aipw, quantile_balancing or dvds.")
    ] = "sipw",
    folds: Annotated[
        str | None,
        _method(
            "N|COL",
            "The number of cross-fitting folds, or a column of them, for quantile_balancing and "
            "dvds.",
        ),
    ] = None,
    repeats: Annotated[int | None, _method("N", "Average dvds over N sets of folds.")] = None,
    learners: Annotated[str | None, _method("NAME", "boosting, for dvds.")] = None,
    scale: Annotated[
        str | None, _method("NAME", "difference (default), ratio (or risk_ratio) or odds_ratio.")
    ] = None,
    propensity: Annotated[
        str | None,
        _method(
            "NAME", "logit (default), probit, cloglog; calibrated, for exact balance; or ridge."
        ),
    ] = None,
    scores: Annotated[str | None, _method("COL", "Your own propensities, held fixed.")] = None,
    power: Annotated[
        str | None, _method("EXPR", "Give each row Λ to this power; 0 means unconfounded.")
    ] = None,
    lipschitz: Annotated[
        float | None, _method("CONSTANT", "Restrict the confounding to be smooth.")
    ] = None,
    lipschitz_column: Annotated[
        list[str] | None,
        _method("EXPR", "A column on which the Lipschitz model measures distance. Repeatable."),
    ] = None,
    null: Annotated[
        float | None, _method("VALUE", "The value for the tipping point, if not no effect.")
    ] = None,
    alpha: Annotated[float, _design("A", "One minus the confidence level.")] = 0.05,
    interval: Annotated[str | None, _design("NAME", "percentile, guarded or analytic.")] = None,
    n_boot: Annotated[
        int | None, _design("N", "Resamples: 1000 by default, 0 for bounds only.")
    ] = None,
    seed: Annotated[int, _design("S", "The random seed.")] = 0,
    resampling: Annotated[str | None, _design("NAME", "multinomial (default) or poisson.")] = None,
    cluster: Annotated[str | None, _design("COLS", "Resample these groups whole.")] = None,
    strata: Annotated[str | None, _design("COLS", "Resample within these groups.")] = None,
    resamples: Annotated[
        Path | None,
        _design("FILE", "Your own multipliers, a row a resample: .npy, or CSV with no header."),
    ] = None,
    replicates: Annotated[
        str | None, _survey("COLS", "A pattern such as 'PWGTP[0-9]+', or names between commas.")
    ] = None,
    replicate_method: Annotated[
        str | None, _survey("NAME", "bootstrap, jk1, jkn, brr, fay or sdr.")
    ] = None,
    replicate_rho: Annotated[float | None, _survey("RHO", "For fay.")] = None,
    replicate_scales: Annotated[str | None, _survey("LIST", "For jkn.")] = None,
    replicate_df: Annotated[float | None, _survey("DF", "The degrees of freedom.")] = None,
    delimiter: Annotated[str | None, _file("CHAR", "One character or 'tab', if misread.")] = None,
    decimal: Annotated[str | None, _file("CHAR", "'.' or ',', where that is ambiguous.")] = None,
    encoding: Annotated[str | None, _file("NAME", "Such as cp1252, if misread.")] = None,
    sheet: Annotated[str | None, _file("NAME", "The sheet or R object, of several.")] = None,
    na: Annotated[list[str] | None, _file("CELL", "A cell that means missing. Repeatable.")] = None,
    format: Annotated[
        Format, _output("KIND", "text (a summary in words), csv (the bounds) or json.")
    ] = Format.text,
    label: Annotated[
        list[str] | None,
        _output("NAME=TEXT", "Text to show for a column, or for a level as 'sex[1]'. Repeatable."),
    ] = None,
    output: Annotated[Path | None, _output("FILE", "Write there, not to standard output.")] = None,
    plot: Annotated[Path | None, _output("FILE", "Save the plot as .png, .pdf or .svg.")] = None,
    report: Annotated[Path | None, _output("FILE", "Save a self-contained HTML report.")] = None,
    save: Annotated[Path | None, _output("FILE", "Save the result for jaxsens.load.")] = None,
    progress: Annotated[
        bool | None, _run("", "A bar on standard error. Default: on long runs in a terminal.")
    ] = None,
    memory_budget: Annotated[str | None, _run("SIZE", "Working memory, such as 2GB.")] = None,
    mesh: Annotated[bool, _run("", "Spread the resamples over all devices.", "--mesh")] = False,
    partitioned: Annotated[
        bool, _run("", "With --mesh: spread the rows, not the resamples.", "--partitioned")
    ] = False,
    **more: Any,
) -> None:
    """Bound an estimate under hidden confounding, with bootstrap confidence intervals.

    Exits with 0 on success, 2 for bad input and 130 on Ctrl-C. Warnings go to standard error.
    """
    arguments = dict(locals())
    from jaxsens._analysis.options.arguments import PUBLIC, Options  # noqa: PLC0415
    from jaxsens._cli import flags, run  # noqa: PLC0415
    from jaxsens._tables.files.options import ReadOptions  # noqa: PLC0415

    outputs = flags.Outputs(format, output, plot, report, save, null)
    outputs.check(file, resamples, sparse_covariates)
    published = flags.replicates(
        replicates, replicate_method, replicate_rho, replicate_scales, replicate_df
    )
    # A flag is the option of its name, unless it is converted here or by a feature.
    given = {name: value for name, value in arguments.items() if name in PUBLIC}
    given |= {
        "outcome": [*outcome, *(negative_control or ())],
        "folds": int(folds) if folds and folds.isdecimal() else folds,
        "lambdas": flags.lambdas(lambdas),
        "model": None if power is None else jaxsens.Marginal(_number_or_text(power)),
        "lipschitz": flags.lipschitz(lipschitz, lipschitz_column),
        "resamples": flags.resamples(resamples, published),
        "sparse_covariates": flags.sparse_covariates(sparse_covariates),
        "labels": flags.labels(label),
        "mesh": flags.mesh(wanted=mesh),
    }
    for module in _features.modules("flags"):
        own = {flag.name: more[flag.name] for flag in _flags(module)}
        given |= module.options(given | {"controlled": bool(negative_control)}, **own)
    reading = ReadOptions(
        encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet, na=tuple(na or ())
    )
    each, count = given["outcome"], len(outcome)
    several = (
        None
        if len(each) == 1 or each.count(each[0]) == len(each) == count
        else (each[:count], each[count:])
    )
    run.analyze(
        file, reading, Options(**given | {"outcome": each[0]}), outputs, by, imputation, several
    )
