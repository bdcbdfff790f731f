"""Figures that need no screen."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from xdims.errors import UsageError, about, listing, require
from xdims.saving import writing


def new_figure() -> Any:
    return require("matplotlib.figure", "plot", "Plotting").Figure(layout="constrained")


def save_figure(figure: Any, path: str) -> None:
    with about(path):
        if (kind := Path(path).suffix[1:].lower()) not in figure.canvas.get_supported_filetypes():
            raise UsageError(
                f"use one of the suffixes {listing(figure.canvas.get_supported_filetypes())}."
            )
        with writing(path, overwrite=True) as aside:
            figure.savefig(aside, format=kind)
