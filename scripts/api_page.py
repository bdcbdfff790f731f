"""Write docs/api.md from the public names, which the ``__init__.pyi`` files declare."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import xarray as xr

import xdims

PAGE = Path(__file__).parents[1] / "docs/api.md"
HEAD = """\
# API

<!-- Written by scripts/api_page.py. Edit the docstrings instead. -->

The names on this page are public and keep working in later releases. Every other name and module is
private. `help(xdims.open)` and the like give each argument.

Where the column `.xd` has a tick, `obj.xd.f(…)` is `f(obj, …)`, so that calls chain.
"""


def members(kind: type) -> list[str]:
    """A class's public members are those that its docstring names."""
    named = re.findall(r"(?<!`)`(\w+)`", kind.__doc__ or "")
    return sorted(set(named) & vars(kind).keys())


def summary(value: Any) -> str:
    first = (inspect.getdoc(value) or "").split("\n\n")[0]
    return " ".join(first.split()).replace("``", "`").replace("|", "\\|")


def call(name: str, value: Any) -> str:
    if not inspect.isroutine(value):
        return name
    words = []
    for x in inspect.signature(value).parameters.values():
        stars = {x.VAR_POSITIONAL: "*", x.VAR_KEYWORD: "**"}.get(x.kind, "")
        words.append(stars + x.name + ("" if x.default is x.empty else "="))
    return f"{name}({', '.join(word for word in words if word != 'self')})"


def rows(module: ModuleType) -> Iterator[str]:
    for name in sorted(module.__all__, key=str.lower):
        if inspect.ismodule(value := getattr(module, name)):
            continue
        is_method = getattr(getattr(xr.Dataset().xd, name, None), "func", None) is value
        yield f"| `{call(name, value)}` | {'✓' if is_method else ''} | {summary(value)} |"
        for member in members(value) if inspect.isclass(value) else ():
            inner = getattr(value, member)
            yield f"| `{call(f'{name}.{member}', inner)}` | | {summary(inner)} |"


def section(module: ModuleType) -> str:
    head = [f"## {module.__name__}", "", summary(module), "", "| Name | `.xd` | Does |"]
    return "\n".join([*head, "|---|---|---|", *rows(module)]) + "\n"


def page() -> str:
    modules = filter(inspect.ismodule, (getattr(xdims, name) for name in xdims.__all__))
    return "\n".join([HEAD, *map(section, [xdims, *modules])])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
