"""Two public data sets, for the examples."""

from jaxsens.datasets._fish import load_fish
from jaxsens.datasets._nhefs import load_nhefs

__all__ = ["load_fish", "load_nhefs"]
