"""The keys that say how a table is to be read, and the coordinates and times in one."""

import codecs
import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, at, brief
from oed.geometry.maps import LONGITUDE_LATITUDE, Frame, system
from oed.progress import log
from oed.study.read.checks import Check, choice, list_of, number, table, text
from oed.study.read.settings import Settings
from oed.tables.dates import ORDERS, to_date
from oed.tables.delimited import AXES
from oed.tables.headers import ROLES, key_and_unit
from oed.tables.options import Options
from oed.tables.table import Column, Table
from oed.tables.times import Clock
from oed.tables.units import TIME_UNITS, metres_in

COORDINATES = (*AXES, "longitude", "latitude", "elevation")
_ANGLE = re.compile(
    r"([NSEW])? ?(-?[\d.]+) ?[°º] ?"
    r"(?:([\d.]+) ?['\u2032] ?(?:([\d.]+) ?(?:\"|\u2033|''))?)? ?([NSEW])?"
)


def _encoding(name: str, value: Any) -> str:
    try:
        b"a".decode(text(name, value), "replace")
    except (LookupError, UnicodeError):
        raise InputError(f'{name}: {brief(value)} is no encoding; try "cp1250"') from None
    return codecs.lookup(value).name


def _code(name: str, value: Any) -> Any:
    return value if isinstance(value, str) else number(name, value)


def _start(name: str, value: Any) -> str:
    """A moment as ISO text, which a fingerprint can hold."""
    with at(name):
        moment = to_date(str(value), None)
    if moment is None:
        raise InputError(f"{name} is ambiguous or no date; write it as in 2026-03-01T12:00:00")
    return moment.isoformat()


def crs(name: str, value: Any) -> str:
    """Check the name of a coordinate system. A bare number is a code of the EPSG."""
    code = f"EPSG:{value}" if type(value) is int else text(name, value)
    with at(name):
        if system(code).is_geographic or len(system(code).axis_info) < 2:
            raise InputError(
                "a mesh needs lengths, not degrees; give a projected system, such as the UTM zone "
                '"EPSG:32633". Tables and outlines may still be in longitude and latitude'
            )
    return str(code)


KEYS: dict[str, Check] = {
    "columns": table(dict.fromkeys(ROLES, text)),
    "ignore": list_of(text),
    "sheet": text,
    "encoding": _encoding,
    "decimal": choice(".", ","),
    "dates": choice(*ORDERS),
    "missing": list_of(_code),
}
MODEL_KEYS: dict[str, Check] = {"start": _start, "time_unit": choice(*TIME_UNITS)}


def options_of(keys: Mapping[str, Any], place: str) -> Options:
    """How to read the file of the table `place` of a problem file, which has these `keys`."""
    return Options(place, **{key: keys[key] for key in KEYS if key in keys})


def frame_of(settings: Settings | None) -> Frame:
    """What the problem says of its coordinates."""
    mesh = settings["mesh"] if settings else {}
    return Frame(mesh.get("crs"), metres_in(mesh.get("unit", "")))


def clock_of(settings: Settings | None) -> Clock:
    """What the problem says of its time."""
    model = settings["model"] if settings else {}
    start = datetime.datetime.fromisoformat(model["start"]) if "start" in model else None
    return Clock(start, model.get("time_unit"))


def has_places(roles: set[str]) -> bool:
    """Whether a header with these roles says where its rows are."""
    return "x" in roles or {"longitude", "latitude"} <= roles


def coordinates(found: Table, frame: Frame, blank: float | None = None) -> Array:
    """The points of a table in the mesh's coordinates, (rows, 0 to 3). A gap gives `blank`."""
    mapped = "x" not in found.columns and {"longitude", "latitude"} <= found.columns.keys()
    axes = [axis for axis in AXES if axis in found.columns or (mapped and axis != "z")]
    if axes != list(AXES[: len(axes)]):
        raise InputError(f"the coordinates {' and '.join(axes)} lack one before them; add it")
    while len(axes) > 1 + mapped and axes[-1] not in found:
        axes.pop()
    measured = axes[2 * mapped :]
    scales = _scales(found, [found.columns[axis].bare for axis in measured], frame)
    columns = [scale * found.numbers(a, blank) for a, scale in zip(measured, scales, strict=True)]
    if mapped:
        columns = [*_projected(found, frame, blank).T, *columns]
    return np.array(columns).T.reshape(len(found), len(axes))


