"""Gradient boosting by LightGBM, with settings that need no tuning."""

from typing import Any, Self

import numpy as np

from jaxsens import _machine
from jaxsens._errors import listing, require
from jaxsens._solvers.learning.covariates import Coded, Predictors
from jaxsens._solvers.learning.learners import Learners

_MOST_TREES, _PATIENCE = 1000, 10
_LEAF = 20  # rows, at least
_FEW_ROWS = 20_000  # Threads do not pay for fewer.
_SMALL_LEVEL = 20  # Intervals cover about 90% of the time with levels of 20 rows, and 50% with 10.
NO_SPLIT = (
    f"Boosting could make no split in some of its models, as a leaf needs {_LEAF} rows of the "
    "training folds. Those models adjust for no covariate. Leave learners= out, to use linear ones."
)


class Trees:
    """Small trees are added while they improve the fit to every fifth row, which is held back.

    That stops short, and the errors of two shrunken models multiply to a bias. So a mean is fitted
    again on all the rows, with half as many trees more.
    """

    title = "gradient boosting"

    def __init__(self, objective: str, **settings: float) -> None:
        self.settings: dict[str, Any] = {"objective": objective, **settings}

    def fit(self, x: Coded, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        lightgbm = require("lightgbm", "boosting", "learners='boosting'")
        # LightGBM keeps its targets in float32.
        binary = self.settings["objective"] == "binary"
        self.centre, self.spread = (0.0, 1.0) if binary else (float(y.mean()), float(y.std()))
        y = (y - self.centre) / self.spread
        self.threads = 1 if len(y) < _FEW_ROWS else _machine.cores()
        settings = self.settings | {
            "learning_rate": 0.1,
            "num_leaves": int(np.clip(np.sqrt(len(y)) / 4, 4, 31)),
            "min_data_in_leaf": _LEAF,
            "max_bin": 63 if len(y) < _FEW_ROWS else 255,
            "num_threads": self.threads,
            "deterministic": True,
            "force_col_wise": True,
            "verbosity": -1,
            # By default a level of under 10 rows is ignored, and a split moves 100 rows or more.
            "min_data_per_group": 10,
            "cat_smooth": 5,
        }
        held = np.zeros(len(y), bool)
        held[np.argsort(y, kind="stable")[2::5]] = True  # It has its share of a rare class.

        def part(rows: np.ndarray, **options: Any) -> Any:
            weights = None if sample_weight is None else sample_weight[rows]
            return lightgbm.Dataset(
                x.values[rows],
                y[rows],
                weight=weights,
                params=settings,
                categorical_feature=x.categorical or "auto",
                **options,
            )

        training, checked = part(~held), bool(held.any())
        self.booster = lightgbm.train(
            settings,
            training,
            _MOST_TREES if checked else 1,
            valid_sets=[part(held, reference=training)] if checked else None,
            callbacks=[lightgbm.early_stopping(_PATIENCE, verbose=False)] if checked else None,
        )
        if self.settings["objective"] != "quantile":
            trees = max(self.booster.best_iteration, 1) * 3 // 2 + 1
            self.booster = lightgbm.train(settings, part(np.ones(len(y), bool)), trees)
        return self

    @property
    def is_constant(self) -> bool:
        """Whether no tree has a split. Even noise is split once, if there are rows enough."""
        return not self.booster.feature_importance().any()

    def predict(self, x: Coded) -> np.ndarray:
        return self.centre + self.spread * self.booster.predict(x.values, num_threads=self.threads)


class _Classifier(Trees):
    def predict_proba(self, x: Coded) -> np.ndarray:
        chance = self.predict(x)
        return np.column_stack([1 - chance, chance])


class _Regressor(Trees):
    """Of a 0/1 target, it fits the log odds."""

    def fit(self, x: Coded, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        self.settings["objective"] = "binary" if ((y == 0) | (y == 1)).all() else "regression"
        return super().fit(x, y, sample_weight)


def doubts_about(covariates: Predictors, rows: np.ndarray) -> list[str]:
    """Warn of the factors that have most of these rows in levels too small for the trees."""
    sizes = {name: np.bincount(codes[rows]) for name, codes in covariates.categories.items()}
    fine = [name for name, n in sizes.items() if n[n < _SMALL_LEVEL].sum() > len(rows) / 2]
    text = (
        f"Most rows are in levels of {listing(map(repr, fine))} with fewer than {_SMALL_LEVEL} "
        "rows. Boosting shrinks such levels together, and so removes only part of their "
        "confounding. Merge levels, or leave learners= out."
    )
    return [text] if fine else []


def _quantile(tau: float) -> Trees:
    return Trees("quantile", alpha=tau)


BOOSTING = Learners(
    propensity=_Classifier("binary"), quantile=_quantile, regression=_Regressor("regression")
)
