"""Decode text files as editors and spreadsheets really save them."""

from __future__ import annotations

import codecs
import re
import unicodedata

from xdims.errors import FormatError, UsageError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


_FOREIGN = re.compile(r"[^\x00-\x7f]+")
_CONTROLS = bytes([*range(0x09), *range(0x0E, 0x1A), *range(0x1C, 0x20)])
_SIGNS = "\xa0°µ±²³€£§–—‘’“”„«»…×·•½¼¾©®™‰ºª¿¡´"


def marked_encoding(data: bytes) -> str | None:
    """By byte-order mark, or UTF-16 by its zeros."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def is_text(head: bytes) -> bool:
    """Whether the start of a file is text. Samples from an amplifier can resemble UTF-16."""
    if encoding := marked_encoding(head):
        text = head.decode(encoding, "ignore")
        if sum(map(str.isascii, text)) < len(text) / 2:
            return False
        head = text.encode()
    plain = len(head.translate(None, bytes(range(128, 256))))
    controls = len(head) - len(head.translate(None, _CONTROLS))
    return controls <= min(len(head) // 20, 2) and plain > len(head) / 5


def decode_text(data: bytes, encoding: str | None = None, remedy: str = "Save it as UTF-8") -> str:
    """The text of a whole file, with ``\\n`` for every kind of line end.

    Without a mark, it is UTF-8 if valid, or Windows-1252 if that gives Western words.
    """
    stated = encoding or marked_encoding(data)
    try:
        text = data.decode(stated or "utf-8")
    except LookupError:
        raise UsageError(f"there is no encoding {encoding!r}. Try 'cp1251' or 'gbk'.") from None
    except UnicodeDecodeError as error:
        text = data.decode("cp1252", "replace")
        if stated or not _is_western(data, text):
            line = data.count(b"\n", 0, error.start) + 1
            known = stated or "UTF-8, and does not look like Windows-1252"
            raise FormatError(f"line {line}: its encoding is not {known}. {remedy}.") from None
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def _is_western(data: bytes, text: str) -> bool:
    """Other scripts give runs of odd letters and signs, where Western words have lone accents."""
    for match in _FOREIGN.finditer(text):
        run, (start, end) = match[0], match.span()
        before, after = text[start - 1 : start].isalpha(), text[end : end + 1].isalpha()
        letters = sum(char not in _SIGNS for char in run)
        if not all((char.isalpha() and char not in "ƒˆ") or char in _SIGNS for char in run):
            return False
        if len(run.strip("\xa0")) > 3 or (letters > 1 and not (before or after)):
            return False
        if before and after and run in "±³¼½¾£":  # Polish or Czech letters
            return False
        if not data[start:end].decode("utf-8", "ignore").isascii():  # partly UTF-8
            return False
    return True


def decode_label(data: bytes) -> str:
    """Text from a binary format: UTF-8 if valid, else Latin-1, which loses no byte."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


_FORMULA = re.compile(r"'*(\s*[-=+@]|[\t\r])")


def defused(text: str) -> str:
    """With an apostrophe before it, if a spreadsheet would take it for a formula."""
    return "'" + text if _FORMULA.match(text) else text


def restored(text: str) -> str:
    """The inverse of `defused`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
