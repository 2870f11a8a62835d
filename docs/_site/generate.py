"""Write the pages that come from the code's own tables: python docs/_site/generate.py"""

import itertools
import re
from pathlib import Path

import numpy as np
from scipy import sparse

import jaxsens
from jaxsens._analysis.options.arguments import Options
from jaxsens._features import features
from jaxsens._presentation.references import REFERENCES

NOTE = "<!-- Written by docs/_site/generate.py. -->"


class OwnModel(jaxsens.core.SensitivityModel):
    def extremes(self, arm, Lambda):
        return arm.y.min(), arm.y.max()


# Each option as a reader knows it, and one way to give it. No table is read.
OPTIONS = {
    '`estimator="saipw"`': {"estimator": "saipw"},
    '`estimator="ipw"` or `"aipw"`': {"estimator": "ipw"},
    '`estimator="quantile_balancing"`': {"estimator": "quantile_balancing"},
    '`estimator="dvds"`': {"estimator": "dvds"},
    '`interval="guarded"` or `"guarded_narrow"`': {"interval": "guarded"},
    '`interval="analytic"`': {"interval": "analytic"},
    "`Replicates`": {"resamples": jaxsens.Replicates("r.*", "bootstrap")},
    "`resamples` as an array": {"resamples": np.ones((1, 1))},
    '`resampling="poisson"`': {"resampling": "poisson"},
    '`estimand="ato"`': {"estimand": "ato"},
    "`trim`": {"trim": 0.1},
    "`Survival`": {"outcome": jaxsens.Survival("time", "event", horizon=1)},
    "three or more arms": {"treatment": "arm", "arms": 3},
    "`frequency`": {"frequency": "count"},
    "`cluster`": {"cluster": "site"},
    "`scores`": {"scores": "e"},
    "`lipschitz`": {"lipschitz": jaxsens.Lipschitz(1)},
    "`subset`": {"subset": "old"},
    "`weights`": {"weights": "w"},
    '`scale="risk_ratio"`': {"scale": "risk_ratio"},
    '`propensity="calibrated"`': {"propensity": "calibrated"},
    '`propensity="ridge"`': {"propensity": "ridge"},
    "`sparse_covariates`": {"sparse_covariates": sparse.csr_array((1, 1))},
    "`Marginal(power=)`": {"model": jaxsens.Marginal("p")},
    "your own `model`": {"model": OwnModel()},
    "`dropout` at Λ = 1": {"dropout": jaxsens.Dropout()},
    "`Dropout(Lambda=)` above 1": {"dropout": jaxsens.Dropout(Lambda=2)},
    "`Periods`": {"treatment": jaxsens.Periods({"a1": "x", "a2": "a1"})},
    "`repeats` of `dvds`": {"estimator": "dvds", "repeats": 2},
    '`measure="hazard_ratio"`': {"outcome": jaxsens.Survival("t", "e", measure="hazard_ratio")},
    "`Survival(entry=)`": {"outcome": jaxsens.Survival("t", "e", horizon=1, entry="start")},
    "`Rate`": {"outcome": jaxsens.Rate("events", "time")},
    "`Quantile`": {"statistic": jaxsens.Quantile(0.5)},
    "`Coefficient`": {"statistic": jaxsens.Coefficient("a * x", "a:x")},
    "your own `Statistic`": {"statistic": jaxsens.Statistic(sum)},
    "`Dose`": {"treatment": jaxsens.Dose("dose")},
    "`max_weight`": {"max_weight": 10},
    "`Sustained`": {"treatment": jaxsens.Sustained("a", person="id", period="month", horizon=2)},
}
# The narrower refusals, by an example of each.
OTHERS = [
    {"treatment": None, "estimand": "att"},
    {"treatment": None, "scale": "risk_ratio"},
    {"treatment": None, "treated": 1},
    {"treatment": None, **OPTIONS["`Survival`"]},
    {"treatment": None, "dropout": jaxsens.Dropout()},
    {"estimand": "mean"},
    {"scale": "odds_ratio", **OPTIONS["`Survival`"]},
    {"arms": 3, "dropout": jaxsens.Dropout(), **OPTIONS["`Survival`"]},
    {"arms": 3, "propensity": "probit"},
    {"treatment": None, **OPTIONS["`Quantile`"]},
    {"scale": "odds_ratio", **OPTIONS["`Rate`"]},
    {"scale": "difference", **OPTIONS['`measure="hazard_ratio"`']},
    {"estimand": "att", **OPTIONS["`Dose`"]},
    {"interval": "analytic", "max_weight": "99%"},
    {"shift": 1, **OPTIONS["`Rate`"]},
    {"shift": 1, "max_weight": "99%"},
    {"mesh": ..., "partitioned": True, "max_weight": "99%"},
    {"covariates": "x", **OPTIONS["`Periods`"]},
    {"estimand": "att", **OPTIONS["`Periods`"]},
    {"propensity": "probit", **OPTIONS["`Periods`"]},
    {"propensity": jaxsens.core.RidgeLogistic(1), "scores": "e"},
    {"estimator": "dvds", "learners": "boosting", "scores": "e"},
    {"learners": "boosting"},
    {"folds": 3},
    {"repeats": 2},
    {"estimator": "dvds", "repeats": 2, "folds": "fold"},
    {"estimator": "dvds", "repeats": 2, "interval": "percentile"},
    {"estimator": "quantile_balancing", "folds": 3, "frequency": "count"},
    {"interval": "replicate"},
    {"resampling": "poisson", "strata": "region"},
    {"strata": "region", **OPTIONS["`Replicates`"]},
    {"mesh": ..., "interval": "analytic"},
    {"mesh": ..., **OPTIONS["`lipschitz`"]},
    {"mesh": ..., "partitioned": True, "resampling": "multinomial"},
    {"mesh": ..., "partitioned": True, "cluster": "site"},
    {"shift": 1, "estimator": "quantile_balancing"},
    {"shift": 1, **OPTIONS["`Marginal(power=)`"]},
]


