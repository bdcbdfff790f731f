"""Draw the pictures of the docs with the pages' own code: ``python -m scripts.pictures [PAGES]``.

A page's ``python`` blocks run in order, in an empty folder. Where an image directly follows one,
or the ``text`` block with its output, the current figure is saved as that image.
"""

import contextlib
import io
import re
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(
    r'^```(?P<language>\w+)(?: title="(?P<title>[^"\n]*)")?\n(?P<code>.*?)^```\n'
    r"(?:\n```text\n.*?^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<image>(?:\.\./)*images/[\w-]+\.png)\))?",
    re.M | re.S,
)
DPI, COLOURS = 100, 128


def save_figure(path: Path) -> None:
    """With a palette, a plot looks the same in a third of the bytes."""
    if not plt.get_fignums():
        raise SystemExit(f"The block before {path.name} leaves no figure open.")
    drawn = io.BytesIO()
    plt.savefig(drawn, format="png", dpi=DPI)
    picture = Image.open(drawn).convert("RGB")
    picture = picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    picture.save(path, optimize=True)
    plt.close("all")


def draw(page: Path) -> None:
    """Run a page as far as its last picture."""
    blocks = list(BLOCK.finditer(page.read_text(encoding="utf-8")))
    while blocks and not blocks[-1]["image"]:
        blocks.pop()
    scope: dict[str, object] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in blocks:
            if block["title"]:
                Path(block["title"]).write_text(block["code"], encoding="utf-8")
            elif block["language"] == "python":
                with contextlib.redirect_stdout(io.StringIO()):
                    exec(compile(block["code"], page.name, "exec"), scope)
            if block["image"]:
                path = (page.parent / block["image"]).resolve()
                save_figure(path)
                print(f"{path.name}: {path.stat().st_size // 1000} kB")


def main(pages: Iterable[Path]) -> None:
    plt.switch_backend("agg")
    for page in pages:
        draw(page.resolve())


if __name__ == "__main__":
    main([Path(name) for name in sys.argv[1:]] or sorted((ROOT / "docs").rglob("*.md")))
