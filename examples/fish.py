"""The fish table and figure of Zhao, Small and Bhattacharya: does eating fish raise blood mercury?

The data are downloaded once, unless JAXSENS_DATA names a folder that has them.
"""

import argparse
import warnings

import numpy as np

import jaxsens

LOG_LAMBDAS = np.array([0, 0.5, 1, 2, 3])
COVARIATES = (
    "gender + age + income + income_missing + C(race) + education + smoking_ever + smoking_now"
)


def analyses(n_boot):
    fish = jaxsens.datasets.load_fish()
    tables = {}
    for estimand in ("ate", "att"):
        for estimator in ("sipw", "saipw"):
            result = jaxsens.analyze(
                fish,
                treatment="fish_level",
                treated="high",
                outcome="log2(mercury)",
                covariates=COVARIATES,
                estimand=estimand,
                estimator=estimator,
                lambdas=np.exp(LOG_LAMBDAS),
                alpha=0.1,
                n_boot=n_boot,
            )
            tables[f"{estimand} {estimator}".upper()] = result.to_frame()
    pairs = fish.dropna(subset="pair").pivot(index="pair", columns="fish_level", values="mercury")
    differences = np.log2(pairs["high"] / pairs["low"])
    tables["Matching"] = jaxsens.matched_pairs(differences, np.exp(LOG_LAMBDAS), 0.1).to_frame()
    return tables


def print_table(tables):
    for i, log_lambda in enumerate(LOG_LAMBDAS):
        heading = f"Λ or Γ = e^{log_lambda:g} = {np.exp(log_lambda):.2f}"
        print(f"\n{heading:24}{'Estimates':>14}{'90% interval':>18}")
        for name, table in tables.items():
            _, lower, upper, ci_lower, ci_upper = table.iloc[i]
            print(f"  {name:22}({lower:5.2f}, {upper:5.2f})    ({ci_lower:5.2f}, {ci_upper:5.2f})")


def draw(tables, path):
    from matplotlib.figure import Figure  # noqa: PLC0415 - only the figure needs it

    figure = Figure((7, 4.5), layout="constrained")
    ax = figure.subplots()
    for i, (name, marker) in enumerate(
        {"Matching": "o", "ATT SIPW": "^", "ATT SAIPW": "s"}.items()
    ):
        table, x, colour = tables[name], np.arange(len(LOG_LAMBDAS)) + 0.2 * (i - 1), f"C{i}"
        ax.vlines(x, table["ci_lower"], table["ci_upper"], colour, "dashed", linewidth=1)
        ax.vlines(x, table["lower"], table["upper"], colour, linewidth=2.5)
        ax.plot(x, (table["lower"] + table["upper"]) / 2, marker, color=colour, label=name)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set_xticks(range(len(LOG_LAMBDAS)), [f"{value:.3g}" for value in np.exp(LOG_LAMBDAS)])
    ax.set(xlabel="Λ, or Γ for matching", ylabel="Effect on log₂ blood mercury")
    ax.set_title("Range of estimates (solid) and 90% confidence interval (dashed)", fontsize=10)
    ax.legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=150)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-boot", type=int, default=1000)
    parser.add_argument("--figure", help="where to save the figure, such as fish.png")
    options = parser.parse_args(arguments)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxsens.AnalysisWarning)
        tables = analyses(options.n_boot)
    print_table(tables)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"\nWarning: {message}")
    if options.figure:
        draw(tables, options.figure)
    return tables


if __name__ == "__main__":
    main()
