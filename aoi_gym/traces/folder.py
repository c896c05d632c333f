"""A folder with a file for each receiver, as the `Source` of one log."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from aoi_gym.traces import text
from aoi_gym.traces.cells import as_number, folded, is_value
from aoi_gym.traces.column import Column
from aoi_gym.traces.delimited import Delimited
from aoi_gym.traces.header import columns_of, numbered_columns
from aoi_gym.traces.options import TraceError
from aoi_gym.traces.sheet import MAX_TEXTS, Cells, Gatherer, Sheet, Source, listing
from aoi_gym.traces.text import TextFile

_ASIDE = re.compile(
    r"(?i)[.~].*|.*~|(readme|licen[sc]e|thumbs\.db|desktop\.ini).*|.*\.(md|png|pdf)"
)
_SUFFIX = re.compile(r"(?i)(\.(csv|tsv|txt|log|dat))?(\.gz)?$")


class Folder(Source):
    """Its last column is the receiver, whose name is that of the file."""

    header = "its files' first rows"

    def __init__(self, path: Path) -> None:
        entries = sorted(path.iterdir())
        files = [file for file in entries if file.is_file() and not _ASIDE.fullmatch(file.name)]
        self._aside = [entry.name for entry in entries if entry not in files]
        self._names = [_SUFFIX.sub("", file.name, 1) for file in files]
        if not 2 <= len({*map(folded, self._names)}) == len(files) <= MAX_TEXTS:
            raise TraceError(
                f"a folder needs one file for each of 2 to {MAX_TEXTS:,} receivers, and this has "
                f"{listing(file.name for file in files) or 'none'}. Give such a folder, or a file."
            )
        self._parts: dict[int, tuple[Path, Delimited]] = {}
        size = 0
        for number, file in enumerate(files):
            with _naming(file):
                size += (opened := TextFile(file)).size
                if size > text.MAX_BYTES:
                    raise TraceError(
                        f"the files pass the limit of {text.MAX_BYTES / 1e9:g} GB. Keep fewer."
                    )
                if part := _delimited(opened):
                    self._parts[number] = file, part
        self.columns = [*self._common_columns(), Column(-1, "file name", self._names)]

    def load(
        self, numbers: Sequence[Column], texts: Sequence[Column], blank_rows: bool = False
    ) -> Sheet:
        inside = [column for column in texts if column.index >= 0]
        gathered = {column: Gatherer(column in numbers) for column in (*numbers, *inside)}
        files = [file.name for file, _ in self._parts.values()]
        lines = []
        notes = []
        sizes = []
        for file, part in self._parts.values():
            with _naming(file):
                sheet = part.load(numbers, inside)
            for column, gatherer in gathered.items():
                gatherer.add_cells(sheet.cells[column])
            lines.append(sheet.line)
            sizes.append(len(sheet))
            notes += [f"{file.name}: {note}" for note in sheet.notes]
        cells = {column: gatherer.finish() for column, gatherer in gathered.items()}
        cells[self.columns[-1]] = Cells(
            np.repeat(np.array(list(self._parts), np.int16), sizes), self._names
        )
        if self._aside:
            notes.append(f"Not read: {listing(self._aside)}.")
        starts = np.cumsum([0, *sizes])

        def where(row: int) -> str:
            at = int(np.searchsorted(starts, row, "right")) - 1
            return f"line {lines[at](row - starts[at])} of {files[at]}"

        return Sheet(cells, _no_lines, where, notes)

    def _common_columns(self) -> list[Column]:
        if not self._parts:
            raise TraceError(
                "its files have no rows of data. Each needs a row for each packet heard."
            )
        (first, model), *others = self._parts.values()
        for file, part in others:
            if [folded(c.name) for c in part.columns] != [folded(c.name) for c in model.columns]:
                raise TraceError(
                    f"{file.name} has other columns than {first.name}. Give all the same, or move "
                    "out what is not a receiver's file."
                )
        parts = [part for _, part in self._parts.values()]
        return [
            Column(
                c.index, c.name, [v for p in parts[:20] for v in p.columns[c.index].values[:200]]
            )
            for c in model.columns
        ]


def _delimited(file: TextFile) -> Delimited | None:
    """None for a file with no rows. Its data begin with the first row that has a number."""
    sample, separator = file.sample()
    rows = [row for row in sample if not row[1][0].startswith("#")]
    first = next((at for at, (_, cells) in enumerate(rows) if any(map(_is_count, cells))), None)
    if first is None and len(rows) > 1:
        raise TraceError("it has no counters. Move it out, if it is not a receiver's file.")
    if first is None:
        return None
    columns = numbered_columns(rows[first:])
    if (
        first
        and len(rows[first - 1][1]) == len(columns)
        and not any(map(is_value, rows[first - 1][1]))
    ):
        columns = columns_of(rows[first - 1][1], [cells for _, cells in rows[first:]])
    return Delimited(file, separator, rows[first - 1][0] if first else 0, columns)


def _is_count(cell: str) -> bool:
    return as_number(cell) is not None


def _no_lines(rows: object) -> None:
    raise TraceError("line numbers do not say which file of a folder. Delete the line there.")


@contextmanager
def _naming(file: Path) -> Iterator[None]:
    try:
        yield
    except TraceError as error:
        raise TraceError(f"in {file.name}, {error}") from None
