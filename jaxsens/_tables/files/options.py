"""What the user may say about a file where it does not speak for itself."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """None means that the file is to be examined."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None  # a spreadsheet's sheet, or an R file's object
    na: tuple[str, ...] = ()  # further cells that mean missing, in any column
    mentioned: str = ""  # the user's column names and levels, which hint at the code page
