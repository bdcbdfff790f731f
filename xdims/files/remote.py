"""Files at URLs, through fsspec, a range at a time."""

from __future__ import annotations

import hashlib
import io
import os
import re
import shutil
import tempfile
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar
from urllib.parse import quote, urljoin

from xdims.errors import (
    FormatError,
    MissingExtraError,
    MissingFileError,
    NetworkError,
    about,
    require,
)
from xdims.files.source import ZARR_MARKERS, Source, replaced
from xdims.model import limits

T = TypeVar("T")

_BLOCK = 2**16
_CACHE_BYTES = 2**26
#: From a server that ignores ranges, a file up to this size is fetched whole.
_WHOLE_BYTES = 2**25
_PAUSES = (0.1, 0.5, 2.0)
_SILENCE_SECONDS = 60


def is_url(path: object) -> bool:
    return isinstance(path, str) and re.match(r"[a-z][a-z0-9+]+(://|::)", path) is not None


def shown(url: str) -> str:
    """Without a password or a query, which may hold a token."""
    return re.sub(r"(?<=://)[^/@]*@", "", url).partition("?")[0] if is_url(url) else url


def filesystem(url: str, options: Mapping[str, Any]) -> tuple[Any, str]:
    import fsspec

    if _is_http(url):
        require("aiohttp", "http", "Reading over HTTP")
    try:
        return fsspec.core.url_to_fs(url, **options)
    except ImportError as error:
        raise MissingExtraError(f"{shown(url)}: {error}.") from error


def _is_http(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def _retried(job: Callable[[], T], url: str) -> T:
    for pause in (*_PAUSES, None):
        try:
            return job()
        except (FileNotFoundError, FormatError, MissingExtraError):
            raise
        except PermissionError as error:
            raise NetworkError(f"access is denied ({error}). Check storage_options=.") from None
        except Exception as error:
            cause = str(error).replace(url, shown(url)) or type(error).__name__
            if pause is not None:
                time.sleep(pause)
    raise NetworkError(f"the transfer failed {len(_PAUSES) + 1} times ({cause}). Try again later.")


@dataclass(frozen=True)
class _Reply:
    content: bytes  # what was asked for; or the whole file, from a server that ignores ranges
    size: int
    version: str


def _fetch(url: str, options: Mapping[str, Any], span: range | None) -> _Reply:
    fs, path = filesystem(url, options)

    def over_http() -> _Reply:
        from fsspec.asyn import sync

        return sync(fs.loop, _get, fs, url, span)

    def otherwise() -> _Reply:
        if span is None:
            content = fs.cat_file(path)
            return _Reply(content, len(content), "")
        fs.invalidate_cache(path)
        if (info := fs.info(path))["type"] != "file":
            raise FileNotFoundError(path)
        stop = min(span.stop, info["size"])
        content = fs.cat_file(path, span.start, stop) if span.start < stop else b""
        if len(content) != max(stop - span.start, 0):
            raise OSError(f"{len(content)} of {stop - span.start} bytes arrived")
        keys = ("ETag", "etag", "generation", "LastModified", "mtime", "created")
        return _Reply(content, info["size"], str(next((info[k] for k in keys if k in info), "")))

    return _retried(over_http if _is_http(url) else otherwise, url)


async def _get(fs: Any, url: str, span: range | None) -> _Reply:
    """fsspec's own reads take a whole file for the range that they asked for."""
    import aiohttp

    options = {"timeout": aiohttp.ClientTimeout(None, 30, _SILENCE_SECONDS), **fs.kwargs}
    headers = {**options.pop("headers", {}), "Accept-Encoding": "identity"}
    headers |= {} if span is None else {"Range": f"bytes={span.start}-{span.stop - 1}"}
    session = await fs.set_session()
    async with session.get(fs.encode_url(url), headers=headers, **options) as reply:
        status = f"HTTP {reply.status} {reply.reason}"
        version = reply.headers.get("ETag", "") + reply.headers.get("Last-Modified", "")
        if reply.status in (404, 410):
            raise FileNotFoundError(status)
        if reply.status == 416:  # the range lies past its end
            return _Reply(b"", 0, version)
        if reply.status not in (200, 206):
            again = reply.status >= 500 or reply.status in (408, 429)
            raise OSError(status) if again else PermissionError(status)
        if reply.status == 200:
            if span is not None and not 0 <= (reply.content_length or 0) <= _WHOLE_BYTES:
                raise NetworkError(_NO_RANGES)
            parts, size = [], 0
            async for part in reply.content.iter_any():
                parts.append(part)
                if (size := size + len(part)) > _WHOLE_BYTES and span is not None:
                    raise NetworkError(_NO_RANGES)
            return _Reply(b"".join(parts), size, version)
        stated = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", reply.headers.get("Content-Range", ""))
        content = await reply.read()
        if span is None or stated is None:
            raise OSError("the server sent an unnamed part of it")
        size = int(stated[3])
        if (int(stated[1]), len(content)) != (span.start, min(span.stop, size) - span.start):
            raise OSError(f"the server sent {len(content)} bytes, of {stated[0]}")
        return _Reply(content, size, version)


_NO_RANGES = (
    "its server does not send ranges of bytes, so it cannot be read in parts. Download it first."
)


class _Cache:
    """The blocks that were fetched last. Every task opens its file anew, and needs its index."""

    def __init__(self) -> None:
        self._blocks: OrderedDict[Any, bytes] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Any) -> bytes | None:
        with self._lock:
            if key in self._blocks:
                self._blocks.move_to_end(key)
            return self._blocks.get(key)

    def put(self, key: Any, content: bytes) -> None:
        with self._lock:
            self._blocks[key] = content
            while len(self._blocks) > _CACHE_BYTES // _BLOCK:
                self._blocks.popitem(last=False)


