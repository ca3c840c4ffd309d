"""The checked tables of a problem file, and fingerprints of what they say."""

import hashlib
import json
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from oed.errors import InputError
from oed.study.read.parser import names_in

Table = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Settings:
    """The checked `tables` of the file at `path`. One that is absent reads as empty.

    `states`, `unknowns` and `instruments` give those tables in their general form, also for a
    file with the one state u, the one unknown m or the one table `sensors`.
    """

    path: Path
    tables: dict[str, Table]

    def __getitem__(self, table: str) -> Table:
        return self.tables.get(table, {})

    def file(self, name: str) -> Path:
        return self.path.parent / name.replace("\\", "/")

    def pick(self, table: str, *keys: str) -> Table:
        return pick(self[table], *keys)

    def one_of(self, table: str, *keys: str, needed: bool = True) -> str | None:
        """Which of these alternatives is given."""
        return which_of(self[table], table, *keys, needed=needed)

    def changed(self, **tables: Table) -> "Settings":
        """With some keys of these tables set anew."""
        return replace(self, tables=self.tables | {n: self[n] | keys for n, keys in tables.items()})

    @cached_property
    def states(self) -> dict[str, Table]:
        own = self.pick("model", "degree", "initial", "initial_rate", "guess")
        return self["states"] or {"u": own}

    @cached_property
    def unknowns(self) -> dict[str, Table]:
        field = {} if isinstance(self["unknown"].get("value"), list) else {"degree": 1}
        return self["unknowns"] or {"m": {**field, **self["unknown"], "prior": self["prior"]}}

    @cached_property
    def instruments(self) -> dict[str, Table]:
        return self["instruments"] or {"": self["sensors"]}

    def place_of_state(self, name: str) -> str:
        return f"states.{name}" if self["states"] else "model"

    def place_of_unknown(self, name: str) -> str:
        return f"unknowns.{name}" if self["unknowns"] else "unknown"

    def place_of_prior(self, name: str) -> str:
        return f"unknowns.{name}.prior" if self["unknowns"] else "prior"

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

    @cached_property
    def in_residual(self) -> set[str]:
        """The names that the residual uses, less those of coefficients."""
        return self.uses(self["model"].get("residual")) - self["coefficients"].keys()

    def order_of(self, state: str) -> int:
        """Of the state's highest derivative in time."""
        return 2 if f"{state}_tt" in self.in_residual else int(f"{state}_t" in self.in_residual)

    @property
    def from_jacobian(self) -> bool:
        """Whether the model is another simulator's Jacobian, and no weak form."""
        return "jacobian" in self["model"]

    @property
    def transient(self) -> bool:
        return any(map(self.order_of, self.states))


def place_of_instrument(name: str) -> str:
    return f"instruments.{name}" if name else "sensors"


def pick(table: Table, *keys: str) -> Table:
    return {key: table[key] for key in keys if key in table}


def which_of(table: Table, place: str, *keys: str, needed: bool = True) -> str | None:
    """Which of these alternatives a table gives."""
    given = [key for key in keys if table.get(key, False) is not False]
    if len(given) > 1:
        raise InputError(f"{place} has both {given[0]} and {given[1]}; keep one")
    if needed and not given:
        raise InputError(f"{place} needs one of {', '.join(keys)}; add one")
    return given[0] if given else None


def fingerprint(*parts: Any) -> str:
    """Changes when any of `parts` does. A path stands for the contents of its file."""

    def digest(part: Any) -> str:
        if isinstance(part, Path):
            with part.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        return hashlib.sha256(repr(part.shape).encode() + part.tobytes()).hexdigest()

    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=digest).encode()).hexdigest()
