"""The replicate weights that surveys publish."""

import dataclasses
import numbers
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsens._errors import InputError, check_choice, listing
from jaxsens._tables.table import Table

METHODS = {
    "bootstrap": "bootstrap",
    "jk1": "jackknife",
    "jkn": "stratified jackknife",
    "brr": "balanced repeated replication",
    "fay": "Fay's balanced repeated replication",
    "sdr": "successive difference replication",
}


@dataclasses.dataclass(frozen=True)
class Replicates:
    """A survey's replicate weights, as the `resamples` of `analyze`.

    A bound's variance is Σ k (its value in a replicate - its value in the full sample)².

    Attributes:
        columns: A list of columns, or a regular expression that matches their whole names, such as
            `"PWGTP[0-9]+"`. Each is a complete set of weights that stands in for `weights`.
            A few negative ones are set to 0, with a warning.
        method: As the survey's manual says. With R replicates, k is 1/R for "bootstrap" and "brr",
            (R - 1)/R for "jk1", `scales` for "jkn", 1/(R (1 - ρ)²) for "fay" and 4/R for "sdr".
        rho: Fay's coefficient ρ, from 0 to below 1.
        scales: For "jkn": k, as one number or one for each column. A pattern's columns are in the
            order of the table.
        df: The degrees of freedom of Student's t. The default is the rank of the replicate weights
            less 1, as in R's survey package. `inf` gives the normal.

    Examples:
        >>> import jaxsens
        >>> jaxsens.Replicates("PWGTP[0-9]+", method="sdr").method
        'sdr'
    """

    columns: str | Sequence[Hashable]
    method: str = ""
    _: dataclasses.KW_ONLY
    rho: float | None = None
    scales: ArrayLike | None = None
    df: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.columns, Iterable):
            raise InputError("Replicates columns must be a list of names, or a pattern.")
        if not isinstance(self.columns, str):
            object.__setattr__(self, "columns", tuple(self.columns))
        if self.method == "":
            raise InputError(
                f"Replicates needs method=, which the survey's manual gives: {listing(METHODS)}."
            )
        object.__setattr__(self, "method", str(self.method).lower())
        check_choice("replicate method", self.method, METHODS)
        for name, method in (("rho", "fay"), ("scales", "jkn")):
            if (getattr(self, name) is None) == (self.method == method):
                verb = "needs" if self.method == method else "cannot go with"
                raise InputError(f"Replicates method={self.method!r} {verb} {name}=.")
        if self.rho is not None and not (isinstance(self.rho, numbers.Real) and 0 <= self.rho < 1):
            raise InputError(f"Replicates rho must be from 0 to below 1, not {self.rho!r}.")
        if self.df is not None and not (isinstance(self.df, numbers.Real) and self.df > 0):
            raise InputError(f"Replicates df must be a positive number, not {self.df!r}.")
        if self.scales is not None:
            object.__setattr__(self, "scales", _as_scales(self.scales))


def _as_scales(given: ArrayLike) -> tuple[float, ...]:
    try:
        scales = np.array(given, np.float64, ndmin=1)
    except (TypeError, ValueError):
        scales = np.zeros(0)
    if scales.ndim != 1 or not (np.isfinite(scales) & (scales >= 0)).all() or not scales.any():
        raise InputError("Replicates scales must be numbers ≥ 0: one, or one for each column.")
    return tuple(scales.tolist())


class ReplicateDesign(NamedTuple):
    """What turns the replicates' bounds into a variance."""

    names: tuple[str, ...]
    factors: np.ndarray  # k
    df: float = np.inf


def find_replicates(given: Replicates, table: Table, others: Iterable[str]) -> ReplicateDesign:
    """Find the columns. `others` are those that the analysis uses for something else."""
    columns = given.columns
    if isinstance(columns, str):
        try:
            columns = [name for name in table.names if re.fullmatch(columns, name)]
        except re.error as error:
            raise InputError(f"Replicates: {columns!r} is not a pattern: {error}.") from None
    names = tuple(table.find(name, "Replicates") for name in columns)
    count = len(names)
    if count < 2 or len(set(names)) < count:
        raise InputError(
            f"Replicates needs two or more different columns, but {given.columns!r} gives "
            f"{listing(names) or 'none'}. A pattern must match whole names, as 'w[0-9]+' does."
        )
    if taken := set(names).intersection(others):
        raise InputError(
            f"The replicate columns include {listing(map(repr, sorted(taken)))}, which the "
            "analysis uses for something else. Name the replicates alone."
        )
    if np.size(given.scales or 1) not in (1, count):
        raise InputError(f"Replicates has {np.size(given.scales or 1)} scales for {count} columns.")
    usual = {"jk1": count - 1, "sdr": 4}.get(given.method, 1 / (1 - (given.rho or 0)) ** 2) / count
    factors = np.broadcast_to(np.array(given.scales or usual), count)
    return ReplicateDesign(names, factors)
