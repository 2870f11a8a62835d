"""The site's settings. Its sources are the Markdown pages, where they lie in the repository."""

import sys
from pathlib import Path

import jaxsens

sys.path.insert(0, str(Path(__file__).parent))

project = "jaxsens"
author = "The jaxsens authors"
copyright = f"2026, {author}"
release = jaxsens.__version__

extensions = [
    "myst_parser",
    "mathml",
    "pages",
    "worked_studies",
]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/studies/*.md"]
exclude_patterns = [".*", "build", "dist", "jaxsens", "site", "tests"]

contents = {
    "Start here": ["tutorial", "choosing", "alternatives", "bootsens"],
    "How to": [
        "studies/dropout",
        "studies/competing-risk",
        "studies/target-trial",
        "studies/claims",
        "studies/own-model",
        "recipes",
        "core",
        "scale",
    ],
    "The method": ["method", "simulations", "paper", "references"],
    "Reference": [
        "api",
        "core-api",
        "options",
        "command-line",
        "inputs",
        "performance",
        "upgrading",
        "development",
        "../CONTRIBUTING",
    ],
}

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 4
smartquotes_action = "D"  # Quotes stay straight, so that values can be copied.

html_theme = "furo"
html_title = f"jaxsens {release}"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
