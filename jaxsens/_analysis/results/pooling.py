"""One result from several imputations, by Rubin's rules on each end."""

import collections
import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsens._analysis.diagnostics import cautions
from jaxsens._analysis.diagnostics.tables import Diagnostics
from jaxsens._analysis.results.draws import Draws
from jaxsens._analysis.results.fitted import Fitted, Reopened
from jaxsens._analysis.results.result import Result
from jaxsens._analysis.results.source import ResultSource
from jaxsens._analysis.run.errors import Ends, Link, critical_value
from jaxsens._analysis.run.evidence import Inference
from jaxsens._analysis.run.gaps import Curve
from jaxsens._analysis.run.tipping import TippingPoint, find_tipping_point
from jaxsens._errors import InputError, listing
from jaxsens._presentation import text
from jaxsens._presentation.findings import Setting
from jaxsens._presentation.labels import Labels

# What makes two analyses ask the same question in the same way.
_SAME = """estimand scale outcome treatment subset trim estimator covariates
    outcome_covariates propensity scores learners lipschitz power model weights frequency cluster
    strata alpha interval_name replicates""".split()  # noqa: SIM905


def pool(results: Iterable[Result]) -> Result:
    """Combine the results of one analysis on each of several imputed tables, by Rubin's rules.

    Each bound is the mean of the imputations', and its variance is their mean variance plus
    (1 + 1/m) times the variance between them. The limits use Student's t with Rubin's degrees of
    freedom. Ratios are pooled on the log scale. The pooled result has no draws of its own.

    Raises:
        InputError: The results answer different questions, or have the guarded interval.

    Examples:
        >>> import numpy as np, jaxsens
        >>> data, rng = jaxsens.datasets.load_nhefs(), np.random.default_rng(0)
        >>> noise = rng.normal(3, 8, (3, len(data)))  # in place of a real imputation model
        >>> lost = data["wt82_71"].isna()
        >>> tables = [data.assign(y=data["wt82_71"].mask(lost, z)) for z in noise]
        >>> study = dict(treatment="qsmk", outcome="y", covariates="age + wt71", n_boot=200)
        >>> pooled = jaxsens.pool(jaxsens.analyze(table, **study) for table in tables)
        >>> print(f"{pooled.tipping_point().estimate:.2f}")
        1.68
    """
    given = results.values() if isinstance(results, Mapping) else results
    parts = list(given) if isinstance(given, Iterable) else []
    if len(parts) < 2 or not all(isinstance(part, Result) for part in parts):
        raise InputError("pool needs a list of two or more results, one for each imputation.")
    sources = [part._source for part in parts]
    _check(sources)
    pooled = Pooled(sources)
    doubts = _doubts(pooled, [part.diagnostics.dropped_rows for part in parts])
    cautions.emit(doubts)
    none = np.empty((0, pooled.asked))
    return Result(
        diagnostics=_diagnostics([part.diagnostics for part in parts], doubts),
        _draws=Draws(none, none, np.empty(0, np.int32)),
        _source=pooled,
    )


