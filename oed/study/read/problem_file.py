"""Reading a problem file, and checking it as far as that is possible without its mesh."""

import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from oed import limits
from oed.errors import InputError, at, brief
from oed.study.read import mesh, schema
from oed.study.read.settings import Settings
from oed.text import read_text

_PRIOR_KEYS = {
    "bilaplacian": {"gamma", "delta", "std", "correlation_length", "robin", "modes"},
    "kernel": {"covariance", "modes"},
    "normal": {"std", "covariance", "modes"},
    "none": set(),
}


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
    model, prior, goal = (settings[name] for name in ("model", "prior", "goal"))
    mesh.check(settings)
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
