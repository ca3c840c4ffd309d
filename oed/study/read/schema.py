"""The tables and keys of a problem file, and what each may hold."""

import keyword
import unicodedata
from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import Any

from oed import limits
from oed.errors import InputError, brief, positive
from oed.study.read import mesh, tables
from oed.study.read.checks import (
    Check,
    choice,
    count,
    expression,
    flag,
    label,
    list_of,
    not_negative,
    number,
    one_or_more,
    points,
    table,
    text,
    typed,
    word,
)
from oed.study.read.fields import field

RESERVED = ("x", "y", "z", "t", "u", "u_t", "v", "m", "pi", "dx", "ds")
NAMED = ("coefficients", "states", "unknowns", "instruments", "experiments", "scenarios")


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


def _named(check: Check, reserved: Collection[str] | None = None, most: int = 1000) -> Check:
    """A table whose keys the user chooses. With `reserved`, they are names for expressions."""

    def each(name: str, value: Any) -> dict[str, Any]:
        found = {}
        limits.at_most(name, len(typed(dict, "a table")(name, value)), most, "use fewer")
        for key, item in value.items():
            if reserved is None and (
                not key.strip() or set(key) & set(":/,") or not key.isprintable()
            ):
                raise InputError(f"{name}: {brief(key)} is no name; choose one without : / or ,")
            if reserved is not None:
                key = unicodedata.normalize("NFKC", key)
                if key in reserved or keyword.iskeyword(key) or not key.isidentifier():
                    raise InputError(
                        f"{name}: {brief(key)} is reserved or is no name; choose another"
                    )
            found[key] = check(f"{name}.{key}", item)
        return found

    return each


def _coefficient(name: str, value: Any) -> Any:
    is_flow = isinstance(value, dict) and "file" not in value
    return (_flow if is_flow else field if isinstance(value, dict) else _tensor)(name, value)


def _times(check: Check, most: int) -> Check:
    """A list, or a range with both its ends."""
    ends = table({"start": check, "stop": check, "step": positive}, "start", "stop", "step")

    def times(name: str, value: Any) -> list[float]:
        if not isinstance(value, dict):
            return list_of(check)(name, value)
        given = ends(name, value)
        start, stop, step = (Decimal(repr(given[key])) for key in ("start", "stop", "step"))
        limits.at_most(name, float(steps := (stop - start) / step), most, "raise its step")
        if steps < 0 or abs(steps - round(steps)) > 1e-6:
            raise InputError(
                f"{name}: steps of {step} from {start} do not end at {stop}; change one of them"
            )
        return [float(start + k * step) for k in range(round(steps))] + [float(stop)]

    return times


def _name(name: str, value: Any) -> str:
    return str(label(name, value))


def _value(name: str, value: Any) -> Any:
    return (field if isinstance(value, dict) else one_or_more(expression))(name, value)


def _existing(name: str, value: Any) -> Any:
    return value if isinstance(value, bool) else list_of(_name)(name, value)


def _component(name: str, value: Any) -> int:
    return (
        "xyz".index(choice(*"xyz")(name, value))
        if isinstance(value, str)
        else count(0, 2)(name, value)
    )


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


