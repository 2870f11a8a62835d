"""The code in the README and the docs runs, and prints what they say."""

import contextlib
import doctest
import inspect
import io
import re
import runpy
import shlex

import jax
import matplotlib.pyplot as plt
import pytest
from studies import ROOT, table

import jaxsens
from jaxsens._cli.app import app
from jaxsens.core._problem.conflicts import _CONFLICTS

# Those in docs/studies are run and checked by `make docs`.
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
surprises = runpy.run_path(str(ROOT / "docs/_site/expected_warnings.py"))["surprises"]


def run_commands(code):
    joined = re.sub(r"\\\n|\n(?= )", " ", code)
    for line in joined.splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "jaxsens":
            assert not app(arguments, standalone_mode=False)


def run_page(text):
    """Run its code, and check its output. Returns how its warnings differ from those declared."""
    names, printed = {}, ""
    with surprises(text) as unexpected:
        for skipped, language, code in BLOCK.findall(text):
            if language == "text":
                flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
                assert doctest.OutputChecker().check_output(code, printed, flags), printed
            elif language in ("python", "sh") and not skipped:
                with contextlib.redirect_stdout(io.StringIO()) as output:
                    exec(code, names) if language == "python" else run_commands(code)
                printed = output.getvalue()
    plt.close("all")
    return unexpected


# These run whole analyses of NHEFS, so they go with the examples.
LONG = {"README.md", "tutorial.md", "recipes.md"}


def parts():
    """Each recipe must run by itself."""
    for page in PAGES:
        text, marks = page.read_text("utf-8"), [pytest.mark.example] * (page.name in LONG)
        if page.name != "recipes.md":
            yield pytest.param(page, text, marks=marks, id=page.name)
            continue
        for recipe in text.split("\n## ")[1:]:
            assert "```text" in recipe
            yield pytest.param(page, recipe, marks=marks, id=recipe.partition("\n")[0])


@pytest.mark.parametrize(("page", "text"), list(parts()))
def test_page(page, text, tmp_path, monkeypatch, request):
    x64 = jax.config.jax_enable_x64  # A page may set it.
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", x64))
    monkeypatch.chdir(tmp_path)
    assert not run_page(text)
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()


@pytest.mark.parametrize(
    "block",
    [
        "python\nfrom studies import analyze, table\nanalyze(table(), n_boot=6)",
        "sh\njaxsens analyze t.csv --treatment a --outcome y --covariates x0+x1+x2+x3 --n-boot 6",
    ],
    ids=["python", "command"],
)
def test_a_page_must_declare_its_warnings(block, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table().to_csv("t.csv")
    page, declaration = f"```{block}\n```\n", "<!-- warns: resamples are too few -->\n"
    assert "resamples are too few" in " ".join(run_page(page))
    assert not run_page(declaration + page)
    assert run_page(declaration)


def public_names():
    for module in (jaxsens, jaxsens.core, jaxsens.datasets):
        for name in module.__all__:
            if not inspect.ismodule(found := getattr(module, name)):
                yield f"{module.__name__}.{name}", found


PUBLIC = dict(public_names())


def test_the_reference_has_everything_public():
    text = "".join((ROOT / "docs" / page).read_text("utf-8") for page in ("api.md", "core-api.md"))
    listed = " ".join(re.findall(r"<!-- docstrings: (.*?) -->", text, re.DOTALL))
    assert sorted(listed.split()) == sorted(PUBLIC)


def test_every_option_is_described():
    for name in set(inspect.signature(jaxsens.analyze).parameters) - {"unknown"}:
        assert f"    {name}: " in jaxsens.analyze.__doc__


def test_every_public_function_has_an_example():
    functions = {name: found for name, found in PUBLIC.items() if not inspect.isclass(found)}
    assert not [name for name, found in functions.items() if ">>>" not in found.__doc__]


@pytest.mark.example
@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_examples(name, request, monkeypatch):
    if name.endswith("load_fish"):
        monkeypatch.setenv("JAXSENS_DATA", str(request.getfixturevalue("fish_folder")))
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    for examples in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}):
        runner.run(examples)
    plt.close("all")
    assert not runner.failures


def test_generated_pages_are_current():
    for name, page in runpy.run_path(str(ROOT / "docs/_site/generate.py"))["PAGES"].items():
        assert (ROOT / "docs" / name).read_text("utf-8") == page(), "Run docs/_site/generate.py"


def test_the_options_page_gives_every_reason():
    text = (ROOT / "docs/options.md").read_text("utf-8").lower()
    assert not [reason for *_, reason in _CONFLICTS if reason.lower() not in text]


def test_the_citation_is_of_this_version():
    assert f"\nversion: {jaxsens.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
