"""Convert many files in parallel, and skip those that are done."""

from __future__ import annotations

import functools
import hashlib
import json
import multiprocessing
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

import xdims
from xdims import saving
from xdims.cli import options
from xdims.errors import UsageError, about, cause_of
from xdims.files.progress import progress_bar
from xdims.files.remote import is_url, shown
from xdims.files.source import is_inside
from xdims.opening import source_at
from xdims.sessions import running
from xdims.sessions.finding import Found, find
from xdims.sessions.opening import with_fields

#: In the output folder: for each output, what it was made from.
_RECORDS = ".xdims-converted"


@dataclass(frozen=True)
class Conversion:
    how: Mapping[str, Any]
    save_options: Mapping[str, Any]
    overwrite: bool

    def opened(self, source: str, target: str) -> Any:
        with about(target):
            kind = saving.FORMATS[saving.format_of(target, self.save_options.get("format"))]
        return options.open_file(source, whole=kind.is_store and not self.how["schema"], **self.how)

    def one(self, source: str, target: str) -> None:
        data = self.opened(source, target)
        xdims.save(data, target, overwrite=self.overwrite, **self.save_options)

    def many(self, sources: list[str], pattern: str | None, folder: str, format: str) -> bool:
        """Whether all went well."""
        if is_url(folder):
            raise UsageError("Many files go to a folder on a disk. Convert to a URL one by one.")
        folder, suffix = os.path.expanduser(folder), saving.FORMATS[format].suffixes[0]
        schema = self.how["schema"] and xdims.load_schema(self.how["schema"]).to_dict()
        settings = [{**self.how, "schema": schema}, self.save_options, pattern]
        found = [item for item in find(sources, pattern) if not _is_output(item.path, folder)]
        job = functools.partial(
            self._converted, pattern=pattern, folder=folder, suffix=suffix, settings=settings
        )
        counts, failures = Counter[str](), []
        with _pool(len(found)) as pool, progress_bar(f"{len(found)} files", None) as report:
            for position, outcome in running.outcomes(job, found, pool):
                for message in outcome.warnings:
                    click.echo(f"Warning: {message}", err=True)
                if outcome.error is not None:
                    name = shown(found[position].path)
                    failures.append(f"{name}: {cause_of(outcome.error, name)}")
                counts[outcome.value] += 1
                report(counts.total() / len(found))
        for failure in sorted(failures):
            click.echo(f"Error: {failure}", err=True)
        click.echo(
            f"{counts['converted']} converted, {counts['skipped']} skipped as unchanged, "
            f"{len(failures)} failed. The results are in {folder}"
        )
        return not failures

    def _converted(
        self, item: Found, pattern: str | None, folder: str, suffix: str, settings: Any
    ) -> str:
        target = os.path.join(folder, item.name + suffix)
        record, last = Path(folder, _RECORDS, f"{item.name}{suffix}.json"), {}
        with suppress(OSError, ValueError):
            last = json.loads(record.read_text(encoding="utf-8"))
        source = source_at(item.path, self.how["option"].get("storage_options"))
        origin, made_from = _digest(source.given), _digest([settings, _state(source)])
        is_ours = os.path.exists(target) and last.get("output") == _digest(
            _state(source_at(target))
        )
        is_ours = is_ours and last.get("origin") == origin
        if is_ours and last.get("input") == made_from:
            return "skipped"
        data = with_fields(self.opened(item.path, target), item, pattern)
        xdims.save(
            data, target, overwrite=self.overwrite or is_ours, progress=False, **self.save_options
        )
        output = _digest(_state(source_at(target)))
        record.parent.mkdir(exist_ok=True)
        record.write_text(json.dumps({"origin": origin, "input": made_from, "output": output}))
        return "converted"


def _is_output(path: str, folder: str) -> bool:
    is_here = not is_url(path) and is_inside(path, os.path.abspath(folder))
    return is_here and Path(folder, _RECORDS, f"{Path(path).name}.json").exists()


def _digest(value: Any) -> str:
    return hashlib.blake2b(json.dumps(value, default=str).encode(), digest_size=16).hexdigest()


def _state(source: Any) -> Any:
    """The size and time of all its files, and of those beside it that may be its sidecars."""
    if not source.is_local:
        return source.stamp
    path = Path(source.given)
    if source.is_folder:
        files = sorted(path.rglob("*"))
    else:
        is_bids = path.name.startswith("sub-")
        endings = (".xml", ".meta", ".fdt", ".eeg", ".dat", ".vhdr", ".vmrk", ".nev")
        files = [path, *(path.with_suffix(ending) for ending in endings)]
        files += (
            sorted(x for x in path.parent.iterdir() if x.suffix in (".tsv", ".json"))
            if is_bids
            else []
        )
    return [(x.name, x.stat().st_size, x.stat().st_mtime_ns) for x in files if x.is_file()]


@contextmanager
def _pool(files: int) -> Iterator[Any]:
    """Without a cluster, a process for each core, unless starting them would take longer."""
    count = min(os.cpu_count() or 1, files // 3, 16)
    if count < 2 or running.cluster_client() is not None:
        yield None
    else:
        with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
            yield pool
