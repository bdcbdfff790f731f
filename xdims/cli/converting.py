"""Convert many files in parallel, and skip those that are done."""

from __future__ import annotations

import functools
import os
import uuid
from collections import Counter
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import asdict, dataclass, field
from typing import Any

import click
import xarray as xr

import xdims
from xdims import saving
from xdims.cli import ledger, workers
from xdims.cli.messages import complain
from xdims.cli.options import Reading
from xdims.errors import ExistsError, UsageError, about, cause_of, collected_warnings, listing, warn
from xdims.files.progress import progress_bar
from xdims.files.source import sources_made
from xdims.files.urls import is_url, shown
from xdims.opening import source_at
from xdims.sessions import running
from xdims.sessions.finding import Found, find
from xdims.sessions.opening import with_fields

#: A few files below this size are converted sooner than a process starts.
_SMALL_BYTES = 16 * 2**20


@dataclass(frozen=True)
class Conversion:
    """How to open and to save, for one file or many."""

    reading: Reading
    schema: str | None
    save_options: Mapping[str, Any]
    overwrite: bool
    run: str = field(default_factory=lambda: uuid.uuid4().hex)

    def opened(self, source: str, target: str) -> xr.Dataset | xr.DataTree:
        with about(target):
            kind = saving.FORMATS[saving.format_of(target, self.save_options.get("format"))]
        if kind.is_store and not self.schema:
            return self.reading.whole(source)
        return self.reading.dataset(source, self.schema)

    def one(self, source: str, target: str) -> None:
        data = self.opened(source, target)
        xdims.save(data, target, overwrite=self.overwrite, **self.save_options)

    def many(self, sources: list[str], pattern: str | None, folder: str, format: str) -> bool:
        """Whether all went well."""
        if is_url(folder):
            raise UsageError("Many files go to a folder on a disk. Convert to a URL one by one.")
        folder, suffix = os.path.expanduser(folder), saving.FORMATS[format].suffixes[0]
        schema = self.schema and xdims.load_schema(self.schema).to_dict()
        settings = [{"schema": schema, **asdict(self.reading)}, self.save_options, pattern]
        found = [x for x in find(sources, pattern) if not ledger.is_output(x.path, folder)]
        job = functools.partial(
            self._convert, pattern=pattern, folder=folder, suffix=suffix, settings=settings
        )
        counts, failures = Counter[str](), []
        outcomes = _outcomes(job, found)
        with closing(outcomes), progress_bar(f"{len(found)} files", None) as report:
            for position, outcome in outcomes:
                for message in outcome.warnings:
                    complain("Warning", message)
                if outcome.error is not None:
                    name = shown(found[position].path)
                    failures.append(f"{name}: {cause_of(outcome.error, name)}")
                counts[outcome.value] += 1
                report(counts.total() / len(found))
        for failure in sorted(failures):
            complain("Error", failure)
        click.echo(
            f"{counts['converted']} converted, {counts['skipped']} skipped as unchanged, "
            f"{len(failures)} failed. The results are in {folder}"
        )
        return not failures

    def _convert(
        self, item: Found, pattern: str | None, folder: str, suffix: str, settings: object
    ) -> str:
        """Whether it was "converted" or "skipped"."""
        source = source_at(item.path, self.reading.option.get("storage_options"))
        entry = ledger.Entry(source, folder, item.name + suffix, settings)
        is_ours = entry.is_ours()
        if is_ours and not entry.takes_others() and entry.is_current():
            entry.note_skipped()
            return "skipped"
        with sources_made() as taken, collected_warnings() as warnings:
            data = with_fields(self.opened(item.path, entry.target), item, pattern)
        entry.note_read(file.given for file in taken)
        if is_ours and entry.is_current():
            entry.note_skipped()
            return "skipped"
        if entry.added_groups and not self.overwrite:
            raise ExistsError(
                f"{entry.target} may be out of date, and these groups were added to it: "
                f"{listing(entry.added_groups)}. Move it away to keep them, as --overwrite "
                "erases them."
            )
        for message in warnings:
            warn(message)
        overwrite = self.overwrite or is_ours or entry.was_begun_by(self.run)
        if overwrite or not os.path.lexists(entry.target):
            # If this worker dies just after the save, the next one knows whose output it finds.
            entry.note_begun(self.run)
        xdims.save(data, entry.target, overwrite=overwrite, progress=False, **self.save_options)
        entry.note_done()
        return "converted"


def _is_small(path: str) -> bool:
    if os.path.isfile(path):
        return os.path.getsize(path) < _SMALL_BYTES
    return not os.path.isdir(path)


def _outcomes(
    job: Callable[[Found], str], found: list[Found]
) -> Generator[tuple[int, running.Outcome]]:
    """Without a cluster, a process for each core, unless starting them would take longer."""
    is_quick = len(found) < 2 or (len(found) < 6 and all(_is_small(x.path) for x in found))
    if is_quick or running.cluster_client() is not None:
        yield from running.outcomes(job, found)
    else:
        count = min(os.cpu_count() or 1, max(len(found) // 3, 1), 16)
        yield from workers.outcomes(job, found, count)
