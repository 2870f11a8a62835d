"""From a sample to what the models of `dvds` are fitted to."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxsens._analysis.options.arguments import Options
from jaxsens._solvers.learning.boosting import BOOSTING
from jaxsens._solvers.learning.covariates import Factor, Predictors
from jaxsens._solvers.learning.learners import Learners, Task
from jaxsens._tables.formula.covariates import DesignMatrix
from jaxsens._tables.sample import Sample


def task_of(sample: Sample, options: Options) -> Task:
    """Collect what the learners are fitted to. The sample must have folds."""
    assert sample.folds is not None
    x = _predictors(sample.covariates)
    return Task(
        x,
        _predictors(sample.outcome_covariates) if sample.outcome_covariates else x,
        sample.a,
        sample.y,
        sample.scaled_weights,
        sample.folds,
        BOOSTING if options.learners == "boosting" else options.learners or Learners(),
        options.seed,
    )


def _predictors(design: DesignMatrix) -> Predictors:
    factors = []
    for term, values in design.factors.items():
        indicators = tuple(
            j
            for j, parts in enumerate(design.parts)
            if len(parts) == 1 and parts[0].label.startswith(f"{term}[")
        )
        name = term[2:-1] if indicators and design.sources[indicators[0]] == (term[2:-1],) else term
        factors.append(Factor(name, values.codes, tuple(values.categories), indicators))
    return Predictors(design.matrix, design.names, tuple(factors), _table)


def _table(columns: Mapping[str, np.ndarray | Factor]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            name: pd.Categorical.from_codes(values.codes, pd.Index(values.levels))
            if isinstance(values, Factor)
            else values
            for name, values in columns.items()
        }
    )
