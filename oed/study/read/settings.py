"""The checked tables of a problem file, and fingerprints of what they say."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from oed.errors import InputError, at
from oed.geometry.formats import companions
from oed.study.read.expressions import names_in


@dataclass(frozen=True, eq=False)
class Settings:
    """The checked `tables` of the file at `path`. One that is absent reads as empty."""

    path: Path
    tables: dict[str, dict[str, Any]]

    def __getitem__(self, table: str) -> dict[str, Any]:
        return self.tables.get(table, {})

    def file(self, name: str) -> Path:
        return self.path.parent / name.replace("\\", "/")

    def pick(self, table: str, *keys: str) -> dict[str, Any]:
        return {key: self[table][key] for key in keys if key in self[table]}

    def one_of(self, table: str, *keys: str, needed: bool = True) -> str | None:
        """Which of these alternatives is given."""
        given = [key for key in keys if self[table].get(key, False) is not False]
        if len(given) > 1:
            raise InputError(f"{table} has both {given[0]} and {given[1]}; keep one")
        if needed and not given:
            raise InputError(f"{table} needs one of {', '.join(keys)}; add one")
        return given[0] if given else None

    def uses(self, source: Any) -> set[str]:
        """The names in an expression, a list or a flow, and in the coefficients behind them."""
        found: set[str] = set()
        waiting = [source]
        while waiting:
            item = waiting.pop()
            if isinstance(item, dict):
                waiting += [item.get("viscosity"), item.get("wall")]
            elif isinstance(item, list):
                waiting += item
            elif isinstance(item, str):
                waiting += [self["coefficients"].get(name) for name in names_in(item) - found]
                found |= names_in(item)
        return found

    def behind(self, *names: str) -> dict[str, Any]:
        """What these coefficients depend on, for a fingerprint."""
        found = {}
        for name in self.uses(list(names)) & self["coefficients"].keys():
            found[name] = definition = self["coefficients"][name]
            if isinstance(definition, dict) and "file" in definition:
                with at(f"coefficients.{name}"), at(path := self.file(definition["file"])):
                    found[name] = [definition["name"], companions(path)]
        return found

    @property
    def transient(self) -> bool:
        return "u_t" in self.uses(self["model"]["residual"])


def fingerprint(*parts: Any) -> str:
    """Changes when any of `parts` does. A path stands for the contents of its file."""

    def digest(part: Any) -> str:
        if isinstance(part, Path):
            with part.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        return hashlib.sha256(repr(part.shape).encode() + part.tobytes()).hexdigest()

    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=digest).encode()).hexdigest()
