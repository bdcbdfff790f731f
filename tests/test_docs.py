"""Run the examples of each page, in order, in an empty folder.

A ``python`` block is executed, and where a ``text`` block follows it, that is its output.
A block titled with a file name is written to that file. Lines of a ``console`` block that
start with ``$ xdims`` are run. A block that opens the public file ends its page, and needs
the samples.
"""

import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner

from scripts import api_page, schema_page
from xdims.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC = "dandi000009_anm00239123.nwb"
BLOCK = re.compile(
    r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```\n(?:\n```text\n(.*?)^```)?', re.M | re.S
)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(lambda: plt.close("all"))
    text, scope = page.read_text(encoding="utf-8"), {}
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()
    for language, title, code, output in BLOCK.findall(text):
        if PUBLIC in code:
            shutil.copy(request.getfixturevalue("samples") / "nwb" / PUBLIC, tmp_path)
        if title:
            Path(title).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), scope)
            printed = capsys.readouterr().out
            assert not output or printed.split() == output.split()
        elif language == "console":
            for line in re.findall(r"^\$ xdims (.*)", code, re.M):
                result = CliRunner().invoke(main, line)
                assert result.exit_code == 0, result.output


@pytest.mark.parametrize("script", [api_page, schema_page], ids=lambda script: script.__name__)
def test_generated_pages_are_up_to_date(script):
    assert script.PAGE.read_text(encoding="utf-8") == script.page()
