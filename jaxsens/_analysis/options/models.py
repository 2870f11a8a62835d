"""The option `model`: what a sensitivity model needs of the table, and what it is called."""

import numbers
from collections.abc import Hashable

import numpy as np

from jaxsens._analysis.options.lipschitz import Lipschitz
from jaxsens._errors import InputError
from jaxsens._tables.sample import Sample
from jaxsens.core import SensitivityModel
from jaxsens.core._parts import Marginal, named_arrays

_LONGEST_NAME = 200


def is_default(model: SensitivityModel | None) -> bool:
    """Whether it gives every row the same Λ, and no more."""
    return model is None or (type(model) is Marginal and model.power is None)


def is_custom(model: SensitivityModel | None) -> bool:
    """Whether it is the user's own."""
    return model is not None and type(model) not in (Marginal, Lipschitz)


def power_expressions(model: SensitivityModel | None) -> list[Hashable]:
    """The one that a `Marginal` takes its powers from, if any."""
    power = model.power if type(model) is Marginal else None
    if power is None or isinstance(power, numbers.Real):
        return []
    if not isinstance(power, str):
        raise InputError(
            "For analyze, Marginal(power=) must be a column, an expression or a number, not "
            f"{type(power).__name__}. Put the values in the table, and give their column's name."
        )
    return [power]


def power_of(model: SensitivityModel | None, sample: Sample) -> np.ndarray | None:
    """Each row's power of Λ, or None if all have Λ itself."""
    if type(model) is not Marginal or model.power is None:
        return None
    given = model.power
    power = sample.extras[given] if isinstance(given, str) else np.full(len(sample.arm), given)
    power = np.where(np.isnan(sample.y) & np.isnan(power), 0.0, power)  # A non-respondent's
    bad = ~((power >= 0) & np.isfinite(power))
    if bad.any():
        raise InputError(
            f"Marginal(power={given!r}) must be finite and at least 0, but data row "
            f"{sample.rows[bad.argmax()] + 1:,} has {power[bad][0]:g}. A row gets Λ to that power."
        )
    return power


def named_columns(model: SensitivityModel | None) -> list[str]:
    """The columns or expressions that the user's model wants in `Arm.data`."""
    if named_arrays(model):
        raise InputError(
            f"For analyze, {type(model).__name__}.columns must be a list of columns or "
            "expressions, not a dict. Put the values in the table, and list their columns' names."
        )
    names = np.ravel(np.asarray(getattr(model, "columns", None), object))
    named = is_custom(model) and all(isinstance(name, str) for name in names)
    return list(dict.fromkeys(names)) if named else []


def model_matrix(model: SensitivityModel | None, sample: Sample) -> np.ndarray:
    """`Arm.x`, and then `Arm.data`. Only a row with no outcome can have a null there."""
    named = [np.nan_to_num(sample.extras[name]) for name in named_columns(model)]
    matrix = sample.covariates.matrix
    return np.column_stack([matrix, *named]) if named else matrix


def name_of(model: object) -> str:
    """A model's name; or its `repr`, unless that shows an address or is too long to read."""
    if isinstance(model, str):
        return model
    text = repr(model).rpartition("<locals>.")[2]
    return type(model).__name__ if " at 0x" in text or len(text) > _LONGEST_NAME else text
