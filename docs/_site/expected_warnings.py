"""Hold a page's code to the warnings that it declares, each as `<!-- warns: some words -->`."""

import contextlib
import io
import re
import warnings


@contextlib.contextmanager
def surprises(page):
    """Yield a list, which in the end has each undeclared warning, and each that did not come."""
    declared, found = re.findall(r"^<!-- warns: (.*?) -->", page, re.MULTILINE), []
    with (
        warnings.catch_warnings(record=True) as caught,
        contextlib.redirect_stderr(io.StringIO()) as errors,  # The command prints its warnings.
    ):
        warnings.simplefilter("always", UserWarning)
        yield found
    said = [str(w.message) for w in caught if issubclass(w.category, UserWarning | RuntimeWarning)]
    said += re.findall(r"^Warning.*", errors.getvalue(), re.MULTILINE)
    found += [message for message in said if not any(words in message for words in declared)]
    found += [f"No warning says {words!r}." for words in declared if words not in "\n".join(said)]
