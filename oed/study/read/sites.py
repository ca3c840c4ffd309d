"""The points that a problem file lists: candidates, goal points and readings."""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from oed import limits
from oed.arrays import Array, as_points, one_each
from oed.candidates import Candidates, NoiseCorrelation, Readings
from oed.errors import InputError, at, brief, suggest
from oed.progress import log
from oed.study.read.settings import Settings
from oed.tables.delimited import AXES, Table, read_table


@dataclass(frozen=True, eq=False)
class Sites:
    """Points from the file or key `place`. Noise and costs are NaN where it gives none."""

    place: str
    points: Array
    names: list[str]
    noise_std: Array
    costs: Array
    headed: bool = True

    def on_mesh(self, dimension: int, plane: tuple[float, ...]) -> Array:
        with at(self.place):
            if not self.headed and self.points.shape[1] != dimension:
                raise InputError(
                    f"it has no header, and {self.points.shape[1]} columns of numbers for a mesh "
                    f"in {dimension}D; add a header such as {','.join(AXES[:dimension])}"
                )
            return in_plane(self.points, dimension, plane)


def in_plane(points: Array, dimension: int, plane: tuple[float, ...]) -> Array:
    """Points without the coordinates that a flat mesh has no use for."""
    if points.shape[1] < dimension:
        missing = AXES[points.shape[1]]
        raise InputError(f"the mesh is in {dimension}D, so its points need {missing}; add it")
    for axis in range(dimension, points.shape[1]):
        level = (*plane, 0.0, 0.0)[axis - dimension]
        off = np.abs(points[:, axis] - level) > 1e-9 * np.abs(points[:, : axis + 1]).max()
        if off.any():
            raise InputError(
                f"point {off.argmax() + 1} has {AXES[axis]} = {points[off.argmax(), axis]:g}, but "
                f"the mesh is in {dimension}D, at {AXES[axis]} = {level:g}; drop that coordinate"
            )
    return points[:, :dimension]


def _coordinates(table: Table, blank: float | None = None) -> Array:
    axes = [axis for axis in AXES if axis in table.columns]
    if axes != list(AXES[: len(axes)]):
        raise InputError(f"the coordinates {' and '.join(axes)} lack one before them; add it")
    while len(axes) > 1 and not any(table.columns[axes[-1]]):
        axes.pop()
    return np.array([table.numbers(axis, blank) for axis in axes]).T.reshape(
        len(table.lines), len(axes)
    )


def _noise(table: Table) -> Array:
    noise = table.numbers("noise_std", np.nan)
    table.refuse(noise <= 0, "noise_std must be above zero; correct it")
    return noise


def read_sites(settings: Settings, name: str) -> Sites | None:
    """The points of the table `name`, from its `file` or its `points`."""
    if "points" in settings[name]:
        with at(settings.path):
            points = as_points(f"{name}.points", settings[name]["points"])
        numbers, none = list(map(str, range(1, len(points) + 1))), np.full(len(points), np.nan)
        return Sites(f"{name}.points", points, numbers, none, none)
    if "file" not in settings[name]:
        return None
    with at(f"{settings.path}: {name}.file"), at(path := settings.file(settings[name]["file"])):
        table = read_table(path, "x")
        limits.at_most("rows", len(table.lines), limits.CANDIDATES, "use fewer")
        named = "name" in table.columns and name == "sensors"
        given = table.texts("name") if named else [""] * len(table.lines)
        names = [text or str(number) for number, text in enumerate(given, 1)]
        first: dict[str, int] = {}
        for text, line in zip(names, table.lines, strict=True):
            if first.setdefault(text, line) != line:
                raise InputError(
                    f"line {line}: the name {brief(text)} is already on line {first[text]}; give "
                    "each sensor its own"
                )
        costs = table.numbers("cost", np.nan)
        table.refuse(costs < 0, "cost must be zero or more; correct it")
        if "cost" in table.columns and "cost" not in settings[name] and not np.isnan(costs).all():
            table.refuse(np.isnan(costs), "the cost is missing; give it, or set sensors.cost")
        return Sites(str(path), _coordinates(table), names, _noise(table), costs, table.headed)


