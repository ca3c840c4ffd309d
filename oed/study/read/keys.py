"""Fingerprints of all that a stored result depends on."""

from typing import Any

import numpy as np

from oed.errors import at
from oed.study.read.fields import field_inputs
from oed.study.read.mesh import mesh_inputs
from oed.study.read.settings import Settings, fingerprint, pick
from oed.study.read.study import Study


def behind(settings: Settings, *names: str) -> dict[str, Any]:
    """What these coefficients depend on."""
    found = {}
    for name in settings.uses(list(names)) & settings["coefficients"].keys():
        found[name] = definition = settings["coefficients"][name]
        if isinstance(definition, dict) and "file" in definition:
            with at(f"coefficients.{name}"):
                found[name] = field_inputs(settings, definition)
    return found


def flow_key(settings: Settings, name: str) -> str:
    return fingerprint(mesh_inputs(settings), behind(settings, name))


def model_key(study: Study) -> str:
    """For the reduced model. Its first six parts are those of format 1, whose files must match."""
    settings, goal = study.settings, study.settings["goal"]
    with at(settings.path):
        places = {name: _places(study, name) for name in settings.instruments}
        further = {
            **pick(settings.tables, "states", "unknowns"),
            **pick(goal, "reads", "unknowns"),
            "order": [list(settings[table]) for table in _ORDERED if settings[table]],
            "means": [
                field_inputs(settings, t["value"])
                for t in settings.unknowns.values()
                if isinstance(t.get("value"), dict)
            ],
            "instruments": [places] * bool(settings["instruments"]),
            "readings": [found for name in places if (found := _readings(study, name))],
            "experiments": [
                behind(changed := settings.changed(**table), *changed["coefficients"])
                for table in settings["experiments"].values()
            ],
        }
        further = {key: value for key, value in further.items() if value != []}
        return fingerprint(
            mesh_inputs(settings),
            [settings[table] for table in ("unknown", "model", "prior")],
            behind(settings, *settings["coefficients"]),
            places.get(""),
            [pick(goal, "integrals", "time"), study.goal and study.goal.points],
            [goal.get("average", False), settings["solver"].get("petsc")],
            *[further] * bool(further),
        )


_ORDERED = ("states", "unknowns", "instruments", "experiments")


def _places(study: Study, name: str) -> list[Any]:
    table, moves, sites = study.settings.instruments[name], study.moves(name), study.sites[name]
    keys = pick(table, "times", *(() if moves else ("grid", "nodes")))
    if study.tag(name) is not None or not moves:
        keys |= pick(table, "where")
    return [keys, moves, sites and sites.points]


def _readings(study: Study, name: str) -> dict[str, Any]:
    """What else decides which readings an instrument offers."""
    table, sites = study.settings.instruments[name], study.sites[name]
    found = pick(table, "reads")
    if sites is not None and (any(sites.groups) or not np.isnan(sites.times).all()):
        noise = [
            sites.noise_std,
            table.get("noise_std")
            if np.isfinite(sites.noise_std).any() or isinstance(table.get("noise_std"), list)
            else None,
        ]
        found["groups"] = [sites.groups, sites.times, sites.names, noise]
    if table.get("existing") and (study.free or "where" in table):
        found["existing"] = study.in_place(name) if sites else table["existing"]
    return found and {name: found}
