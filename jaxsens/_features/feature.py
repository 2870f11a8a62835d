"""What an analysis asks of a feature. The pipeline loops over those that its options choose."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

    from jaxsens._analysis.diagnostics.diagnose import Description
    from jaxsens._analysis.diagnostics.weighting import Weighting
    from jaxsens._analysis.options.arguments import Options
    from jaxsens._analysis.options.labels import Naming
    from jaxsens._analysis.run.job import Job
    from jaxsens._presentation.findings import Setting, Wording
    from jaxsens._presentation.references import Reference
    from jaxsens._tables.design.scope import Scope
    from jaxsens._tables.design.usage import Usage
    from jaxsens._tables.reading import Reading
    from jaxsens._tables.sample import Sample
    from jaxsens._tables.table import Table
    from jaxsens.core._parts import Study


class Feature:
    """A subclass has no state. Its methods are called in the order in which they stand here.

    It needs `name`, `facts` and `wording`. The others do nothing until they are overridden.
    """

    name: str  # in messages, in the table of conflicts, and in a saved result
    references: tuple[Reference, ...] = ()

    @property
    def option(self) -> str:
        """The argument of `analyze` that chooses it."""
        return self.name

    @property
    def saved(self) -> tuple[str, ...]:
        """Its keys in a saved `setting`. Only the first features to be released have several."""
        return (self.name,)

    def chosen(self, value: Any) -> Any:
        """Check the option's value, and return a copy; or None if that is not this feature's."""
        return value

    def applies(self, options: Options) -> bool:
        """Whether these options choose it."""
        return self.chosen(getattr(options, self.option)) is not None

    def use(self, usage: Usage, table: Table, options: Options) -> Usage:
        """Add the columns and the models that it needs of the table."""
        return usage

    def narrow(self, scope: Scope, table: Table, options: Options) -> Scope:
        """Leave out the rows that it has no use for, before their nulls are looked at."""
        return scope

    def null_advice(
        self, usage: Usage, options: Options, null: Mapping[str, np.ndarray], seen: np.ndarray
    ) -> Iterable[str]:
        """Why not to drop the rows that are `null` in each column. The `seen` have an outcome."""
        return ()

    def read(self, sample: Sample, reading: Reading) -> Sample:
        """Add its `SampleStep` to the sample, or the `details` that `prepare` needs."""
        return sample

    def add_names(self, naming: Naming, options: Options, sample: Sample) -> None:
        """Add the columns that its sentences name, beside its covariates, for `labels=`."""

    def prepare(self, job: Job) -> Job:
        """Give the job its `statistic`, or change its method. The sample is final by now."""
        return job

    def describe(self, job: Job, study: Study, found: Weighting) -> Description | None:
        """The diagnostics of the weights, if those of two arms do not apply."""
        return None

    def cautions(self, job: Job, found: Weighting) -> Iterable[str]:
        """Its own warnings. Positivity, balance and heavy losses are checked for every step."""
        return ()

    def facts(self, job: Job, study: Study, live: np.ndarray) -> dict[str, Any]:
        """A JSON value for each key in `saved`. The `live` rows are in the compared arms.

        Imputations are pooled only if their facts are the same, but for counts, named `n_...`.
        """
        raise NotImplementedError

    def follow_up(self, job: Job, live: np.ndarray) -> np.ndarray | None:
        """The events, and then the person-time, of the controls and the treated: `(2, 2)`."""
        return None

    def wording(self, setting: Setting) -> Wording:
        """Its sentences. They come from `setting.facts` alone, so a loaded result has them too."""
        raise NotImplementedError

    def null(self, setting: Setting, usual: float | None) -> float | None:
        """The value of the estimate that means no effect."""
        return usual