_DIRICHLET = {
    "where": _where,
    "value": one_or_more(expression),
    "state": text,
    "component": _component,
    "inside": flag,
}
TABLES: dict[str, dict[str, Check]] = {
    "mesh": mesh.KEYS,
    "unknown": {"degree": count(0, limits.DEGREE), "value": _value},
    "model": {
        "degree": count(1, limits.DEGREE),
        "residual": expression,
        "dirichlet": list_of(table(_DIRICHLET, "where", "value")),
        "initial": expression,
        "initial_rate": expression,
        "scheme": choice("euler", "midpoint", "bdf2"),
        "stabilisation": choice("supg", "none"),
        **tables.MODEL_KEYS,
        "time_step": positive,
        "guess": expression,
    },
    "prior": {
        "kind": choice("bilaplacian", "kernel", "normal", "uniform", "none"),
        "low": one_or_more(number),
        "high": one_or_more(number),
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
        "times": _times(not_negative, limits.TIME_STEPS),
        "reads": one_or_more(expression),
        "existing": _existing,
        **tables.KEYS,
        "noise_std": one_or_more(positive),
        "cost": one_or_more(not_negative),
        "noise_correlation": table({"length": not_negative, "time": not_negative}),
    },
    "goal": {
        "file": text,
        "points": points,
        "average": flag,
        "reads": one_or_more(expression),
        "unknowns": list_of(text),
        **tables.KEYS,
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
        "required": list_of(_name),
        "forbidden": list_of(_name),
        "min_distance": not_negative,
        "penalty": _penalty,
        "total_weight": positive,
        "penalty_power": positive,
        "time_limit": positive,
        "seed": count(0),
        "merge_distance": not_negative,
        "remove_points": flag,
        "points_per_step": count(),
        "max_iterations": count(),
        "sensitivity": flag,
        "over": choice("mean", "worst"),
        "failures": count(0),
        "repeats": count(),
        "nonlinear": choice("linearised", "linearized", "averaged", "sampled"),
        "samples": count(2, limits.SAMPLES),
        "flow": table(
            {
                "particles": count(),
                "steps": count(1, limits.TIME_STEPS),
                "step": positive,
                "variance": not_negative,
                "repulsion": not_negative,
                "repulsion_length": positive,
                "kernel": word,
                "polish": flag,
            }
        ),
    },
    "inference": {
        "samples": count(0, 1000),
        "dynamics_std": positive,
        "total_variation": table({"weight": positive, "smoothing": positive}, "weight"),
        "every_state": flag,
        "dynamics_correlation_length": positive,
        "cooling": flag,
        "monitor": table(
            {
                "threshold": not_negative,
                "probes": count(1, limits.GOAL_COMPONENTS),
                "successive": flag,
            }
        ),
    },
    "readings": tables.KEYS,
    "solver": {
        "route": choice("auto", "exact", "low-rank", "matrix-free"),
        "tolerance": positive,
        "groups": count(),
        "preconditioner": choice("low-rank", "prior"),
        "petsc": _options,
    },
}
_NEEDED = {"model": ["residual"], "prior": ["kind"]}
_SIMPLE = {name: table(keys, *_NEEDED.get(name, [])) for name, keys in TABLES.items()}
_VARIABLE_NAMES = ("x", "y", "z", "t", "pi", "dx", "ds", "dS")
_coefficients = _named(_coefficient, RESERVED, limits.EXPRESSION_TERMS)
# The keys of each entry in the tables whose entries have names.
ENTRIES: dict[str, dict[str, Check]] = {
    "states": {
        "degree": count(1, limits.DEGREE),
        "vector": flag,
        **dict.fromkeys(("initial", "initial_rate", "guess"), one_or_more(expression)),
    },
    "unknowns": {
        **TABLES["unknown"],
        "knots": _times(number, limits.KNOTS),
        "prior": _SIMPLE["prior"],
    },
    "instruments": {**TABLES["sensors"], "budget": count(0)},
    "experiments": {"coefficients": _coefficients},
}


def _experiment(name: str, value: Any) -> Any:
    """Its coefficients may also stand in it directly."""
    wrapped = "coefficients" in map(str.lower, typed(dict, "a table")(name, value))
    if wrapped:
        return table(ENTRIES["experiments"])(name, value)
    return {"coefficients": _coefficients(name, value)}


scenarios = _named(typed(dict, "a table"))
problem_file = table(
    {
        **_SIMPLE,
        "coefficients": _coefficients,
        "states": _named(table(ENTRIES["states"]), _VARIABLE_NAMES, 100),
        "unknowns": _named(table(ENTRIES["unknowns"], "prior"), _VARIABLE_NAMES),
        "instruments": _named(table(ENTRIES["instruments"])),
        "experiments": _named(_experiment),
        "scenarios": scenarios,
    },
    *("mesh", "model"),
    homes=TABLES,
)