def refusal(options):
    """The two options that `analyze` would name, and its reason; or None if it accepts them."""
    if options.get("estimator") == "dvds" and "resampling" in options:
        options = {"interval": "percentile"} | options  # Its default makes no resamples.
    try:
        Options(**{"outcome": "y", "treatment": "a"} | options).checked()
    except jaxsens.InputError as error:
        first, second, why = re.fullmatch(r"(.*) cannot go with (.*?): (.*)\.", str(error)).groups()
        return first, second, why[0].upper() + why[1:]
    return None


def section(name):
    refused = {}
    for other, options in OPTIONS.items():
        if not OPTIONS[name].keys() & options.keys() and (why := refusal(OPTIONS[name] | options)):
            refused.setdefault(why[2], []).append(other)
    rows = [f"| {', '.join(others)} | {why} |" for why, others in refused.items()]
    table = ["| Cannot go with | Why |", "|---|---|", *rows]
    return [f"## With {name}", "", *(table if rows else ["It goes with every other."]), ""]


def options_page():
    others = ("| `{}` | `{}` | {} |".format(*refusal(options)) for options in OTHERS)
    return f"""# Which options go together

{NOTE}

Find one of your options below. It works with every other that has a heading here, but for
those in its table and other values of the same argument.
A refused pair raises an `InputError` that names both, in `analyze` and in the core alike.

{chr(10).join(itertools.chain.from_iterable(map(section, OPTIONS)))}
## Other refusals

Each row is one example of its kind. `strata` is otherwise like `cluster`, and `partitioned` refuses
[all that needs the rows in one place](scale.md#rows).

| Option | Cannot go with | Why |
|---|---|---|
{chr(10).join(others)}

The ATT and ATC among three or more arms use two arms' rows alone, and count as two arms here.
The default interval of `dvds` is analytic, so with `mesh` or `"poisson"` give
`interval="percentile"`. `Survival` refuses `cause` with `measure="rmst"`.

## Overruled options

An option that another overrules gets a warning: a link with `scores`, a propensity learner or a
`Dose`, and `n_boot` or `"multinomial"` with `resamples` or the analytic interval.
"""


def references_page():
    papers = *REFERENCES, *(paper for feature in features() for paper in feature.references)
    rows = "\n".join(dict.fromkeys(f"| {method} | {citation} |" for method, citation, _ in papers))
    return f"""# The papers behind the methods

{NOTE}

A report lists those that its analysis used. To cite the software, see \
[CITATION.cff](../CITATION.cff).

| Method | Paper |
|---|---|
{rows}
| Matched pairs | Rosenbaum, P. R. (2007). Sensitivity analysis for m-estimates, tests, and \
confidence intervals in matched observational studies. Biometrics, 63, 456–464. |
| A difference in differences | Sant'Anna, P. H. C. and Zhao, J. (2020). Doubly robust \
difference-in-differences estimators. Journal of Econometrics, 219, 101–122. |
| Omitted-variable bounds | Chernozhukov, V., Cinelli, C., Newey, W., Sharma, A. and \
Syrgkanis, V. (2022). Long story short: omitted variable bias in causal machine learning. NBER \
Working Paper 30302. |
| Conditional bounds | Oprescu, M. and others (2023). B-Learner: quasi-oracle bounds on \
heterogeneous causal effects under hidden confounding. arXiv:2304.10577. |
| The variance-based model, in the examples | Huang, M. and Pimentel, S. D. (2025). Variance-based \
sensitivity analysis for weighting estimators results in more informative bounds. Biometrika, 112, \
asae040. |

The Lipschitz model is also from Zhao, Small and Bhattacharya. The guarded interval is this
project's own, and rests on [simulation](simulations.md).
"""


PAGES = {"options.md": options_page, "references.md": references_page}

if __name__ == "__main__":
    for name, page in PAGES.items():
        (Path(__file__).parents[1] / name).write_text(page(), "utf-8")
