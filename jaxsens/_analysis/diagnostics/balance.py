"""How alike the arms' covariates are, before and after weighting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsens._analysis.diagnostics.tables import MEANS
from jaxsens._analysis.diagnostics.weighting import Weighting
from jaxsens._analysis.run.job import Job
from jaxsens._tables.columns import level_name
from jaxsens._tables.formula.covariates import DesignMatrix
from jaxsens._tables.formula.sparse import split
from jaxsens._threads import map_rows

Group = tuple[np.ndarray, np.ndarray]  # some weights, in some rows


class Balance(NamedTuple):
    """See `Diagnostics`. The tables have each design column, and each level that has none."""

    table: pd.DataFrame
    means: pd.DataFrame
    population: pd.DataFrame | None
    imbalance: np.ndarray  # of each arm, if there are three or more
    columns: np.ndarray  # the position of each design column in the tables
    spread: np.ndarray  # of each design column, pooled
    unweighted: np.ndarray  # each design column's difference, without even the sample's weights


def level_labels(name: str, factor: pd.Categorical) -> list[str]:
    """The rows of the tables that a factor has."""
    return [f"{name}[{level_name(level)}]" for level in factor.categories]


def compare_arms(job: Job, found: Weighting) -> Balance:
    """One pass over the covariates."""
    sample, before = job.sample, found.base
    inside, everyone = [found.arm == i for i in range(sample.arms)], np.ones(len(before), bool)
    groups = [(before, inside[1]), (before, inside[0])]
    # The balance at baseline does not depend on a horizon.
    after = found.weights if sample.events is None else found.before_losses
    groups += [(after, inside[i]) for i in found.order]
    if job.options.estimand == "mean":  # The respondents are to resemble everyone.
        groups[1], groups[3] = (before, everyone), (found.population_weights, everyone)
    if job.options.weights is not None:
        groups += [(sample.people, rows & (before > 0)) for _, rows in groups[:2]]
    plain = len(groups) - 2 if job.options.weights is not None else 0
    if job.method.population is not None or sample.arms > 2:
        groups += [(before, everyone), (found.population_weights, found.target(1))]

    names, columns, levels = _layout(sample.covariates)
    anchor = sample.peers.gather(_anchor(sample.covariates, before))[0]
    origin = np.zeros(len(names))
    origin[columns] = anchor
    means, squares = _moments(job, sample.covariates, groups, anchor, columns, levels)
    table, by_arm, spread = _tables(sample.covariates, origin, means, squares)
    population = None
    if job.method.population is not None:
        both = {"sample": origin + means[-2], "population": origin + means[-1]}
        population = pd.DataFrame(both, names)
    return Balance(
        table,
        by_arm,
        population,
        (np.abs(means[2 : 2 + sample.arms] - means[-1]) / spread).max(axis=1, initial=0),
        columns,
        spread[columns],
        ((means[plain] - means[plain + 1]) / spread)[columns],
    )


def compare_groups(
    job: Job, design: DesignMatrix, weights: Sequence[np.ndarray]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`Diagnostics.balance` and `.means`, from each arm's weights before and after."""
    names, columns, levels = _layout(design)
    anchor, origin = _anchor(design, weights[0]), np.zeros(len(names))
    origin[columns] = anchor
    moments = _moments(job, design, [(v, v > 0) for v in weights], anchor, columns, levels)
    return _tables(design, origin, *moments)[:2]


