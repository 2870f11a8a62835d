"""Where a result's numbers came from, and so what can still be asked of it."""

import abc
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxsens._analysis.results import record
from jaxsens._analysis.run.tipping import TippingPoint
from jaxsens._errors import InputError
from jaxsens._presentation.findings import Figure, Setting
from jaxsens.core._parts import SCALES

if TYPE_CHECKING:
    from jaxsens._analysis.results.fitted import Fitted


class ResultSource(abc.ABC):
    """An analysis of a table, several that were pooled, or a file.

    Attributes:
        table: See `Inference.table`. Its first rows are for the Λ that were asked for, and then
            comes Λ = 1 if it is known and was not among them.
        asked: The number of those first rows.
        arms: The same columns for each `arm`, at those Λ; None if they are not known.
        origin: The file that the command read, and how.
    """

    table: pd.DataFrame
    asked: int
    arms: pd.DataFrame | None = None
    origin: Mapping[str, Any] = {}

    @property
    @abc.abstractmethod
    def setting(self) -> Setting:
        """What was estimated, how and on whom."""

    @property
    @abc.abstractmethod
    def options(self) -> dict[str, Any]:
        """The arguments of `analyze`, as JSON values."""

    @property
    def versions(self) -> dict[str, str]:
        return record.versions()

    @property
    def null(self) -> float | None:
        """The default null: no effect. A mean has none."""
        setting = self.setting
        null = None if setting.treatment is None else SCALES[setting.scale].null
        for feature in setting.features:
            null = feature.null(setting, null)
        return null

    @abc.abstractmethod
    def tipping_point(self, null: float) -> TippingPoint:
        """See `Result.tipping_point`."""

    @abc.abstractmethod
    def benchmark(self, groups: object = None) -> pd.DataFrame:
        """Each covariate's benchmark; or, given groups, theirs alone."""

    @abc.abstractmethod
    def leave_out(self, groups: object = None) -> pd.DataFrame:
        """The same for `Result.leave_out`."""

    @property
    @abc.abstractmethod
    def leaves_out_readily(self) -> bool:
        """Whether a summary should have that table."""

    @abc.abstractmethod
    def tips_readily(self, null: float) -> bool:
        """Whether a summary should have the tipping point."""

    @property
    @abc.abstractmethod
    def benchmarks_readily(self) -> bool:
        """Whether a summary should have the benchmarks."""

    def with_data(self, purpose: str) -> "Fitted":
        """The one analysis of one table that this is, for a question that needs its rows."""
        raise self.lacks_data(purpose)

    def with_strength(self, step: str, strength: float, purpose: str) -> "ResultSource":
        """The same fits and resamples under another Λ for a step, for its tipping point."""
        raise self.lacks_data(purpose)

    def figure(self, strength: float) -> Figure | None:
        """A further one for its report, if it has one."""
        return None

    def check_scored(self, purpose: str) -> None:
        """Refuse a question about the scores of "dvds" for the ATE, if there are none."""
        for name, needed in {"estimator": "dvds", "estimand": "ate", "scale": "difference"}.items():
            if (given := getattr(self.setting, name)) != needed:
                raise InputError(
                    f"{purpose} needs an analysis with {name}={needed!r}, and this one has "
                    f"{name}={given!r}."
                )

    def lacks_data(self, purpose: str) -> InputError:
        """The error for a question that needs the rows."""
        return InputError(
            f"{purpose} needs the data, which a loaded result does not hold. Run analyze again."
        )
