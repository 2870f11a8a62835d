"""The error and the warning that users meet, and the wording they share."""

import difflib
import importlib
from collections.abc import Collection, Iterable
from types import ModuleType


class InputError(ValueError):
    """The data or options cannot be analysed. The message gives the cause and a remedy."""


class AnalysisWarning(UserWarning):
    """The analysis ran, but something about it should be read before its numbers are used."""


class MissingExtraError(InputError, ImportError):
    """A feature needs a package that is not installed."""


def listing(items: Iterable[object], most: int = 10) -> str:
    """Join items with commas, cutting a long list short."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(name: object, known: Collection[object]) -> str:
    """Return a sentence with the nearest known name, or else with all of them."""
    folded = {str(item).casefold(): item for item in known}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"Choose from {listing(map(repr, known), 15)}."


def check_choice(option: str, value: object, known: Collection[str]) -> None:
    """Refuse a value that is not one of an option's names."""
    if not isinstance(value, str) or value not in known:
        raise InputError(f"Unknown {option} {value!r}. {suggestion(value, known)}")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or name the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {module.partition('.')[0]}. Install jaxsens with its "
            f"{extra!r} extra, jaxsens[{extra}]."
        ) from error
