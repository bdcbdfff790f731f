"""The commands, and how their errors become exit codes."""

from __future__ import annotations

import glob
import io
import json
import os
import sys
import warnings
from pathlib import Path
from typing import Any, TextIO

import click

import xdims
from xdims.cli import options
from xdims.cli.clusters import cluster
from xdims.cli.messages import complain
from xdims.cli.options import Reading
from xdims.cli.signals import exiting_when_terminated
from xdims.cli.starting import end_quickly, start_lean
from xdims.errors import UsageError, XdimsError, about


def _expanded(arguments: list[str]) -> list[str]:
    """Windows' shells leave wildcards to the program. click would expand --pattern's too."""
    expanded = []
    for before, argument in zip(["", *arguments], arguments, strict=False):
        path = os.path.expandvars(os.path.expanduser(argument))
        matches = [] if before == "--pattern" else glob.glob(path, recursive=True)
        expanded += matches or [path]
    return expanded


def _allow_any_text(stream: TextIO) -> None:
    """On Windows, a pipe or file gets a code page that lacks most letters."""
    if isinstance(stream, io.TextIOWrapper):
        encoding = stream.encoding if stream.isatty() else "utf-8"
        stream.reconfigure(encoding=encoding, errors="backslashreplace")


class _Commands(click.Group):
    """Bad data exits with 1 and bad usage with 2; neither shows a traceback."""

    def main(self, args: Any = None, *more: Any, **options: Any) -> Any:
        if args is None:  # run as a program
            args = _expanded(sys.argv[1:]) if os.name == "nt" else sys.argv[1:]
            _allow_any_text(sys.stdout)
            _allow_any_text(sys.stderr)
            end_quickly()
            if args[:1] == ["info"] and "dask" not in sys.modules:
                start_lean()
        return super().main(args, *more, **options)

    def invoke(self, ctx: click.Context) -> object:
        with warnings.catch_warnings(), exiting_when_terminated():
            warnings.simplefilter("default", xdims.XdimsWarning)
            warnings.showwarning = lambda message, *_, **__: complain("Warning", message)
            try:
                return super().invoke(ctx)
            except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
                raise
            except Exception as error:
                if os.environ.get("XDIMS_DEBUG"):
                    raise
                message = str(error)
                if not isinstance(error, XdimsError | OSError):
                    message = f"{type(error).__name__}: {error}. XDIMS_DEBUG=1 shows where."
                complain("Error", message)
                ctx.exit(2 if isinstance(error, UsageError) else 1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="xdims")
def main() -> None:
    """Open, check and convert neuroscience and behaviour files.

    Exit codes: 0 fine, 1 bad data, 2 bad usage.
    """


@main.command()
@click.argument("file")
@options.schema
@options.reading
@click.option("--all", "show_all", is_flag=True, help="Fold nothing, and cut nothing short.")
@click.option("--json", "as_json", is_flag=True, help="Print everything as JSON.")
def info(file: str, schema: str | None, reading: Reading, show_all: bool, as_json: bool) -> None:
    """Show what is inside FILE, with dims, shapes and units.

    It takes at most 100 lines, and the last is the Python that opens FILE's main part.
    """
    if as_json:
        from xdims.describing.records import summary

        click.echo(json.dumps(summary(file, reading.whole(file, schema)), indent=2))
    else:
        click.echo(str(xdims.info(file, reading.group, all=show_all, **reading.keywords(schema))))