class Pooled(ResultSource):
    """Its parts may have been loaded. A new tipping point needs them all to hold their data."""

    def __init__(self, parts: Sequence[ResultSource]) -> None:
        self.parts, self.asked, self.origin = parts, parts[0].asked, parts[0].origin
        self.link = Link.of_effect(self.setting.scale)
        self.table = self._combine([part.table for part in parts], self.link)
        arms = [part.arms for part in parts if part.arms is not None]
        if len(arms) == len(parts):
            self.arms = self._combine(arms, Link.of_arms(self.setting.scale))
            self.arms.insert(0, "arm", arms[0]["arm"])

    @functools.cached_property
    def setting(self) -> Setting:
        nulls: collections.Counter[str] = collections.Counter()
        for part in self.parts:
            nulls |= collections.Counter(part.setting.nulls)  # the greatest counts
        first = self.parts[0].setting
        labels = Labels.of_all(Labels(p.setting.labels, p.setting.arm_labels) for p in self.parts)
        first = dataclasses.replace(first, labels=labels.names, arm_labels=labels.arms)
        return dataclasses.replace(first, imputations=len(self.parts), nulls=dict(nulls))

    @property
    def options(self) -> dict[str, Any]:
        return self.parts[0].options | {"imputations": len(self.parts)}

    def lacks_data(self, purpose: str) -> InputError:
        return InputError(f"{purpose} needs the data of one table. Ask an imputation's own result.")

    def tips_readily(self, null: float) -> bool:
        return all(isinstance(part, Fitted) and part.tips_readily(null) for part in self.parts)

    def tipping_point(self, null: float) -> TippingPoint:
        studies = []
        for part in self.parts:
            if not isinstance(part, Fitted):
                raise part.lacks_data("A pooled tipping point")
            studies.append(Reopened(part))
        lambdas, link = self.table["Lambda"].to_numpy(), self.link

        def bounds(at: np.ndarray) -> Ends:
            return _mean(np.array([link(study.bounds(at)) for study in studies]), link)

        def limits(at: np.ndarray) -> Ends:
            tables = [study.evidence(at).table() for study in studies]
            return _ends(self._combine(tables, link), "ci_")

        known = _ends(self.table, "ci_")
        search = studies[0].search()
        search = search._replace(
            bounds=_ends(self.table, ""),
            limits=known,
            bounds_at=bounds,
            limit_curve=lambda aim: Curve.of(aim, lambdas, known, limits),
        )
        return find_tipping_point(search, null)

    def with_strength(self, step: str, strength: float, purpose: str) -> "Pooled":
        return Pooled([part.with_strength(step, strength, purpose) for part in self.parts])

    @property
    def benchmarks_readily(self) -> bool:
        return all(part.benchmarks_readily for part in self.parts)

    def benchmark(self, groups: object = None) -> pd.DataFrame:
        return _average([part.benchmark(groups) for part in self.parts])

    @property
    def leaves_out_readily(self) -> bool:
        return all(part.leaves_out_readily for part in self.parts)

    def leave_out(self, groups: object = None) -> pd.DataFrame:
        each = [part.leave_out(groups) for part in self.parts]
        if not self.setting.ratio:
            return _average(each)
        return _average(each).assign(
            estimate=np.exp(_average([np.log(one) for one in each])["estimate"])
        )

    def _combine(self, tables: list[pd.DataFrame], link: Link) -> pd.DataFrame:
        setting, count = self.setting, len(tables)
        values = np.array([link(_ends(table, "")) for table in tables])
        within = np.mean([np.square(_ends(table, "se_")) for table in tables], axis=0)
        with np.errstate(all="ignore"):
            between = (1 + 1 / count) * values.var(axis=0, ddof=1)
            missing = np.nan_to_num(between / (within + between))
            df = (count - 1) / missing**2
            # Barnard and Rubin's, since the design has few of its own.
            if setting.df is not None and np.isfinite(setting.df):
                observed = (setting.df + 1) / (setting.df + 3) * setting.df * (1 - missing)
                df = 1 / (1 / df + 1 / observed)
        bounds, errors = _mean(values, link), np.sqrt(within + between)
        limits = link.limits(bounds, errors, critical_value(setting.alpha, np.minimum(df, 1e12)))
        # Without both limits there is no interval.
        limits = Ends(*np.where(np.isnan(limits).any(axis=0), np.nan, limits))
        return Inference(bounds, limits, Ends(*errors)).table(
            "Lambda", tables[0]["Lambda"].to_numpy()
        )


def _ends(table: pd.DataFrame, prefix: str) -> Ends:
    return Ends(table[f"{prefix}lower"].to_numpy(), table[f"{prefix}upper"].to_numpy())


def _mean(values: np.ndarray, link: Link) -> Ends:
    with np.errstate(invalid="ignore"):
        mean = values.mean(axis=0)
    return Ends(*link.inverse(mean))


def _check(parts: list[ResultSource]) -> None:
    first = parts[0]
    for number, part in enumerate(parts, 1):
        if part.setting.imputations:
            raise InputError(
                "A pooled result cannot be pooled again. Pool all imputations at once."
            )
        if part.setting.interval_name == "guarded":
            raise InputError(
                "pool cannot go with interval='guarded': Rubin's rules would undo its guard. Use "
                "'percentile' or 'analytic'."
            )
        pairs = {name: [getattr(one.setting, name) for one in (first, part)] for name in _SAME}
        facts = [_without_counts(one.setting.facts) for one in (first, part)]
        pairs |= {key: [one.get(key) for one in facts] for key in facts[0] | facts[1]}
        pairs["lambdas"] = [one.table["Lambda"].tolist()[: one.asked] for one in (first, part)]
        pairs["cross-fitting (folds=)"] = [bool(one.setting.n_folds) for one in (first, part)]
        for name, (ours, theirs) in pairs.items():
            if "".join(str(ours).split()) != "".join(str(theirs).split()):
                raise InputError(
                    f"Results 1 and {number} answer different questions: "
                    f"{name.removesuffix('_name')} is {ours!r} in one and {theirs!r} in the other. "
                    "Pool one analysis of each imputed table; compare() sets others side by side."
                )
        if part.table["se_lower"].isna().all() and part.table["ci_lower"].notna().any():
            raise InputError(
                f"Result {number} has no standard errors, as files of earlier releases lack them. "
                "Run its analysis again."
            )


