"""The code in the README and the docs runs, and prints what they say."""

import contextlib
import doctest
import inspect
import io
import re
import shlex

import matplotlib.pyplot as plt
import pytest
from studies import ROOT

import jaxsens
from jaxsens._cli.app import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def run_commands(code):
    joined = re.sub(r"\\\n|\n(?= )", " ", code)
    for line in joined.splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "jaxsens":
            assert not app(arguments, standalone_mode=False)


# These run whole analyses of NHEFS, so they go with the examples.
LONG = {"README.md", "tutorial.md"}


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.example] * (page.name in LONG)) for page in PAGES],
    ids=lambda page: page.name,
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names, printed = page.read_text("utf-8"), {}, ""
    for skipped, language, code in BLOCK.findall(text):
        if language == "text":
            flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            assert doctest.OutputChecker().check_output(code, printed, flags), printed
        elif not skipped:
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(code, names) if language == "python" else run_commands(code)
            printed = output.getvalue()
    plt.close("all")
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()


def test_the_api_pages_name_everything_public():
    text = (ROOT / "docs/api.md").read_text("utf-8") + (ROOT / "docs/core.md").read_text("utf-8")
    options = set(inspect.signature(jaxsens.analyze).parameters) - {"unknown"}
    members = (name for name in dir(jaxsens.Result) if not name.startswith("_"))
    for name in (*jaxsens.__all__, *jaxsens.core.__all__, *options, *members):
        assert re.search(rf"[`.]{name}\b", text), name
