"""A file of readings: one a row, or with a column for each sensor or for each time."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.candidates import Candidates, Readings
from oed.errors import InputError, at, brief, suggest
from oed.progress import log
from oed.study.read.mesh import with_heights
from oed.study.read.settings import Settings
from oed.study.read.sites import Sites
from oed.study.read.tables import (
    COORDINATES,
    clock_of,
    coordinates,
    frame_of,
    has_places,
    in_plane,
    noise_of,
    options_of,
)
from oed.tables.dates import clock_seconds, is_date
from oed.tables.headers import Layout, folded, key_and_unit
from oed.tables.numbers import is_gap, is_number
from oed.tables.reading import read_table
from oed.tables.table import Column, Table
from oed.tables.times import Clock, read_times

_CHANNEL = ("probe", "experiment", "component")
_LABELS = ("instrument", "group", "channel", *_CHANNEL)
_ROLES = ("name", *COORDINATES, "time", "date", "value", "noise_std", "weight", "cost", *_LABELS)
_READINGS = Layout(_ROLES, lambda roles: True, "the columns name, time and value")


def channel_name(probe: str = "", experiment: str = "", component: str = "") -> str:
    """The name that tells apart one candidate's readings at one time, such as "deep/load2/1".

    A component counts from 0, and may also be given as x, y or z.
    """
    component = {"x": "0", "y": "1", "z": "2"}.get(component.lower(), component)
    return "/".join(filter(None, (probe, experiment, component)))


@dataclass(frozen=True, eq=False)
class Sheet:
    """The p readings of a file, without its gaps.

    Attributes:
        path: the file.
        lines: the line of each reading.
        values: (p,).
        names: the sensor of each as the file names it, or "".
        points: (p, coordinates given), NaN where a reading has none.
        times: (p,) in the model's time, or None for a steady model.
        noise_std: (p,), NaN where none is given.
        labels: the cells of the columns instrument, group, probe, experiment, component and
            channel, which are "" where none is given.
    """

    path: Path
    lines: list[int]
    values: Array
    names: list[str]
    points: Array
    times: Array | None
    noise_std: Array
    labels: dict[str, list[str]] = field(default_factory=dict)

    def readings(
        self, candidates: Candidates, plane: tuple[float, ...] = (), named: bool = True
    ) -> Readings:
        """Match the readings with the candidates.

        Args:
            candidates: those of the problem.
            plane: the coordinates that the mesh has dropped.
            named: False if the candidates are nodes, whose names the user cannot have meant.
        """
        finder = _Finder(candidates, plane, named)
        sites, channels, instruments = [], [], []
        for row, line in enumerate(self.lines):
            own = {role: self.labels[role][row] if self.labels else "" for role in _LABELS}
            name, instrument = self.names[row], own["instrument"] * finder.has_instruments
            with at(f"{self.path}: line {line}"):
                if own["group"] and finder.full_name(own["group"], instrument):
                    name, own["probe"] = own["group"], own["probe"] or name
                sites.append(finder.site(name, instrument, self.points[row], bool(own["probe"])))
            channels.append(own["channel"] or channel_name(*(own[role] for role in _CHANNEL)))
            instruments.append(instrument or name.rpartition(":")[0] * finder.has_instruments)
        return Readings(self.values, sites, self.times, self.noise_std, channels, instruments)


class _Finder:
    """Finds the candidate or the point that a row of readings means."""

    def __init__(self, candidates: Candidates, plane: tuple[float, ...], named: bool) -> None:
        self._positions, self._plane = candidates.positions, plane
        self._index = {name: k for k, name in enumerate(candidates.names if named else ())}
        self._kinds = [kind.name for kind in candidates.instruments if kind.name]
        self.has_instruments = bool(self._kinds)
        self._size = 0.0 if self._positions is None else np.ptp(self._positions, axis=0).max()

    def full_name(self, name: str, instrument: str) -> str | None:
        if instrument and instrument not in self._kinds:
            raise InputError(
                f"there is no instrument {brief(instrument)}; {suggest(instrument, self._kinds)}"
            )
        # A column for each sensor may have a unit after the sensor's name.
        for bare in (name, name.partition("(")[0].partition("[")[0].strip()):
            kinds = [instrument] if instrument else self._kinds
            spellings = [bare, *(f"{kind}:{bare}" for kind in kinds)]
            found = [spelling for spelling in spellings if spelling in self._index]
            if len(found) > 1 and found[0] != bare:
                raise InputError(
                    f"{brief(bare)} could be {found[0]} or {found[1]}; write the name in full, or "
                    "add the column instrument"
                )
            if found:
                return found[0]
            alike = [known for each in spellings for known in self._alike.get(folded(each), ())]
            if len(alike) == 1:
                return alike[0]
        return None

    @cached_property
    def _alike(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in self._index:
            found.setdefault(folded(name), []).append(name)
        return found

    def site(self, name: str, instrument: str, point: Array, is_probe: bool) -> Any:
        known = self.full_name(name, instrument) if name else None
        if self._positions is None or not len(point) or np.isnan(point).any():
            if known is None:
                problem = f"no candidate is named {brief(name)}" if name else "it has no place"
                hint = suggest(name, self._index) if name and self._index else "give its place"
                raise InputError(f"{problem}; {hint}")
            return known
        point = in_plane(point[None], self._positions.shape[1], self._plane)[0]
        if known is None:
            return tuple(point)
        allowed = 1e-3 * self._size or 1e-6 * np.abs(point).max()
        if not is_probe and np.abs(point - self._positions[self._index[known]]).max() > allowed:
            raise InputError(
                f"the candidate {brief(name)} is not at these coordinates; give the name or the "
                "coordinates alone"
            )
        return known


def read_sheet(
    path: Path,
    time_step: float | None,
    settings: Settings | None = None,
    sites: Mapping[str, Sites | None] | None = None,
) -> Sheet:
    """Read a file of readings.

    Args:
        path: a table, as docs/file-formats.md describes it.
        time_step: that of the model, or None if it is steady.
        settings: the problem, for its table `readings`, its clock and its coordinate system.
        sites: the table of each instrument, so that a reading may name one row of a group.
    """
    with at(path):
        options = options_of(settings["readings"] if settings else {}, "readings")
        listed = filter(None, (sites or {}).values())
        sensors = frozenset(name for own in listed for name in (*own.names, *own.groups) if name)
        found = read_table(path, replace(_READINGS, sensors=sensors), options)
        found = _with_names(with_heights(found, settings), sensors)
        found, values = _one_a_row(found, settings["instruments"] if settings else ())
        if not len(kept := np.flatnonzero(~np.isnan(values))):
            raise InputError("every value is empty; fill in at least one")
        if len(kept) < len(values):
            log.info(f"{path}: {len(values) - len(kept)} of {len(values)} values are gaps")
        # Rows with a gap may be all that shows whether dates have the day or the month first.
        times = _times(found, kept, time_step, clock_of(settings))
        found = found.only(kept)
        _check_units(found)
        points = coordinates(found, frame_of(settings), np.nan)
        labels = {role: found.texts(role) for role in _LABELS}
        names, noise = found.texts("name"), noise_of(found)
        sheet = Sheet(path, found.lines, values[kept], names, points, times, noise, labels)
        return _by_groups(sheet, sites or {})


def _by_groups(sheet: Sheet, sites: Mapping[str, Sites | None]) -> Sheet:
    """Readings that name a row of a group, as readings of that group's candidate."""
    members: dict[str, set[tuple[str, str]]] = {}
    moments: dict[tuple[str, str], list[float]] = {}
    for kind, own in sites.items():
        for name, group, time in zip(own.names, own.groups, own.times, strict=True) if own else ():
            members.setdefault(name, set()).add((kind, group))
            moments.setdefault((kind, group), []).append(time)
    # Rows need the names of probes only where a group reads several of them at one time.
    together = {
        key: len(np.unique(times)) < len(times) or (len(times) > 1 and np.isnan(times).any())
        for key, times in moments.items()
    }
    names, labels = list(sheet.names), {role: list(cells) for role, cells in sheet.labels.items()}
    for row, name in enumerate(sheet.names if any(group for _, group in moments) else ()):
        kind, group = labels["instrument"][row], labels["group"][row]
        found = [
            key
            for key in members.get(name, ())
            if (not kind or key[0] in (kind, "")) and group in ("", key[1], ":".join(key))
        ]
        if not group and any((key[0], name) in moments or not key[1] for key in found):
            continue  # it is a candidate's own name
        if len(found) > 1:
            raise InputError(
                f"line {sheet.lines[row]}: several groups have a row {brief(name)}; add the "
                "column group, or instrument"
            )
        if found:
            (labels["instrument"][row], names[row]), labels["group"][row] = found[0], ""
            labels["probe"][row] = name if together[found[0]] else ""
            sheet.points[row] = np.nan
    return replace(sheet, names=names, labels=labels)


