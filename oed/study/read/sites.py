"""The points that a problem file lists, and the sensors that the command line names."""

import csv
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from oed import limits
from oed.arrays import Array, as_points
from oed.errors import InputError, at, brief
from oed.progress import log
from oed.study.read.mesh import with_heights
from oed.study.read.settings import Settings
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
from oed.tables.dates import is_date
from oed.tables.delimited import AXES
from oed.tables.headers import Layout, check_spelling, key_and_unit
from oed.tables.numbers import is_number
from oed.tables.options import Options
from oed.tables.reading import read_table
from oed.tables.table import Table
from oed.tables.times import read_times

_OF_A_DESIGN = ("instrument", "weight", "repeats")
_ROLES = ("name", *COORDINATES, "noise_std", "cost", "group", "time", *_OF_A_DESIGN)
_SITES = Layout(_ROLES, has_places, "the column x, or easting, or longitude", ("time",), AXES)
_POINTS = Layout(COORDINATES, has_places, _SITES.wanted, bare=AXES)
_NAMED = Layout(_ROLES, lambda roles: "name" in roles, "the column name", ("time",))
_NO_NAMES = re.compile(
    "note|comment|remark|descr|depth|elev|height|level|type|status|owner|screen|top|bottom|year|val"
)
_TABLE_FILES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")


@dataclass(frozen=True, eq=False)
class Sites:
    """The n rows of a table or a list of points.

    Attributes:
        place: the file or the key that they come from.
        points: (n, coordinates given), in the mesh's coordinates.
        names: distinct, or distinct within each group and time.
        noise_std: (n,), NaN where none is given.
        costs: (n,), NaN where none is given. Each row of a group has the group's cost.
        headed: False for a table without a header, whose columns were assumed.
        groups: for each row, the candidate that it is a part of, or "" if it is one by itself.
        times: (n,), the only time at which a row is read, or NaN.
    """

    place: str
    points: Array
    names: list[str]
    noise_std: Array
    costs: Array
    headed: bool = True
    groups: list[str] = field(default_factory=list)
    times: Array = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if not self.groups:
            object.__setattr__(self, "groups", [""] * len(self.names))
        if not len(self.times):
            object.__setattr__(self, "times", np.full(len(self.names), np.nan))

    def on_mesh(self, dimension: int, plane: tuple[float, ...]) -> Array:
        """The points as (n, dimension), for a mesh whose further coordinates are `plane`."""
        with at(self.place):
            if not self.headed and self.points.shape[1] != dimension:
                raise InputError(
                    f"it has no header, and {self.points.shape[1]} columns of numbers for a mesh "
                    f"in {dimension}D; add a header such as {','.join(AXES[:dimension])}"
                )
            return in_plane(self.points, dimension, plane)


def read_sites(
    settings: Settings, table: Mapping[str, Any] | str, place: str = "", placed: bool = True
) -> Sites | None:
    """The points that a table of the problem file lists in its `file` or its `points`, if any.

    Args:
        settings: the problem.
        table: that table, or its name.
        place: its name: "sensors", "goal", or one such as "instruments.sampler". An instrument
            gets the rows whose column `instrument` names it or is empty.
        placed: whether the rows need coordinates. If not, they need names.
    """
    keys, place = (settings[table], table) if isinstance(table, str) else (table, place)
    if "points" in keys:
        with at(settings.path):
            points = as_points(f"{place}.points", keys["points"])
        numbers, none = list(map(str, range(1, len(points) + 1))), np.full(len(points), np.nan)
        return Sites(f"{place}.points", points, numbers, none, none)
    if "file" not in keys:
        return None
    layout = _POINTS if place == "goal" else _SITES if placed else _NAMED
    with at(f"{settings.path}: {place}.file"), at(path := settings.file(keys["file"])):
        found = with_heights(read_table(path, layout, options_of(keys, place)), settings)
        limits.at_most("rows", len(found), limits.CANDIDATES, "use fewer")
        found = _with_names(found) if layout is _SITES else found
        found.leave_others(layout.roles)
        instrument = place.partition("instruments.")[2]
        return _sites(_rows_for(found, instrument), settings, instrument, "cost" in keys)


def _rows_for(found: Table, instrument: str) -> Table:
    if not instrument or "instrument" not in found:
        return found
    rows = np.flatnonzero([kind in (instrument, "") for kind in found.texts("instrument")])
    if not len(rows):
        raise InputError(
            f"no row has the instrument {brief(instrument)}; add some, or leave that column out "
            f'with {found.options.place}.columns.instrument = ""'
        )
    return found.only(rows)


