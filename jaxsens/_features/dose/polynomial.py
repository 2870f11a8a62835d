"""The terms of the dose-response curve."""

import numpy as np

from jaxsens._analysis.run.job import Job
from jaxsens._errors import listing


def powers(job: Job, doses: np.ndarray) -> np.ndarray:
    """A row for each dose, with its powers from the first. The sample's doses are scaled to ±1."""
    least, greatest = span(job)
    scaled = (2 * doses - least - greatest) / (greatest - least)
    return scaled[:, None] ** np.arange(1, job.options.treatment.degree + 1)


def span(job: Job) -> tuple[float, float]:
    """The least and the greatest dose of the rows that have weight."""
    doses = job.sample.details["dose"][job.sample.weights > 0]
    return float(doses.min()), float(doses.max())


def outside(job: Job, doses: np.ndarray) -> str | None:
    """A warning, if some of these doses are beyond the sample's."""
    least, greatest = span(job)
    if not (beyond := doses[(doses < least) | (doses > greatest)]).size:
        return None
    return (
        f"Doses outside the data: {listing(f'{dose:g}' for dose in beyond)}. The sample's run from "
        f"{least:g} to {greatest:g}. The curve there is the polynomial's extrapolation, and "
        "neither the bounds nor the interval allow for its error."
    )
