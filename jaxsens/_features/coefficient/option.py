"""The statistic `Coefficient`."""

import dataclasses

from jaxsens._errors import InputError


@dataclasses.dataclass(frozen=True)
class Coefficient:
    """One coefficient of a marginal structural model, as the `statistic` of `analyze`.

    The outcome is regressed on the formula by weighted least squares, with an intercept. The
    coefficient of an interaction says how the effect differs between groups, on the additive scale.
    The bounds come from a local search.

    Attributes:
        formula: The right-hand side, such as `"qsmk * sex"`. In it, the treatment is 1 in the
            treated arm and 0 among the controls, whatever its levels are in the table. Its other
            columns must have been measured before treatment, and belong in `covariates` too.
        term: The coefficient to bound, such as `"qsmk:sex"`; or for one level of a factor,
            `"qsmk:C(education)[5]"`.

    Examples:
        >>> import jaxsens
        >>> data = jaxsens.datasets.load_nhefs().dropna()
        >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="sex + age", n_boot=0)
        >>> by_sex = jaxsens.Coefficient("qsmk * sex", "qsmk:sex")
        >>> result = jaxsens.analyze(data, **study, statistic=by_sex, lambdas=1.25)
        >>> result.to_frame()[["lower", "upper"]].round(1)
           lower  upper
        0   -3.3    2.1
    """

    formula: str
    term: str

    def __post_init__(self) -> None:
        if not (isinstance(self.formula, str) and isinstance(self.term, str)):
            raise InputError(
                'Coefficient takes two texts, a formula and one of its terms, such as "a * sex" '
                f'and "a:sex". It was given {self.formula!r} and {self.term!r}.'
            )
