"""The statistic `Quantile`, which `analyze` and the core share."""

import dataclasses
import numbers

from jaxsens._errors import InputError

_LEAST = 1e-4


@dataclasses.dataclass(frozen=True)
class Quantile:
    """Compare a quantile of the outcome between the arms, in place of its mean.

    An arm's quantile is the least outcome at which its weighted distribution function reaches `p`,
    so it is always one of the outcomes. The effect is the difference of the two arms' quantiles, or
    their ratio. It is not a quantile of the individuals' effects. The bounds are exact.

    Attributes:
        p: The probability, from 0.0001 to 0.9999. The median has 0.5.

    Examples:
        >>> import jaxsens
        >>> data = jaxsens.datasets.load_nhefs().dropna()
        >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71", n_boot=0)
        >>> result = jaxsens.analyze(data, **study, statistic=jaxsens.Quantile(0.5), lambdas=1.5)
        >>> result.to_frame()[["lower", "upper"]].round(1)
           lower  upper
        0   -0.6    5.8
    """

    p: float

    def __post_init__(self) -> None:
        if not isinstance(self.p, numbers.Real) or not _LEAST <= self.p <= 1 - _LEAST:
            raise InputError(
                f"Quantile takes one probability from {_LEAST:g} to {1 - _LEAST:g}, such as 0.5 "
                f"for the median, not {self.p!r}. It cannot be traced, so loop over several in "
                "Python."
            )
        object.__setattr__(self, "p", float(self.p))
