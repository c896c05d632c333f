"""CSV and its kin, as a `Source`."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from aoi_gym.support.progress import meter
from aoi_gym.traces.column import Column
from aoi_gym.traces.options import TraceError
from aoi_gym.traces.scanning import NUMBERS, SHORT_TEXTS, TEXTS, Form, Found, Scanned, scan
from aoi_gym.traces.sheet import MAX_SLOTS, OTHER, Gatherer, Ints, Sheet, Source, counted
from aoi_gym.traces.text import MAX_LINE, TextFile, decoded

_MOST_TEXTS_SAMPLED = 1500


class Delimited(Source):
    def __init__(self, file: TextFile, separator: str, line: int, columns: list[Column]) -> None:
        self._file = file
        self._separator = separator
        self._line = line
        self.columns = columns
        self.header = f"the header on line {line}" if line else "the first row"

    def load(
        self, numbers: Sequence[Column], texts: Sequence[Column], blank_rows: bool = False
    ) -> Sheet:
        wanted = [*numbers, *texts]
        places = np.full(len(self.columns), -1)
        places[[column.index for column in wanted]] = range(len(wanted))
        varied = (len(set(column.values)) > _MOST_TEXTS_SAMPLED for column in texts)
        kinds = np.array([NUMBERS] * len(numbers) + [SHORT_TEXTS if v else TEXTS for v in varied])
        form = Form(ord(self._separator), self._line, places, kinds, blank_rows)
        columns = [Gatherer(kind == NUMBERS) for kind in kinds]
        rows = skipped = 0
        # The rows from which the lines are further ahead, and how far.
        starts = []
        offsets = []
        for data, found, scanned in self._scans(form):
            codes = found.codes[:, : scanned.rows]
            lookup = np.zeros(scanned.texts + 1, np.int64)
            for at, (place, start, end, _) in enumerate(found.texts[: scanned.texts].tolist()):
                lookup[-1 - at] = columns[place].code(
                    decoded(data[start:end]) if start >= 0 else OTHER
                )
            for place, column in enumerate(columns):
                own = codes[place]
                if not column.holds_numbers:
                    own = lookup[own]
                    kinds[place] = SHORT_TEXTS if column.is_full else kinds[place]
                elif own.min(initial=0) < 0:
                    own = np.where(own < 0, lookup[np.minimum(own, 0)], own)
                column.add(own)
            steps = np.append(0, 1 + np.flatnonzero(np.diff(codes[-1]) != 1))[: scanned.rows]
            starts.append(rows + steps)
            offsets.append(codes[-1, steps] - starts[-1])
            rows = rows + scanned.rows
            skipped = skipped + scanned.skipped
            if rows > MAX_SLOTS:
                raise TraceError(f"it passes the limit of {MAX_SLOTS:,} rows. Split it.")
        first = np.concatenate([[0], *starts])
        ahead = np.concatenate([[0], *offsets])

        def line(row: Ints) -> Ints:
            return np.asarray(row + ahead[np.searchsorted(first, row, "right") - 1])

        cells = {name: column.finish() for name, column in zip(wanted, columns, strict=True)}
        notes = [f"Dropped {counted(skipped, 'line')}: empty, or a comment."] if skipped else []
        return Sheet(cells, line, notes=notes)

    def _scans(self, form: Form) -> Iterator[tuple[bytes, Found, Scanned]]:
        size = min(max(self._file.size // 32, 2**12), 2**19)
        most_texts = 2 ** max((4 * len(self.columns)).bit_length(), 12)
        found = Found(
            np.empty((len(form.kinds) + 1, max(size // 2 // len(self.columns), 64)), np.int64),
            np.empty((most_texts, 4), np.int64),
            np.full(4 * most_texts, -1, np.int32),
        )
        data = b""
        line = 0
        done = 0
        with meter("Reading the trace") as progress:
            for block in chain(self._file.blocks(size), [None]):
                data = data + (block or b"")
                done = done + size
                progress.update(min(done / (self._file.size + 1), 1))
                while data:
                    scanned = scan(np.frombuffer(data, np.uint8), block is None, line, form, found)
                    found.table[found.texts[: scanned.texts, 3]] = -1
                    if scanned.too_wide:
                        raise TraceError(
                            f"line {scanned.line} has {scanned.too_wide} cells, but {self.header} "
                            f"has {len(self.columns)}. Mend it."
                        )
                    if not scanned.used:
                        break
                    yield data, found, scanned
                    data = data[scanned.used :]
                    line = scanned.line
                    if block is not None and len(data) < 2**10:
                        break
                if len(data) > 2 * MAX_LINE:
                    raise TraceError(
                        f"line {line + 1} is not CSV: it does not end. Check its quotes."
                    )
