"""Several results side by side."""

import functools
import os
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsens._analysis.diagnostics import cautions
from jaxsens._analysis.results.document import FORMAT_VERSION, as_text
from jaxsens._analysis.results.result import Result
from jaxsens._errors import InputError
from jaxsens._files import as_path, write_whole
from jaxsens._presentation import forest, report, tables
from jaxsens._presentation.findings import Findings, Picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Comparison(Mapping[Hashable, Result]):
    """The result of `compare`: a read-only dict of the results by name.

    Several methods take `null`, the value for the tipping points. Its default is no effect.
    """

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(self, results: Mapping[Hashable, Result]) -> None:
        self._results = dict(results)

    def __getitem__(self, name: Hashable) -> Result:
        return self._results[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return forest.brief(self._findings(None, tipping=False))

    def to_frame(self, *, null: float | None = None) -> pd.DataFrame:
        """A row for each `name` and Λ, with the name's `tipping_estimate` and `tipping_ci`.

        The two tipping points are NaN if the result's summary does not give them.
        """
        frames = [
            found.table.assign(
                name=[name] * len(found.table),
                tipping_estimate=found.tipping.estimate if found.tipping else np.nan,
                tipping_ci=found.tipping.ci if found.tipping else np.nan,
            )
            for name, found in self._findings(null).items()
        ]
        frame = pd.concat(frames, ignore_index=True)
        return frame[["name", *frame.columns.drop("name")]]

    def table(self, format: str | None = None, *, null: float | None = None) -> Any:
        """Each result's `table`, one below the other, with a first column for its `name`.

        Args:
            format: None for a data frame; or "latex", "markdown" or "html" for a text.
            null: The value to test, if not no effect.
        """
        each = {name: one.table(null=null) for name, one in self._results.items()}
        if format is None:
            frame = pd.concat(each.values(), ignore_index=True)
            frame.insert(0, "name", [name for name, table in each.items() for _ in table.index])
            return frame
        found = self._findings(null, tipping=False)
        return tables.comparison_cells({k: (found[k], each[k]) for k in each}).render(format)

    def summary(self, *, null: float | None = None) -> str:
        """The table, the tipping points, what each result estimates, and the warnings."""
        return forest.as_text(self._findings(null))

    def plot(self, ax: "Axes | None" = None, *, null: float | None = None) -> "Axes":
        """Draw a forest plot, with each result's tipping points beside it.

        Raises:
            InputError: The results are on different scales.

        Warns:
            AnalysisWarning: One outcome's unit leaves another's results too small to see.
        """
        forest.check_scales(tables := self._findings(null, tipping=False))
        cautions.emit(forest.doubts(tables))
        return forest.plot(self._findings(null), ax)

    def report(self, path: str | os.PathLike[str], *, null: float | None = None) -> None:
        """Write one self-contained HTML file: the results side by side, and then each in full.

        Results on different scales, or in very different units, get no forest plot.

        Examples:
            >>> import pathlib, tempfile, jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> result = jaxsens.analyze(data, treatment="qsmk", outcome="wt82_71", n_boot=0)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     jaxsens.compare({"all": result}).report(file := pathlib.Path(folder, "a.html"))
            ...     "<h2>all</h2>" in file.read_text("utf-8")
            True
        """
        write_whole(as_path(path), self._report(null).encode())

    def save(self, path: str | os.PathLike[str], *, null: float | None = None) -> None:
        """Write what each result's `save` would to one JSON file, for `jaxsens.load`.

        The names are saved as text.

        Examples:
            >>> import pathlib, tempfile, jaxsens
            >>> data = jaxsens.datasets.load_nhefs().dropna()
            >>> result = jaxsens.analyze(data, treatment="qsmk", outcome="wt82_71", n_boot=0)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     jaxsens.compare({"all": result}).save(file := pathlib.Path(folder, "a.json"))
            ...     jaxsens.load(file)["all"].to_frame().equals(result.to_frame())
            True
        """
        write_whole(as_path(path), as_text(self._document(null, draws=True)).encode())

    def _picture(self, null: float | None) -> Picture:
        named = self._findings(null)
        return Picture(functools.partial(forest.plot, named), forest.size(named))

    def _report(self, null: float | None) -> str:
        report.check_available()
        return report.render_several(
            {name: one._chapter(null) for name, one in self._results.items()}
        )

    def _document(self, null: float | None, *, draws: bool) -> dict[str, Any]:
        each = {str(name): one._document(null, draws=draws) for name, one in self._results.items()}
        if len(each) < len(self._results):
            raise InputError("Two results' names are the same as text. Rename one, to save them.")
        return {"format_version": FORMAT_VERSION, "results": each}

    def _findings(self, null: float | None, *, tipping: bool = True) -> dict[Hashable, Findings]:
        return {name: one._findings(null, tipping=tipping) for name, one in self._results.items()}


def compare(results: Mapping[Hashable, Result]) -> Comparison:
    """Set results side by side: of subgroups, outcomes, arms or estimators.

    It tests no difference between them.

    Args:
        results: Each result by the name to show, as in `{"men": first, "women": second}`.

    Examples:
        >>> import jaxsens
        >>> data = jaxsens.datasets.load_nhefs().dropna()
        >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71")
        >>> both = jaxsens.compare(
        ...     {k: jaxsens.analyze(data, **study, estimand=k, n_boot=0) for k in ("ate", "att")}
        ... )
        >>> both.to_frame().query("Lambda == 2")[["name", "lower", "upper"]].round(2)
          name  lower  upper
        2  ate  -0.83   7.63
        5  att  -0.49   7.33
    """
    if not isinstance(results, Mapping) or not results:
        raise InputError("compare needs a dict of named results: {'men': first, 'women': second}.")
    for name, result in results.items():
        if not isinstance(result, Result):
            raise InputError(f"{name!r} must be a result of analyze, not {type(result).__name__}.")
    return Comparison(results)
