"""Whom each arm stands for."""

from typing import NamedTuple

import numpy as np

from jaxsens.core._base.typing import HostOrDevice


class Estimand(NamedTuple):
    """Three pairs of flags, each for the controls and then the treated (or the respondents).

    They are data, so that all estimands share one compiled program.
    """

    own: HostOrDevice  # The target population includes the arm's own rows.
    other: HostOrDevice  # It includes the other arm's rows, which this arm has to stand for.
    seen: HostOrDevice  # The arm has outcomes.


def _estimand(own: tuple[int, int], other: tuple[int, int], seen: tuple[int, int]) -> Estimand:
    return Estimand(*(np.array(flags, bool) for flags in (own, other, seen)))


# An arm without outcomes is given the outcome 0, so a mean is a difference like any other.
ESTIMANDS = {
    "ate": _estimand(own=(1, 1), other=(1, 1), seen=(1, 1)),
    "att": _estimand(own=(0, 1), other=(1, 0), seen=(1, 1)),
    "atc": _estimand(own=(1, 0), other=(0, 1), seen=(1, 1)),
    "ato": _estimand(own=(1, 1), other=(1, 1), seen=(1, 1)),  # with a `Population`
    "mean": _estimand(own=(1, 1), other=(0, 1), seen=(0, 1)),
    "nonrespondent_mean": _estimand(own=(1, 0), other=(0, 1), seen=(0, 1)),
}
# For a treatment that puts the rows in no arms. No row stands for itself, so that hidden
# confounding multiplies the whole of its weight.
ARMLESS = _estimand(own=(0, 0), other=(1, 1), seen=(1, 1))
