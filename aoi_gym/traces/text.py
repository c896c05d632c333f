"""From a trace file's bytes to its text, however it was compressed, encoded or separated."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

from aoi_gym.traces.cells import as_number, is_flag
from aoi_gym.traces.options import TraceError

MAX_BYTES = 2 * 10**9

Row = tuple[int, list[str]]
"""A line number, and the cells on that line."""

MAX_LINE = 2**16
_SAMPLE_LINES = 2000
_SAMPLE_BYTES = 2**21
_SEPARATORS = "\t;|, "  # in order of preference: a comma may be a decimal mark, a space in a time
_OTHER_FORMATS = (b"PK\3\4", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"\xd0\xcf\x11", b"PAR1")


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("aoi_gym.cp1252", _as_windows_text)


class TextFile:
    """Making one checks its size, before anything is kept of it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file:
            self._zipped = file.read(2) == b"\x1f\x8b"
        self.size = path.stat().st_size
        if self._zipped and self.size <= MAX_BYTES:
            self.size = _unzipped_size(path)
        if self.size > MAX_BYTES:
            raise TraceError(
                f"it holds more than the limit of {MAX_BYTES / 1e9:g} GB of text. Cut it, or drop "
                "the columns that you do not need."
            )
        with self._bytes() as raw:
            self._encoding = _encoding(raw.read(4096))

    @contextmanager
    def text(self) -> Iterator[IO[str]]:
        with self._bytes() as raw:
            yield io.TextIOWrapper(raw, self._encoding, "aoi_gym.cp1252")

    def blocks(self, size: int) -> Iterator[bytes]:
        """As bytes that `decoded` reads. UTF-8 is passed on as it is."""
        if self._encoding != "utf-8-sig":
            with self.text() as text:
                yield from (block.encode() for block in iter(partial(text.read, size), ""))
            return
        with self._bytes() as raw:
            yield raw.read(3).removeprefix(codecs.BOM_UTF8)
            yield from iter(partial(raw.read, size), b"")

    @property
    def is_json(self) -> bool:
        with self.text() as text:
            return bool(re.match(r'\s*((#|//).*\s*)*[\[\s]*(\{\s*["}]|\[\[\[)', text.read(4096)))

    def sample(self) -> tuple[list[Row], str]:
        """The first rows that are not empty, and the separator."""
        first = list[str]()
        size = 0
        with self.text() as text:
            while len(first) < _SAMPLE_LINES and size < _SAMPLE_BYTES:
                first.append(text.readline(MAX_LINE))
                size += len(first[-1])
        if any("\0" in line or len(line) >= MAX_LINE for line in first):
            raise TraceError("it is not a text table. Save it as CSV.")
        separator = _separator(first)
        return _sample(first, separator), separator

    def _bytes(self) -> IO[bytes] | gzip.GzipFile:
        return gzip.GzipFile(self.path) if self._zipped else self.path.open("rb")


def decoded(cell: bytes) -> str:
    """A cell's text, without any quotes around it."""
    text = cell.decode("utf-8", "aoi_gym.cp1252")
    if text.startswith('"'):
        text = next(csv.reader([text.replace("\r", " ").replace("\n", " ")], delimiter="\x1f"))[0]
    return text.strip()


def usual_width(sample: list[Row]) -> int:
    """The number of cells in most rows, the later ones counting first, as a title may be long."""
    return Counter(len(cells) for _, cells in sample[::-1]).most_common(1)[0][0] if sample else 0


def _unzipped_size(path: Path) -> int:
    # Counted, as the size that gzip records wraps around and covers only the last member.
    size = 0
    try:
        with gzip.open(path) as file:
            while size <= MAX_BYTES and (block := file.read(2**22)):
                size += len(block)
    except (OSError, EOFError, zlib.error) as error:
        raise TraceError(f"its gzip data is damaged ({error}). Copy it again.") from None
    return size


def _encoding(head: bytes) -> str:
    if head.startswith(_OTHER_FORMATS):
        raise TraceError(
            "it is a spreadsheet or an archive. Save it as CSV, plain or gzipped, or load it "
            "yourself and pass its DataFrame to Trace.read."
        )
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4:  # UTF-16 with no mark: every other byte is 0
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def _sample(lines: list[str], separator: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = []
    try:
        for cells in reader:
            if "".join(cells).strip():
                rows.append((reader.line_num, [cell.strip() for cell in cells]))
    except csv.Error:
        pass  # reading all rows reports it, with its line
    return rows


def _separator(lines: list[str]) -> str:
    """The first that splits the rows into nearly as many flags and numbers as any does."""
    clean = {}
    for separator in _SEPARATORS:
        sample = _sample(lines[:200], separator)
        cells = [cell for _, row in sample for cell in row] if usual_width(sample) > 1 else []
        clean[separator] = bool(cells) + sum(is_flag(c) or as_number(c) is not None for c in cells)
    return next(option for option in _SEPARATORS if clean[option] >= 0.6 * max(clean.values()))
