"""One of several outcomes that were fitted together."""

import collections
import functools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxsens._analysis.results.fitted import Fitted
from jaxsens._analysis.run.evidence import Evidence
from jaxsens._analysis.run.tipping import TippingPoint, find_tipping_point
from jaxsens._analysis.run.together import Together
from jaxsens.core import Bounds
from jaxsens.core._parts import INTERVALS, Study

_FEW_OUTCOMES = 6


class Member(Fitted):
    """It answers as if it had been analysed alone. `shared` holds what the others can use."""

    def __init__(
        self,
        together: Together,
        number: int,
        evidence: Evidence,
        asked: int,
        shared: dict[object, pd.DataFrame],
    ) -> None:
        super().__init__(together.jobs[number], together.described(number), evidence, asked)
        self.together, self.number, self._shared = together, number, shared

    @property
    def study(self) -> Study:
        return self.together.study(self.number)

    def tipping_point(self, null: float) -> TippingPoint:
        return tipping_points({self: null})[self]

    @property
    def leaves_out_readily(self) -> bool:
        """Each outcome has refits of its own, which a file of many outcomes could not afford."""
        return len(self.together.jobs) <= _FEW_OUTCOMES and super().leaves_out_readily

    def benchmark(self, groups: object = None) -> pd.DataFrame:
        if groups is not None:
            return super().benchmark(groups)
        if "benchmark" not in self._shared:
            self._shared["benchmark"] = super().benchmark()
        return self._shared["benchmark"]


class _UnknownError(Exception):
    """A search needs these resamples at these Λ."""


def tipping_points(nulls: Mapping[Member, float]) -> dict[Member, TippingPoint]:
    """Search for each member of one `Together`, so that the searches share their refits.

    A search stops at the first draws that it lacks. All those are made at once, and each search
    starts again with what is now known.
    """
    first = next(iter(nulls))
    if not INTERVALS[first.job.options.interval].quantile:
        return {one: Fitted.tipping_point(one, null) for one, null in nulls.items()}
    together, found = first.together, dict[Member, TippingPoint]()
    draws: dict[Member, dict[bytes, Bounds]] = collections.defaultdict(dict)

    @functools.cache
    def bounds(one: Member, lambdas: bytes) -> Bounds:
        return together.ask(one.number, np.frombuffer(lambdas)).answer

    def search(one: Member) -> TippingPoint:
        def rerun(lambdas: np.ndarray, numbers: np.ndarray) -> Bounds:
            if lambdas.tobytes() not in draws[one]:
                raise _UnknownError(lambdas, numbers)
            return draws[one][lambdas.tobytes()]

        known = one.search(lambda at: bounds(one, at.tobytes()), rerun, one.job.bounding())
        return find_tipping_point(known, nulls[one])

    while waiting := [one for one in nulls if one not in found]:
        asked = {}
        for one in waiting:
            try:
                found[one] = search(one)
            except _UnknownError as unknown:
                asked[one] = unknown.args
        means = together.resample(
            {one.number: (at, numbers) for one, (at, numbers) in asked.items()}
        )
        for one, (at, _) in asked.items():
            draws[one][at.tobytes()] = together.contrast(means[one.number])
    return found
