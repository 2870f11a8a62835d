"""What the words of a status say: that the event happened, that it did not, or nothing sure."""

import difflib
import re
from collections.abc import Iterable

from jaxsens._errors import listing

WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_EVENT = re.compile(
    r"dead|died?|deaths?|deceased|expired|events?|case|positive|present|fail(ed|ure)|uncensored"
    r"|(relaps|progress|recurr)(e|ed|ion|ence)"
)
_NO_EVENT = re.compile(
    r"\w{0,4}cnsr|cens|(right)?censor(ed|ing)?|alive|living|surviv(ed|or|ing)|lost|ltfu"
    r"|withdr[ae]wn?|withdrawal|dropout|emigrated|completed|ongoing|admin|administrative"
)
_STUDY_END = re.compile(r"end of (the )?(study|follow ?up|trial)|(study|trial) end(ed)?")
_NEGATIONS = {"no", "not", "non", "never", "without"}
_ANSWERS = dict.fromkeys(("yes", "y", "true", "t"), True)
_ANSWERS |= dict.fromkeys(("no", "n", "false", "f"), False)
_DEATH = re.compile(r"dead|died?|deaths?|deceased")
_ENDING = re.compile(r"(?<=[a-z]{3})(e|e?s|ed|ing|ion|en(t|ce)|ure)$")


def spelt_alike(one: object, other: object) -> bool:
    """Whether two levels differ only by case, punctuation, endings or a slip of the finger."""
    first, second = (
        re.findall(r"[^\W\d_]+|\d+|[+<>-](?![^\W\d])", str(t).casefold()) for t in (one, other)
    )

    def alike(u: str, v: str) -> bool:
        if _ENDING.sub("", u) == _ENDING.sub("", v) or all(map(_DEATH.fullmatch, (u, v))):
            return True
        # Another start is often another meaning, as in "nonfatal" or "hypotension".
        slip = u.isalpha() and min(len(u), len(v)) > 3 and u[0] == v[0]
        same = sum(
            block.size for block in difflib.SequenceMatcher(None, u, v).get_matching_blocks()
        )
        return slip and same >= max(len(u), len(v)) - 1

    return "".join(first) == "".join(second) or (
        len(first) == len(second) and all(map(alike, first, second))
    )


def says_event(text: object) -> bool | None:
    """Of a level or a column's name. None unless its words agree."""
    words = [word.lower() for word in WORD.findall(str(text))]
    if _STUDY_END.fullmatch(" ".join(words)):
        return False
    said, negations = set[bool](), sum(word in (*_NEGATIONS, "free") for word in words)
    for before, word, after in zip(["", *words], words, [*words[1:], ""], strict=False):
        if _EVENT.fullmatch(word) or _NO_EVENT.fullmatch(word):
            negated = before in _NEGATIONS or after == "free"
            said.add(bool(_EVENT.fullmatch(word)) != negated)
            negations -= negated
    # What "no" belongs to is not sure in "no known event", or in "non-cancer death".
    return said.pop() if len(said) == 1 and not negations else None


def level_says_event(name: str, level: object) -> bool | None:
    """Yes and no answer the column's name, which may ask whether the row is censored."""
    answer = _ANSWERS.get(str(level).strip().lower())
    return says_event(level) if answer is None else answer == (says_event(name) is not False)


def as_code(name: object) -> str:
    """A column's name as it stands in an expression."""
    return str(name) if str(name).isidentifier() else f"`{name}`"


def condition(name: str, levels: Iterable[tuple[object, object]]) -> str | None:
    """The condition for the event, if the words leave no doubt. A level is a value and its text."""
    said = {value: level_says_event(name, text) for value, text in levels}
    events, others = ([v for v in said if said[v] is meaning] for meaning in (True, False))
    if len({str(value).strip().lower() for value in events}) == 1:
        return f"{as_code(name)} == {events[0]!r}"
    if len(others) == 1 and (len(said) == 2 or len(events) == len(said) - 1):
        return f"{as_code(name)} != {others[0]!r}"
    return None


def comparison_hint(name: str, levels: Iterable[object]) -> str:
    """How to turn a column of words into 0 and 1. It picks no level that it is not sure of."""
    levels = list(levels)
    if found := condition(name, zip(levels, levels, strict=True)):
        return f'compare it with a level: "{found}"'
    shown = listing(map(repr, levels), 6)
    return f'compare it with the level that counts as 1, as in "{as_code(name)} == ...": {shown}'