def describe_sensors(settings: Settings, sites: Sites | None, kept: Array) -> dict[str, Any]:
    """Names, noise and costs of the candidates that have these places in the list."""
    table = settings["sensors"]
    found: dict[str, Any] = {
        "names": [sites.names[k] for k in kept] if sites else list(map(str, (kept + 1).tolist())),
        "noise_correlation": NoiseCorrelation(**table.get("noise_correlation", {})),
    }
    for key, column, default in (("noise_std", "noise_std", np.nan), ("cost", "costs", 1.0)):
        values = table.get(key, default)
        if isinstance(values, list):
            values = one_each(f"sensors.{key}", values, len(sites.names if sites else kept))
            values = values[kept] if sites else values
        own = getattr(sites, column)[kept] if sites else np.nan
        found[column] = np.where(np.isnan(own), values, own)
    if np.isnan(found["noise_std"]).any():
        raise InputError("sensors.noise_std is missing; give it, or a noise_std for every sensor")
    return found


def places_in_list(sites: Sites | None, candidates: Candidates) -> Array:
    """The `kept` that gave these candidates."""
    if sites is None:
        return np.array(candidates.names, dtype=int) - 1
    places = {name: place for place, name in enumerate(sites.names)}
    return np.array([places[name] for name in candidates.names])


class Choice(NamedTuple):
    names: list[str]
    points: Array | None = None
    weights: Any = None


def read_choice(given: str) -> Choice:
    """Sensors from the command line: names with commas between, or a file like design.csv."""
    if not given.lower().endswith(".csv"):
        names = next(csv.reader([given.replace("\n", ",")], skipinitialspace=True), [])
        return Choice([name.strip() for name in names if name.strip()])
    with at(path := Path(given)):
        table = read_table(path, "name")
        weights, points = table.numbers("weight", 1.0), _coordinates(table)
        return Choice(
            table.texts("name"),
            points if points.size else None,
            weights if (weights != 1).any() else None,
        )


@dataclass(frozen=True, eq=False)
class Sheet:
    """A file of readings without its gaps. A missing coordinate or noise is NaN."""

    path: Path
    lines: list[int]
    values: Array
    names: list[str]
    points: Array
    times: Array | None
    noise_std: Array

    def readings(
        self, candidates: Candidates, plane: tuple[float, ...], named: bool = True
    ) -> Readings:
        """If not `named`, the candidates are nodes whose names the user cannot have meant."""
        assert candidates.positions is not None
        index = {name: k for k, name in enumerate(candidates.names if named else ())}
        size = max(np.ptp(candidates.positions, axis=0).max(), 1e-300)
        sites: list[Any] = []
        for line, name, point in zip(self.lines, self.names, self.points, strict=True):
            with at(f"{self.path}: line {line}"):
                placed = len(point) and not np.isnan(point).any()
                if placed:
                    point = in_plane(point[None], candidates.positions.shape[1], plane)[0]
                elif name not in index:
                    problem = f"no candidate is named {brief(name)}" if name else "it has no place"
                    hint = suggest(name, index) if name and named else "give its coordinates"
                    raise InputError(f"{problem}; {hint}")
                listed = candidates.positions[index[name]] if name in index else None
                if placed and listed is not None and np.abs(point - listed).max() > 1e-3 * size:
                    raise InputError(
                        f"the candidate {brief(name)} is not at these coordinates; give the name "
                        "or the coordinates alone"
                    )
                sites.append(name if name in index else tuple(point))
        return Readings(self.values, sites, self.times, self.noise_std)


def read_sheet(path: Path, time_step: float | None) -> Sheet:
    with at(path):
        table = read_table(path, "value")
        values = table.numbers("value", np.nan)
        if not len(kept := np.flatnonzero(~np.isnan(values))):
            raise InputError("every value is empty; fill in at least one")
        if len(kept) < len(values):
            log.info(f"{path}: {len(values) - len(kept)} of {len(values)} values are gaps")
        table = table.only(kept)
        times = None
        if time_step is not None:
            if "time" not in table.columns:
                raise InputError("the model depends on time, so add the column time")
            steps = (times := table.numbers("time")) / time_step
            table.refuse(
                (np.abs(steps - steps.round()) > 1e-6) | (steps < 0) | (steps > limits.TIME_STEPS),
                f"the time is not a whole number of steps of {time_step:g}, from 0 to "
                f"{limits.TIME_STEPS:,}; correct it, or change model.time_step",
            )
        elif "time" in table.columns:
            timed = np.array(table.columns["time"]) != ""
            table.refuse(timed, "the model is steady, so it has no time; drop the column")
        names = table.texts("name") if "name" in table.columns else [""] * len(kept)
        points = _coordinates(table, np.nan)
        return Sheet(path, table.lines, values[kept], names, points, times, _noise(table))
