"""The keys of `mesh` that describe a site by its outline, and the drawing that they give."""

from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from oed import limits
from oed.arrays import Array, as_points
from oed.errors import InputError, at, brief, positive
from oed.geometry.drawing import CORNERS, Drawing, read_geojson
from oed.geometry.maps import LONGITUDE_LATITUDE, Frame, could_be_degrees, system, utm_zone
from oed.geometry.outline import Finer
from oed.progress import log
from oed.study.read import tables
from oed.study.read.checks import Check, list_of, not_negative, points, table, text
from oed.study.read.settings import Settings
from oed.tables.headers import Layout, folded
from oed.tables.options import Options
from oed.tables.reading import read_table

_PLAN = ("x", "y", "longitude", "latitude")
_WANTED = "the column x, or easting, or longitude"
_CORNERS = Layout((*_PLAN, "name", "boundary", "ring"), tables.has_places, _WANTED, bare=("x", "y"))
_PLACES = Layout(_PLAN, tables.has_places, _WANTED, bare=("x", "y"))
_FINER = {"file": text, "points": points, "size": positive, "radius": not_negative, "name": text}

KEYS: dict[str, Check] = {
    "outline": lambda name, value: (points if isinstance(value, list) else text)(name, value),
    "size": positive,
    "finer": list_of(table(_FINER | tables.KEYS, "size")),
    **tables.KEYS,
}


def is_geojson(path: Path) -> bool:
    """Whether an outline's file is GeoJSON, rather than a table of corners."""
    if path.suffix.lower() in (".shp", ".gpkg", ".kml", ".kmz", ".dxf", ".dwg"):
        raise InputError(f"{path.suffix} files are not supported; export the outline as GeoJSON")
    return path.suffix.lower() in (".geojson", ".json")


def read_drawing(path: Path, frame: Frame, options: Options) -> Drawing:
    """The shapes in GeoJSON or in a table of corners, as the file has them.

    Its `crs` is that of longitude and latitude if a table has those columns.
    """
    if is_geojson(path):
        return read_geojson(path)
    found = read_table(path, _CORNERS, options)
    found.leave_others(())
    limits.at_most("corners", len(found), CORNERS, "simplify the outline")
    mapped = "x" not in found.columns
    corners = tables.degrees(found) if mapped else tables.coordinates(found, frame)
    if corners.shape[1] != 2:
        raise InputError("a corner needs two coordinates; add the column y")
    rings, sides = np.array(found.texts("ring")), np.array(found.texts("boundary"))
    spellings: dict[str, str] = {}
    for row, side in enumerate(sides.tolist()):
        if (first := spellings.setdefault(folded(side), side)) != side:
            raise found.error(row, "boundary", f"{brief(side)} is {brief(first)} above; use one")
    drawing = Drawing(crs=LONGITUDE_LATITUDE if mapped else None)
    rows = [np.flatnonzero(rings == ring) for ring in dict.fromkeys(rings)]
    rows.sort(key=lambda own: -np.ptp(corners[own], axis=0).sum())  # the widest is the outer one
    drawing.polygons.append(("", [corners[own] for own in rows]))
    for own in rows:
        drawing.lines.extend(_named_sides(corners[own], sides[own]))
    return drawing


def _named_sides(ring: Array, names: Array) -> list[tuple[str, Array]]:
    """A corner's name is that of the side from it to the next."""
    closed = np.vstack([ring, ring[:1]])
    starts = np.flatnonzero(np.append(True, names[1:] != names[:-1]))
    runs = zip(starts, [*starts[1:], len(ring)], strict=True)
    lines = [(str(names[start]), closed[start : end + 1]) for start, end in runs]
    return [(name, line) for name, line in lines if name and np.ptp(line, axis=0).any()]


def _on_the_map(drawing: Drawing, frame: Frame, size: float) -> Drawing:
    """The drawing in the mesh's coordinates."""
    source, corners = drawing.crs, drawing.corners
    if source is None and could_be_degrees(corners).all():
        if frame.crs is not None:
            log.info("the outline's coordinates are taken as longitude and latitude")
            source = LONGITUDE_LATITUDE
        elif size > 10 * np.ptp(corners, axis=0).max():
            raise InputError(
                f"it is only {np.ptp(corners, axis=0).max():.3g} wide; lower mesh.size, or if it "
                f'is in longitude and latitude, set mesh.crs, such as "{utm_zone(corners)}"'
            )
    if source is None or (frame.crs is None and not system(source).is_geographic):
        return drawing
    return drawing.moved(partial(frame.from_system, source=source))


@lru_cache(maxsize=1)
def read_outline(settings: Settings) -> tuple[Drawing, list[Finer]]:
    """The site of a problem in the mesh's coordinates, and the places that need finer cells."""
    mesh, frame = settings["mesh"], tables.frame_of(settings)
    with at("outline"):
        if isinstance(mesh["outline"], list):
            drawing = Drawing([("", [_in_plan(as_points("it", mesh["outline"]))])])
        else:
            with at(path := settings.file(mesh["outline"])):
                drawing = read_drawing(path, frame, tables.options_of(mesh, "mesh"))
                drawing = _on_the_map(drawing, frame, mesh["size"])
    with at("finer"):
        return drawing, [_finer(settings, keys) for keys in mesh.get("finer", [])]


def _in_plan(given: Array) -> Array:
    if given.shape[1] != 2 or not (np.abs(given) < 1e15).all():
        raise InputError("each point needs two coordinates, as in [[0, 0], [9, 0], [4, 7]]")
    return given


def _finer(settings: Settings, keys: dict[str, Any]) -> Finer:
    if ("file" in keys) == ("points" in keys):
        raise InputError("each entry needs points or a file; give one of them")
    if "points" in keys:
        places = as_points("points", keys["points"])
    else:
        with at(path := settings.file(keys["file"])):
            found = read_table(path, _PLACES, tables.options_of(keys, "mesh.finer"))
            places = tables.coordinates(found, tables.frame_of(settings))
    return Finer(_in_plan(places), keys["size"], keys.get("radius", 0.0), keys.get("name", ""))
