"""The tables and keys of a problem file, and what each may hold."""

import keyword
from collections.abc import Mapping
from typing import Any

from oed import limits
from oed.errors import InputError, brief, positive
from oed.study.read import mesh
from oed.study.read.checks import (
    Check,
    choice,
    count,
    expression,
    flag,
    label,
    list_of,
    not_negative,
    one_or_more,
    points,
    table,
    text,
    typed,
    word,
)
from oed.study.read.fields import field

RESERVED = ("x", "y", "z", "t", "u", "u_t", "v", "m", "pi", "dx", "ds")


def is_condition(where: Any, coefficients: Mapping[str, Any]) -> bool:
    """Whether a `where` is a condition on the coordinates, rather than a tag."""
    return isinstance(where, str) and (where in coefficients or any(c in where for c in "<>=("))


def _where(name: str, value: Any) -> Any:
    return expression(name, value) if is_condition(label(name, value), {}) else value


_tensor = one_or_more(one_or_more(expression))
_flow = table(
    {"flow": choice("navier-stokes"), "viscosity": expression, "wall": list_of(expression)},
    *("flow", "viscosity", "wall"),
)


def _coefficients(name: str, value: Any) -> dict[str, Any]:
    found = {}
    for key, item in typed(dict, "a table")(name, value).items():
        if key in RESERVED or keyword.iskeyword(key) or not key.isidentifier():
            raise InputError(f"{name}: {brief(key)} is reserved or is no name; choose another")
        check = _tensor if not isinstance(item, dict) else field if "file" in item else _flow
        found[key] = check(f"{name}.{key}", item)
    return found


def _options(name: str, value: Any) -> dict[str, Any]:
    """Some options of PETSc write files or load code, which a colleague's file must not do."""
    for key, item in typed(dict, "a table")(name, value).items():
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
    return (points if isinstance(value, list) else expression)(name, value)


TABLES: dict[str, dict[str, Check]] = {
    "mesh": mesh.KEYS,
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
        "points": points,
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
        "points": points,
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
    homes=TABLES,
)
