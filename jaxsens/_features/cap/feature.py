"""`max_weight=`: how it is checked, saved and worded."""

from typing import Any

import numpy as np

from jaxsens._analysis.diagnostics.weighting import Weighting
from jaxsens._analysis.run.job import Job
from jaxsens._features.feature import Feature
from jaxsens._presentation.findings import Setting, Wording
from jaxsens._presentation.references import Reference
from jaxsens.core._parts import Study, as_cap


class CapFeature(Feature):
    """The counts and the cap that it saves are the full sample's."""

    name = "max_weight"
    references = (
        Reference(
            "Capped weights",
            "Cole, S. R. and Hernán, M. A. (2008). Constructing inverse probability weights for "
            "marginal structural models. American Journal of Epidemiology, 168, 656–664.",
        ),
    )

    def chosen(self, value: Any) -> float | str | None:
        if (cap := as_cap(value)) is None:
            return None
        return f"{100 - 100 * cap.value:.10g}%" if cap.is_share else float(cap.value)

    def facts(self, job: Job, study: Study, live: np.ndarray) -> dict[str, Any]:
        assert study.capping is not None
        capped = live & (Weighting.of(job, study).capping < 1)
        counts = {"n_capped": job.sample.count(capped), "n_cap": float(study.capping[1])}
        return {self.name: {"given": job.options.max_weight, **counts}}

    def wording(self, setting: Setting) -> Wording:
        facts = setting.facts[self.name]
        given, count, cap = facts["given"], facts["n_capped"], f"{facts['n_cap']:.3g}"
        if isinstance(given, str):
            again = ", which was found again in each resample" * bool(setting.n_boot)
            cap = f"their {given} point, {cap}{again}"
        where = " in the first imputed table" if setting.imputations else ""
        method = (
            f"The inverse-probability weights were capped at {cap}. That lowers the weights of "
            f"{count:,} {setting.unit}{where}."
        )
        if count:
            method += (
                " Like trimming, it changes the population, and it leaves some confounding by the "
                "covariates, which Λ does not allow for."
            )
        given = given if isinstance(given, str) else f"{given:g}"
        return Wording(method, brief=f"weights capped at {given}, in {count:,} {setting.unit}")


FEATURE = CapFeature()
