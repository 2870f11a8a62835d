"""The result of `analyze_outcomes`."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxsens._analysis.results.comparison import Comparison
from jaxsens._analysis.results.joint import Joint
from jaxsens._analysis.results.member import Member, tipping_points
from jaxsens._analysis.results.result import Result
from jaxsens._errors import InputError
from jaxsens._presentation import many, report
from jaxsens._presentation.findings import Findings, Picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CHAPTERS = 6


class OutcomeComparison(Comparison):
    """The result of `analyze_outcomes`: a `Comparison` of outcomes, with simultaneous inference.

    Its summary, plot and report give each outcome one line, whatever its unit. For a forest plot,
    or a chapter on each outcome, use `jaxsens.compare` on it or on some of its results.
    """

    def __init__(self, results: Mapping[Hashable, Result], joint: Joint) -> None:
        super().__init__(results)
        self._joint = joint

    def __repr__(self) -> str:
        return many.as_text(self._overview(None, tipping=False))

    def simultaneous(self) -> pd.DataFrame:
        """Confidence intervals that hold for all the outcomes at once, at each Λ by itself.

        The negative controls are left out. Each bound gets the same multiple of its draws' standard
        deviation, and a wider margin where an arm has fewer than 25 events.

        Returns:
            A row for each `outcome` and `Lambda`, with `lower`, `upper`, `ci_lower` and `ci_upper`.

        Raises:
            InputError: The outcomes lack different rows, or the interval is not "percentile".
        """
        self._check("simultaneous()")
        if not len(self._joint.table):
            raise InputError("simultaneous() needs an outcome that is not a negative control.")
        return self._joint.table.copy()

    def confounding_floor(self) -> float:
        """The least Λ at which the negative controls' simultaneous intervals all contain no effect.

        It is a lower confidence limit for the confounding that is present, and 1 if the controls
        show none. It is only a floor: confounders of the real outcomes may not touch the controls.

        Raises:
            InputError: There are no negative controls, or `simultaneous` would be refused.
        """
        if not self._joint.controls:
            raise InputError(
                "confounding_floor() needs negative_controls=: outcomes that the treatment cannot "
                "affect."
            )
        self._check("confounding_floor()")
        return self._joint.floor

    def summary(self, *, null: float | None = None) -> str:
        """A line for each outcome, the most robust first; the `confounding_floor`; the warnings."""
        return many.as_text(self._overview(null))

    def plot(self, ax: "Axes | None" = None, *, null: float | None = None) -> "Axes":
        """Draw the outcomes' tipping points, which have no unit, beside the floor.

        With no tipping points, it is the forest plot of a `Comparison`.
        """
        if not any(found.tipping for found in self._findings(null).values()):
            return super().plot(ax, null=null)
        return self._picture(null).draw(ax)

    def _check(self, purpose: str) -> None:
        if self._joint.refusal:
            raise InputError(f"{purpose} is refused: {self._joint.refusal}")

    def _findings(self, null: float | None, *, tipping: bool = True) -> dict[Hashable, Findings]:
        groups: dict[int, dict[Member, float]] = {}
        for result in self.values() if tipping else ():
            source, value = result._source, result._null(null)
            if isinstance(source, Member) and value is not None and value not in result._memo:
                groups.setdefault(id(source.together), {})[source] = value
        owners = {id(result._source): result for result in self.values()}
        for nulls in groups.values():
            for source, point in tipping_points(nulls).items():
                owners[id(source)]._memo[nulls[source]] = point
        return super()._findings(null, tipping=tipping)

    def _overview(self, null: float | None, *, tipping: bool = True) -> many.Overview:
        joint = self._joint
        answers = tipping and not joint.refusal
        return many.Overview(
            self._findings(null, tipping=tipping),
            list(joint.controls),
            joint.table if answers else None,
            joint.floor if answers and joint.controls else None,
            joint.refusal,
        )

    def _picture(self, null: float | None) -> Picture:
        overview = self._overview(null)
        if not any(found.tipping for found in overview.results.values()):
            return super()._picture(null)
        return many.picture(overview)

    def _report(self, null: float | None) -> str:
        report.check_available()
        overview = self._overview(null)
        names = overview.ranked[: 1 if len(self) > _MOST_CHAPTERS else None]
        return report.render_outcomes(overview, {name: self[name]._chapter(null) for name in names})

    def _document(self, null: float | None, *, draws: bool) -> dict[str, Any]:
        """A table of balance that several outcomes share is written once: it may be long."""
        self._findings(null)
        first: dict[int, str] = {}
        results, borrowed = dict(self), {}
        for name, result in self.items():
            found = result.diagnostics
            if first.setdefault(id(found.balance), str(name)) != str(name):
                borrowed[str(name)] = first[id(found.balance)]
                found = dataclasses.replace(found, balance=found.balance[:0], means=None)
                results[name] = dataclasses.replace(result, diagnostics=found)
        content = Comparison(results)._document(null, draws=draws)
        return content | {"joint": self._joint.saved() | {"balance_of": borrowed}}
