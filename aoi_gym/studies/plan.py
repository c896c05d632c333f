"""What a sweep runs: agents × seeds × the values of one setting. From flags or a TOML file."""

import codecs
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from aoi_gym.studies.settings import Settings, named_functions
from aoi_gym.support import checks

MAX_CELLS = 100_000
_MAX_FILE_BYTES = 2**20
_SETTINGS = [field.name for field in fields(Settings)]
_VARIABLE = [name for name in _SETTINGS if name not in ("trace", "memory_gb")]


@dataclass(frozen=True)
class Plan:
    base: Settings
    setting: str
    values: list[Any]
    agents: Any
    """As `find_all` takes them."""
    seeds: list[int]

    @classmethod
    def of(cls, entries: Mapping[str, Any]) -> "Plan":
        """From the keys of a sweep file."""
        for key in entries:
            if key not in (known := ["agents", "seeds", "scenarios", "vary", *_SETTINGS]):
                raise checks.unknown("key", key, known)
        base = {key: entries[key] for key in _SETTINGS if key in entries}
        setting, values = _varied(entries, base)
        if "agents" not in entries:
            raise ValueError(
                'A sweep needs agents: --agents, or agents = ["max-weight"] in its file.'
            )
        agents = entries["agents"]
        if isinstance(agents, list) and all(isinstance(agent, str) for agent in agents):
            _distinct("agents", agents)
        seeds = [
            checks.whole("Each seed", s) for s in _distinct("seeds", entries.get("seeds", [0]))
        ]
        if (
            len(values) * len(seeds) * (len(agents) if isinstance(agents, list | dict) else 1)
            > MAX_CELLS
        ):
            raise ValueError(f"A sweep has at most {MAX_CELLS:,} cells. Split this one.")
        return cls(Settings(**base), setting, values, agents, seeds)

    def settings(self, value: Any) -> Settings:
        return replace(self.base, **{self.setting: value})


def read_entries(path: Path) -> dict[str, Any]:
    """A sweep file's keys. A trace's path is taken from the file's own folder."""
    if not path.is_file():
        raise ValueError(f"There is no sweep file {path}. Check the path.")
    if path.stat().st_size > _MAX_FILE_BYTES:
        raise ValueError(f"{path} is over the limit of 1 MB for a sweep file. Check the path.")
    try:
        entries = tomllib.loads("\n".join(_decode(path.read_bytes()).splitlines()))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}. Mend it, as UTF-8 text.") from None
    agents = checks.listed("agents", entries.get("agents", []))
    if not all(isinstance(agent, str) for agent in agents):
        raise ValueError(f"An agent's name is text, and not all of {agents!r} are.")
    if isinstance(entries.get("trace"), str):
        entries["trace"] = path.parent / entries["trace"]
    return entries


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252")


def _varied(entries: Mapping[str, Any], base: dict[str, Any]) -> tuple[str, list[Any]]:
    vary = entries.get("vary", {})
    if not isinstance(vary, dict):
        raise ValueError("vary must be a table: [vary], and below it erasure = [0.1, 0.2] or so.")
    for key in vary:
        if key in ("agents", "seeds", "scenarios"):
            raise ValueError(f"{key} stands below [vary]. Move it above.")
        if key not in _VARIABLE:
            raise checks.unknown("setting to vary", key, _VARIABLE)
    pairs = list(vary.items())
    if "scenarios" in entries:
        pairs.append(("scenario", entries["scenarios"]))
    if len(pairs) > 1:
        raise ValueError(
            f"A sweep varies one setting, not {' and '.join(key for key, _ in pairs)}. "
            "Fix the others, above [vary] in a file."
        )
    if not pairs:
        return "scenario", [base.pop("scenario", None)]
    setting, values = pairs[0]
    if setting in base:
        raise ValueError(f"{setting} is both fixed and varied. Remove one of the two.")
    return setting, _distinct(f"The values of {setting}", named_functions(values))


def _distinct(name: str, values: object) -> list[Any]:
    items = [_pythons(item) for item in checks.listed(name, values)]
    if not items or len(set(map(repr, items))) < len(items):
        raise ValueError(f"{name} must have at least one item, and none twice, not {values!r}.")
    return items


def _pythons(value: object) -> Any:
    """Numpy's numbers, arrays and tuples, as a sweep file would give them."""
    if isinstance(value, tuple | list):
        return [_pythons(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
