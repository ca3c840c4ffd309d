"""A problem file with the tables that it names: all that is known before the mesh is built."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from oed.errors import InputError, at
from oed.study.read.expressions import on_coordinates
from oed.study.read.mesh import mesh_inputs
from oed.study.read.problem_file import read_settings
from oed.study.read.schema import is_condition
from oed.study.read.settings import Settings, fingerprint
from oed.study.read.sites import Sites, read_sites


@dataclass(frozen=True, eq=False)
class Study:
    """The settings, and the points of the tables `sensors` and `goal`.

    Attributes:
        free: sensors may go anywhere, so every node is a candidate.
        wanted: the names of the only candidates that matter, if those are known.
    """

    settings: Settings
    sensors: Sites | None
    goal: Sites | None
    free: bool
    wanted: list[str] | None = None

    @property
    def tag(self) -> str | int | None:
        """The part of the mesh that `sensors.where` names."""
        where = self.settings["sensors"].get("where")
        return None if is_condition(where, self.settings["coefficients"]) else where

    @property
    def condition(self) -> Callable[..., Any] | None:
        where = self.settings["sensors"].get("where")
        if where is None or self.tag is not None:
            return None
        return on_coordinates(where, self.settings["coefficients"], "where")

    def key(self) -> str:
        """The fingerprint of all that the reduced model depends on."""
        settings = self.settings
        sensors = settings.pick("sensors", "times", *(() if self.free else ("grid", "nodes")))
        if self.tag is not None or not self.free:
            sensors |= settings.pick("sensors", "where")
        with at(settings.path):
            return fingerprint(
                mesh_inputs(settings),
                [settings[table] for table in ("unknown", "model", "prior")],
                settings.behind(*settings["coefficients"]),
                [sensors, self.free, self.sensors and self.sensors.points],
                [settings.pick("goal", "integrals", "time"), self.goal and self.goal.points],
                [settings["goal"].get("average", False), settings["solver"].get("petsc")],
            )


def read_study(path: Path, overrides: Sequence[str] = (), designing: bool = True) -> Study:
    """Unless `designing`, listed candidates count even where the design is of free positions."""
    settings = read_settings(path, overrides)
    with at(settings.path):
        positions = settings["design"].get("kind") == "positions"
        listed = settings.one_of("sensors", "file", "points", "grid", "nodes", needed=False)
        if designing and not (listed or positions):
            raise InputError("sensors needs one of file, points, grid, nodes; add one")
    free = not listed or (positions and designing)
    sensors = None if free else read_sites(settings, "sensors")
    return Study(settings, sensors, read_sites(settings, "goal"), free)
