"""Finds a trace's header among its first rows."""

import re
from collections.abc import Sequence

from aoi_gym.traces.cells import folded, is_flag, is_value
from aoi_gym.traces.column import Column, mostly
from aoi_gym.traces.options import TraceError, advice
from aoi_gym.traces.text import Row, usual_width

_UNIT = re.compile(r"-*|\[.*\]|\(.*\)")


def find_header(
    sample: list[Row], chosen: Sequence[str], is_optional: bool
) -> tuple[int, list[Column]]:
    """The header's line, and its columns. With no header, line 0 and columns named by number."""
    width = usual_width(sample)
    if len(sample) < 2:
        raise TraceError("it has no rows of data. It needs a header, then a row a slot.")
    if width < 2:
        raise TraceError(
            "it has only one column. Separate columns by commas, semicolons, tabs, bars or spaces."
        )
    header = _header_place([cells for _, cells in sample], width, chosen)
    if header is None and is_optional:
        return 0, numbered_columns(sample)
    if header is None:
        raise TraceError(
            f"line {sample[0][0]} should be a header that names the columns. Add one, with names "
            "other than 0 and 1. Or give a log's columns by number, such as "
            f"{advice(counter_column=1, receiver_column=2)}."
        )
    line, names = sample[header]
    body = [cells for _, cells in sample[header + 1 :]]
    if not body:
        raise TraceError(f"it has no rows of data below the header on line {line}.")
    if names[0] == "#" and len(names) == width + 1:  # numpy writes a header as a comment
        names = names[1:]
    names = [names[0].lstrip("# "), *names[1:]]
    return line, columns_of(names, body)


def numbered_columns(sample: list[Row]) -> list[Column]:
    body = [cells for _, cells in sample if not cells[0].startswith("#")]
    width = usual_width([(0, cells) for cells in body])
    return columns_of([f"column {number + 1}" for number in range(width)], body)


def columns_of(names: list[str], body: list[list[str]]) -> list[Column]:
    return [
        Column(index, name, [cells[index] if index < len(cells) else "" for cells in body])
        for index, name in enumerate(names)
    ]


def _header_place(rows: list[list[str]], width: int, chosen: Sequence[str]) -> int | None:
    """The row that names the chosen receivers, or else the last one above the data."""
    full = [cells for cells in rows if len(cells) == width]
    columns = list(zip(*full[len(full) // 2 :], strict=True))  # surely below any header
    fits = {
        index: is_flag if mostly([is_flag(cell) for cell in cells], 0.95) else is_value
        for index, cells in enumerate(columns)
        if mostly([is_value(cell) for cell in cells])
    }
    wanted = {folded(name) for name in chosen}
    header = None
    for at, cells in enumerate(rows):
        if not all(map(is_flag, wanted)) and wanted <= {folded(c.lstrip("# ")) for c in cells}:
            return at
        named = [cell for cell in cells if cell]
        votes = [
            fit(cells[i]) if cells[i] else header is not None
            for i, fit in fits.items()
            if i < len(cells)
        ]
        # Receivers may be named by digits, so a header can resemble data, but not in every column.
        if (
            len(cells) > 1
            and any(map(is_value, named))
            and mostly(votes, 1 if header is None else 0.5)
        ):
            break
        is_aside = cells[0].startswith("#") and len(cells) < width
        is_units = all(map(_UNIT.fullmatch, named)) or len(set(named)) < len(named)
        is_worse = (
            header is not None
            and len(rows[header]) == width
            and _names_counter(rows[header]) > _names_counter(cells)
        )
        if len(named) > 1 and (header is None or not (is_aside or is_units or is_worse)):
            header = at
    return header


def _names_counter(cells: list[str]) -> bool:
    return all(cells) and any(Column(0, cell, []).is_named("counter") for cell in cells)
