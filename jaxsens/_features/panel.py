"""What the flags of the command and of the features share."""

import re
from typing import Any

import typer


def panel(title: str) -> Any:
    """A function from a flag's placeholder, help and names to its annotation."""

    def option(metavar: str, description: str, *names: str) -> Any:
        return typer.Option(
            *names, metavar=metavar or None, help=description, rich_help_panel=title
        )

    return option


def as_code(text: str) -> int | str:
    """A level or a code from a flag: a whole number, if it is written as one."""
    return int(text) if re.fullmatch(r"0|-?[1-9]\d{0,15}", text) else text
