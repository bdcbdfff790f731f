"""Write docs/builtin-schemas.md from the files in schemas/."""

import json
from pathlib import Path

import xdims
from xdims.schema.spec import Variable

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs/builtin-schemas.md"
HEAD = """\
# Built-in schemas

<!-- Written by scripts/schema_page.py. Edit the files in schemas/ instead. -->

Pass a name as `schema=`. `xdims schemas NAME` prints its file, and [Schemas](schemas.md) explains
the keys.
"""


def row(name: str, kind: str, entry: Variable) -> str:
    rules = entry.model_dump(mode="json", exclude_defaults=True, exclude={"description", "dims"})
    shown = ", ".join(f"`{key}: {json.dumps(x)}`".replace('"', "") for key, x in rules.items())
    dims = ", ".join(entry.dims or ())
    return f"| `{name}` | {kind} | {dims} | {shown} | {entry.description or ''} |"


def section(name: str) -> str:
    schema = xdims.load_schema(name)
    lines = [f"## {name}", "", f"{schema.description} Dims: {', '.join(schema.dims)}."]
    lines += [f"`{dim}`: {x.description}" for dim, x in schema.dims.items() if x.description]
    lines += ["", "| Name | Kind | Dims | Rules | Meaning |", "|---|---|---|---|---|"]
    lines += [row(key, "variable", entry) for key, entry in schema.variables.items()]
    lines += [row(key, "coordinate", entry) for key, entry in schema.coords.items()]
    return "\n".join(lines) + "\n"


def page() -> str:
    names = sorted(path.stem for path in (ROOT / "schemas").glob("*.yaml"))
    return "\n".join([HEAD, *map(section, names)])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
