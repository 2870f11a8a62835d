"""Add the table of contents and the index, so that the pages stay plain Markdown."""

import posixpath
import shutil


def toctree(caption, pages):
    paths = "\n".join(posixpath.normpath(f"docs/{page}") for page in pages)
    return f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{paths}\n```\n"


def expand(app, page, source):
    if page == app.config.root_doc:
        source[0] += "".join(toctree(*part) for part in app.config.contents.items())


def add_index(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.add_config_value("contents", {}, "env")
    app.connect("source-read", expand)
    app.connect("build-finished", add_index)
