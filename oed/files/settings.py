"""A problem file, read and checked as far as that is possible without its mesh."""

import hashlib
import json
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from oed import limits
from oed.errors import InputError, at, brief
from oed.files import schema
from oed.files.expressions import names_in
from oed.files.mesh_formats import companions
from oed.files.text import read_text

_PRIOR_KEYS = {
    "bilaplacian": {"gamma", "delta", "std", "correlation_length", "robin", "modes"},
    "kernel": {"covariance", "modes"},
    "normal": {"std", "covariance", "modes"},
    "none": set(),
}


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


def read_settings(path: Path, overrides: Sequence[str] = ()) -> Settings:
    """Read a problem file. Each of `overrides` is `table.key=VALUE`."""
    options = (path, path / "problem.toml", path.parent / f"{path.name}.toml")
    with at(path):
        path = next((option for option in options if _is_file(option)), path)
        tables = _toml(read_text(path, limits.PROBLEM_BYTES))
    for override in overrides:
        with at(f"--set {brief(override)}"):
            _override(tables, override)
    with at(path):
        settings = Settings(path, schema.problem_file("", tables))
        _check_together(settings)
    return settings


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False


def _toml(text: str) -> dict[str, Any]:
    try:
        tables = tomllib.loads(re.sub(r"(?m)^[ \t\u00a0]+", "", text))
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        cure = "check its quotes and brackets"
        if re.search("[\u2018\u2019\u201c-\u201e]", line):
            cure = 'use straight quotes, ", not typographic ones'
        elif "\ufffd" in line:
            cure = "the file is in a legacy encoding; save it as UTF-8"
        elif not line.isascii():
            cure = "retype its dashes and spaces as plain ones"
        elif "\\" in line:
            cure = "write paths with /"
        elif re.search(r"= *-?\d+,\d", line):
            cure = "write a decimal point, not a decimal comma"
        why = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)[:200]
        shown = f" in {brief(line)}" if line else ""
        raise InputError(f"this is not valid TOML: {why}{shown}; {cure}") from None
    if re.search(r"\d{300}", text):
        raise InputError("a number has hundreds of digits; write it as in 1e-3")
    return tables


def toml_value(source: str) -> Any:
    """A value from the command line, where the shell may have taken the quotes off."""
    try:
        return _toml(f"value = {source}")["value"]
    except InputError:
        if source[:1] in "[{\"'":
            raise
        return source


def _override(tables: dict[str, Any], override: str) -> None:
    name, equals, source = (part.strip() for part in override.partition("="))
    if not (name and equals and source):
        raise InputError("write table.key=VALUE, as in design.budget=5")
    *parents, last = name.split(".")
    for parent in parents:
        known = (key for key in tables if key.lower() == parent.lower())
        tables = tables.setdefault(next(known, parent), {})
        if not isinstance(tables, dict):
            raise InputError(f"{parent} is not a table; set it as a whole")
    if parents[-1:] != ["coefficients"]:
        last = next((key for key in tables if key.lower() == last.lower()), last)
    tables[last] = toml_value(source)


def _check_together(settings: Settings) -> None:
    """The rules that tie one key to another."""
    mesh, model, prior, goal = (settings[name] for name in ("mesh", "model", "prior", "goal"))
    if settings.one_of("mesh", "file", "box") == "box":
        _check_box(mesh)
    elif "cells" in mesh:
        raise InputError("mesh.cells belongs to a box; drop it")
    for key in ("initial", "time_step"):
        if settings.transient and key not in model:
            raise InputError(f"model.{key} is missing, and the residual has u_t; add it")
        if key in model and not settings.transient:
            raise InputError(f"model.{key} needs u_t in the residual; add that, or drop {key}")
    if settings.transient and "guess" in model:
        raise InputError("model.guess is for steady models; drop it")
    if "time_step" in model:
        last = max([*settings["sensors"].get("times", []), goal.get("time", 0)])
        limits.at_most(
            "time steps", last / model["time_step"], limits.TIME_STEPS, "raise model.time_step"
        )
    if isinstance(vector := settings["unknown"].get("value"), list):
        if "degree" in settings["unknown"] or not vector:
            raise InputError("unknown is a field with a degree, or a list of values; give one")
        limits.at_most("unknown.value", len(vector), limits.VECTOR_UNKNOWNS, "use a field")
    for key in sorted(prior.keys() - {"kind", *_PRIOR_KEYS[prior["kind"]]}):
        raise InputError(f"prior.{key} has no meaning for the kind {prior['kind']!r}; drop it")
    if prior["kind"] == "kernel" and isinstance(prior.get("covariance", []), list):
        raise InputError("prior.covariance must be an expression in r, such as exp(-r**2)")
    settings.one_of("sensors", "file", "points", "grid", "nodes", needed=False)
    source = settings.one_of("goal", "file", "points", "integrals", needed=False)
    if goal.get("average") and source in (None, "integrals"):
        raise InputError("goal.average is a mean over points; give them, or drop it")
    if "time" in goal and source is None:
        raise InputError("goal.time needs points or integrals; give them, or drop it")


def _check_box(mesh: dict[str, Any]) -> None:
    box, cells = mesh["box"], mesh.get("cells", [])
    if len(box) != 2 or len(box[0]) != len(box[1]) or not 1 <= len(box[0]) <= 3:
        raise InputError("mesh.box must be two corners in 1D to 3D, such as [[0, 0], [1, 1]]")
    if not np.less(*box).all():
        raise InputError("mesh.box must be [low corner, high corner]; put the low one first")
    if len(cells) != len(box[0]):
        raise InputError(f"mesh.cells must be a list of {len(box[0])}, one number for each axis")


def mesh_inputs(settings: Settings) -> Any:
    """What the mesh depends on, for a fingerprint."""
    mesh = {"refine": 0, **settings["mesh"]}
    if "file" in mesh:
        with at("mesh.file"), at(path := settings.file(settings["mesh"]["file"])):
            mesh["file"] = companions(path)
    return mesh


def fingerprint(*parts: Any) -> str:
    """Changes when any of `parts` does. A path stands for the contents of its file."""

    def digest(part: Any) -> str:
        if isinstance(part, Path):
            with part.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        return hashlib.sha256(repr(part.shape).encode() + part.tobytes()).hexdigest()

    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=digest).encode()).hexdigest()
