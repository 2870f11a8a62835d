"""Print pip constraints that hold each dependency, and those of the extra "all", to its minimum."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]


def pins(requirements: list[str]) -> Iterator[str]:
    for requirement in requirements:
        versions = requirement.partition(";")[0]
        if own := re.fullmatch(r"jaxsens\[(.*)]", versions):
            for extra in own[1].split(","):
                yield from pins(project["optional-dependencies"][extra])
        elif least := re.match(r"([\w-]+)>=([\d.]+)", versions):
            yield f"{least[1]}=={least[2]}"
        elif "!=" not in versions:  # That only keeps out a release of an indirect dependency.
            raise SystemExit(f"{requirement!r} declares no minimum, as in 'name>=1.2'.")


print(*sorted(set(pins([*project["dependencies"], "jaxsens[all]"]))), sep="\n")
