"""A column that is not used must not matter. One that may be an outcome or a sender is refused."""

from collections.abc import Callable, Iterable

import numpy as np

from aoi_gym.traces.cells import as_flag, as_real, as_verdict, is_blank, is_flag, meaning
from aoi_gym.traces.choosing import several_senders
from aoi_gym.traces.column import Column
from aoi_gym.traces.counters import steps_within
from aoi_gym.traces.options import ALL_BUT, TraceError, advice
from aoi_gym.traces.sheet import OTHER, Ints, Sheet, listing
from aoi_gym.traces.slots import odd_gap

_STAND_INS = (0, 127, 128, 255, -1, -127, -128)
_MOST_LISTED = 12  # values in one piece of advice


def refuse_hidden_outcome(sheet: Sheet, column: Column, counter: Column, receivers: Ints) -> None:
    cells = sheet.cells[column].merged(meaning)
    values = cells.present()
    if len(values) < 2 or (column.is_named("setting") and not column.is_named("signal", "size")):
        return
    lost = _likely_lost(column, values, lambda: is_complete(sheet.cells[counter].codes, receivers))
    if not lost:
        return
    if not (column.named_outcome or any(as_verdict(value) == 0 for value in values)):
        has_blanks = any(map(is_blank, values))
        if _follows(cells.codes, receivers) or (
            not has_blanks and _is_the_frames(cells.codes, sheet.cells[counter].codes)
        ):
            return
    shown = [_spelt(value) for value in values[::-1] if value != OTHER]
    raise TraceError(
        f"the column {column.name!r} may say that a row was not heard: it holds "
        f"{listing(shown, 6)}. If it does not, give {advice(ignore_columns=[column.name])}. "
        f"Otherwise {_how_to_say(column, values, set(lost))}."
    )


def refuse_hidden_sender(sheet: Sheet, column: Column, counter: Column, receivers: Ints) -> None:
    """It may be the sender if the counters keep much better order within each of its values."""
    cells = sheet.cells[column].merged()
    numbers = sheet.cells[counter].codes.astype(np.int64)
    names = cells.present()[::-1]
    is_known = column.is_named("setting", "signal", "time") or column.named_outcome
    if is_known or not 2 <= len(names) <= len(numbers) / 2 or OTHER in names:
        return
    changes = np.flatnonzero(np.diff(cells.codes))
    is_in_blocks = len(changes) <= 4 * len(names) * (int(receivers.max()) + 1)
    overall = _disorder(steps_within(numbers, receivers))
    is_suspect = False
    if overall and (is_in_blocks or overall >= len(numbers) / 10):
        groups = cells.codes.astype(np.int32) << 15 | receivers
        is_suspect = _disorder(steps_within(numbers, groups)) <= overall / 2
    elif is_in_blocks and not _follows(cells.codes, receivers):
        gaps = abs(np.diff(numbers))
        is_suspect = gaps[changes].max() > odd_gap(np.delete(gaps, changes))
    if is_suspect:
        raise several_senders(column, names, "seems to have")


def sentinel(values: Iterable[str]) -> str | None:
    """A number that stands apart from measured ones, as one that says `nothing received` does."""
    texts = {number: value for value in values if (number := as_real(value)) is not None}
    ordered = sorted(texts)
    for end, neighbour in ((0, 1), (-1, -2)) if len(ordered) > 1 else ():
        is_apart = abs(ordered[end] - ordered[neighbour]) >= 10
        if is_apart and (ordered[end] in _STAND_INS or abs(ordered[end]) >= 200):
            return texts[ordered[end]]
    return None


def _how_to_say(column: Column, values: list[str], lost: set[str]) -> str:
    """The advice must cover every value, since one that is left out would count as heard."""
    listed = [_spelt(value) for value in values if value in lost]
    seem = listing(listed, 6)
    if len(listed) > _MOST_LISTED:
        heard = [_spelt(value) for value in values if value not in lost]
        if len(heard) > _MOST_LISTED:
            return "write 1 for heard and 0 for lost in it"
        listed = [ALL_BUT + value for value in heard]
        seem = f"all but {listing(heard)}"
    option = advice(success_column=column.name, lost=listed)
    return f"say which values mean lost, which seem to be {seem}: {option}"


def _spelt(value: str) -> str:
    return "blank" if is_blank(value) else value


def _likely_lost(column: Column, values: list[str], has_all_rows: Callable[[], bool]) -> list[str]:
    """The values that would mean lost, if the column is an outcome. The rarest come first."""
    blanks = [v for v in values if is_blank(v)]
    filled = [v for v in values if not is_blank(v)]
    verdicts = [as_verdict(value) for value in filled]
    if column.is_named("size") and not (blanks or 0 in map(as_real, filled)):
        return []
    if 1 in verdicts:
        return [value for value in values if as_verdict(value) != 1]
    if 0 in verdicts and (len(values) <= 8 or column.named_outcome):
        return [value for value in filled if as_verdict(value) == 0]
    if all(map(is_flag, filled)) and not (blanks and column.is_named("signal")):
        if column.counts_losses or "crc" in column.name.lower():
            return [value for value in values if (as_flag(value) == 1) == column.counts_losses]
        return values[:1] if len(filled) == 1 else values[:-1]
    if column.is_named("signal"):
        return blanks or list(filter(None, [sentinel(filled)]))
    zeros = [value for value in filled if as_real(value) == 0]
    if zeros and column.is_named("errors") and (values[-1] in zeros or has_all_rows()):
        return [value for value in values if value not in zeros]
    if column.named_outcome:
        is_coded = len(values) <= 8 or values[-1] in zeros or (not blanks and has_all_rows())
        return values[:-1] if is_coded else blanks
    # Where no row is missing, the losses must be written somewhere else.
    odd = (
        blanks
        or list(filter(None, [sentinel(filled)]))
        or (values[:-1] if len(values) == 2 else _lowest_if_nothing(column, filled))
    )
    return odd if odd and has_all_rows() else []


def _lowest_if_nothing(column: Column, values: list[str]) -> list[str]:
    """A delay or a size may be 0 or -1 where nothing came."""
    numbers = {number: value for value in values if (number := as_real(value)) is not None}
    counts_up = column.is_counter or column.is_named("time")
    return [numbers[min(numbers)]] if min(numbers, default=1) in (0, -1) and not counts_up else []


def is_complete(numbers: Ints, receivers: Ints) -> bool:
    """Whether nearly every receiver has a row for nearly every counter that occurs."""
    rows = np.bincount(receivers)
    return bool(rows[rows > 0].min() >= 0.98 * len(np.unique(numbers)))


def _follows(codes: Ints, receivers: Ints) -> bool:
    """Whether each receiver has just one value."""
    own = np.zeros(int(receivers.max()) + 1, codes.dtype)
    own[receivers] = codes
    return bool((own[receivers] == codes).all())


def _is_the_frames(codes: Ints, numbers: Ints) -> bool:
    """Whether all who heard a frame have one value, too often for chance."""
    pairs = np.flatnonzero(numbers[1:] == numbers[:-1])
    counts = np.unique(codes[pairs], return_counts=True)[1]
    return len(counts) > 1 and counts.min() >= 10 and bool((codes[pairs] == codes[pairs + 1]).all())


def _disorder(steps: Ints) -> int:
    return int(min(np.count_nonzero(steps <= 0), np.count_nonzero(steps >= 0)))
