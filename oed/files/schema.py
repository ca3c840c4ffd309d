"""The tables and keys of a problem file, and what each may hold."""

import keyword
import math
from collections.abc import Callable, Mapping
from typing import Any

from oed import limits
from oed.errors import InputError, at, brief, one_of, positive, suggest, whole
from oed.files.expressions import parse
from oed.files.text import decoded

# Takes the key's full name and its value, and gives the value as it is to be used.
Check = Callable[[str, Any], Any]

RESERVED = ("x", "y", "z", "t", "u", "u_t", "v", "m", "pi", "dx", "ds")


def _typed(kind: Any, wanted: str) -> Check:
    def check(name: str, value: Any) -> Any:
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            raise InputError(f"{name} must be {wanted}, not {brief(value)}")
        with at(name):
            return decoded(value) if isinstance(value, str) else value

    return check


text, flag = _typed(str, "text in quotes"), _typed(bool, "true or false")
label = _typed(str | int, "a name or a whole number")


def number(name: str, value: Any) -> float:
    if not math.isfinite(_typed(int | float, "a number")(name, value)):
        raise InputError(f"{name} must be a finite number, not {value}")
    return value


def not_negative(name: str, value: Any) -> float:
    return positive(name, value, or_zero=True)


def count(least: int = 1, most: int = 2**62) -> Check:
    def check(name: str, value: Any) -> int:
        limits.at_most(name, whole(name, value, least), most, "lower it")
        return int(value)

    return check


def choice(*words: str) -> Check:
    def check(name: str, value: Any) -> str:
        same = [word for word in words if word.lower() == text(name, value).strip().lower()]
        return one_of(name, same[0] if same else value, words)

    return check


def word(name: str, value: Any) -> str:
    return str(text(name, value)).strip().lower()


def list_of(check: Check) -> Check:
    """A list; a lone item stands for a list of one."""

    def each(name: str, value: Any) -> list[Any]:
        if not isinstance(value, list):
            return [check(name, value)]
        return [check(f"{name} (entry {place})", item) for place, item in enumerate(value, 1)]

    return each


def one_or_more(check: Check) -> Check:
    return lambda name, value: (list_of(check) if isinstance(value, list) else check)(name, value)


def expression(name: str, value: Any) -> Any:
    if not isinstance(value, str):
        return number(name, _typed(int | float, "a number or an expression in quotes")(name, value))
    with at(name):
        parse(decoded(value))
    return value


def table(keys: Mapping[str, Check], *needed: str) -> Check:
    def check(name: str, value: Any) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for given, item in _typed(dict, "a table")(name, value).items():
            key = given.strip().lower()
            path = f"{name}.{key}".lstrip(".")
            if key not in keys:
                homes = [home for home, known in TABLES.items() if key in known]
                hint = f"it belongs in [{homes[0]}]" if homes and not name else suggest(key, keys)
                raise InputError(f"{brief(f'{name}.{given}'.lstrip('.'))} is not a key; {hint}")
            if key in found:
                raise InputError(f"{path} is given twice; keep one")
            found[key] = keys[key](path, item)
        for key in needed:
            if key not in found:
                raise InputError(f"{f'{name}.{key}' if name else f'[{key}]'} is missing; add it")
        return found

    return check


def is_condition(where: Any, coefficients: Mapping[str, Any]) -> bool:
    """Whether a `where` is a condition on the coordinates, rather than a tag."""
    return isinstance(where, str) and (where in coefficients or any(c in where for c in "<>=("))


def _where(name: str, value: Any) -> Any:
    return expression(name, value) if is_condition(label(name, value), {}) else value


_tensor = one_or_more(one_or_more(expression))
_points = list_of(list_of(number))
_field = table({"file": text, "name": text}, "file", "name")
_flow = table(
    {"flow": choice("navier-stokes"), "viscosity": expression, "wall": list_of(expression)},
    *("flow", "viscosity", "wall"),
)


def _coefficients(name: str, value: Any) -> dict[str, Any]:
    found = {}
    for key, item in _typed(dict, "a table")(name, value).items():
        if key in RESERVED or keyword.iskeyword(key) or not key.isidentifier():
            raise InputError(f"{name}: {brief(key)} is reserved or is no name; choose another")
        check = _tensor if not isinstance(item, dict) else _field if "file" in item else _flow
        found[key] = check(f"{name}.{key}", item)
    return found


