"""What the estimate would have been without each covariate, and the Λ that covers that mistake."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxsens._analysis.diagnostics import cautions
from jaxsens._analysis.results.benchmarks import covariate_names
from jaxsens._analysis.run.crossfit import with_held_out_scores
from jaxsens._analysis.run.fit import check_status, fit
from jaxsens._analysis.run.gaps import Curve
from jaxsens._analysis.run.job import Job
from jaxsens._analysis.run.tipping import first_crossing
from jaxsens._errors import InputError
from jaxsens._tables.formula.sparse import split
from jaxsens.core import Bounds

COLUMNS = ["estimate", "Lambda"]
# The work that a summary may do, in cells of a design matrix: a few seconds' worth. Each refit has
# a fixed cost, and a search over the weights or a sparse fit costs more for each row.
_QUICK, _EACH_REFIT, _EACH_ROW, _SEARCH, _SPARSE = 2e8, 1.5e6, 20, 1000, 100


def is_quick(job: Job) -> bool:
    """Whether a summary can afford to repeat the analysis without each covariate."""
    options, estimator = job.options, job.method.estimator
    if (
        options.partitioned
        or options.lipschitz
        or estimator.learned
        or job.method.propensity.foreign
    ):
        return False
    slow = job.searched or estimator.first_stage is not None or job.method.sensitivity is not None
    work = _EACH_REFIT
    for design in job.sample.confounders:
        dense, _, entries, _ = split(design.matrix)
        work += len(dense) * (
            dense.shape[1] * (1 + dense.shape[1] / 100) + _EACH_ROW + _SEARCH * slow
        )
        work += 0 if entries is None else _SPARSE * (entries.nnz + min(entries.shape[1], 2000) ** 2)
    return 0 < len(covariate_names(job)) <= _QUICK / work


def leave_out(job: Job, lower: float, upper: float, groups: Mapping[str, set[str]]) -> pd.DataFrame:
    """`lower` and `upper` are the analysis's own bounds at Λ = 1, as a rule one number."""
    if job.options.scores is not None:
        raise InputError("leave_out() refits the propensity, so it cannot go with scores=.")
    if job.options.lipschitz is not None:
        raise InputError(
            "leave_out() cannot go with the Lipschitz model, whose distances may use the covariate "
            "that is left out. Use benchmark(), or leave_out() under the default model."
        )
    rows = []
    for name, members in groups.items():
        try:
            rows.append(_without(job.leaving_out(members), lower, upper))
        except InputError as error:
            message = (
                f"The analysis without {name!r} failed, so leave_out() has NaN for it. {error}"
            )
            cautions.emit([job.labels.in_warning(message)])
            rows.append((np.nan, np.nan))
    return pd.DataFrame(rows, pd.Index(list(groups), name="covariate"), COLUMNS, float)


def _without(job: Job, lower: float, upper: float) -> tuple[float, float]:
    job = with_held_out_scores(job) if job.method.estimator.learned else job
    engine, bounding, one = fit(job, None), job.bounding(), np.ones(1)
    rounding = 1e-9 * max(abs(lower), abs(upper))

    def gaps(found: Bounds) -> np.ndarray:
        """A ratio of 0/0 has passed every value."""
        beyond = np.maximum(found.lower - lower, upper - found.upper) - rounding
        return np.clip(np.nan_to_num(beyond, nan=-1), -1e300, 1e300)

    plain = bounding.ask(engine, one).answer
    check_status(job, plain.status)
    curve = Curve(one, gaps(plain), lambda at: gaps(bounding.ask(engine, np.exp(at)).answer))
    point = first_crossing(curve, max(bounding.precision, 1e-8), cheap=bounding.cheap)
    return float(plain.lower[0] + plain.upper[0]) / 2, float(np.exp(point))
