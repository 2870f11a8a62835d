"""Run the pages in docs/studies as the site is built.

A `text` block must be what the code before it printed. `<!-- figure: description -->` becomes the
figure that it drew. A warning that the page does not declare fails the build.
"""

import contextlib
import doctest
import io
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from expected_warnings import surprises
from sphinx.util import logging

PART = re.compile(r"```(python|text)\n(.*?)```|<!-- figure: (.*?) -->", re.DOTALL)
LOOSELY = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def run(app, page, source):
    if not page.startswith("docs/studies/"):
        return
    names, printed = {"__name__": "__main__"}, ""

    def run_part(match):
        nonlocal printed
        language, code, description = match.groups()
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(code, names)
            printed = output.getvalue()
        elif language == "text":
            if not doctest.OutputChecker().check_output(code, printed, LOOSELY):
                logging.getLogger(__name__).warning("It printed:\n%s", printed, location=page)
        else:
            figure = Path("build", "figures", f"{Path(page).name}-{match.start()}.png")
            (app.srcdir / figure).parent.mkdir(parents=True, exist_ok=True)
            plt.figure(plt.get_fignums()[-1]).savefig(app.srcdir / figure, dpi=150)
            plt.close("all")
            return f"![{' '.join(description.split())}](/{figure.as_posix()})"
        return match[0]

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        surprises(source[0]) as unexpected,
    ):
        source[0] = PART.sub(run_part, source[0])
    for message in unexpected:
        logging.getLogger(__name__).warning("%s", message, location=page)


def setup(app):
    plt.switch_backend("Agg")
    app.connect("source-read", run)
