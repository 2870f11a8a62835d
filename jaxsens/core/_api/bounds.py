"""The full sample's bounds, and what attains them."""

from typing import Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsens._errors import InputError
from jaxsens._features.dropout.option import Dropout
from jaxsens._features.quantile.option import Quantile
from jaxsens.core._api.arguments import (
    Histories,
    Lambdas,
    Plan,
    as_lambdas,
    as_outcomes,
    as_scalar,
    as_vector,
    working_type,
)
from jaxsens.core._api.every_arm import count_arms, of_every_arm
from jaxsens.core._api.problem import BoundsOptions, Outcomes, Problem, as_problem, solver_at
from jaxsens.core._api.several import of_each_outcome
from jaxsens.core._base.entry import compiled
from jaxsens.core._base.numerics import epsilon
from jaxsens.core._base.runner import INLINE
from jaxsens.core._base.status import Bounds, Status
from jaxsens.core._fitting.protocol import PropensityModel
from jaxsens.core._problem import questions
from jaxsens.core._problem.questions import evaluate, full_means, shift_solver
from jaxsens.core._sensitivity.extremes import least_and_greatest
from jaxsens.core._sensitivity.protocol import SensitivityModel


def bounds(
    x: Histories,
    a: ArrayLike,
    y: Outcomes,
    lambdas: Lambdas,
    *,
    weights: ArrayLike | None = None,
    estimand: str = "ate",
    estimator: str = "sipw",
    propensity: str | PropensityModel | ArrayLike = "logit",
    model: SensitivityModel | None = None,
    outcome_x: ArrayLike | None = None,
    scale: str | None = None,
    statistic: Quantile | None = None,
    trim: float | None = None,
    max_weight: float | str | None = None,
    arms: int | None = None,
    dropout: Dropout | None = None,
    treated: Plan | None = None,
    control: Plan | None = None,
) -> Bounds:
    """The least and greatest estimate under hidden confounding of each strength Λ.

    Every array may be traced. A sample that cannot be analysed gives NaN and a `Status`.

    Args:
        x: Covariates, `(n, p)`, without an intercept. Collinear columns are dropped. Many
            sparse ones can be a `SparseDesign`, or a SciPy matrix. With
            several periods, a list of each one's covariates, earlier treatments among them.
        a: 1 for the treated, or the respondents, and 0 for the rest; `(n,)`. With several periods,
            `(n, periods)`: each has its own logit, and Λ holds for each.
        y: Outcomes, `(n,)`; `Censored` times; or a `jaxsens.Rate` of two arrays. For the two means,
            a non-respondent's is not read and may be NaN. With `(n, outcomes)`, all share the fits,
            and each of the three results gains a last axis.
        lambdas: Odds ratios Λ ≥ 1.
        weights: Non-negative row weights, of any overall scale.
        estimand: "ate", "att", "atc", "ato", "mean" or "nonrespondent_mean".
        estimator: "sipw", "saipw", "ipw", "aipw" or "quantile_balancing".
        propensity: "logit", "probit", "cloglog", "calibrated" or a `PropensityModel`. Or known
            propensities, which are not refitted: `(n,)` chances that `a` is 1, or `(n, arms)`.
        model: The sensitivity model, for "sipw" and "saipw": a `jaxsens.Marginal`, which is the
            default, a `jaxsens.Lipschitz`, or a `SensitivityModel` of your own.
        outcome_x: Covariates of the outcome or quantile regression, if not `x`.
        scale: "difference", "ratio" (or "risk_ratio", which is the same) or "odds_ratio". The
            default is the difference, except for a hazard ratio.
        statistic: None for the mean, or a `jaxsens.Quantile`, whose probability is not traced.
        trim: Keep the rows whose fitted propensity is in [trim, 1 - trim]. It is not traced.
        max_weight: Cap the inverse-probability weights at this number, or at a percentile such as
            "99%". It is not traced.
        arms: With more than two, `a` runs from 0 to `arms - 1`, and one multinomial logit is
            fitted. The effect is that of arm 1 against arm 0, over everyone; an ATT or ATC uses
            those two arms' rows alone. The default is 2, or as many as known propensities have.
        dropout: A `jaxsens.Dropout`. Then a NaN outcome marks a row that left the study.
        treated: With several periods, the plan to estimate the effect of. The default is all ones.
        control: The plan to compare it with. The default is all zeros.

    Returns:
        `lower` and `upper` of shape `(len(lambdas),)`, and `status`.

    Examples:
        >>> import jax
        >>> from jaxsens import core, datasets
        >>> data = datasets.load_nhefs().dropna()
        >>> x, a, y = (data[name].to_numpy() for name in (["age", "wt71"], "qsmk", "wt82_71"))
        >>> found = core.bounds(x, a, y, 1.5)
        >>> print(f"{found.lower[0]:.2f} to {found.upper[0]:.2f}")
        0.85 to 5.76
        >>> slope = jax.grad(lambda Lambda: core.bounds(x, a, y, Lambda).lower[0])(1.5)
        >>> print(f"{slope:.1f}")
        -3.9
    """
    given = locals()
    options = {name: given[name] for name in BoundsOptions.__annotations__}

    def solve(problem: Problem) -> Bounds:
        return full_bounds(problem, as_lambdas(lambdas, problem.data.y))

    return of_each_outcome(solve, x, a, y, **options)


