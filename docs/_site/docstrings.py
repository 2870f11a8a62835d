"""Write public docstrings as Markdown, so that the reference can be read in the repository.

A page names its entries in `<!-- docstrings: names -->`, and they stand between that and `END`.
"""

import enum
import inspect
import pkgutil
import re
import textwrap

import jaxsens

END = "<!-- end of docstrings -->"
PART = re.compile(rf"(<!-- docstrings: (.*?) -->).*?{END}", re.DOTALL)
SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Warns|Examples):\n((?: .*\n|\n)*)", re.M)
# Users only fill these in. Their methods serve the library.
OPTIONS = (
    *(jaxsens.Survival, jaxsens.Learners, jaxsens.Marginal, jaxsens.Lipschitz),
    jaxsens.core.Censored,
)


def section(match):
    title, body = match[1].replace("Args", "Arguments"), textwrap.dedent(match[2]).strip()
    if title == "Examples":
        body = f"```pycon\n{body}\n```"
    elif title != "Returns":
        body = re.sub(r"^([*\w]+): ", r"- `\1`: ", re.sub(r"\n +", " ", body), flags=re.M)
    return f"**{title}**\n\n{body}\n\n"


def signature(name, found):
    """Without annotations. A class that only the library makes has none worth showing."""
    if isinstance(found, property) or (
        inspect.isclass(found)
        and (issubclass(found, BaseException | enum.Enum) or inspect.isabstract(found))
    ):
        return ""
    given = inspect.signature(found)
    if any(key.startswith("_") for key in given.parameters):
        return ""
    bare = [
        one.replace(annotation=one.empty)
        for one in given.parameters.values()
        if one.name not in ("self", "unknown")
    ]
    call = textwrap.fill(f"{name}{inspect.Signature(bare)}", 88, subsequent_indent="    ")
    return f"```py\n{call}\n```\n\n"


def entry(name, found, level=3):
    text = SECTION.sub(section, inspect.cleandoc(found.__doc__) + "\n").strip()
    parts = [f"{'#' * level} {name}\n\n{signature(name, found)}{text}"]
    if found is jaxsens.core.Status:
        parts.append("\n".join(f"- `{v.name}` ({v.value}): {v.message}." for v in found))
    if inspect.isclass(found) and found not in OPTIONS:
        parts += [
            entry(f"{name}.{key}", member, 4)
            for key, member in vars(found).items()
            if not key.startswith(("_", "tree_"))
            and (inspect.isfunction(member) or isinstance(member, property))
            and member.__doc__
        ]
    return "\n\n".join(parts)


def filled(page):
    def entries(match):
        each = (
            entry(v.removeprefix("jaxsens."), pkgutil.resolve_name(v)) for v in match[2].split()
        )
        return "\n\n".join([match[1], *each, END])

    return PART.sub(entries, page)