def _with_names(found: Table, sensors: frozenset[str]) -> Table:
    """A column of candidates' names holds the names, whatever its header."""
    named = [c for c in found.others if sensors >= set(c.cells) and c.header not in sensors]
    if "name" in found.columns or len(named) != 1 or all(map(is_number, named[0].cells)):
        return found
    return found.adopting("name", named[0])


def _one_a_row(found: Table, instruments: Collection[str]) -> tuple[Table, Array]:
    """The table with one reading in each row, and the values with NaN for gaps."""
    if "value" not in found.columns:
        numeric = [column for column in found.others if _has_numbers(column)]
        if not numeric:
            raise InputError("no header has the column value; start with a line name,time,value")
        if not (has_places(set(found.columns)) or {"name", "group"} & found.columns.keys()):
            return _stacked(found, numeric, "name")
        if not {"time", "date"} & found.columns.keys() and all(map(_is_a_time, numeric)):
            return _stacked(found, numeric, "time")
        if all(key_and_unit(c.header)[0] in map(str.lower, instruments) for c in numeric):
            spelling = {name.lower(): name for name in instruments}
            named = [replace(c, header=spelling[key_and_unit(c.header)[0]]) for c in numeric]
            return _stacked(replace(found, others=named), named, "instrument")
        if len(numeric) > 1:
            first, second = numeric[0].header, numeric[1].header
            raise InputError(
                f"both {brief(first)} and {brief(second)} could be the value; say which, as in "
                f'readings.columns.value = "{first}"'
            )
        found = found.adopting("value", numeric[0])
    found.leave_others(("name", "time", "noise_std"))
    return found, found.measurements("value")