def _without_counts(facts: Any) -> Any:
    """Counts, and the competing codes that occur, may differ among imputations."""
    if not isinstance(facts, Mapping):
        return facts
    return {
        k: _without_counts(v) for k, v in facts.items() if not k.startswith(("n_", "competing"))
    }


def _doubts(pooled: Pooled, dropped: list[int]) -> list[str]:
    tables, doubts = [part.table for part in pooled.parts], []
    if len({table[["lower", "upper"]].to_numpy().tobytes() for table in tables}) < len(tables):
        doubts.append("Some imputations have the same bounds, as if one table was analysed twice.")
    sizes = {part.setting.n_people for part in pooled.parts}
    if len(set(dropped)) > 1:
        counts = listing(f"{n:,} from result {i}" for i, n in enumerate(dropped, 1) if n)
        doubts.append(
            f"The imputations lost different numbers of rows to missing values: {counts}. An "
            "imputed table should be complete, so check that none is the table before imputing."
        )
    elif len(sizes) > 1 and pooled.setting.subset is None:
        doubts.append(
            f"The imputations have from {min(sizes):,} to {max(sizes):,} rows, so they may not be "
            "copies of one study. To compare subgroups, use compare()."
        )
    if len(folds := {part.setting.n_folds for part in pooled.parts}) > 1:
        doubts.append(
            f"The imputations were cross-fitted over different numbers of folds: {listing(folds)}."
        )
    options = [part.options for part in pooled.parts]
    for name in ("model", "propensity"):
        if len(models := dict.fromkeys(str(one.get(name)) for one in options)) > 1:
            doubts.append(
                f"The imputations were analysed with different settings of {name}=: "
                f"{listing(models)}. Pool one analysis of each imputed table; compare() sets "
                "others side by side."
            )
    some = np.any([table["ci_lower"].notna() for table in tables], axis=0)
    if (some & pooled.table["ci_lower"].isna()).any():
        doubts.append(
            "At some Λ there is no pooled interval: an imputation has none, or has draws of a "
            "ratio that are 0 or infinite. Try interval='analytic', or scale='difference'."
        )
    return doubts


def _average(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables).groupby(level=0, sort=False).mean()


def _warnings(parts: list[Diagnostics]) -> list[str]:
    """Each once. Those of different imputations are the same if only their figures differ."""
    said: dict[tuple[str, int], list[str]] = collections.defaultdict(list)
    for part in parts:
        earlier: collections.Counter[str] = collections.Counter()
        for message in part.warnings:
            words = text.without_figures(message)
            said[words, earlier[words]].append(message)
            earlier[words] += 1
    return [
        f"In {len(texts)} of {len(parts)} imputations, such as: {texts[0]}"
        if len(texts) < len(parts) or len(set(texts)) > 1
        else texts[0]
        for texts in said.values()
    ]


def _diagnostics(parts: list[Diagnostics], doubts: list[str]) -> Diagnostics:
    """The tables are averaged, and the failures added up."""
    tables: dict[str, Any] = {}
    for name in ("arms", "balance", "means", "population", "calibration"):
        each = [getattr(part, name) for part in parts]
        tables[name] = None if any(one is None for one in each) else _average(each)
    keyed = {"quantiles": ["Lambda", "arm", "tau"], "steps": ["arm", "step"]}
    for name, keys in (keyed | {"periods": ["arm", "period"]}).items():
        if each := [table for part in parts if (table := getattr(part, name)) is not None]:
            how = {k: "first" if k == "column" else "mean" for k in each[0] if k not in keys}
            tables[name] = pd.concat(each).groupby(keys, sort=False, as_index=False).agg(how)
    failures = sum((collections.Counter(part.failures) for part in parts), collections.Counter())
    return Diagnostics(
        dropped_rows=max(part.dropped_rows for part in parts),
        dropped_columns=tuple(dict.fromkeys(c for part in parts for c in part.dropped_columns)),
        failed_resamples=failures.total(),
        failures=dict(failures),
        warnings=(*doubts, *_warnings(parts)),
        _labels=Labels.of_all(part._labels for part in parts),
        **tables,
    )
