"""The tables and keys of a problem file that names a Jacobian."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from oed.errors import InputError, at, positive
from oed.study.read import schema, tables
from oed.study.read.checks import (
    Check,
    label,
    list_of,
    not_negative,
    one_or_more,
    points,
    table,
    text,
)
from oed.study.read.jacobian import prior
from oed.study.read.settings import Settings

_names = list_of(lambda name, value: str(label(name, value)))
TABLES: dict[str, dict[str, Check]] = {
    "model": {"jacobian": text, "array": text, "control": text, "predicted": text, **tables.KEYS},
    "prior": prior.KEYS,
    "sensors": {
        "file": text,
        "points": points,
        "noise_std": one_or_more(positive),
        "cost": one_or_more(not_negative),
        "existing": lambda name, v: (
            v if isinstance(v, bool) or v == "weighted" else _names(name, v)
        ),
        "noise_correlation": table({"length": not_negative}),
        **tables.KEYS,
    },
    "goal": {
        "forecasts": _names,
        "unknowns": _names,
        "weights": one_or_more(not_negative),
        "resolution": positive,
    },
    "mesh": {"crs": tables.crs},
    "readings": tables.KEYS,
}
_FOR_A_PDE = (
    "unknown",
    "unknowns",
    "states",
    "coefficients",
    "instruments",
    "experiments",
    "solver",
    "inference",
)


def names_a_jacobian(raw: Mapping[str, Any]) -> bool:
    """Whether the tables of a problem file, as TOML gives them, have `model.jacobian`."""
    models = [keys for name, keys in raw.items() if name.strip().lower() == "model"]
    return any(isinstance(keys, dict) and "jacobian" in map(str.lower, keys) for keys in models)


def jacobian_settings(path: Path, raw: Mapping[str, Any]) -> Settings:
    """Check the tables of such a problem file, which is at `path`."""
    known = TABLES | {"design": schema.TABLES["design"]}
    with at(path):
        for name in (name for name in raw if name.lower() in _FOR_A_PDE):
            raise InputError(f"[{name}] has no meaning beside model.jacobian; drop it")
        checks = {name: table(keys) for name, keys in known.items()}
        settings = Settings(path, table(checks, "model", homes=known)("", dict(raw)))
        settings.one_of("sensors", "file", "points", needed=False)
        prior.prior_source(settings)
        if settings["design"].get("kind") == "positions":
            raise InputError(
                'a Jacobian knows its own rows only, not free positions; use design.kind = "subset"'
            )
        if settings["design"].get("nonlinear", "linearised") != "linearised":
            raise InputError(
                "a Jacobian is one linearisation; drop design.nonlinear, and list the Jacobians of "
                "other runs as scenarios"
            )
    return settings
