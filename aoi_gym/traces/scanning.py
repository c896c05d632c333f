"""Splits a block of delimited text into rows and cells, as Python's csv module would, but compiled.

A cell comes out as a code. Plain digits in a column of numbers are their own. Any other cell gets
-1, -2 and so on by its text, so that Python looks at each different text only once.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoi_gym.support.compiling import kernel

Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]

NUMBERS, TEXTS, SHORT_TEXTS = range(3)
"""What is wanted of a column. With the last, all texts of over 4 bytes count as one."""
_QUOTE, _SPACE, _HASH, _LINE_FEED, _RETURN = b'" #\n\r'


class Form(NamedTuple):
    separator: int
    header_line: int
    places: Ints
    """For each of the header's columns, its row of `codes`, or -1."""
    kinds: Ints
    keeps_blank_rows: bool


class Found(NamedTuple):
    codes: Ints
    """A row for each column that is wanted, and a last one with the line numbers."""
    texts: Ints
    """For each different text: its row of `codes`, its start, its end and its place in `table`."""
    table: NDArray[np.int32]


class Scanned(NamedTuple):
    used: int
    """Bytes. The rest is an unfinished row."""
    rows: int
    texts: int
    line: int
    skipped: int
    """Empty rows and comments."""
    too_wide: int
    """If not 0, `line` has this many cells."""


@kernel
def scan(data: Bytes, is_last: bool, line: int, form: Form, found: Found) -> Scanned:
    used = rows = texts = skipped = 0
    width = len(form.places)
    size = len(data)
    while used < size and rows < found.codes.shape[1] and texts + width < len(found.texts):
        at = used
        cells = 0
        breaks = 1
        last_filled = 0
        is_comment = False
        while True:
            start, end, at, inside = _cell(data, at, form.separator)
            if cells == 0 and end > start and data[start] == _HASH:  # but "#N/A" is a value
                is_comment = end == start + 1 or data[start + 1] <= _SPACE
            if cells < width and form.places[cells] >= 0:
                place = form.places[cells]
                found.codes[place, rows], texts = _code(data, start, end, place, form, found, texts)
            cells = cells + 1
            breaks = breaks + inside
            if end > start and not _is_hard_space(data, start, end):
                last_filled = cells
            if at == size or data[at] != form.separator:
                break
            at += 1
        if not is_last and at >= size - 1:
            break
        at += 1 + (at + 1 < size and data[at] == _RETURN and data[at + 1] == _LINE_FEED)
        used = min(at, size)
        line = line + breaks
        if line <= form.header_line:
            continue
        if is_comment or not (last_filled or (form.keeps_blank_rows and cells > 1)):
            skipped += 1
            continue
        if last_filled > width:
            return Scanned(used, rows, texts, line, skipped, cells)
        for place in form.places[cells:]:
            if place >= 0:
                found.codes[place, rows], texts = _code(data, 0, 0, place, form, found, texts)
        found.codes[-1, rows] = line
        rows = rows + 1
    return Scanned(used, rows, texts, line, skipped, 0)


@kernel
def _cell(data: Bytes, at: int, separator: int) -> tuple[int, int, int, int]:
    """A cell's start and end, where the separator after it is, and the line breaks in it."""
    size = len(data)
    breaks = 0
    quotes = 0
    while at < size and _byte(data, at) == _SPACE:
        at += 1
    start = at
    if at < size and _byte(data, at) == _QUOTE:
        while at < size and (quotes % 2 or data[at] == _QUOTE):
            quotes += data[at] == _QUOTE
            breaks += data[at] == _RETURN or (data[at] == _LINE_FEED and data[at - 1] != _RETURN)
            at += 1
    while at < size:
        byte = _byte(data, at)
        if byte == separator or (byte <= _RETURN and byte in (_LINE_FEED, _RETURN)):
            break
        at += 1
    end = at
    while end > start and _byte(data, end - 1) <= _SPACE:
        end -= 1
    if quotes == 2 and data[end - 1] == _QUOTE:
        start = start + 1
        end = end - 1
    return start, end, at, breaks


@kernel
def _is_hard_space(data: Bytes, start: int, end: int) -> bool:
    return bool(_byte(data, end - 1) == 0xA0 and end - start <= 1 + (data[start] == 0xC2))


@kernel
def _code(
    data: Bytes, start: int, end: int, place: int, form: Form, found: Found, texts: int
) -> tuple[int, int]:
    """A cell's code, and the count of different texts afterwards."""
    if form.kinds[place] == NUMBERS and 0 < end - start <= 18:
        number = 0
        is_plain = True
        for at in range(start, end):
            digit = _byte(data, at) - 48
            number = 10 * number + digit
            is_plain = is_plain & (digit >= 0) & (digit <= 9)
        if is_plain:
            return number, texts
    if form.kinds[place] == SHORT_TEXTS and end - start > 4:
        start = end = -1
    key = place + (start < 0) * 999
    mask = len(found.table) - 1
    for at in range(start, end):
        key = (key ^ _byte(data, at) << 8) * 0x100000001B3
    slot = (key ^ key >> 29) * 0x2545F4914F6CDD1D >> 33 & mask
    while found.table[slot] >= 0:
        known = found.table[slot]
        other = found.texts[known, 1]
        is_same = found.texts[known, 0] == place and found.texts[known, 2] - other == end - start
        is_same &= (other < 0) == (start < 0)
        for offset in range(end - start if is_same else 0):
            is_same &= _byte(data, start + offset) == _byte(data, other + offset)
        if is_same:
            return -1 - known, texts
        slot = (slot + 1) & mask
    found.table[slot] = texts
    for at, value in enumerate((place, start, end, slot)):
        found.texts[texts, at] = value
    return -1 - texts, texts + 1


@kernel
def _byte(data: Bytes, at: int) -> int:
    """An unsigned index spares the check for a negative one."""
    return np.int64(data[np.uint64(at)])  # type: ignore[return-value]
