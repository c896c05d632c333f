"""Rows of cells from any source, in the one form that tables and logs are read from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.support import checks
from aoi_gym.traces.cells import as_number, folded, shown
from aoi_gym.traces.column import Column
from aoi_gym.traces.options import TraceError

Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

MAX_SLOTS = 10**8
MAX_TEXTS = 10_000
NO_NUMBER = -(2**62)
OTHER = "\N{HORIZONTAL ELLIPSIS}"
"""Stands for the texts of a column that has too many to tell apart."""


class Cells(NamedTuple):
    """A column. In one of texts, a code is a place in `texts`.

    In one of numbers it is the number, or else NO_NUMBER plus a place in `texts`.
    """

    codes: Ints
    texts: list[str]

    def counts(self) -> Ints:
        step = 2**16  # bincount widens what it is given
        parts = (self.codes[at : at + step] for at in range(0, len(self.codes), step))
        return sum(
            (np.bincount(p, minlength=len(self.texts)) for p in parts),
            np.zeros(len(self.texts), int),
        )

    def present(self) -> list[str]:
        """The texts that occur, the rarest first."""
        counts = self.counts()
        return [self.texts[at] for at in np.argsort(counts, kind="stable") if counts[at]]

    def mapped(self, function: Callable[[str], Any], kind: Any = np.bool_) -> Any:
        return np.array([function(text) for text in self.texts], kind)[self.codes]

    def merged(self, key: Callable[[str], object] = folded) -> "Cells":
        """With one code for all the spellings of a name."""
        first: dict[object, int] = {}
        codes = [first.setdefault(key(text), at) for at, text in enumerate(self.texts)]
        if len(first) == len(codes):
            return self
        return self._replace(codes=np.array(codes, self.codes.dtype)[self.codes])


class Gatherer:
    """Puts a column together, part by part."""

    def __init__(self, holds_numbers: bool) -> None:
        self.holds_numbers = holds_numbers
        self._known = dict[str, int]()
        self._parts = list[Ints]()

    @property
    def is_full(self) -> bool:
        return len(self._known) >= MAX_TEXTS

    def code(self, text: str) -> int:
        if self.holds_numbers and (number := as_number(text)) is not None:
            return number
        if self.is_full and len(text) > 4 and text not in self._known:
            text = OTHER
        return self._known.setdefault(text, len(self._known)) + NO_NUMBER * self.holds_numbers

    def add(self, codes: Ints) -> None:
        reach = max(int(codes.max(initial=0)), -int(codes.min(initial=0)))
        self._parts.append(codes.astype(np.min_scalar_type(-1 - reach)))

    def add_cells(self, cells: Cells) -> None:
        codes = np.array([self.code(text) for text in cells.texts] or [0])
        if not self.holds_numbers:
            self.add(codes[cells.codes])
        elif cells.texts:
            wide = cells.codes.astype(np.int64)
            self.add(np.where(is_number(wide), wide, codes.take(wide - NO_NUMBER, mode="clip")))
        else:
            self.add(cells.codes)

    def finish(self) -> Cells:
        parts = self._parts or [np.zeros(0, np.int8)]
        self._parts = []
        return Cells(np.concatenate(parts), list(self._known))


@dataclass
class Sheet:
    cells: dict[Column, Cells]
    line: Callable[[Any], Any]
    """The line numbers of some rows."""
    where: Callable[[int], str] | None = None
    """A row's place in words, if its line number does not say it all."""
    notes: list[str] = field(default_factory=list)
    """What was left out, and why."""

    def __len__(self) -> int:
        return len(next(iter(self.cells.values())).codes)

    def place(self, row: int) -> str:
        return self.where(row) if self.where else f"line {self.line(row)}"

    def fault(self, column: Column, row: int, cure: str) -> TraceError:
        codes, texts = self.cells[column]
        text = texts[int(codes[row]) - NO_NUMBER * (int(codes[row]) < 0)]
        return TraceError(f"{self.place(row)} has {shown(text)} under {column.name!r}. {cure}")

    def only(self, kept: Flags, reason: str) -> "Sheet":
        rows = np.flatnonzero(kept)
        if len(rows) == len(self):
            return self
        return Sheet(
            {
                column: cells._replace(codes=cells.codes[rows])
                for column, cells in self.cells.items()
            },
            lambda row: self.line(rows[row]),
            self.where and (lambda row: self.place(int(rows[row]))),
            [*self.notes, f"Dropped {counted(len(self) - len(rows), 'row')}: {reason}."],
        )

    def without_lines(self, lines: Sequence[int] | None) -> "Sheet":
        if not lines:
            return self
        return self.only(~np.isin(self.line(np.arange(len(self))), lines), "skipped as asked")

    def noting(self, *notes: str) -> "Sheet":
        return replace(self, notes=[*self.notes, *notes])


class Source(ABC):
    """Something with named columns, of which only the first values have been looked at."""

    columns: list[Column]
    header = "the header"
    preamble = ""
    """Any text above the header."""

    @abstractmethod
    def load(
        self, numbers: Sequence[Column], texts: Sequence[Column], blank_rows: bool = False
    ) -> Sheet:
        """These columns in full. `blank_rows` keeps rows of only separators."""

    def find(self, name: str) -> Column:
        """The column that the user means."""
        for key in (str, folded):
            if same := [column for column in self.columns if key(column.name) == key(name)]:
                return same[0]
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        unknown = checks.unknown("column", name, [column.name for column in self.columns[:40]])
        raise TraceError(f"a column is not in it. {unknown}")


def is_number(codes: Ints) -> Flags:
    return np.asarray(codes > NO_NUMBER // 2)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listing(names: Iterable[str], most: int = 40) -> str:
    each = [name[:60] for name in names]
    return ", ".join(each[:most]) + ", ..." * (len(each) > most)
