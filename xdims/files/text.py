"""Decode text files as editors and spreadsheets really save them."""

from __future__ import annotations

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def guess_encoding(data: bytes) -> str:
    """By byte-order mark; else UTF-16 by its zeros, UTF-8 if valid, or Windows-1252."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decode_text(data: bytes) -> str:
    """The text of a whole file, with ``\\n`` for every kind of line end."""
    return data.decode(guess_encoding(data)).replace("\r\n", "\n").replace("\r", "\n")


def decode_label(data: bytes) -> str:
    """Text from a binary format: UTF-8 if valid, else Latin-1, which loses no byte."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")