def _options(name: str, value: Any) -> dict[str, Any]:
    """Some options of PETSc write files or load code, which a colleague's file must not do."""
    for key, item in _typed(dict, "a table")(name, value).items():
        parts = key.lower().strip("-").split("_")
        unsafe = {"python", "view", "load", "file", "filename", "save", "dump", "ooc", "draw"}
        plain = isinstance(item, bool | int | float) or (
            isinstance(item, str)
            and item.replace("_", "").replace(".", "").replace("-", "").isalnum()
        )
        if (
            parts[0] not in ("ksp", "pc", "mat", "mg", "sub", "fieldsplit", "redundant")
            or not key.strip("-").isidentifier()
            or not plain
            or "python" in str(item).lower()
            or unsafe.intersection(parts)
            or (isinstance(item, str) and item and {"monitor", "converged"}.intersection(parts))
        ):
            raise InputError(
                f"{name}: {brief(key)} = {brief(item)} is not allowed in a file; keep to options "
                "of the solver, such as ksp_type and pc_type"
            )
    return dict(value)


def _penalty(name: str, value: Any) -> Any:
    return (choice("l-curve", "budget") if isinstance(value, str) else positive)(name, value)


def _covariance(name: str, value: Any) -> Any:
    return (_points if isinstance(value, list) else expression)(name, value)


TABLES: dict[str, dict[str, Check]] = {
    "mesh": {"file": text, "box": _points, "cells": list_of(count()), "refine": count(0, 30)},
    "unknown": {"degree": count(0, limits.DEGREE), "value": one_or_more(expression)},
    "model": {
        "degree": count(1, limits.DEGREE),
        "residual": expression,
        "dirichlet": list_of(table({"where": _where, "value": expression}, "where", "value")),
        "initial": expression,
        "time_step": positive,
        "guess": expression,
    },
    "prior": {
        "kind": choice("bilaplacian", "kernel", "normal", "none"),
        "gamma": positive,
        "delta": positive,
        "std": one_or_more(positive),
        "correlation_length": positive,
        "robin": flag,
        "covariance": _covariance,
        "modes": count(),
    },
    "sensors": {
        "file": text,
        "points": _points,
        "grid": list_of(count()),
        "nodes": flag,
        "where": _where,
        "times": list_of(not_negative),
        "noise_std": one_or_more(positive),
        "cost": one_or_more(not_negative),
        "noise_correlation": table({"length": not_negative, "time": not_negative}),
    },
    "goal": {
        "file": text,
        "points": _points,
        "average": flag,
        "integrals": list_of(expression),
        "time": not_negative,
        "weights": one_or_more(not_negative),
        "resolution": positive,
    },
    "design": {
        "kind": choice("subset", "weights", "positions"),
        "criterion": choice("A", "D"),
        "method": word,
        "budget": count(),
        "max_cost": not_negative,
        "required": list_of(lambda name, value: str(label(name, value))),
        "forbidden": list_of(lambda name, value: str(label(name, value))),
        "min_distance": not_negative,
        "penalty": _penalty,
        "total_weight": positive,
        "time_limit": positive,
        "seed": count(0),
        "merge_distance": not_negative,
        "remove_points": flag,
        "points_per_step": count(),
        "max_iterations": count(),
        "sensitivity": flag,
        "flow": table(
            {
                "particles": count(),
                "steps": count(1, limits.TIME_STEPS),
                "step": positive,
                "variance": not_negative,
                "repulsion": not_negative,
                "repulsion_length": positive,
            }
        ),
    },
    "inference": {
        "samples": count(0, 1000),
        "dynamics_std": positive,
        "total_variation": table({"weight": positive, "smoothing": positive}, "weight"),
        "monitor": table({"threshold": not_negative, "probes": count(1, limits.GOAL_COMPONENTS)}),
    },
    "solver": {
        "route": choice("auto", "exact", "low-rank", "matrix-free"),
        "tolerance": positive,
        "groups": count(),
        "preconditioner": choice("low-rank", "prior"),
        "petsc": _options,
    },
}
_NEEDED = {"model": ["residual"], "prior": ["kind"]}
problem_file = table(
    {
        **{name: table(keys, *_NEEDED.get(name, [])) for name, keys in TABLES.items()},
        "coefficients": _coefficients,
    },
    *("mesh", "model", "prior", "sensors"),
)
