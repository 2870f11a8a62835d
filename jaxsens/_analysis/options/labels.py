"""From `labels=` to the text for each column, level and term of one analysis."""

import contextlib
import re
from collections.abc import Collection, Iterable, Iterator, Mapping

from jaxsens._errors import InputError, listing, printable, suggestion
from jaxsens._presentation.labels import Labels
from jaxsens._tables.columns import level_name
from jaxsens._tables.design.scope import Level
from jaxsens._tables.design.treatment import meaning
from jaxsens._tables.formula import expressions, operators
from jaxsens._tables.formula.covariates import DesignMatrix
from jaxsens._tables.sample import Sample
from jaxsens._tables.table import Table

_POWERS = {"2": "²", "3": "³"}


def checked_labels(given: object) -> dict[str, str] | None:
    """A copy, with each text on one line."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise InputError(
            "labels must be a dict of names and their texts, such as {'qsmk': 'Quit smoking', "
            f"'qsmk[1]': 'Quitters'}}, not {type(given).__name__}."
        )
    for key, text in given.items():
        if not isinstance(text, str) or not text.strip():
            raise InputError(
                f"labels: {key!r} needs a text that is not blank, not {text!r}. A level has a key "
                f"of its own, such as '{key}[1]'."
            )
    return {str(key): printable(" ".join(text.split())) for key, text in given.items()}


def level_label(given: Mapping[str, str], column: str, level: str) -> str | None:
    """The text under the key "column[level]". As for `treated=`, 1, 1.0 and True are alike."""
    start = f"{column}["
    texts = {
        k[len(start) : -1]: v for k, v in given.items() if k.startswith(start) and k[-1] == "]"
    }
    alike = (text for key, text in texts.items() if meaning(key) == meaning(level))
    return texts.get(level) or next(alike, None)


def _as_named(key: str, table: Table) -> str:
    """A key as the design spells it: "C(sex)[1]" for "factor(sex)[1]"."""
    for term, mark, level in ((key, "", ""), key.rpartition("[")):
        with contextlib.suppress(InputError):
            if term and (name := operators.name_of_term(expressions.parse(term, table, ""))):
                return name + mark + level
    return key


class Naming:
    """Gathers what an analysis names, and so which keys it has a use for."""

    def __init__(self, given: Mapping[str, str], columns: Collection[str]) -> None:
        table = Table({name: [0] for name in columns})
        self.keys = {key: _as_named(key, table) for key in given}
        self.given = {self.keys[key]: text for key, text in given.items()} | dict(given)
        self.columns = columns
        self.known: dict[str, None] = {}
        self.levels: dict[str, list[str]] = {}
        self.names: dict[str, str] = {}
        self.arms: dict[str, str] = {}

    @property
    def labels(self) -> Labels:
        return Labels({name: text for name, text in self.names.items() if name != text}, self.arms)

    def add(self, code: str) -> str:
        """A column, an expression or a formula, with a label for each column or term in it."""
        self.known[code] = None
        if code in self.given or code in self.columns:
            self.names[code] = self.given.get(code, code)
            return self.names[code]
        inside = {name for name in (*self.columns, *self.given) if name and name in code}
        inside = {name for name in inside if name in self.columns or "(" in name}
        name = "|".join(map(re.escape, sorted(inside, key=len, reverse=True))) or "(?!)"
        pattern = (
            rf"(?<![\w.])(?:C\(`?(?P<factor>{name})`?\)"
            rf"|I\(`?(?P<base>{name})`? ?\*\* ?(?P<power>[23])\)"
            rf"|`?(?P<plain>{name})`?(?![\w(]))|'[^']*'|\"[^\"]*\""
        )

        def replace(match: re.Match[str]) -> str:
            column = match["factor"] or match["base"] or match["plain"]
            if column is None:
                return match[0]
            self.add(column)
            if match[0] in self.given or column not in self.given:
                return self.given.get(match[0], match[0])
            return self.given[column] + _POWERS.get(match["power"], "")

        self.names[code] = re.sub(pattern, replace, code)
        return self.names[code]

    def add_level(self, column: str, level: str) -> str | None:
        """One level's own text, if it has one."""
        self.known[f"{column}[{level}]"] = None
        self.levels.setdefault(column, []).append(level)
        return level_label(self.given, column, level)

    def add_factor(self, factor: str, levels: Iterable[str]) -> None:
        """Its levels, as the balance table and the warnings write them."""
        title = self.add(factor)
        marked = re.fullmatch(r"C\(([^,]+)(?:,.*)?\)", factor)
        column = marked[1] if marked and marked[1] in self.columns else factor
        title = self.given.get(factor) or self.given.get(column) or title
        for level in levels:
            texts = [self.add_level(name, level) for name in (factor, column)]
            if any(texts) or title != factor:
                shown, text = column if title == factor else title, texts[0] or texts[1] or level
                self.names[f"{factor}[{level}]"] = f"{shown}: {text}"
                self.names[f"{factor} = {level}"] = f"{shown} = {text}"

    def add_design(self, design: DesignMatrix) -> None:
        """Its formula, and each of its columns."""
        self.add(design.text)
        for name, factor in design.factors.items():
            self.add_factor(name, map(level_name, factor.categories))
        for name, parts, sources in zip(design.names, design.parts, design.sources, strict=True):
            texts = [self.names.get(part.label) or self.add(part.label) for part in parts]
            self.known |= dict.fromkeys([name, *sources])
            if len(parts) > 1 and (name in self.given or ":".join(texts) != name):
                self.names[name] = self.given.get(name, " × ".join(texts))
            if sources == (name,) and name in self.given:  # A warning may name 0 or 1 as a level.
                self.names |= {f"{name} = {v}": f"{self.given[name]} = {v}" for v in "01"}

    def add_arms(self, sample: Sample) -> None:
        """An arm is keyed by its level, or as "treated" or "control"."""
        if sample.treatment is None:
            return
        column, levels = sample.treatment.column, sample.treatment.levels
        self.names[column] = ", ".join(self.add(step.name) for step in sample.treatments)
        for role, level in zip(("control", "treated", *levels[2:]), levels, strict=True):
            text = self.add_level(column, level) if not sample.has_plans else None
            if level not in levels[2:] and role not in self.known:
                self.known[role] = None
                text = text or self.given.get(role)
            if text:
                self.arms |= dict.fromkeys([role, level] if len(levels) > 2 else [role], text)

    def allow_levels(self, column: str) -> None:
        """Accept keys for levels that a like analysis would name: other causes, or subgroups."""
        self.known |= {key: None for key in self.given if key.startswith(f"{column}[")}

    def allow_within(self, texts: Collection[str]) -> None:
        """Accept keys for what the analyses of other outcomes name."""
        whole = "\n".join(texts)
        self.known |= {key: None for key in self.given if key.partition("[")[0] in whole}

    def add_group(self, group: Level, subset: str | None) -> None:
        """A subgroup of `--by`, alone and joined to the `subset`."""
        self.add_factor(group.column, [group.name])
        self.allow_levels(group.column)
        own = " = ".join(group)
        if subset is not None:
            self.names[f"{own} and {subset}"] = f"{self.names.get(own, own)} and {self.add(subset)}"

    def doubts(self) -> Iterator[str]:
        """Refuse a key that names nothing. One that other rows or options could use is let pass."""
        unused = []
        for key, name in self.keys.items():
            column, _, level = name.removesuffix("]").partition("[")
            levels = map(meaning, self.levels.get(column, ()))
            if key in self.known or name in self.known or meaning(level) in levels:
                continue
            if name not in self.columns and column not in self.columns:
                raise InputError(
                    f"labels: {key!r} names nothing in this analysis. {suggestion(key, self.known)}"
                    " A level is keyed as 'column[level]'."
                )
            unused.append(key)
        if unused:
            yield (
                f"labels= has {listing(map(repr, unused))}, which this analysis does not name. "
                + suggestion(unused[0], self.known)
            )
