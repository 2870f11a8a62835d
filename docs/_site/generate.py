"""Write the pages that come from the code's tables and docstrings: python docs/_site/generate.py"""

import functools
import itertools
import re
import runpy
from pathlib import Path

import numpy as np
from scipy import sparse

import jaxsens
from jaxsens._analysis.options.arguments import Options
from jaxsens._features import features
from jaxsens._presentation.references import REFERENCES

DOCS = Path(__file__).parents[1]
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
    '`interval="guarded"`': {"interval": "guarded"},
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


def conflicts():
    """The rows of the table, which together have each refused pair once."""
    pairs = {}
    for first, second in itertools.combinations(OPTIONS, 2):
        one, other = OPTIONS[first], OPTIONS[second]
        if not one.keys() & other.keys() and (why := refusal(one | other)):
            pairs.setdefault(why[2], set()).update([(first, second), (second, first)])
    for why, left in pairs.items():
        while left:
            partners = {name: [v for v in OPTIONS if (name, v) in left] for name in OPTIONS}
            most = max(partners.values(), key=len)
            names = [name for name in OPTIONS if partners[name] == most]
            left.difference_update(itertools.product(names, most), itertools.product(most, names))
            yield names, most, why


def options_page():
    order = list(OPTIONS)
    rows = (
        f"| {', '.join(names)} | {', '.join(others)} | {why}. |"
        for names, others, why in sorted(conflicts(), key=lambda row: order.index(row[0][0]))
    )
    others = ("| `{}` | `{}` | {}. |".format(*refusal(options)) for options in OTHERS)
    return f"""# Which options go together

{NOTE}

Most options can be combined. A pair that cannot raises an `InputError` that names both, in
`analyze` and in the core alike. This page lists every such pair once.
An option may be in either of the first two columns, so search the page for its name.

## Pairs that are refused

| Any of these | Cannot go with any of these | Reason |
|---|---|---|
{chr(10).join(rows)}

The options that are checked against each other are {", ".join(OPTIONS)}.

## Refusals of particular values

Each row is one example of its kind. In other respects `strata` is treated like `cluster`, and
`partitioned` refuses [everything that needs all the rows on one device](scale.md#rows).

| Option | Cannot go with | Reason |
|---|---|---|
{chr(10).join(others)}

Among three or more arms, the ATT and ATC use only the rows of the two arms that are compared, so
they count as two arms here. The default interval of `dvds` is analytic, so give
`interval="percentile"` to use it with `mesh` or `"poisson"`. `Survival` refuses `cause` with
`measure="rmst"`.

## Options that are overruled

A few options are accepted with a warning that they were not used. These are a link such as
`propensity="probit"` together with `scores`, a propensity learner or a `Dose`; and `n_boot` or
`resampling="multinomial"` together with `resamples` or the analytic interval.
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


def with_docstrings(name):
    filled = runpy.run_path(str(DOCS / "_site/docstrings.py"))["filled"]
    return filled((DOCS / name).read_text("utf-8"))


PAGES = {"options.md": options_page, "references.md": references_page} | {
    name: functools.partial(with_docstrings, name) for name in ("api.md", "core-api.md")
}

if __name__ == "__main__":
    for name, page in PAGES.items():
        (DOCS / name).write_text(page(), "utf-8")
