"""Whether other resamples could change a conclusion that the summary draws."""

import math
from statistics import NormalDist

import numpy as np

from jaxsens._errors import listing
from jaxsens._presentation.findings import Findings, Setting

_ERRORS = 2  # how many standard errors count as "could"


def doubt(findings: Findings) -> str:
    """A sentence, or nothing if every conclusion is beyond the Monte Carlo error."""
    setting, null, plain = findings.setting, findings.null, findings.unconfounded
    if null is None or not setting.n_boot or setting.interval_name in ("analytic", "replicate"):
        return ""
    table = findings.table if plain is None else np.vstack([plain, findings.table])
    lambdas, *ends = np.asarray(table, float).T
    with np.errstate(all="ignore"):
        *ends, target = map(np.log, (*ends, null)) if setting.ratio else (*ends, null)
        bounds, limits = np.array(ends[:2]), np.array(ends[2:])
        reach = _ERRORS * _relative_error(setting) * np.abs(limits - bounds)
        close = np.unique(
            lambdas[((np.abs(limits - target) < reach) & np.isfinite(reach)).any(axis=0)]
        )
    doubts = []
    if len(close):
        doubts.append(f"the interval includes {null:g} at Λ = {listing(f'{v:g}' for v in close)}")
    tipping = findings.tipping
    if findings.left_out is not None and tipping and 1 < tipping.ci < tipping.estimate < np.inf:
        # The limit reaches the null sooner than the bound by about its distance from that.
        error = _ERRORS * _relative_error(setting) * math.log(tipping.estimate / tipping.ci)
        near = np.abs(np.log(findings.left_out["Lambda"] / tipping.ci)) < error
        if near.any():
            names = "one of " * int(near.sum() > 1) + listing(findings.left_out.index[near], 3)
            doubts.append(f"a confounder like {names} could overturn the finding")
    if not doubts:
        return ""
    enough = max(10 * setting.n_boot, 1000)
    return (
        f"Monte Carlo error: with {setting.n_boot:,} resamples, another seed could change whether "
        f"{', and whether '.join(doubts)}. Raise n_boot (--n-boot) to {enough:,} or "
        "more before you rely on that."
    )


def _relative_error(setting: Setting) -> float:
    """The standard error of a confidence limit, over its distance from its bound."""
    if setting.imputations:  # That of the draws' standard deviation
        return 1 / math.sqrt(2 * setting.n_boot * setting.imputations)
    normal, tail = NormalDist(), setting.alpha / 2
    z = -normal.inv_cdf(tail)
    return math.sqrt(tail * (1 - tail) / setting.n_boot) / normal.pdf(z) / z