_cache = _Cache()


def _stamp(reply: _Reply) -> tuple[int, int]:
    digest = hashlib.blake2b(reply.version.encode(), digest_size=8)
    return reply.size, int.from_bytes(digest.digest())


@dataclass(frozen=True)
class RemoteSource(Source):
    options: Mapping[str, Any] = field(repr=False, compare=False)
    marker: str | None  # for a Zarr store, the file that says so
    token: bytes  # tells this opening's blocks from those of an earlier one

    is_local = False

    @classmethod
    def at_url(cls, url: str, options: Mapping[str, Any]) -> RemoteSource:
        name = shown(url)
        is_named = name.lower().endswith((".zarr", "/"))
        for marker in (*ZARR_MARKERS, None) if is_named else (None, *ZARR_MARKERS):
            with about(name), suppress(FileNotFoundError):
                stamp = _stamp_at(url if marker is None else _inside(url, marker), options)
                if not stamp[0]:
                    raise FormatError("the file is empty (0 bytes). Upload it again.")
                return cls(
                    url, name, stamp, marker is not None, url, options, marker, os.urandom(8)
                )
        raise MissingFileError(f"{name}: there is no such file (404). Check the URL.")

    def fetch(self, start: int, stop: int) -> bytes:
        stop = min(stop, self.size)
        if start >= stop:
            return b""
        numbers = range(start // _BLOCK, -(-stop // _BLOCK))
        blocks = [_cache.get((self.token, number)) for number in numbers]
        if None not in blocks:
            first = numbers.start * _BLOCK
            return b"".join(filter(None, blocks))[start - first : stop - first]
        is_small = stop - start <= _BLOCK
        span = (
            range(numbers.start * _BLOCK, numbers.stop * _BLOCK) if is_small else range(start, stop)
        )
        try:
            reply = _fetch(self.path, self.options, span)
        except FileNotFoundError:
            raise replaced(self.name) from None
        if _stamp(reply) != self.stamp:
            raise replaced(self.name)
        content, is_whole = reply.content, len(reply.content) == self.size
        first = 0 if is_whole else span.start
        for at in range(0, len(content), _BLOCK) if is_small or is_whole else ():
            _cache.put((self.token, (first + at) // _BLOCK), content[at : at + _BLOCK])
        return content[start - first : stop - first]

    def open(self) -> Any:
        return _File(self)

    def head(self, size: int, offset: int = 0) -> bytes:
        return b"" if self.is_folder else self.fetch(offset, offset + size)

    def member(self, name: str) -> bytes | None:
        with suppress(FileNotFoundError, IsADirectoryError):
            return (
                _fetch(_inside(self.path, name), self.options, None).content
                if self.is_folder
                else None
            )
        return None

    def member_part(self, name: str, span: range) -> bytes | None:
        with suppress(FileNotFoundError):
            reply = _fetch(_inside(self.path, name), self.options, span)
            is_whole = len(reply.content) == reply.size
            return reply.content[span.start : span.stop] if is_whole else reply.content
        return None

    def children(self, key: str) -> list[str]:
        fs, path = filesystem(_inside(self.path, key), self.options)
        try:
            listed = _retried(lambda: fs.ls(path, detail=False), self.path)
        except FileNotFoundError:
            raise FormatError(
                "its folders cannot be listed, and its metadata is not consolidated. Download it."
            ) from None
        return sorted({name.rstrip("/").rpartition("/")[2] for name in listed})

    def sibling(self, name: str, *, within: Source | None) -> Source:
        if within is not None and (
            re.match(r"[/\\]|\w+:", name) or ".." in re.split(r"[/\\]", name)
        ):
            raise FormatError(
                f"{name} lies outside its folder. If you trust it, pass follow_outside=True."
            )
        url = urljoin("http://host/" + shown(self.path).partition("://")[2], f"./{name}")
        return self.at_url(
            f"{self.path.partition('://')[0]}://{url.removeprefix('http://host/')}", self.options
        )

    def sidecar(self, suffix: str) -> None:
        return None

    @contextmanager
    def as_path(self) -> Iterator[str]:
        limits.spend(self.size)
        with tempfile.TemporaryDirectory() as folder:
            with open(os.path.join(folder, "copy"), "wb") as copy:
                shutil.copyfileobj(self.open(), copy, 2**24)
            yield copy.name

    def check_unchanged(self) -> None:
        """Each range of a file is checked as it arrives."""
        if self.marker is not None:
            with about(self.name), suppress(FileNotFoundError):
                if _stamp_at(_inside(self.path, self.marker), self.options) == self.stamp:
                    return
            raise replaced(self.name)


def _stamp_at(url: str, options: Mapping[str, Any]) -> tuple[int, int]:
    return _stamp(_fetch(url, options, range(1)))


def _inside(url: str, name: str) -> str:
    if not _is_http(url):
        return f"{url.rstrip('/')}/{name}"
    base, mark, query = url.partition("?")
    return f"{base.rstrip('/')}/{quote(name)}{mark}{query}"


class _File(io.BufferedIOBase):
    """It keeps its first failure, which a library might take for a missing object."""

    def __init__(self, source: RemoteSource) -> None:
        self._source, self._at = source, 0
        self.failure: Exception | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._source.size)[whence]
        return self._at

    def peek(self, size: int = 1) -> bytes:
        if self.failure is not None:
            raise self.failure
        try:
            return self._source.fetch(self._at, self._at + max(size, 1))
        except FormatError as error:
            self.failure = error
            raise

    def read(self, size: int | None = -1) -> bytes:
        content = (
            self.peek(self._source.size if size is None or size < 0 else size) if size != 0 else b""
        )
        self._at += len(content)
        return content

    read1 = read