def in_plane(points: Array, dimension: int, plane: tuple[float, ...]) -> Array:
    """Points without the coordinates that a flat mesh has no use for."""
    if points.shape[1] < dimension:
        missing = AXES[points.shape[1]]
        raise InputError(
            f"the mesh is in {dimension}D, so its points need {missing}; add it, or name its "
            f"column in columns.{missing}"
        )
    for axis in range(dimension, points.shape[1]):
        level = (*plane, 0.0, 0.0)[axis - dimension]
        off = np.abs(points[:, axis] - level) > 1e-9 * np.abs(points[:, : axis + 1]).max()
        if off.any():
            raise InputError(
                f"point {off.argmax() + 1} has {AXES[axis]} = {points[off.argmax(), axis]:g}, but "
                f"the mesh is in {dimension}D, at {AXES[axis]} = {level:g}; drop that coordinate, "
                f'or leave its column out with columns.{AXES[axis]} = ""'
            )
    return points[:, :dimension]


def noise_of(found: Table) -> Array:
    """The column noise_std, with NaN where it gives none."""
    noise = found.measurements("noise_std", rare_codes=False)
    found.refuse(noise <= 0, "noise_std must be above zero; correct it")
    return noise


def _scales(found: Table, columns: list[Column], frame: Frame) -> list[float]:
    """The factor that takes each column to the mesh's unit of length."""
    sizes = [metres_in(column.unit) for column in columns]
    if any(re.match("°|deg", column.unit.lower()) for column in columns):
        raise InputError("the coordinates are in degrees; call them longitude and latitude")
    if not (stated := set(filter(None, sizes))):
        return [1.0] * len(columns)
    if (own := frame.metres) is not None:
        # Where a mesh is in either kind of foot, a plain "ft" means that kind.
        scales = [
            1.0 if abs((size or own) / own - 1) < 1e-5 else (size or own) / own for size in sizes
        ]
        if None in sizes and set(scales) != {1.0}:
            raise InputError("only some coordinates state their unit; give each its own")
        if set(scales) != {1.0}:
            log.info(f"{found.path}: the coordinates are converted to the mesh's unit of length")
        return scales
    pairs = zip(columns, sizes, strict=True)
    if header := next((column.header for column, size in pairs if size not in (None, 1)), ""):
        doubt = (
            f"the column {brief(header)} is not in metres, and the mesh's unit is not stated; set "
            'mesh.unit, such as "m" or "ft"'
        )
        # The first release took x, y and z as they stood, so problem files may count on that.
        if len(stated) > 1 or key_and_unit(header)[0] not in AXES:
            raise InputError(doubt)
        log.warning(f"{found.path}: {doubt}. Until then the numbers are taken as they stand")
    return [1.0] * len(columns)


def degrees(found: Table, blank: float | None = None) -> Array:
    """(rows, 2), the longitude and latitude of each row. A gap gives `blank`."""
    return np.column_stack([_degrees(found, role, blank) for role in ("longitude", "latitude")])


def _projected(found: Table, frame: Frame, blank: float | None) -> Array:
    points = degrees(found, blank)
    known = ~np.isnan(points).any(axis=1)
    if known.any():
        points[known] = frame.from_system(points[known], LONGITUDE_LATITUDE)
        log.info(f"{found.path}: longitude and latitude are taken to be those of WGS 84")
    points[~known] = np.nan
    return points


def _degrees(found: Table, role: str, blank: float | None) -> Array:
    """Decimal degrees, also from cells such as 52°31'12"N."""
    cells = list(found.columns[role].cells)
    for row, cell in enumerate(cells):
        if angle := _ANGLE.fullmatch(cell.replace(",", ".")):
            try:
                size = sum(abs(float(angle[k] or 0)) / 60 ** (k - 2) for k in (2, 3, 4))
            except ValueError:
                continue
            negative = "-" in angle[2] or (angle[1] or angle[5] or "N") in "SW"
            cells[row] = f"{-size if negative else size:.12f}"
    column = Column(found.columns[role].header, "", cells)
    return found.with_column(role, column).numbers(role, blank)
