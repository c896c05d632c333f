"""Reads a trace from wherever it is, as a table or as a reception log."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from aoi_gym.channels.base import MAX_UNCODED_USERS
from aoi_gym.support import checks
from aoi_gym.traces.choosing import Reading, Wanted
from aoi_gym.traces.delimited import Delimited
from aoi_gym.traces.folder import Folder
from aoi_gym.traces.frames import Frame
from aoi_gym.traces.header import find_header
from aoi_gym.traces.log import read_log
from aoi_gym.traces.options import TraceError, TraceOptions
from aoi_gym.traces.roles import find_roles, is_table
from aoi_gym.traces.servers import ServerLog
from aoi_gym.traces.sheet import Source
from aoi_gym.traces.table import read_table
from aoi_gym.traces.text import TextFile


def read_trace(origin: Any, receivers: Sequence[str] | str | None, **given: Any) -> Reading:
    """`receivers` may be "all"."""
    options = TraceOptions.given(given)
    wanted = _wanted(receivers)
    is_path = isinstance(origin, str | PathLike)
    try:
        source = _open(Path(origin), wanted, options) if is_path else Frame(origin)
        ignored = [source.find(name) for name in options.ignore_columns or ()]
        columns = [column for column in source.columns if column not in ignored]
        if isinstance(source, Folder):
            counter = next((c for c in columns if c.named_counter), columns[0])
            name = options.counter_column or counter.name
            options = replace(options, counter_column=name, receiver_column=source.columns[-1].name)
        elif is_table(columns, wanted, options):
            return read_table(source, columns, wanted, options)
        return read_log(source, find_roles(source, columns, wanted, options), wanted, options)
    except TraceError as error:
        name = f"the trace {origin}" if is_path else f"this {type(origin).__name__} as a trace"
        raise TraceError(f"Cannot read {name}: {error}") from None


def _wanted(receivers: Sequence[str] | str | None) -> Wanted:
    names = ["all"] if isinstance(receivers, str) and receivers == "all" else receivers
    chosen = [] if names is None else [str(n).strip() for n in checks.listed("receivers", names)]
    if names is None or chosen == ["all"]:
        return Wanted([], takes_all=bool(chosen))
    if not 2 <= len(set(chosen)) == len(chosen) <= MAX_UNCODED_USERS:
        raise ValueError(f"Choose 2 to {MAX_UNCODED_USERS} different receivers, not {chosen}.")
    return Wanted(chosen, False)


def _open(path: Path, wanted: Wanted, options: TraceOptions) -> Source:
    if path.is_dir():
        return Folder(path)
    if not path.is_file():
        raise TraceError("there is no such file. Check the path.")
    file = TextFile(path)
    if file.is_json:
        return ServerLog(file, options.skip_lines or ())
    sample, separator = file.sample()
    line, columns = find_header(sample, wanted.receivers, bool(options.receiver_column))
    source = Delimited(file, separator, line, columns)
    source.preamble = " ".join(" ".join(cells) for at, cells in sample if at <= line)
    return source
