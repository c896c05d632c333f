"""Whether each row was heard."""

from collections.abc import Sequence

import numpy as np

from aoi_gym.traces.cells import as_flag, as_verdict, is_blank, is_flag, meaning
from aoi_gym.traces.column import Column
from aoi_gym.traces.doubts import is_complete, refuse_hidden_outcome
from aoi_gym.traces.options import ALL_BUT, TraceError, advice
from aoi_gym.traces.roles import Roles
from aoi_gym.traces.sheet import Flags, Sheet

_LOST = 0
_HEARD = 1
_UNCLEAR = -1


def heard_in(sheet: Sheet, column: Column, lost: Sequence[str] | None) -> Flags:
    """With no values given for `lost`, the column must hold flags or plain words."""
    cells = sheet.cells[column]
    meanings = {meaning(value) for value in lost or ()}
    spared = {meaning(v.removeprefix(ALL_BUT)) for v in lost or () if v.startswith(ALL_BUT)}
    texts = cells.present()
    # A column may be filled only where something went wrong.
    blank_is_heard = all(is_blank(text) or meaning(text) in meanings for text in texts)

    def as_told(text: str) -> int:
        if spared:
            return _HEARD if meaning(text) in spared - meanings else _LOST
        if meaning(text) in meanings:
            return _LOST
        is_word_among_flags = column.holds_flags and isinstance(meaning(text), str)
        return (
            _UNCLEAR if (is_blank(text) or is_word_among_flags) and not blank_is_heard else _HEARD
        )

    def as_written(text: str) -> int:
        flag = as_flag(text)
        found = as_verdict(text) if flag is None else flag ^ column.counts_losses
        return _UNCLEAR if found is None else found

    outcome = as_told if lost else as_written
    outcomes = cells.mapped(outcome, np.int8)
    if outcomes.min(initial=0) == _UNCLEAR:
        row = int(outcomes.argmin())
        values = lost or [text for text in texts if outcome(text) == _LOST]
        cure = advice(lost=[*values, cells.texts[cells.codes[row]].strip() or "blank"])
        plain = "Write 1 or 0, true or false, or yes or no."
        raise sheet.fault(column, row, f"{plain} If it means lost, give {cure}.")
    return np.asarray(outcomes.view(np.bool_))


def log_outcomes(
    sheet: Sheet, roles: Roles, lost: Sequence[str] | None
) -> tuple[Flags, list[Column]]:
    """Also returns the columns that say so. Any other that might is refused."""
    if success := roles.success or (_column_meant(roles.others) if lost else None):
        return heard_in(sheet, success, lost), [success]
    is_heard = np.ones(len(sheet), np.bool_)
    used = [column for column in roles.others if _is_plain(sheet, column, roles)]
    for column in used:
        is_heard &= heard_in(sheet, column, None)
    rows = sheet.only(is_heard, "not heard")
    for column in roles.others if len(rows) else ():
        if column not in used and (not used or column.named_outcome or column.holds_flags):
            refuse_hidden_outcome(rows, column, roles.counter, rows.cells[roles.receiver].codes)
    return is_heard, used


def _column_meant(columns: list[Column]) -> Column:
    signals = [column for column in columns if column.is_named("signal")]
    likely = [column for column in columns if column.named_outcome] or signals or columns
    if len(likely) != 1:
        raise TraceError("it is not clear which column --lost is about. Give --success-column.")
    return likely[0]


def _is_plain(sheet: Sheet, column: Column, roles: Roles) -> bool:
    """Whether the name and the values leave no doubt about what the column says."""
    if column.is_named("heard") and column.holds_flags:
        return True
    values = sheet.cells[column].present() if column.named_outcome else []
    if column.is_named("lost") and all(map(is_flag, values)):
        # Where rows are missing, it may instead count those that came before.
        return is_complete(sheet.cells[roles.counter].codes, sheet.cells[roles.receiver].codes)
    return {as_verdict(value) for value in values} == {_LOST, _HEARD}
