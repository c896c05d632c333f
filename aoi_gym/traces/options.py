"""What a user can say about a trace, in Python, in flags and in sweep files alike."""

import shlex
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from aoi_gym.support import checks

ALL_BUT = "!="


class TraceError(ValueError):
    """A trace that cannot be read without guessing."""


@dataclass(frozen=True, kw_only=True)
class TraceOptions:
    """How to read a trace. A refusal names the option that settles it."""

    counter_column: str | None = None
    """The trace's column that counts the sender's packets, by its name or its number from 1."""
    receiver_column: str | None = None
    """In a log, the column that names the receiver."""
    success_column: str | None = None
    """In a log, the column that says whether a row was heard."""
    sender_column: str | None = None
    """The column that names the sender."""
    sender: str | None = None
    """The sender to keep, if the trace has several."""
    lost: list[str] | None = None
    """The values that mean lost, such as 1 or CRC_BAD. The word blank stands for an empty cell,
    and '!=0' for all but 0."""
    ignore_columns: list[str] | None = None
    """Columns that say nothing about who heard what."""
    skip_lines: list[int] | None = None
    """Lines to leave out, such as one with a corrupt counter."""
    counter_bits: int | None = None
    """The counter wraps around at this many bits. By default 8, 16 or 32 are recognised."""
    counter_step: int | None = None
    """The counter rises by this much in each slot."""
    restarts: bool = False
    """Take each fall of the counter as a restart of the sender."""
    longest_gap: int | None = None
    """Accept up to this many missing counters in a row, as slots that all receivers lost."""

    @classmethod
    def given(cls, entries: dict[str, Any]) -> Self:
        """Checked, and with names and values as text."""
        known = [field.name for field in fields(cls)]
        for key in entries.keys() - known:
            raise checks.unknown("option for a trace", key, known)
        options = cls(**entries)
        changes = dict[str, Any]()
        for name, value in entries.items():
            if value is None or name == "restarts":
                continue
            if name in ("lost", "ignore_columns", "skip_lines"):
                items = [value] if checks.is_single(value) else checks.listed(name, value)
                is_text = name != "skip_lines"
                changes[name] = [str(v) if is_text else checks.whole("A line", v) for v in items]
            elif name in ("counter_bits", "counter_step", "longest_gap"):
                changes[name] = checks.whole(
                    name, value, 1, 48 if name == "counter_bits" else 10**12
                )
            else:
                changes[name] = str(value)
        if not isinstance(options.restarts, bool):
            raise ValueError(f"restarts must be true or false, not {options.restarts!r}.")
        return replace(options, **changes)


def advice(**options: Any) -> str:
    """These options as flags, and as Python's keywords."""
    flags = []
    for name, value in options.items():
        flag = f"--{name.replace('_', '-')}"
        for item in value if isinstance(value, list) else [value]:
            text = shlex.quote(str(item))
            flags.append(flag if item is True else f"{flag}{'=' if text[0] == '-' else ' '}{text}")
    keywords = ", ".join(f"{name}={value!r}" for name, value in options.items())
    return f"{' '.join(flags)} ({keywords})"
