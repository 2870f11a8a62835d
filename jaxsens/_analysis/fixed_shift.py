"""The estimate under one stated pattern of hidden confounding."""

import dataclasses
import numbers
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsens._analysis.diagnostics import cautions
from jaxsens._analysis.diagnostics.tables import Diagnostics
from jaxsens._analysis.options import arguments
from jaxsens._analysis.options.arguments import Options
from jaxsens._analysis.pipeline import Run, run
from jaxsens._analysis.run.errors import NoDerivativeError
from jaxsens._analysis.run.evidence import sandwich
from jaxsens._analysis.run.job import Job, make_job
from jaxsens._errors import InputError
from jaxsens._presentation import text
from jaxsens.core._parts import INTERVALS

_NOT_SHARED = "lambdas", "model", "lipschitz"
_MAX_SHIFT = 100


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ShiftResult:
    """The result of `fixed_shift`.

    Attributes:
        estimate: The point estimate.
        standard_error: The sandwich standard error, or that of the `Replicates`, on
            the scale of the estimate.
        ci_lower: The lower confidence limit; NaN with `n_boot=0`.
        ci_upper: The upper confidence limit.
        draws: The estimate in each resample, read-only; NaN where one failed.
        diagnostics: The `Diagnostics` of the weights.
    """

    estimate: float
    standard_error: float
    ci_lower: float
    ci_upper: float
    draws: np.ndarray
    diagnostics: Diagnostics

    def __repr__(self) -> str:
        found = ", ".join(f"{name}={values[0]:.6g}" for name, values in self.to_frame().items())
        dropped = self.diagnostics.dropped_rows
        notes = [f"Rows dropped as incomplete: {dropped:,}."] if dropped else []
        return "\n".join(
            [f"ShiftResult({found})", *notes, *text.warning_lines(self.diagnostics.warnings)]
        )

    def to_frame(self) -> pd.DataFrame:
        """One row: `estimate`, `standard_error`, `ci_lower` and `ci_upper`."""
        names = "estimate", "standard_error", "ci_lower", "ci_upper"
        return pd.DataFrame({name: [getattr(self, name)] for name in names})


def fixed_shift(data: Any, *, shift: str | ArrayLike, **settings: Any) -> ShiftResult:
    """Estimate as if each row's true log odds of treatment were the fitted ones less `shift`.

    Args:
        data: The table, as for `analyze`.
        shift: The shift h: a column, an expression such as `"0.5 * (mercury > 1)"`, a number, or
            an array in the row order of `data`. It is not read in rows that have no outcome.
        **settings: Any option of `analyze` but `lambdas`, `model` and `lipschitz`.

    Examples:
        >>> import jaxsens
        >>> data = jaxsens.datasets.load_nhefs().dropna()
        >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71")
        >>> shifted = jaxsens.fixed_shift(data, shift="0.4 * (wt82_71 > 0)", **study, n_boot=0)
        >>> print(f"{shifted.estimate:.2f}")
        4.15
    """
    for name in _NOT_SHARED:
        if name in settings:
            raise InputError(f"{name}= cannot go with shift=, which fixes the confounding.")
    arguments.refuse_unknown(
        settings, [name for name in arguments.PUBLIC if name not in _NOT_SHARED]
    )
    given = Options(shift="given", **settings).checked()
    job = make_job(data, given, {"shift": [shift] if isinstance(shift, str) else []})
    h = _checked(job.sample.extras[shift] if isinstance(shift, str) else _array(shift, job), job)
    job = dataclasses.replace(job, options=dataclasses.replace(job.options, shift=h))

    found = run(job, np.ones(1))
    cautions.emit(found.diagnostics.warnings)
    _, bounds, (ci_lower, ci_upper), _, draws, *_ = found.evidence
    estimates = np.array(draws.lower[:, 0])
    estimates.setflags(write=False)
    return ShiftResult(
        estimate=float(bounds.lower[0]),
        standard_error=_standard_error(found),
        ci_lower=float(ci_lower[0]),
        ci_upper=float(ci_upper[0]),
        draws=estimates,
        diagnostics=found.diagnostics,
    )


def _array(shift: Any, job: Job) -> np.ndarray:
    n = len(job.sample.index)
    if isinstance(shift, pd.Series) and not shift.index.equals(job.sample.index):
        raise InputError("shift has another index than data. Reindex it, or give its values.")
    try:
        values = np.asarray(np.full(n, shift) if isinstance(shift, numbers.Real) else shift, float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (n,):
        raise InputError(f"shift must be a column, an expression, a number or {n:,} numbers.")
    return values[job.sample.rows]


def _checked(h: np.ndarray, job: Job) -> np.ndarray:
    read = job.method.estimand.other[job.sample.a.astype(int)] & (job.sample.arm < 2)
    h = np.where(read & ~job.sample.unasked & ~np.isnan(job.sample.y), h, 0)
    bad = ~(np.abs(h) <= _MAX_SHIFT)
    if bad.any():
        raise InputError(
            f"shift must be a change in log odds within ±{_MAX_SHIFT}, but data row "
            f"{job.sample.rows[bad.argmax()] + 1:,} has {h[bad][0]:g}."
        )
    return h


def _standard_error(found: Run) -> float:
    job, engine, question, evidence, _ = found
    errors = evidence.errors
    if INTERVALS[job.options.interval].limits is not None:
        if job.options.resamples is not None:
            cautions.emit(
                ["standard_error takes the rows as independent: it does not use resamples."]
            )
        if job.options.trim is not None:
            cautions.emit(["standard_error takes the trimmed population as fixed."])
        try:
            errors = sandwich(job, engine, job.bounding(), evidence.lambdas, question)
        except NoDerivativeError as error:
            cause = error.__cause__
            cautions.emit([f"No standard error: the propensity fit has no derivative. {cause}"])
            return np.nan
    return float(errors.lower[0] * (evidence.bounds.lower[0] if job.ratio else 1))
