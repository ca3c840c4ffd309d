"""Scenarios: each is the problem file with some of its keys changed."""

from typing import Any

from oed.errors import InputError, at, brief, positive, suggest
from oed.study.read.checks import typed
from oed.study.read.schema import NAMED
from oed.study.read.settings import Settings

# Keys that take one another's place within a table.
_ALTERNATIVES = [
    [{"file", "name"}, {"box", "cells"}, {"outline", "size"}, {"flow", "viscosity", "wall"}],
    [{"file", "points", "average", "reads"}, {"integrals"}, {"unknowns"}],
    [{"file"}, {"points"}],
    [{"gamma", "delta"}, {"std", "correlation_length"}, {"covariance"}],
]
_OF_CANDIDATES = {"file", "points", "grid", "nodes", "where", "cost", "existing", "budget"}


def merged(base: Any, changes: Any, name: str = "") -> Any:
    """A table with `changes` made, key by key and at every depth."""
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    if name not in NAMED:
        base, changes = ({k.strip().lower(): v for k, v in t.items()} for t in (base, changes))
        if changes.get("kind", base.get("kind")) != base.get("kind"):
            return changes
        for options in _ALTERNATIVES if name else ():
            if chosen := [keys for keys in options if keys & changes.keys()]:
                dropped = set().union(*options) - set().union(*chosen)
                base = {key: value for key, value in base.items() if key not in dropped}
    return base | {key: merged(base.get(key), value, key) for key, value in changes.items()}


def changes_of(scenario: Any) -> tuple[float | None, dict[str, Any]]:
    """Its probability, and the rest."""
    changes = {k.strip().lower(): v for k, v in typed(dict, "a table")("it", scenario).items()}
    probability = changes.pop("probability", None)
    for shared in {"design", "scenarios", "readings"} & changes.keys():
        raise InputError(f"[{shared}] is shared by all scenarios; give it once, outside them")
    tables = {"sensors": changes.get("sensors")}
    if isinstance(instruments := changes.get("instruments"), dict):
        tables |= {f"instruments.{name}": table for name, table in instruments.items()}
    for place, table in tables.items():
        for key in _OF_CANDIDATES & set(map(str.lower, table if isinstance(table, dict) else ())):
            raise InputError(
                f"{place}.{key} would change the candidates, which all scenarios share"
            )
    if probability is None:
        return None, changes
    return positive("probability", probability, or_zero=True), changes


def check_against(base: Settings, scenario: Settings, used: set[str]) -> None:
    """A new name that nothing uses is a slip."""
    for name in scenario["coefficients"].keys() - base["coefficients"].keys() - used:
        hint = suggest(name, base["coefficients"])
        raise InputError(f"coefficients: the file has no coefficient {brief(name)}; {hint}")
    if scenario.instruments.keys() != base.instruments.keys():
        raise InputError("it adds an instrument, but all scenarios share the candidates")


def probabilities(given: dict[str, float | None]) -> dict[str, float]:
    """Those that are not given share what is left equally."""
    stated = sum(p for p in given.values() if p is not None)
    unstated = sum(p is None for p in given.values())
    with at("scenarios"):
        if stated > 1 - 1e-9 if unstated else abs(stated - 1) > 0.011:
            raise InputError(
                f"the probabilities that are given add up to {stated:.6g}; make all add up to 1, "
                "or leave them out for equal ones"
            )
    total = 1.0 if unstated else stated
    return {k: (1 - stated) / unstated if p is None else p / total for k, p in given.items()}
