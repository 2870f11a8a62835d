"""From a table and the roles of its columns to a sample."""

import collections
import dataclasses
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, check_choice
from jaxsens._peers import Peers
from jaxsens._tables.columns import Column, as_typed, is_categorical, numbers
from jaxsens._tables.design import folds, replicate_weights, replicates
from jaxsens._tables.design.completeness import rows_key, select
from jaxsens._tables.design.kept import Kept, keep_rows
from jaxsens._tables.design.scope import Scope, read_frequency, read_scope
from jaxsens._tables.design.survey import read_survey, read_weights
from jaxsens._tables.design.treatment import Treatment, check_arms, odd_arms, read_treatment
from jaxsens._tables.design.usage import DESIGN, Usage
from jaxsens._tables.formula import covariates, expressions, neighbours, parts
from jaxsens._tables.formula.covariates import DesignMatrix
from jaxsens._tables.formula.expressions import Expression
from jaxsens._tables.formula.sparse import is_compact, widened
from jaxsens._tables.guesses import changes, imputations, long_layout, replicate_names, suspects
from jaxsens._tables.sample import Sample, SampleStep
from jaxsens._tables.table import Table

if TYPE_CHECKING:
    from jaxsens._analysis.options.arguments import Options


T = TypeVar("T")


class Reading(NamedTuple):
    """What a feature reads its step of selection from."""

    table: Table  # A doubt that is added to its `doubts` becomes a warning.
    options: "Options"
    usage: Usage
    kept: Kept  # the analysed rows, with each column that `usage` names
    designs: Mapping[str, DesignMatrix]  # of `usage.models`, by their roles
    scope: Scope


def read_sample(
    table: Table,
    options: "Options",
    extras: Mapping[str, list[Any]],
    arms: Collection[int] = (0, 1),
    seed: int = 0,
) -> Sample:
    """Check and convert. `extras` maps an option's name to expressions that it needs in `arms`.

    The rows in the subset are read as if they were the whole table. The others join them only for
    the survey design.
    """
    check_choice("missing", options.missing, ("raise", "drop"))
    table.doubts.clear()
    usage, scope = Usage.of(table, options, extras), read_scope(table, options)
    for feature in options.features:
        scope = feature.narrow(scope, table, options)
    whole, text = usage.read(table)
    kept = keep_rows(table, usage, options, whole, text, scope.inside, arms)
    parts.check_kinds(kept.columns, peers := table.peers)
    for expression in usage.outcomes:
        parts.check_row_by_row(expression.code, expression, peers)
    study = select(whole, np.union1d(scope.inside, scope.outside)) if options.imputation else whole
    cut: list[str] = []
    for code, expression in usage.pieces:
        if neighbours.are_read(code):
            rows = kept.rows[kept.seen] if expression is usage.outcomes[0] else kept.rows
            cut += neighbours.doubts(code, expression, study, rows)
    table.doubts.extend(cut)
    try:
        sample, designs = _convert(table, options, usage, kept, text, everywhere=len(arms) == 2)
    except InputError as error:  # A change from a row that was left out is undefined.
        if cut:
            raise InputError(" ".join([str(error), *cut])) from None
        raise
    stack = None if options.imputation else imputations.find_stack(table, scope.inside)
    sample = _with_steps(
        dataclasses.replace(sample, stack=stack),
        Reading(table, options, usage, kept, designs, scope),
    )
    table.doubts.extend(changes.doubts(usage.outcomes[0], usage.at_baseline, kept.columns))
    if "treatment" in usage.named and not (usage.timed or stack or options.frequency):
        table.doubts.extend(long_layout.doubts(table, sample, options.cluster))
    own = sample.rows

    columns = {role: whole[usage.named[role]] for role in DESIGN if role in usage.named}
    outside = scope.outside
    for column in columns.values():
        outside = outside[column.iloc[outside].notna().to_numpy()]
    sample = sample.widened(outside)
    columns = select(columns, sample.rows)
    weights, frequency = sample.weights, None
    if "frequency" in columns:
        frequency = read_frequency(columns["frequency"], sample.rows)
        weights = weights * frequency
    groups = columns.get("cluster"), columns.get("strata")
    key = read_survey, None if table.memory is None else rows_key(sample.rows)
    survey = table.remembered(key, lambda: read_survey(*groups))

    fold = None
    if options.folds is not None:
        unit = dataclasses.replace(sample, survey=survey).units
        if "folds" in usage.named:
            labels = kept.columns[usage.named["folds"]]
            labels = labels.iloc[np.minimum(np.searchsorted(own, sample.rows), len(own) - 1)]
            fold = folds.read_folds(labels, sample.arm, weights > 0, unit)
        else:
            fold = folds.draw_folds(options.folds, seed, sample.arm, weights > 0, unit)
    nulls = collections.Counter(scope.nulls) + collections.Counter(kept.nulls)
    return dataclasses.replace(
        sample,
        nulls=dict(sum(peers.gather(nulls), collections.Counter())),
        dropped=int(peers.sum(scope.dropped + len(scope.inside) - len(kept.rows))),
        outcome_alone=int(peers.sum(kept.outcome_alone)),
        other_arms=int(peers.sum(scope.other_arms)),
        rows=sample.rows.astype(np.int32 if len(table.index) < 2**31 else np.int64),
        peers=peers,
        heaviest=float(peers.max(weights.max())),
        span=peers.span(sample.y[~np.isnan(sample.y)]),
        weights=weights,
        frequency=frequency,
        survey=survey,
        folds=fold,
        doubts=parts.shared_doubts(table.doubts, peers),
    )


