"""The statistic `Statistic`."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jaxsens._errors import InputError


@dataclasses.dataclass(frozen=True)
class Statistic:
    """Your own function of the weights, as the `statistic` of `analyze`.

    Its bounds come from a local search along its gradient. So it must be written in JAX and be
    smooth in the weights, which a weighted median is not. It is called in each resample.

    Attributes:
        function: `function(weights, a, y, **columns)` returns one number. Each argument has a value
            for each analysed row, in the order of the table. `a` is 1 for the treated and 0 for the
            rest. The weights are the inverse-probability weights times any `weights=`. A row has
            weight zero if it is not in the resample, is in neither compared arm, or dropped out.
        name: What to call it in the summary and the plot. The default is the function's name.
        null: Its value if there is no effect. Without one there is no tipping point by default.
        columns: Further numeric columns, which the function gets as keyword arguments.

    Examples:
        >>> import jaxsens
        >>> def variance_ratio(weights, a, y):
        ...     def variance(w):
        ...         return w @ (y - w @ y / w.sum()) ** 2 / w.sum()
        ...
        ...     return variance(weights * a) / variance(weights * (1 - a))
        >>> data = jaxsens.datasets.load_nhefs().dropna()
        >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71", n_boot=0)
        >>> spread = jaxsens.Statistic(variance_ratio, name="ratio of variances", null=1)
        >>> result = jaxsens.analyze(data, **study, statistic=spread)
        >>> print(f"{result.tipping_point().estimate:.2f}")
        1.23
    """

    function: Callable[..., Any]
    _: dataclasses.KW_ONLY
    name: str | None = None
    null: float | None = None
    columns: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(
                f"Statistic takes a function of (weights, a, y), not {self.function!r}."
            )
        usual = getattr(self.function, "__name__", "")
        name = (usual if usual.isidentifier() else "statistic") if self.name is None else self.name
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"Statistic(name=) must be a text that is not blank, not {name!r}.")
        null, columns = self.null, [self.columns] if isinstance(self.columns, str) else self.columns
        if null is not None and not (isinstance(null, numbers.Real) and math.isfinite(null)):
            raise InputError(f"Statistic(null=) must be a finite number, not {null!r}.")
        names = tuple(columns) if isinstance(columns, Iterable) else (columns,)
        if not all(isinstance(one, str) for one in names):
            raise InputError("Statistic(columns=) must be a list of the names of columns.")
        object.__setattr__(self, "name", " ".join(name.split()))
        object.__setattr__(self, "null", None if null is None else float(null))
        object.__setattr__(self, "columns", names)
