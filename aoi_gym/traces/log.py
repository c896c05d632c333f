"""A reception log: a row for each packet and receiver. A counter with no row was lost by all."""

import numpy as np

from aoi_gym.traces.cells import is_blank
from aoi_gym.traces.choosing import Reading, Wanted, one_sender, pick, unused_note
from aoi_gym.traces.column import Column
from aoi_gym.traces.counters import Counters
from aoi_gym.traces.doubts import refuse_hidden_sender
from aoi_gym.traces.options import TraceError, TraceOptions, advice
from aoi_gym.traces.outcomes import log_outcomes
from aoi_gym.traces.roles import Roles
from aoi_gym.traces.sheet import MAX_TEXTS, OTHER, Flags, Ints, Sheet, Source, counted, listing
from aoi_gym.traces.slots import Slots, find_slots, odd_gap
from aoi_gym.traces.unwinding import WrapOrRestartError

_MOST_CELLS = 2**31


def read_log(source: Source, roles: Roles, wanted: Wanted, options: TraceOptions) -> Reading:
    sheet = _load(source, roles, options)
    is_heard, used = log_outcomes(sheet, roles, options.lost)
    if not is_heard.any():
        raise TraceError(f"by the column {used[0].name!r}, no row was heard. Check --lost.")
    heard_rows = sheet.only(is_heard, f"not heard, by {listing(repr(c.name) for c in used)}")
    notes = heard_rows.notes + unused_note(roles.others, used)
    every, heard = (
        Counters(rows, roles.counter, rows.cells[roles.receiver].codes, options)
        for rows in (sheet, heard_rows)
    )
    receivers = heard_rows.cells[roles.receiver]
    for column in roles.others if options.sender is None else ():
        refuse_hidden_sender(heard_rows, column, roles.counter, receivers.codes)
    slots = _slots(every, heard, is_heard, notes)
    codes = _chosen(sheet, heard_rows, roles.receiver, wanted, notes)
    if slots.total * len(codes) > _MOST_CELLS:
        raise TraceError(
            f"{slots.total:,} slots are too many for {len(codes)} receivers. Choose fewer."
        )

    users = np.full(len(receivers.texts), len(codes), np.int16)  # a spare column for the others
    users[codes] = range(len(codes))
    table = np.zeros((slots.total, len(codes) + 1), np.bool_)
    own = users[receivers.codes]
    table[slots.of_rows, own] = True
    others = int(np.count_nonzero(own == len(codes)))
    repeats = len(own) - others - int(np.count_nonzero(table[:, :-1]))
    for count, reason in ((repeats, "a repeat"), (others, "another receiver's")):
        notes += [f"Dropped {counted(count, 'row')}: {reason}."] if count else []
    return Reading(table[:, :-1], [receivers.texts[code] for code in codes], notes)


def _load(source: Source, roles: Roles, options: TraceOptions) -> Sheet:
    texts = [roles.receiver, *roles.senders, *roles.others, *filter(None, [roles.success])]
    sheet = source.load([roles.counter], list(dict.fromkeys(texts)))
    sheet = one_sender(sheet.without_lines(options.skip_lines), roles.senders, options)
    if not len(sheet):
        raise TraceError(f"it has no rows of data below {source.header}.")
    sheet.cells[roles.receiver] = names = sheet.cells[roles.receiver].merged()
    if OTHER in names.texts or len(names.texts) > MAX_TEXTS:
        raise TraceError(f"it passes the limit of {MAX_TEXTS:,} receivers. Keep fewer.")
    return sheet


def _chosen(
    sheet: Sheet, heard_rows: Sheet, column: Column, wanted: Wanted, notes: list[str]
) -> list[int]:
    """The codes of the receivers to keep."""
    cells = heard_rows.cells[column]
    known = {}
    hearings = cells.counts()
    rows = hearings if heard_rows is sheet else sheet.cells[column].counts()
    for code, name in enumerate(cells.texts):
        if hearings[code] and not name.strip():
            row = int((cells.codes == code).argmax())
            skip = (
                "" if sheet.where else f", or give {advice(skip_lines=[int(heard_rows.line(row))])}"
            )
            raise heard_rows.fault(column, row, f"Name the receiver{skip}.")
        has_a_file = column.index < 0
        if hearings[code] or has_a_file or (rows[code] and not is_blank(name)):
            known[name] = code
    deaf = [name for name, code in known.items() if not hearings[code]]
    if deaf and not wanted.receivers and len(known) - len(deaf) >= 2:
        notes.append(f"Left out, as they heard nothing: {listing(deaf)}.")
        known = {name: code for name, code in known.items() if name not in deaf}
    names = sorted(known)  # so that the order of the rows does not pick user 1
    return [known[names[at]] for at in pick(names, wanted)]


def _slots(every: Counters, heard: Counters, is_heard: Flags, notes: list[str]) -> Slots:
    """Those of the heard rows. The others count only while their counters make sense."""
    failure = TraceError("its counter restarts, and is corrupt in rows not heard. Delete those.")
    try:
        slots = find_slots(every)
        if is_heard.all() or not _strays(slots, is_heard):
            notes += slots.notes()
            return slots if is_heard.all() else slots._replace(of_rows=slots.of_rows[is_heard])
    except TraceError as error:
        if is_heard.all() or isinstance(error, WrapOrRestartError):  # fewer rows would hide that
            raise
        failure = error
    slots = find_slots(heard)
    if slots.unwound.runs is not None:
        raise failure
    before, after = _lost_at_the_ends(every.sheet.cells[every.column].codes, is_heard, slots)
    notes += [*slots.notes(), "Rows that were not heard have corrupt counters, which were ignored."]
    return slots._replace(of_rows=slots.of_rows + before, total=before + slots.total + after)


def _strays(slots: Slots, is_heard: Flags) -> bool:
    """Whether a row that was not heard stands apart from the others."""
    state = np.zeros(slots.total, np.int8)
    state[slots.of_rows] = 1
    state[slots.of_rows[is_heard]] = 2
    present = np.flatnonzero(state)
    gaps = np.diff(present)
    touches = (state[present[1:]] == 1) | (state[present[:-1]] == 1)
    is_complete = len(gaps) > 3 and np.count_nonzero(gaps > 1) <= 2 and touches[gaps > 1].all()
    return bool((gaps[touches] > (1 if is_complete else odd_gap(gaps[~touches]))).any())


def _lost_at_the_ends(values: Ints, is_heard: Flags, slots: Slots) -> tuple[int, int]:
    """How many slots the rows that were not heard add without a gap, before and after."""
    values = np.asarray(values, np.int64)
    rows = np.flatnonzero(is_heard)
    modulus = slots.unwound.modulus
    counts = []
    for sign in (-1, 1):
        edge = int(rows[(sign * slots.of_rows).argmax()])
        outside = values[rows[-1] + 1 :] if 2 * edge > rows[0] + rows[-1] else values[: rows[0]]
        offsets = sign * ((outside if modulus else values[~is_heard]) - values[edge])
        known = set((offsets % modulus if modulus else offsets).tolist())
        counts.append(next(n for n in range(len(known) + 1) if (n + 1) * slots.step not in known))
    return counts[0], counts[1]
