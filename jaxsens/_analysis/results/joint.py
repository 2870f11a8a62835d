"""The answers that rest on all the outcomes' draws at once."""

import abc
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxsens._analysis.results import document
from jaxsens._analysis.results.fitted import Fitted, Reopened
from jaxsens._analysis.results.member import Member
from jaxsens._analysis.results.result import Result
from jaxsens._analysis.run.evidence import Evidence
from jaxsens._analysis.run.simultaneous import Events, confounding_floor, simultaneous_limits

COLUMNS = ["outcome", *document.BOUNDS]


class Joint(abc.ABC):
    """Each answer is there unless there is a `refusal`, or no outcome for it.

    Attributes:
        controls: The names of the negative controls.
        refusal: Why there are no joint answers, as the end of a sentence.
    """

    controls: Sequence[Hashable]
    refusal: str | None

    @property
    @abc.abstractmethod
    def table(self) -> pd.DataFrame:
        """The simultaneous intervals."""

    @property
    @abc.abstractmethod
    def floor(self) -> float:
        """That of the negative controls."""

    def saved(self) -> dict[str, Any]:
        """As JSON values."""
        table = None if self.refusal else self.table.astype({"outcome": str}).to_dict("records")
        return {
            "negative_controls": list(map(str, self.controls)),
            "refusal": self.refusal,
            "simultaneous": table,
            "confounding_floor": self.floor if self.controls and not self.refusal else None,
        }


class FromDraws(Joint):
    """Of outcomes that have just been analysed."""

    def __init__(
        self, results: Mapping[Hashable, Result], controls: Sequence[Hashable], refusal: str | None
    ) -> None:
        self._results, self.controls, self.refusal = results, controls, refusal

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        names = [name for name in self._results if name not in self.controls]
        if not names:
            return pd.DataFrame(columns=COLUMNS)
        sources, events = self._parts(names)
        each = simultaneous_limits(sources[0].job, [one.evidence for one in sources], events)
        asked, lambdas = sources[0].asked, sources[0].evidence.lambdas
        rows = [
            (name, *values)
            for name, one, limits in zip(names, sources, each, strict=True)
            for values in np.column_stack([lambdas, *one.evidence.bounds, *limits])[:asked]
        ]
        return pd.DataFrame(rows, columns=COLUMNS)

    @functools.cached_property
    def floor(self) -> float:
        sources, events = self._parts(self.controls)

        def evidence_at(lambdas: np.ndarray) -> list[Evidence]:
            if isinstance(first := sources[0], Member):
                return first.together.evidence(
                    [cast(Member, one).number for one in sources], lambdas
                )
            return [Reopened(one).evidence(lambdas) for one in sources]

        known = [one.evidence for one in sources]
        return confounding_floor(sources[0].job, known, events, evidence_at)

    def _parts(self, names: Sequence[Hashable]) -> tuple[list[Fitted], list[Events]]:
        results = [self._results[name] for name in names]
        sources = [cast(Fitted, one._source) for one in results]
        sizes = (np.resize(one.diagnostics.arms["effective_size"], 2)[::-1] for one in results)
        return sources, [Events.of(one.job, own) for one, own in zip(sources, sizes, strict=True)]


class FromFile(Joint):
    """Of outcomes that were saved."""

    def __init__(
        self, controls: Sequence[str], refusal: str | None, table: pd.DataFrame, floor: float
    ) -> None:
        self.controls, self.refusal, self._table, self._floor = controls, refusal, table, floor

    @property
    def table(self) -> pd.DataFrame:
        return self._table

    @property
    def floor(self) -> float:
        return self._floor