@compiled
def full_bounds(problem: Problem, lambdas: Array) -> Bounds:
    """`bounds`, for checked arguments."""
    study = problem.fit()
    return evaluate(study, solver_at(study, lambdas))


def arm_bounds(
    x: Histories,
    a: ArrayLike,
    y: Outcomes,
    lambdas: Lambdas,
    **options: Unpack[BoundsOptions],
) -> Bounds:
    """The least and greatest mean of each arm, over the estimand's population.

    The arguments are those of `bounds`. The number of `arms` is read from `a`, unless that is
    traced. Non-respondents have no outcomes, so their column is NaN. So is that of an arm with no
    rows: the status is then `EMPTY_ARM`, but any two or more other arms keep their bounds.

    Returns:
        `lower` and `upper` of shape `(len(lambdas), arms)`, the controls first; and `status`.

    Examples:
        >>> from jaxsens import core, datasets
        >>> data = datasets.load_nhefs().dropna()
        >>> x, a, y = (data[name].to_numpy() for name in (["age", "wt71"], "qsmk", "wt82_71"))
        >>> controls, treated = core.arm_bounds(x, a, y, 1.5).lower[0]
        >>> print(f"{controls:.2f} and {treated:.2f}")
        1.20 and 3.21
    """
    options["arms"] = count_arms(a, options)

    def solve(problem: Problem) -> Bounds:
        problem.check_arms()
        return _arm_bounds(problem, as_lambdas(lambdas, problem.data.y), arms=options["arms"])

    return of_each_outcome(solve, x, a, y, **options)


@compiled
def _arm_bounds(problem: Problem, lambdas: Array, *, arms: int) -> Bounds:
    def means(problem: Problem) -> Bounds:
        study = problem.fit()
        return full_means(study, solver_at(study, lambdas))

    return of_every_arm(means, problem, arms)


def worst_case_weights(
    x: Histories,
    a: ArrayLike,
    y: Outcomes,
    Lambda: ArrayLike,
    **options: Unpack[BoundsOptions],
) -> Bounds:
    """The weights that attain the lower and the upper bound at one Λ.

    With a stabilised estimator each arm's weights sum to one. An augmented estimator applies them
    to its residuals. Under a model of your own they are each arm's derivatives by its outcomes. For
    a statistic other than a mean they are not rescaled, so each lies between its limits. The other
    arguments are those of `bounds`, except that the estimator "quantile_balancing" is refused.

    Returns:
        `lower` and `upper` of shape `(n,)`, and `status`.

    Examples:
        >>> from jaxsens import core, datasets
        >>> data = datasets.load_nhefs().dropna()
        >>> x, a, y = (data[name].to_numpy() for name in (["age", "wt71"], "qsmk", "wt82_71"))
        >>> weights = core.worst_case_weights(x, a, y, 1.5).lower
        >>> print(f"{weights @ (a * y) - weights @ ((1 - a) * y):.2f}")  # The lower bound
        0.85
    """
    problem = as_problem(x, a, y, **options)
    if problem.method.estimator.narrows:
        raise InputError(
            f"core.worst_case_weights cannot go with estimator={options['estimator']!r}, whose "
            "weights come from a linear program on the host. A result of analyze has them."
        )
    strength = as_scalar("Lambda", as_lambdas(Lambda, problem.data.y), problem.data.y)
    found = _worst_case_weights(problem, strength[None])
    problem.check_model(found.status)
    return found


