"""Reading a problem file, and checking it as far as that is possible without its mesh."""

import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from oed import limits
from oed.errors import InputError, at, brief
from oed.study.read import consistency, scenarios, schema
from oed.study.read.jacobian import jacobian_settings, names_a_jacobian
from oed.study.read.settings import Settings
from oed.text import read_text


def read_tables(path: Path, overrides: Sequence[str] = ()) -> tuple[Path, dict[str, Any]]:
    """Find a problem file, and read it as TOML. Each of `overrides` is `table.key=VALUE`."""
    options = (path, path / "problem.toml", path.parent / f"{path.name}.toml")
    with at(path):
        path = next((option for option in options if _is_file(option)), path)
        tables = _toml(read_text(path, limits.PROBLEM_BYTES))
    for override in overrides:
        with at(f"--set {brief(override)}"):
            _override(tables, override)
    return path, tables


def read_settings(path: Path, tables: dict[str, Any]) -> Settings:
    """Check the tables as TOML gives them, but for the scenarios."""
    shared = _without_scenarios(tables)
    if names_a_jacobian(shared):
        return jacobian_settings(path, shared)
    with at(path):
        settings = Settings(path, schema.problem_file("", shared))
        consistency.check(settings)
    return settings


def _without_scenarios(tables: dict[str, Any]) -> dict[str, Any]:
    return {key: table for key, table in tables.items() if key.strip().lower() != "scenarios"}


def read_scenarios(base: Settings, tables: dict[str, Any]) -> dict[str, tuple[float, Settings]]:
    """The probability and the settings of each."""
    shared, stated, found = _without_scenarios(tables), {}, {}
    with at(base.path):
        for key in tables.keys() - shared.keys():
            for name, scenario in schema.scenarios("scenarios", tables[key]).items():
                with at(f"scenarios.{name}", within=base.path):
                    stated[name], changes = scenarios.changes_of(scenario)
                    found[name] = own = read_settings(base.path, scenarios.merged(shared, changes))
                    if not own.from_jacobian:
                        scenarios.check_against(base, own, consistency.names_used(own))
        shares = scenarios.probabilities(stated) if stated else {}
    return {name: (shares[name], own) for name, own in found.items()}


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
    for place, key in enumerate([*parents, last]):
        # Names that the user chose keep their case.
        if [*parents[:place], ""][place - 1].lower() not in schema.NAMED:
            key = next((known for known in tables if known.lower() == key.lower()), key)
        if place == len(parents):
            last = key
        elif not isinstance(tables := tables.setdefault(key, {}), dict):
            raise InputError(f"{key} is not a table; set it as a whole")
    tables[last] = toml_value(source)
