"""The option `dropout`: its checks, and the arrays of its model."""

import numbers
from collections.abc import Iterable
from typing import cast

import numpy as np

from jaxsens._errors import InputError
from jaxsens._features.dropout.option import Dropout
from jaxsens._tables.sample import Sample
from jaxsens.core._parts import check_lambdas

_MAX_LAMBDA = 1e9


def checked_dropout(dropout: object) -> Dropout | None:
    """A copy, whose Λ is a float."""
    if dropout is None:
        return None
    if not isinstance(dropout, Dropout):
        raise InputError(
            f"dropout must be a jaxsens.Dropout(covariates, Lambda=1), not {dropout!r}. A null "
            "outcome marks a dropout, so no column need say who left."
        )
    strength, terms = dropout.Lambda, dropout.covariates
    if not isinstance(strength, numbers.Real) or strength > _MAX_LAMBDA:
        raise InputError(
            f"Dropout(Lambda=) must be one number from 1 to {_MAX_LAMBDA:g}, not {strength!r}. "
            "For a range of values, see the result's plot_dropout()."
        )
    check_lambdas(np.array([float(strength)]), "Dropout(Lambda=)", "Λ")
    listed = isinstance(terms, Iterable) and not isinstance(terms, str)
    return Dropout(list(terms) if listed else terms, float(strength))


def strength_of(dropout: Dropout | None) -> float:
    """The Λ of a checked option."""
    return 1.0 if dropout is None else cast(float, dropout.Lambda)


def dropout_columns(sample: Sample) -> np.ndarray:
    """Which design columns enter the model: not those that only tell the arm, which it knows."""
    design, treatment = sample.dropout_covariates, sample.treatment
    assert design is not None
    assert treatment is not None
    return np.array([names != (treatment.column,) for names in design.sources], bool)


def dropout_matrix(sample: Sample) -> np.ndarray:
    """The covariates, and for a logit the arms. Cox's model has a baseline for each arm instead."""
    assert sample.dropout_covariates is not None
    matrix, used = sample.dropout_covariates.matrix, dropout_columns(sample)
    if not used.all():
        matrix = np.asarray(matrix)[:, used]
    if sample.follow_up is not None:
        return cast(np.ndarray, matrix)
    return np.column_stack([matrix, *(sample.arm == arm for arm in range(1, sample.arms))])