def _convert(
    table: Table, options: "Options", usage: Usage, kept: Kept, text: set[str], *, everywhere: bool
) -> tuple[Sample, dict[str, DesignMatrix]]:
    """The arms and the outcomes are zero so far, where a feature is to read them."""
    columns, rows, outcome = kept.columns, kept.rows, usage.outcomes[0]
    given = {role: columns[name] for role, name in usage.named.items()}
    which = None if table.memory is None else rows_key(rows, kept.unasked)

    def once(function: Callable[..., T], name: Hashable, *arguments: Any) -> T:
        """For what does not depend on the outcome, but for the rows that it leaves."""
        return table.remembered((function, name, which), lambda: function(*arguments))

    arm, treatment = np.broadcast_to(0.0, len(rows)), None
    if "treatment" in given:
        arm, treatment = once(_read_arms, None, given["treatment"], options, table.peers)
    elif options.treatment is None:
        arm = _respondents(kept.seen, outcome, table.peers)

    def where(used: np.ndarray, expression: Expression, role: str) -> np.ndarray:
        part = select({name: columns[name] for name in expression.columns}, np.flatnonzero(used))
        values = np.full(len(rows), np.nan)
        values[used] = expressions.values(expression, part, rows[used], role)
        return values

    def where_known(expression: Expression, role: str) -> np.ndarray:
        if everywhere and all(name in usage.complete for name in expression.columns):
            return expressions.values(expression, columns, rows, role).copy()
        return where(kept.wanted, expression, role)

    if "treatment" in given:
        table.doubts.extend(once(_odd_arms, None, given["treatment"]))
    more: dict[str, Any] = {}
    y = np.zeros(len(rows)) if usage.timed else where(kept.seen, outcome, "The outcome")
    designs = {
        model.role: once(covariates.build, model.role, model, columns, text, rows)
        for model in usage.models
    }
    weights = _read_weights(given.get("weights"), rows)
    if "weights" in given:
        _check_weighted_arms(given["weights"], arm, weights > 0, table.peers)
    if isinstance(options.resamples, replicates.Replicates):
        found = replicates.find_replicates(options.resamples, table, columns)
        table.doubts.extend(replicate_names.doubts(options.resamples, found.names, table, columns))
        more["multipliers"] = once(
            replicate_weights.read_multipliers, None, table, found.names, rows, weights
        )
        df = options.resamples.df or replicate_weights.degrees_of_freedom(more["multipliers"])
        more["replicates"] = found._replace(df=float(df))
    if options.folds is not None:
        more["kept"] = _behind_covariates(table, usage, columns, len(rows))
    extras = {e.text: where_known(e, role) for role, e in usage.further}
    _inspect(table, columns, usage, weights > 0, once)
    sample = Sample(
        index=table.index,
        rows=rows,
        nulls=kept.nulls,
        dropped=0,
        arm=arm,
        y=y,
        weights=weights,
        scores=_read_scores(given["scores"]) if "scores" in given else None,
        covariates=designs[usage.baseline[0].role],
        outcome_covariates=designs.get("outcome_covariates"),
        treatment=treatment,
        outcome=outcome.text,
        extras=extras,
        unasked=kept.unasked,
        **more,
    )
    return sample, designs


def _with_steps(sample: Sample, reading: Reading) -> Sample:
    """Let each feature add its steps of selection."""
    for feature in reading.options.features:
        sample = feature.read(sample, reading)
    seen = reading.kept.seen
    if not reading.usage.outcome_optional and not seen.all():
        sample.y[~seen & (sample.arm > 1)] = sample.y[seen.argmax()]  # In neither arm, any serves.
    if len(losses := [step.name for step in sample.steps if step.is_loss]) > 1:
        raise InputError(
            f"{losses[1]} cannot go with {losses[0]}: only one model of missing outcomes can be "
            "fitted in an analysis."
        )
    if sample.loss is not None and sample.loss.time is None:
        _hide_outcomes(sample, sample.loss)
    return sample


