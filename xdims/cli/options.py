"""The options that say how to open a file, shared by the commands."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

import click

import xdims

Decorator = Callable[[Any], Any]


def _split(param: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    found = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not (key and equals and value):
            raise click.BadParameter(f"expected {param.metavar}; got {text!r}.")
        found[key.strip()] = value
    return found


def _dims(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> Any:
    pairs = _split(param, texts)
    return {key: [dim.strip() for dim in value.split(",")] for key, value in pairs.items()}


def _values(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> Any:
    def parsed(text: str) -> Any:
        try:
            return json.loads(text)
        except ValueError:
            return text

    return {key: parsed(value) for key, value in _split(param, texts).items()}


def pairs(flag: str, help: str) -> Decorator:
    text = f"{help} VALUE is JSON or plain text. Repeatable."
    return click.option(flag, multiple=True, metavar="KEY=VALUE", callback=_values, help=text)


schema = click.option("--schema", help="A built-in schema or a YAML file, to open it with.")


def reading(command: Any) -> Any:
    for option in (
        pairs("--option", "An option of the file's format, such as variables=train."),
        click.option("--trusted", is_flag=True, help="Let a pickle run its own code."),
        click.option("--format", help="The file's format, if it cannot be told."),
        click.option(
            "--dims",
            multiple=True,
            metavar="VARIABLE=DIM,DIM",
            callback=_dims,
            help="Name a variable's axes: train=trial,time. Repeatable.",
        ),
        click.option("--group", help="One series or table of the file."),
    ):
        command = option(command)
    return command


def cluster(command: Any) -> Any:
    scheduler = click.option("--scheduler", metavar="ADDRESS", help="Work on this dask cluster.")
    workers = click.option("--workers", type=click.IntRange(1), help="Start a local cluster.")
    return workers(scheduler(command))


def open_file(
    file: str,
    *,
    group: str | None,
    trusted: bool,
    option: dict[str, Any],
    whole: bool = False,
    **how: Any,
) -> Any:
    """With ``whole`` and no group, a file of several groups gives a tree."""
    from xdims.opening import open_whole

    how = {**how, **option, **({"trusted": True} if trusted else {})}
    return open_whole(file, **how) if whole and group is None else xdims.open(file, group, **how)
