"""The arguments `outcomes` and `negative_controls`."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from jaxsens._errors import InputError

MAX_OUTCOMES = 10_000


def named_outcomes(outcomes: Any, controls: Any) -> tuple[dict[Hashable, Any], list[Hashable]]:
    """All the outcomes by name, and the names of the negative controls.

    A negative control may be a further outcome, or be one of `outcomes` or its name.
    """
    named = _by_name("outcomes", outcomes)
    marked = []
    for name, outcome in _by_name(
        "negative_controls", [] if controls is None else controls
    ).items():
        same = [key for key, other in named.items() if other == outcome]
        if name in named and not same and name != outcome:
            raise InputError(f"{name!r} names an outcome and another negative control. Rename one.")
        marked.append(name if name in named or not same else same[0])
        named.setdefault(marked[-1], outcome)
    if not 0 < len(named) <= MAX_OUTCOMES:
        raise InputError(f"outcomes must have 1 to {MAX_OUTCOMES:,} entries, not {len(named):,}.")
    return named, list(dict.fromkeys(marked))


def _by_name(option: str, given: Any) -> dict[Hashable, Any]:
    if isinstance(given, str | bytes | set | frozenset) or not isinstance(given, Iterable):
        raise InputError(
            f"{option} must be a list of columns, expressions, Survival times or Rates, or a dict "
            f"of them by name, not {type(given).__name__}. For one, give a list of one."
        )
    pairs = given.items() if isinstance(given, Mapping) else ((_name(one), one) for one in given)
    named: dict[Hashable, Any] = {}
    for name, outcome in pairs:
        if outcome is None or not isinstance(outcome, Hashable):
            raise InputError(
                f"{option} must hold columns' names, expressions, Survival times or Rates, not "
                f"{type(outcome).__name__}."
            )
        if name in named:
            raise InputError(
                f"{option} has {name!r} twice. Remove one, or give a dict with a name for each."
            )
        named[name] = outcome
    return named


def _name(outcome: Any) -> Hashable:
    """A time to an event, or a rate, goes by its event."""
    event = getattr(outcome, "event", getattr(outcome, "events", outcome))
    cause = getattr(outcome, "cause", None)
    return event if cause is None else f"{event} = {cause}"
