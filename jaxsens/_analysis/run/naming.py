"""Everything that a study's texts and plots name, and so what `labels=` can rename."""

from collections.abc import Collection, Iterator

from jaxsens._analysis.options.arguments import Options
from jaxsens._analysis.options.labels import Naming
from jaxsens._analysis.options.models import named_columns, power_expressions
from jaxsens._presentation.labels import Labels
from jaxsens._tables.design.folds import is_count
from jaxsens._tables.sample import Sample


def labels_of(
    given: Options, sample: Sample, columns: Collection[str]
) -> tuple[Labels, tuple[str, ...]]:
    """The labels, and a warning of keys that were not used. `columns` are the table's."""
    if not given.labels:
        return Labels(), ()
    naming = Naming(given.labels, set(columns))
    for code in _expressions(given, sample):
        naming.add(str(code))
    for design in sample.designs:
        naming.add_design(design)
    naming.add_arms(sample)
    for feature in given.features:
        feature.add_names(naming, given, sample)
    naming.allow_within(given.beside)
    if given.group is not None:
        naming.add_group(given.group, None if given.subset is None else str(given.subset))
    return naming.labels, tuple(naming.doubts())


def _expressions(given: Options, sample: Sample) -> Iterator[object]:
    yield sample.outcome
    yield from (*power_expressions(given.model), *named_columns(given.model))
    folds = None if is_count(given.folds) else given.folds
    design = given.weights, given.frequency, given.cluster, given.strata
    for value in (*design, given.scores, given.subset, folds):
        if value is not None:
            yield from value if isinstance(value, list | tuple) else [value]
