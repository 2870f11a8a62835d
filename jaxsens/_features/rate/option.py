"""The outcome `Rate`, which `analyze` and the core share."""

import dataclasses
from collections.abc import Hashable

import jax
from jax.typing import ArrayLike


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rate:
    """Events per unit of person-time, as the `outcome` of `analyze`, or as `y` in the core.

    Each arm's rate is its weighted sum of events over its weighted sum of time. The arms are
    compared by the difference of their rates, or with `scale="ratio"` by the rate ratio. The bounds
    are exact.

    Attributes:
        events: A column or expression: each row's number of events, or a flag for one event. In the
            core it is an `(n,)` array.
        time: Each row's time at risk, given in the same way. A duration, such as `"end - start"` of
            two dates, is counted in days.

    Examples:
        >>> import jaxsens
        >>> data = dict(a=[0, 0, 1, 1], falls=[1, 3, 0, 1], years=[1.5, 2.5, 1, 3])
        >>> rate = jaxsens.Rate("falls", "years")
        >>> result = jaxsens.analyze(data, treatment="a", outcome=rate, scale="ratio", n_boot=0)
        >>> print(f"{result.to_frame()['lower'][0]:.2f}")
        0.25
    """

    events: Hashable | ArrayLike
    time: Hashable | ArrayLike
