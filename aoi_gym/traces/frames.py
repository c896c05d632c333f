"""A DataFrame or a dict of arrays, as a `Source`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aoi_gym.traces.column import Column
from aoi_gym.traces.options import TraceError
from aoi_gym.traces.sheet import MAX_SLOTS, Gatherer, Sheet, Source

_SAMPLE_ROWS = 2000
_ROWS_AT_ONCE = 2**18


class Frame(Source):
    header = "its columns"

    def __init__(self, data: Any) -> None:
        if getattr(getattr(data, "index", None), "names", [None]) != [None]:
            data = data.reset_index()  # a named index of pandas may be the counter
        names = _names(data)
        self._arrays = [np.asarray(data[name]) for name in names]
        shapes = {array.shape for array in self._arrays}
        if (
            len(shapes) != 1
            or self._arrays[0].ndim != 1
            or not 0 < len(self._arrays[0]) <= MAX_SLOTS
        ):
            raise TraceError(
                f"its columns must have different names and one length, from 1 to {MAX_SLOTS:,}, "
                f"not the shapes {sorted(shapes)[:9]}."
            )
        samples = ([_text(value) for value in array[:_SAMPLE_ROWS]] for array in self._arrays)
        self.columns = [Column(at, str(names[at]), sample) for at, sample in enumerate(samples)]

    def load(
        self, numbers: Sequence[Column], texts: Sequence[Column], blank_rows: bool = False
    ) -> Sheet:
        cells = {}
        for column in (*numbers, *texts):
            array = self._arrays[column.index]
            gatherer = Gatherer(column in numbers)
            for at in range(0, len(array), _ROWS_AT_ONCE):
                part = array[at : at + _ROWS_AT_ONCE]
                is_whole = (
                    part.dtype.kind in "iuf" and (abs(part) < 2**53).all() and not (part % 1).any()
                )
                if gatherer.holds_numbers and is_whole:
                    gatherer.add(part.astype(np.int64))
                    continue
                if part.dtype == object:
                    part = np.array([_text(value) for value in part])
                values, places = np.unique(part, return_inverse=True)
                gatherer.add(np.array([gatherer.code(_text(value)) for value in values])[places])
            cells[column] = gatherer.finish()
        return Sheet(cells, lambda row: row, lambda row: f"row {row} (counted from 0)")


def _names(data: object) -> list[Any]:
    if isinstance(data, Mapping):
        return list(data)
    fields = getattr(getattr(data, "dtype", None), "names", None)
    names = getattr(data, "column_names", None) or fields or getattr(data, "columns", None)
    if names is None:
        raise TraceError(
            "it is not a path, a DataFrame or a dict of columns. For a plain array with a row a "
            "slot, use Trace(array)."
        )
    return list(names)


def _text(value: object) -> str:
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return str(value).strip()[:200]