def _has_numbers(column: Column) -> bool:
    """A column of gaps may be that of a sensor that failed; one of words alone holds remarks."""
    return any(map(is_number, column.bare.cells)) or all(map(is_gap, column.cells))


def _is_a_time(column: Column) -> bool:
    header = Column("", "", [column.header]).bare.cells[0]
    return is_number(header) or is_date(header) or clock_seconds(header) is not None


def _stacked(found: Table, columns: list[Column], role: str) -> tuple[Table, Array]:
    """Each of `columns` holds values, and its header is their `role`."""
    for column in columns:
        if not column.header:
            raise InputError("a column of numbers has no header; give it one, or remove it")
    values = np.column_stack([found.with_column("value", c).measurements("value") for c in columns])
    rest = replace(found, others=[column for column in found.others if column not in columns])
    rest.leave_others(("time",))
    log.info(f"{found.path}: the headers of {len(columns)} columns are taken as the {role}")
    stacked = replace(rest, others=[]).only(np.arange(len(found)).repeat(len(columns)))
    labels = Column(role, "", [column.header for column in columns] * len(found))
    return stacked.with_column(role, labels), values.ravel()


def _times(found: Table, kept: Array, time_step: float | None, clock: Clock) -> Array | None:
    if time_step is None:
        timed = np.array([is_number(cell) for cell in found.texts("time")])
        found.only(kept).refuse(timed[kept], "the model is steady, so it has no time; drop it")
        return None
    if not {"time", "date"} & found.columns.keys():
        raise InputError("the model depends on time, so add the column time")
    times, found = read_times(found, clock)[kept], found.only(kept)
    found.refuse(np.isnan(times), "the time is missing; fill it in, or remove the row")
    found.refuse(times < 0, "the time is before the model's start; correct it, or model.start")
    steps = np.minimum(times, time_step * (limits.TIME_STEPS + 1)) / time_step
    found.refuse(
        (np.abs(steps - steps.round()) > 1e-6) | (steps > limits.TIME_STEPS),
        f"the time is not a whole number of steps of {time_step:g}, from 0 to "
        f"{limits.TIME_STEPS:,}; correct it, or change model.time_step",
    )
    return times


def _check_units(found: Table) -> None:
    if "value" in found and "noise_std" in found:
        value, noise = (found.columns[role].bare.unit for role in ("value", "noise_std"))
        if value and noise and value.lower() != noise.lower():
            raise InputError(
                f"the values are in {brief(value)}, but their noise is in {brief(noise)}; give "
                "both in one unit"
            )
