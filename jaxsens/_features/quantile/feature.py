"""`statistic=Quantile(...)`: how it is checked, saved and worded."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsens._analysis.diagnostics.weighting import Weighting, effective_size
from jaxsens._analysis.run.job import Job
from jaxsens._features.feature import Feature
from jaxsens._features.quantile import step
from jaxsens._features.quantile.option import Quantile
from jaxsens._presentation.findings import Setting, Wording
from jaxsens._presentation.references import Reference
from jaxsens.core._parts import StatisticData, Study

_FEW_BEYOND = 10


class QuantileFeature(Feature):
    """It needs nothing of the table but the outcome."""

    name, option = "quantile", "statistic"
    references = (
        Reference(
            "Quantile treatment effects",
            "Firpo, S. (2007). Efficient semiparametric estimation of quantile treatment effects. "
            "Econometrica, 75, 259–276.",
        ),
    )

    def chosen(self, value: Any) -> Quantile | None:
        return value if isinstance(value, Quantile) else None

    def prepare(self, job: Job) -> Job:
        settings = {"p": np.array(job.options.statistic.p)}
        return dataclasses.replace(job, statistic=StatisticData(step.lay_out, {}, settings))

    def cautions(self, job: Job, found: Weighting) -> Iterator[str]:
        sample, p = job.sample, job.options.statistic.p
        if getattr(job.options.resamples, "method", "") in ("jk1", "jkn"):
            yield (
                "The jackknife is unreliable for a quantile, unless each replicate leaves out many "
                "rows. Use bootstrap, BRR or Fay replicates if the survey has them."
            )
        for arm, name in ((1, "treated"), (0, "control")):
            rows = found.averaged(arm)
            y, weights = sample.y[rows], found.weights[rows]
            size = effective_size(sample, found.weights, rows)
            if (beyond := min(p, 1 - p) * size) < _FEW_BEYOND:
                yield (
                    f"Few rows beyond the quantile: in effect {beyond:.2g} in the {name} arm. The "
                    "bounds cannot pass the most extreme outcome, so they and the interval may be "
                    "too narrow. Choose a quantile nearer the median."
                )
            value = np.quantile(y, p, weights=weights, method="inverted_cdf")
            tied = y == value
            share = weights[tied].sum() / weights.sum()
            # The distribution function's standard error is less than this one step of it.
            if sample.count(rows & (sample.y == value)) > 2 and share > 2 * np.sqrt(
                p * (1 - p) / size
            ):
                yield (
                    f"Tied outcomes: {share:.0%} of the {name} arm's weight is at its quantile, "
                    f"{value:g}. So the bounds and the interval move in steps, and a small shift "
                    "of the distribution does not show. Consider the share above a threshold, such "
                    "as "
                    f'outcome="{sample.outcome} > {value:g}".'
                )

    def facts(self, job: Job, study: Study, live: np.ndarray) -> dict[str, Any]:
        return {self.name: {"p": job.options.statistic.p}}

    def wording(self, setting: Setting) -> Wording:
        p = setting.facts[self.name]["p"]
        name = "median" if p == 0.5 else f"{p:g} quantile"
        return Wording(
            f"An arm's {name} is the least outcome at which its weighted distribution function "
            f"reaches {p:g}.",
            effect="effect",
            measure=f"the {name} of {setting.outcome}",
            scale=f"{'ratio' if setting.ratio else 'difference'} of {name}s",
        )


FEATURE = QuantileFeature()
