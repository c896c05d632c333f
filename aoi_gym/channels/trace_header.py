"""Finds a trace's header among its first rows, and what each column holds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from aoi_gym.channels.trace_text import FLAGS, Row, TraceError, usual_width

_COUNTER = re.compile(
    r"((frame|packet|pkt|slot|msg|message|tx|row)?(seq|sequence|count|counter|cnt|index|idx)"
    r"|frame|packet|pkt|slot|row|fcnt|sn)(number|num|no|nr|id)?"
)
_RECEIVER = re.compile(r"(receiver|gateway|gw|rx|node|user|station|heardby)(id|name|eui)?")
_HEARD = re.compile(r"heard|received|delivered|success|ok")
_TIME = re.compile(r".*(time|date|epoch).*|t|ts|s|ms|secs?|seconds?")
_NUMBER = re.compile(r"[-+]?\d[\d.,:/ TZe+-]*")
_WHOLE = re.compile(r"-?\d{1,18}(\.0*)?")


@dataclass(frozen=True)
class Column:
    index: int
    name: str
    values: list[str]  # a sample

    @property
    def holds_flags(self) -> bool:
        return not self.is_counter and _mostly([v.lower() in FLAGS for v in self.values if v])

    @property
    def holds_whole_numbers(self) -> bool:
        return _mostly([bool(_WHOLE.fullmatch(value)) for value in self.values])

    @property
    def named_counter(self) -> bool:
        return self._named(_COUNTER) and self.holds_whole_numbers

    @property
    def is_counter(self) -> bool:
        numbers = [whole_number(value) for value in self.values if _WHOLE.fullmatch(value)]
        steps = [later - earlier == 1 for earlier, later in pairwise(numbers)]
        counts = len(set(numbers)) > 2 and _mostly(steps, 0.7)
        return self.named_counter or (counts and not self._named(_TIME))

    @property
    def named_receiver(self) -> bool:
        return self._named(_RECEIVER)

    @property
    def named_heard(self) -> bool:
        return self._named(_HEARD) and self.holds_flags

    def _named(self, pattern: re.Pattern[str]) -> bool:
        return bool(pattern.fullmatch(re.sub(r"[\W_]", "", self.name.lower())))


def whole_number(cell: str) -> int:
    """Raises ValueError for anything else. A spreadsheet may write 7 as 7.0."""
    try:
        return int(cell)
    except ValueError:
        return int(re.sub(r"\.0*\s*$", "", cell))


def find_header(sample: list[Row], chosen: Sequence[str]) -> tuple[int, list[Column]]:
    """The header's line, and its columns. It is the last row before those that look like data."""
    width = usual_width(sample)
    if len(sample) < 2:
        raise TraceError("it has no rows of data. It needs a header, then a row a slot.")
    if width < 2:
        raise TraceError(
            "it has only one column. Separate columns by commas, semicolons, tabs, bars or spaces."
        )
    rows = [(line, cells) for line, cells in sample if len(cells) == width]
    tail = [cells for _, cells in rows[len(rows) // 2 :]]
    typed = [i for i in range(width) if _mostly([_is_value(cells[i]) for cells in tail])]

    def likeness(cells: list[str]) -> float:
        """To a row of data."""
        judged = [_is_value(cells[i]) for i in typed if i < len(cells) and cells[i]]
        return sum(judged) / len(judged) if judged and len(cells) > 1 else 0.0

    wanted = {name.casefold() for name in chosen}
    header = None
    for at, (_, cells) in enumerate(sample):
        if wanted - FLAGS.keys() and len(wanted) > 1 and wanted <= {c.casefold() for c in cells}:
            header = at
            break
        if _is_data(cells, tail, likeness(cells), header is not None):
            break
        if sum(map(bool, cells)) > 1 and (
            header is None or not cells[0].startswith("#") or len(cells) >= width
        ):
            header = at
    if header is None:
        raise TraceError(
            f"line {sample[0][0]} should be a header that names the columns. Add one, with names "
            "other than 0 and 1."
        )
    line, names = sample[header]
    body = [cells for _, cells in sample[header + 1 :]]
    if not body:
        raise TraceError(f"it has no rows of data below the header on line {line}.")
    names = [names[0].lstrip("# "), *names[1:]]  # numpy writes a header as a comment
    if not names[0] and len(names) == width + 1:
        names = names[1:]
    return line, [
        Column(index, name, [cells[index] if index < len(cells) else "" for cells in body])
        for index, name in enumerate(names)
    ]


def _is_data(cells: list[str], tail: list[list[str]], likeness: float, has_header: bool) -> bool:
    """Receivers may be named by digits, so a header can resemble data, but not in every column."""
    if likeness < 0.5:
        return False
    fits = []
    for index, cell in enumerate(cells[: len(tail[0])]):
        if _mostly([row[index].lower() in FLAGS for row in tail], 0.95):
            fits.append(cell.lower() in FLAGS or not cell)
        elif _mostly([_is_value(row[index]) for row in tail]):
            fits.append(_is_value(cell) or (has_header and not cell))
    return all(fits) or (has_header and sum(fits) >= len(fits) / 2)


def _is_value(cell: str) -> bool:
    return cell.lower() in FLAGS or bool(_NUMBER.fullmatch(cell))


def _mostly(votes: list[bool], share: float = 0.5) -> bool:
    return bool(votes) and sum(votes) >= share * len(votes)