def _with_names(found: Table) -> Table:
    """Look among the other columns for names, since numbering the rows would hide them."""
    if "name" in found.columns or "name" in found.options.columns or "group" in found:
        return found
    distinct = [
        column
        for column in found.others
        if len(set(column.cells) - {""}) == len(found)
        and not _NO_NAMES.search(key_and_unit(column.header)[0])
        and not column.unit
    ]
    worded = [c for c in distinct if not all(is_number(x) or is_date(x) for x in c.cells)]
    numbered = [column for column in distinct if all(map(str.isdigit, column.cells))]
    key = f"{found.options.place}.columns.name"
    if len(worded) > 1:
        raise InputError(
            f"both {brief(worded[0].header)} and {brief(worded[1].header)} could be the name; say "
            f'which, as in {key} = "{worded[0].header}", or set it to "" to number the rows'
        )
    if not (likely := worded or numbered):
        return found
    check_spelling(likely[0].header, _ROLES, found.options)
    if not worded and likely[0].cells != list(map(str, range(1, len(found) + 1))):
        log.warning(
            f"{found.path}: the numbers in the column {brief(likely[0].header)} may be names, and "
            f'are taken so; set {key} to "{likely[0].header}" to confirm it, or to "" if not'
        )
    return found.adopting("name", likely[0])


def _sites(found: Table, settings: Settings, instrument: str, has_cost: bool) -> Sites:
    names, groups = (
        [text.removeprefix(f"{instrument}:" * bool(instrument)) for text in found.texts(role)]
        for role in ("name", "group")
    )
    times = read_times(found, clock_of(settings))
    found.refuse(times < 0, "the time is before the start; correct it")
    names = _completed(found, names, groups)
    _check_distinct(found, names, groups, times)
    costs = _costs(found, groups, has_cost)
    points = coordinates(found, frame_of(settings))
    return Sites(
        str(found.path), points, names, noise_of(found), costs, found.headed, groups, times
    )


def _completed(found: Table, names: list[str], groups: list[str]) -> list[str]:
    """Rows are numbered only where no name is given at all, or within their group."""
    counts: Counter[str] = Counter()
    completed, named = [], any(names)
    if "name" in found.columns and not named and not all(groups):
        log.warning(f"{found.path}: its column of names is empty, so the rows are numbered from 1")
    for row, (name, group) in enumerate(zip(names, groups, strict=True)):
        counts[group] += 1
        if named and not name and not group:
            raise found.error(row, "name", "the name is missing; give every row one")
        completed.append(name or str(counts[group] if group else row + 1))
    return completed


def _check_distinct(found: Table, names: list[str], groups: list[str], times: Array) -> None:
    first: dict[Any, tuple[int, bool]] = {}
    for name, group, time, line in zip(names, groups, times, found.lines, strict=True):
        earlier, grouped = first.setdefault(group or name, (line, bool(group)))
        if group and grouped:
            earlier = first.setdefault((group, name, str(time)), (line, True))[0]
        if earlier != line:
            cure = "; rows that make one candidate share a group" * ("time" in found)
            raise InputError(
                f"line {line}: the name {brief(name if grouped or not group else group)} is "
                f"already on line {earlier}; give each sensor its own{cure}"
            )


def _costs(found: Table, groups: list[str], has_default: bool) -> Array:
    costs = found.measurements("cost", rare_codes=False)
    found.refuse(costs < 0, "cost must be zero or more; correct it")
    of_groups: dict[str, float] = {}
    for row in np.flatnonzero(~np.isnan(costs)).tolist():
        if groups[row] and of_groups.setdefault(groups[row], costs[row]) != costs[row]:
            complaint = f"the group {brief(groups[row])} has one cost; give it once, or the same"
            raise found.error(row, "cost", f"{complaint} on every row")
    costs = np.array([of_groups.get(group, own) for group, own in zip(groups, costs, strict=True)])
    if not has_default and not np.isnan(costs).all():
        key = f"{found.options.place}.cost"
        found.refuse(np.isnan(costs), f"the cost is missing; give it, or set {key}")
    return costs


class Choice(NamedTuple):
    """The names of some sensors, with their `points` and `weights` if a file gives those."""

    names: list[str]
    points: Array | None = None
    weights: Any = None


def read_choice(given: str, settings: Settings | None = None) -> Choice:
    """Sensors from the command line: names with commas between, or a table like design.csv.

    In a table, the rows of a group count once, and a sensor is listed as often as it `repeats`.
    """
    if not given.lower().endswith(_TABLE_FILES):
        names = next(csv.reader([given.replace("\n", ",")], skipinitialspace=True), [])
        return Choice([name.strip() for name in names if name.strip()])
    with at(path := Path(given)):
        found = read_table(path, _NAMED, Options("--sensors"))
        found.leave_others(("weight",))
        groups, kinds = found.texts("group"), found.texts("instrument")
        names = [group or name for group, name in zip(groups, found.texts("name"), strict=True)]
        names = [
            f"{kind}:" * bool(kind) + name.removeprefix(f"{kind}:" * bool(kind))
            for kind, name in zip(kinds, names, strict=True)
        ]
        first = {name: row for row, name in reversed(list(enumerate(names)))}
        counted = [not group or first[names[row]] == row for row, group in enumerate(groups)]
        repeats = found.numbers("repeats", 1.0)
        wrong = (repeats < 1) | (repeats % 1 != 0) | (np.cumsum(repeats) > limits.CANDIDATES)
        found.refuse(wrong, "repeats must be a small whole number, 1 or more; correct it")
        rows = np.arange(len(found)).repeat(repeats.astype(int) * counted)
        weights, points = found.numbers("weight", 1.0), coordinates(found, frame_of(settings))
        return Choice(
            [names[row] for row in rows],
            points[rows] if points.size else None,
            weights[rows] if (weights != 1).any() else None,
        )
