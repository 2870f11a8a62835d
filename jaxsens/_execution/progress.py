"""The progress bar."""

import contextlib
import sys
from collections.abc import Callable, Iterator

_DELAY_SECONDS = 2


@contextlib.contextmanager
def progress_bar(total: int, show: bool | None) -> Iterator[Callable[[int], object]]:
    """Yield a function that counts resamples done, on standard error.

    With `show=None` the bar appears only on a long run, in a terminal or a notebook.
    """
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if show is False or (show is None and not watched):
        yield lambda _: None
        return
    from tqdm import tqdm  # noqa: PLC0415 - a short run need not pay for the import

    delay = 0 if show else _DELAY_SECONDS
    with tqdm(total=total, desc="Resamples", unit="", delay=delay, leave=bool(show)) as bar:
        yield bar.update