@compiled
def _worst_case_weights(problem: Problem, lambdas: Array) -> Bounds:
    study = problem.fit()
    solver, layout = solver_at(study, lambdas), study.layout
    status = full_means(study, solver).status
    unit = 1 if problem.data.statistic is None else jnp.max(problem.data.weights)
    lower, upper = (
        jnp.where(status == Status.OK, layout.restore(side)[: len(problem.data.y)], jnp.nan)
        for side in unit * questions.worst_case_weights(INLINE, study, solver)
    )
    return Bounds(lower, upper, status)


def shifted_estimate(
    x: Histories,
    a: ArrayLike,
    y: Outcomes,
    h: ArrayLike,
    **options: Unpack[BoundsOptions],
) -> Array:
    """The estimate if each row's true log odds of treatment are the fitted ones less `h`.

    A treated row's odds against treatment are multiplied by `exp(h)`, and a control's odds for it
    by `exp(-h)`. Over all `h` with `|h| ≤ log Λ`, the estimate ranges over `bounds`.

    Args:
        h: The shifts, `(n,)`. A non-respondent's is not read and may be NaN.

    The other arguments are those of `bounds`, except `model` and the estimator
    "quantile_balancing".

    Returns:
        A scalar, which is NaN if the sample cannot be analysed.

    Examples:
        >>> from jaxsens import core, datasets
        >>> data = datasets.load_nhefs().dropna()
        >>> x, a, y = (data[name].to_numpy() for name in (["age", "wt71"], "qsmk", "wt82_71"))
        >>> print(f"{core.shifted_estimate(x, a, y, h=0.4 * (y > 0)):.2f}")
        4.15
    """
    problem = as_problem(x, a, y, {"shift": True}, **options)
    return _shifted(problem, as_vector("h", h, problem.data.y))


@compiled
def _shifted(problem: Problem, h: Array) -> Array:
    study = problem.fit()
    return evaluate(study, shift_solver(INLINE, study, h)).lower[0]


def extremes(y: ArrayLike, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
    """The least and greatest weighted mean of `y`, over all weights between `low` and `high`.

    It is the algorithm of Zhao, Small and Bhattacharya, and the usual last line of a
    `SensitivityModel`. Where `0 ≤ low ≤ high` fails, or `high` is zero throughout, both are NaN.

    Args:
        y: Outcomes, `(n,)`, in any order. One whose `high` is zero is not read and may be NaN.
        low: Each row's least weight, `(n,)`.
        high: Each row's greatest weight, `(n,)`. It may be infinite.

    Examples:
        >>> from jaxsens import core
        >>> least, greatest = core.extremes([0, 1, 5], low=[1, 1, 1], high=[3, 3, 3])
        >>> print(f"{least:.2f} to {greatest:.2f}")
        1.14 to 3.20
    """
    y = as_outcomes("y", y, working_type(y, low, high))
    return _extremes(y, as_vector("low", low, y), as_vector("high", high, y))


@compiled
def _extremes(y: Array, low: Array, high: Array) -> tuple[Array, Array]:
    unread = ~jnp.isfinite(y)
    least, greatest = least_and_greatest(jnp.where(unread, 0, y), low, high)
    # Two limits that are equal may come from different arithmetic.
    ordered = (low >= 0) & (low <= high * (1 + 100 * epsilon(y))) & ~(unread & (high > 0))
    valid = jnp.all(ordered)
    return jnp.where(valid, least, jnp.nan), jnp.where(valid, greatest, jnp.nan)