def _behind_covariates(
    table: Table, usage: Usage, columns: Mapping[str, Column], n: int
) -> pd.DataFrame:
    """A copy of the columns that the models use."""
    used = {
        name: widened(columns[name]) for model in usage.models for name in model.expression.columns
    }
    for name in used.keys() & table.narrow.keys():
        used[name] = as_typed(used[name], table.narrow[name])
    return pd.DataFrame({name: column.array for name, column in used.items()}, range(n), copy=True)


def _read_arms(column: Column, options: "Options", peers: Peers) -> tuple[np.ndarray, Treatment]:
    arm, treatment = read_treatment(column, options.treated, options.control, peers)
    check_arms(treatment)
    return arm, treatment


def _odd_arms(column: Column) -> list[str]:
    return list(odd_arms(column))


def _respondents(seen: np.ndarray, outcome: Expression, peers: Peers) -> np.ndarray:
    least, most = peers.span(seen.astype(np.float32))
    if least == most:
        raise InputError(
            f"Without treatment= this is a missing-data problem, but the outcome {outcome.text!r} "
            f"is null in {'no' if least else 'every'} row. Give treatment=, or keep both "
            "respondents and non-respondents in the table."
        )
    return seen.astype(np.float64)


def _read_weights(column: Column | None, rows: np.ndarray) -> np.ndarray:
    if column is None:
        return np.broadcast_to(1.0, len(rows))  # It takes no memory.
    return read_weights(column, rows).copy()


def _check_weighted_arms(column: Column, arm: np.ndarray, live: np.ndarray, peers: Peers) -> None:
    if len(peers.union(np.unique(arm[live]))) < len(peers.union(np.unique(arm))):
        raise InputError(
            f"The weights column {column.name!r} is zero throughout one arm. Each arm needs rows "
            "of positive weight."
        )


def _hide_outcomes(sample: Sample, loss: SampleStep) -> None:
    """A lost row has no outcome, whatever the table says. Every other row needs one."""
    sample.y[~loss.response] = np.nan
    stayed = (sample.weights > 0) & loss.response
    if count := np.isnan(sample.y[stayed]).sum():
        raise InputError(
            f"The outcome {sample.outcome!r} is null in {count:,} rows that {loss.name} keeps. "
            "Fill them in, or mark them as lost."
        )
    for arm, name in enumerate(("control", "treated")):
        if arm not in sample.arm[stayed]:
            raise InputError(
                f"The outcome {sample.outcome!r} is null in every {name} row, so no weights can "
                "make up for that arm's missing outcomes. Each arm needs rows with an outcome."
            )


def _inspect(
    table: Table,
    columns: Mapping[str, Column],
    usage: Usage,
    live: np.ndarray,
    once: Callable[..., None],
) -> None:
    """Look for what the columns of the outcome and the covariates may hide."""
    used = [*usage.outcomes, *(model.expression for model in usage.models)]
    measured = {name for expression in used for name in expression.measured}
    if usage.coded:  # Its codes are not taken as numbers.
        measured -= set(usage.outcomes[1].columns) - {*usage.complete, *usage.outcomes[0].columns}
    for name in dict.fromkeys(name for expression in used for name in expression.columns):
        kind = name, name in usage.measures, name in measured
        once(_inspect_column, kind, table, columns[name], live, *kind)
    if "frequency" in usage.named:
        table.doubts.extend(
            f"{expression.text!r} computes a knot or a summary from the rows, which ignores "
            "frequency=. The table with a row for each person would give another. Write the "
            "numbers out."
            for expression in used
            if expression.learns
        )


def _inspect_column(
    table: Table, column: Column, live: np.ndarray, name: str, in_outcome: bool, measured: bool
) -> None:
    if is_categorical(column):
        table.doubts.extend(suspects.odd_levels(name, column, outcome=in_outcome))
    elif measured and column.dtype.kind == "f" and not _is_flag(column):
        values = column.to_numpy() if live.all() else column.to_numpy()[live]
        values = values[~np.isnan(values)] if np.isnan(values.sum()) else values
        if len(values):  # A part of a table may have none.
            table.doubts.extend(suspects.missing_codes(name, values))
            table.note_numbers(name, values, outcome=in_outcome)


def _is_flag(column: Column) -> bool:
    return is_compact(column) and bool((column.array.sp_values == 1).all())


def _read_scores(column: Column) -> np.ndarray:
    scores = numbers(column, "The scores column").copy()
    outside = ~((scores > 0) & (scores < 1))
    if outside.any():
        raise InputError(
            f"The scores column {column.name!r} must hold probabilities strictly between 0 and 1, "
            f"but {outside.sum():,} rows do not, such as {scores[outside][0]:g}."
        )
    return scores
