"""The HTML report: one file, with its pictures inside."""

import base64
import functools
import importlib.resources
import json
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from jaxsens._errors import listing, printable, require
from jaxsens._presentation import arms, canvas, forest, many, methods, plots, summary, text
from jaxsens._presentation.findings import Figure, Findings
from jaxsens._presentation.markup import Table
from jaxsens._presentation.references import references

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def check_available() -> None:
    """Name the extra before any work is done."""
    for module in ("jinja2", "matplotlib"):
        require(module, "plot", "The report")


class Chapter(NamedTuple):
    """All that is reported of one result."""

    findings: Findings
    curves: Figure | None
    recipe: Mapping[str, Mapping[str, object]]
    versions: Mapping[str, str]
    results: Table
    baseline: Table | None


def render(chapter: Chapter) -> str:
    """The report of one result."""
    page = _page(chapter)
    return _fill(title=page["title"], overview=None, chapters={"": page})


def render_several(chapters: Mapping[Hashable, Chapter]) -> str:
    """That of a comparison: the results side by side, and then each in full."""
    named = {name: chapter.findings for name, chapter in chapters.items()}
    picture = None
    if forest.share_an_axis(named) and not forest.doubts(named):
        picture = _picture(functools.partial(forest.plot, named), forest.size(named))
    overview = {
        "picture": picture,
        "conclusions": [],
        "tables": {
            "": forest.bounds_cells(named),
            "The least Λ at which each reaches the null": forest.tipping_cells(named),
        },
        "folded": {},
        "paragraphs": [*forest.descriptions(named), forest.NOT_TESTED],
        "warnings": list(forest.warnings(named)),
    }
    pages = {name: _page(chapter) for name, chapter in chapters.items()}
    return _fill(title=f"Comparison of {listing(named, 4)}", overview=overview, chapters=pages)


def render_outcomes(outcomes: many.Overview, chapters: Mapping[Hashable, Chapter]) -> str:
    """That of many outcomes: a line for each, and then some of them in full."""
    results, picture = outcomes.results, None
    if any(found.tipping for found in results.values()):
        picture = _picture(*many.picture(outcomes))
    groups = {"Outcomes": outcomes.outcomes, "Negative controls": outcomes.ranked_controls}
    tables = {kind: many.cells(outcomes, names) for kind, names in groups.items() if names}
    some = len(chapters) < len(results)
    overview = {
        "picture": picture,
        "conclusions": list(many.conclusions(outcomes)),
        "tables": tables,
        "folded": {"The bounds at each Λ": many.bounds_cells(outcomes)},
        "paragraphs": [
            *many.explanations(outcomes),
            *["One outcome follows in full. Each result has its own report()."] * some,
        ],
        "warnings": many.warnings(outcomes),
    }
    pages = {outcomes.shown(name): _page(chapter) for name, chapter in chapters.items()}
    return _fill(title=outcomes.title, overview=overview, chapters=pages)


def _fill(**values: object) -> str:
    """The template escapes everything, and pictures are PNG, so no text is markup."""
    jinja2 = require("jinja2", "plot", "The report")
    source = importlib.resources.files(__package__).joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    page: str = environment.from_string(source).render(**values)
    return printable(page.replace("\r", "").expandtabs())


def _picture(draw: Callable[["Axes"], object], size: tuple[float, float] = canvas.SIZE) -> str:
    with canvas.plain_style():  # The page is white, whatever style the caller plots in.
        return base64.b64encode(canvas.render(draw, "png", size)).decode()


def _page(chapter: Chapter) -> dict[str, object]:
    findings, curves, recipe, versions, results, baseline = chapter
    found, setting, by_arm = findings.diagnostics, findings.setting, {}
    pictures = {"sensitivity": _picture(functools.partial(plots.sensitivity, findings), (7, 5))}
    if findings.arms is not None:
        by_arm[arms.caption(setting)] = arms.cells(findings.arms, setting)
    if curves is not None:
        pictures["curves"] = _picture(curves.draw)
        by_arm[curves.caption] = arms.cells(curves.table, setting)
    if found._rows is not None:
        pictures["overlap"] = _picture(found.plot_overlap, (7, 3.2))
    if len(found.balance):
        size = plots.balance_size(found.balance)
        pictures["balance"] = _picture(found.plot_balance, size)
    benchmarks = []
    if findings.benchmarks is not None:
        ranked = findings.benchmarks.sort_values("max", ascending=False)
        benchmarks = [["Covariate", "Median", "95th percentile", "Maximum"]]
        columns = (text.column(ranked[name], text.strength, most=3) for name in ranked)
        benchmarks += map(list, zip(ranked.index, *columns, strict=True))
    sections = {
        title: {name: json.dumps(value, ensure_ascii=False) for name, value in values.items()}
        for title, values in recipe.items()
        if values
    }
    return {
        "by_arm": by_arm,
        "title": text.capitalised(findings.setting.quantity),
        "conclusions": summary.conclusions(findings),
        "references": references(findings.setting),
        "methods": methods.methods(findings),
        "warnings": found.warnings,
        "results": results,
        "baseline": baseline,
        "advice": summary.advice(findings),
        "left_out": _left_out(findings),
        "benchmarks": benchmarks,
        "power": findings.setting.power,
        "arms": text.arms_cells(found.arms),
        "largest": [] if found._rows is None else _largest(found.largest_weights),
        "further": list(text.further_cells(found)),
        "of_dose": text.is_of_dose(found.arms),
        "balance": text.balance_sentence(found),
        "dropped_rows": found.dropped_rows,
        "dropped_columns": listing(found.dropped_columns, 100) or "none",
        "failed": found.failed_resamples,
        "pictures": pictures,
        "recipe": sections | {"Versions": dict(versions)},
    }


def _left_out(findings: Findings) -> list[list[str]]:
    if findings.left_out is None:
        return []
    ranked = findings.left_out.sort_values("Lambda", ascending=False)
    estimates = map(text.number_format(findings.table), ranked["estimate"])
    rows = zip(
        ranked.index, estimates, text.column(ranked["Lambda"], text.strength, most=3), strict=True
    )
    return [["Covariate", "Estimate without it", "Λ that covers the difference"], *map(list, rows)]


def _largest(rows: pd.DataFrame) -> list[list[object]]:
    shares = (f"{share:.2%}" for share in rows["share"])
    if "dose" in rows:
        cells = zip(rows.index, (f"{dose:g}" for dose in rows["dose"]), shares, strict=True)
        return [["Row", "Dose", "Share of the weight"], *map(list, cells)]
    columns = rows.index, rows["arm"], text.probabilities(rows["propensity"]), shares
    header = ["Row", "Arm", "Propensity", "Share of the arm's weight"]
    return [header, *map(list, zip(*columns, strict=True))]