def _tables(
    design: DesignMatrix, origin: np.ndarray, means: np.ndarray, squares: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Those two, and the pooled standard deviations."""
    names, columns, _ = _layout(design)
    deviations = np.sqrt(np.maximum(squares - means[:4] ** 2, 0))
    spread = np.sqrt(np.mean(deviations[:2] ** 2, axis=0))
    spread[spread == 0] = np.inf
    differences = {
        "before": (means[0] - means[1]) / spread,
        "after": (means[2] - means[3]) / spread,
    }
    by_arm = pd.DataFrame(np.concatenate([origin + means[:4], deviations]).T, names, MEANS)
    # A square or a product says nothing new of a covariate that has a row of its own.
    plain = [
        design.is_plain(j)
        or (len(parts) == 1 and parts[0].label.rpartition("[")[0] in design.factors)
        for j, parts in enumerate(design.parts)
    ]
    shown = {
        name for names, own in zip(design.sources, plain, strict=True) if own for name in names
    }
    derived = [j for j, own in enumerate(plain) if not own and shown.issuperset(design.sources[j])]
    return (
        pd.DataFrame(differences, names),
        by_arm.iloc[np.delete(np.arange(len(names)), columns[derived])],
        spread,
    )


def shifts(job: Job, design: DesignMatrix, before: np.ndarray, after: np.ndarray) -> pd.DataFrame:
    """How far each covariate's mean moves between two sets of weights, in standard deviations.

    That is its `size`. Its `leverage` is how far out the rows lie whose weights change the most.
    """
    names, columns, levels = _layout(design)
    groups = [(weights, weights > 0) for weights in (before, (after - before) ** 2, after)]
    anchor = _anchor(design, before)
    (old, changed, new), squares = _moments(job, design, groups, anchor, columns, levels)
    spread, reach = np.sqrt(np.maximum(squares[:2] - 2 * old * [old, changed] + old**2, 0))
    spread[spread == 0] = np.inf
    return pd.DataFrame({"size": (new - old) / spread, "leverage": reach / spread}, names)


def correlations(
    job: Job, values: np.ndarray, before: np.ndarray, after: np.ndarray
) -> pd.DataFrame:
    """Each covariate's correlation with these values, under two sets of weights."""
    design, everyone = job.sample.covariates, np.ones(len(values), bool)
    names, columns, levels = _layout(design)
    positive = 1 + (values - values.min()) / np.ptp(values)
    groups = [(v, everyone) for v in (before, after, before * positive, after * positive)]
    means, squares = _moments(job, design, groups, _anchor(design, before), columns, levels)
    spread, found = np.sqrt(np.maximum(squares[:2] - means[:2] ** 2, 0)), {}
    spread[spread == 0] = np.inf
    for i, (name, weights) in enumerate({"before": before, "after": after}.items()):
        mean = np.average(positive, weights=weights)
        deviation = np.sqrt(np.average((positive - mean) ** 2, weights=weights))
        found[name] = (means[2 + i] - means[i]) * mean / deviation / spread[i]
    return pd.DataFrame(found, names)


def _anchor(design: DesignMatrix, weights: np.ndarray) -> np.ndarray:
    """A row about which sums keep their digits. Sparse columns are summed about zero."""
    (matrix, dense, *_), anchor = split(design.matrix), np.zeros(len(design.names))
    anchor[dense] = matrix[np.argmax(weights)]
    return anchor


class _Levels(NamedTuple):
    """Those of one factor that have no design column, as its reference level has none."""

    factor: pd.Categorical
    codes: list[int]
    positions: list[int]  # in the tables


def _layout(design: DesignMatrix) -> tuple[list[str], np.ndarray, list[_Levels]]:
    """The rows of the tables, and where the design columns and the further levels are."""
    known = {name: j for j, name in enumerate(design.names)}
    names, places, lacking = list(design.names), list(map(float, range(len(design.names)))), []
    for name, factor in design.factors.items():
        labels = level_labels(name, factor) if name not in design.constant else []
        first = min((known[label] for label in labels if label in known), default=len(places))
        codes = [code for code, label in enumerate(labels) if label not in known]
        lacking.append((factor, codes, len(names) + np.arange(len(codes))))
        names += [labels[code] for code in codes]
        places += [first - 0.5] * len(codes)
    order = np.argsort(places, kind="stable")
    position = np.argsort(order)
    levels = [_Levels(factor, codes, position[at].tolist()) for factor, codes, at in lacking]
    return [names[i] for i in order], position[: len(design.names)], levels


def _moments(
    job: Job,
    design: DesignMatrix,
    groups: Sequence[Group],
    anchor: np.ndarray,
    columns: np.ndarray,
    levels: Sequence[_Levels],
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's means, and the first four groups' mean squares, about the `anchor`."""
    (matrix, dense, entries, rare), peers = split(design.matrix), job.sample.peers
    width, squared = len(columns) + sum(len(one.codes) for one in levels), min(len(groups), 4)

    def of_piece(rows: slice) -> np.ndarray:
        """A row for each mean and mean square. The last column has their weights."""
        shares = np.stack([weights[rows] * inside[rows] for weights, inside in groups])
        centred = matrix[rows] - anchor[dense]
        sums, squares = np.zeros((len(groups), width + 1)), np.zeros((squared, width + 1))
        sums[:, -1] = shares.sum(axis=1)
        squares[:, -1] = sums[:squared, -1]
        sums[:, columns[dense]] = shares @ centred
        squares[:, columns[dense]] = shares[:squared] @ np.square(centred, out=centred)
        for factor, codes, positions in levels:
            part, count = factor.codes[rows], len(factor.categories)
            by_level = np.array([np.bincount(part, share, count)[codes] for share in shares])
            sums[:, positions] = by_level
            squares[:, positions] = by_level[:squared]
        return np.concatenate([sums, squares])

    nothing = np.zeros((len(groups) + squared, width + 1))
    totals = sum(map_rows(of_piece, *matrix.shape), nothing)
    if entries is not None:
        shares = np.column_stack([weights * inside for weights, inside in groups])
        totals[:, columns[rare]] = np.hstack(
            [entries.T @ shares, entries.power(2).T @ shares[:, :squared]]
        ).T
    totals = peers.sum(totals)
    means = totals[:, :-1] / totals[:, -1:]
    return means[:-squared], means[-squared:]