@main.command()
@click.argument("sources", metavar="SRC...", nargs=-1, required=True)
@click.argument("dst")
@options.schema
@options.reading
@click.option("--pattern", help="Choose and name many files by their paths: {animal}/{day}.mat.")
@click.option("--to", default="zarr", show_default=True, help="The format for many files.")
@click.option("--overwrite", is_flag=True, help="Replace what is there.")
@options.pairs("--save-option", "An option of DST's format, such as dim=trial.")
@options.cluster
@click.pass_context
def convert(
    ctx: click.Context,
    sources: tuple[str, ...],
    dst: str,
    schema: str | None,
    reading: Reading,
    pattern: str | None,
    to: str,
    overwrite: bool,
    save_option: dict[str, Any],
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Convert SRC to DST, whose suffix gives the format.

    If DST has no suffix it is a folder, and each SRC is a file, a folder or a glob. Those that
    were converted before and have not changed are skipped.

    A file with several groups goes whole into Zarr or netCDF, as a tree.
    """
    from xdims.cli.converting import Conversion
    from xdims.saving import format_of

    conversion = Conversion(reading, schema, save_option, overwrite)
    target = Path(dst).expanduser()
    is_folder = not target.suffix or (target.is_dir() and target.suffix.lower() != ".zarr")
    is_one = not is_folder or (len(sources) == 1 and "format" in save_option)
    if is_one and (len(sources) > 1 or pattern):
        raise UsageError(f"{dst}: many files go to a folder. Give one without a suffix.")
    with cluster(workers, scheduler):
        if is_one:
            conversion.one(sources[0], dst)
            click.echo(f"Wrote {dst}")
        elif not conversion.many(list(sources), pattern, dst, format_of(dst, to)):
            ctx.exit(1)


@main.command()
@click.argument("file")
@click.option("--schema", required=True, help="A built-in schema or a YAML file.")
@options.reading
@click.option("--strict", is_flag=True, help="Check the file as it is, without coercing it.")
@click.option("--deep/--no-deep", default=True, help="Read lazy arrays to check their values.")
@options.cluster
def validate(
    file: str,
    schema: str,
    reading: Reading,
    strict: bool,
    deep: bool,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Check that FILE opens with a schema, and list every problem."""
    from xdims.schema.report import raise_if_any

    loaded = xdims.load_schema(schema)
    ds = reading.dataset(file, None if strict else loaded)
    with cluster(workers, scheduler):
        report = xdims.check(ds, loaded, deep=deep)
    with about(file):
        raise_if_any(report.problems, loaded.name)
    click.echo(f"{file}: {report}")


@main.command()
@click.argument("file")
@click.option("-o", "--output", help="A .png, .pdf or .svg file. By default FILE's name, as .png.")
@options.schema
@options.reading
def plot(file: str, output: str | None, schema: str | None, reading: Reading) -> None:
    """Draw an overview of FILE. It replaces an earlier picture."""
    from xdims.cli.pictures import new_figure, save_figure

    figure = new_figure()
    data = reading.dataset(file, schema) if schema else reading.whole(file)
    path = Path(os.path.abspath(file))  # so that "." has a name too
    output = output or f"{path.stem}.png"
    with about(file):
        xdims.plot.overview(data, figure=figure).suptitle(path.name)
    save_figure(figure, output)
    click.echo(f"Wrote {output}")


@main.command()
@click.argument("store")
@click.pass_context
def verify(ctx: click.Context, store: str) -> None:
    """Read every chunk of STORE, and list what is damaged."""
    report = xdims.verify(store)
    click.echo(f"{store}: {report}")
    ctx.exit(not report.ok)


@main.command()
@click.argument("name", required=False)
@click.option("--json-schema", is_flag=True, help="Print the JSON Schema of schema files.")
def schemas(name: str | None, json_schema: bool) -> None:
    """List the built-in schemas, or print the one called NAME."""
    from xdims.schema.loading import builtin_files

    if json_schema:
        click.echo(json.dumps(xdims.Schema.model_json_schema(), indent=2))
    elif name is not None:
        click.echo(xdims.load_schema(name).to_yaml(), nl=False)
    else:
        width = max(map(len, builtin_files()))
        for known in builtin_files():
            click.echo(f"{known:{width}}  {xdims.load_schema(known).description}")


@main.command()
@click.argument("file")
@options.reading
def infer(file: str, reading: Reading) -> None:
    """Print a starting schema that FILE passes."""
    click.echo(xdims.infer_schema(reading.dataset(file)).to_yaml(), nl=False)


@main.command()
@click.argument("folder", metavar="[DIR]", default="xdims-demo", type=click.Path(file_okay=False))
def demo(folder: str) -> None:
    """Take a simulated session from a lab file to a result, in DIR."""
    from xdims.cli.demo import run

    run(Path(folder).expanduser())
