"""A site in plan: its polygons, lines and points, and GeoJSON that holds them."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.errors import InputError, at, brief
from oed.text import read_text

CORNERS = 200_000
_NAMES = ("name", "boundary", "zone", "label", "title", "id")


@dataclass(frozen=True, eq=False)
class Drawing:
    """Shapes, each with a name or "". Every array is (points, 2).

    Attributes:
        polygons: for each, its outer ring and then its holes. Together they are the site.
        lines: parts of the boundary, or lines inside that the mesh must follow.
        points: places at which the mesh must have nodes.
        crs: the coordinate system that the file states, if it does.
    """

    polygons: list[tuple[str, list[Array]]] = field(default_factory=list)
    lines: list[tuple[str, Array]] = field(default_factory=list)
    points: list[tuple[str, Array]] = field(default_factory=list)
    crs: str | None = None

    @property
    def corners(self) -> Array:
        """Those of all polygons."""
        return np.vstack([ring for _, rings in self.polygons for ring in rings])

    def moved(self, move: Callable[[Array], Array]) -> "Drawing":
        """The same shapes in other coordinates."""
        rings = [ring for _, rings in self.polygons for ring in rings]
        arrays = [*rings, *(array for _, array in (*self.lines, *self.points))]
        parts = iter(np.split(move(np.vstack(arrays)), np.cumsum([len(a) for a in arrays])))
        return Drawing(
            [(name, [next(parts) for _ in rings]) for name, rings in self.polygons],
            [(name, next(parts)) for name, _ in self.lines],
            [(name, next(parts)) for name, _ in self.points],
        )


def read_geojson(path: Path) -> Drawing:
    """The shapes in a GeoJSON file, named by a property such as `name`."""
    try:
        root = json.loads(read_text(path, limits.TABLE_BYTES))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid JSON ({str(error)[:100]}); export it again") from None
    try:
        stated = (root.get("crs") or {}).get("properties", {}).get("name")
        drawing = Drawing(crs=stated if isinstance(stated, str) else None)
        features = root["features"] if root["type"] == "FeatureCollection" else [root]
        for number, feature in enumerate(features, 1):
            with at(f"feature {number}"):
                for geometry in _geometries(feature):
                    _add(drawing, _name(feature), geometry["type"], geometry["coordinates"])
    except (AttributeError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"this is not GeoJSON ({brief(error)}); export it again") from None
    if not drawing.polygons:  # an outline is often drawn as a closed line
        closed = [(n, line) for n, line in drawing.lines if (line[0] == line[-1]).all()]
        drawing.polygons.extend((name, [line]) for name, line in closed)
    if not drawing.polygons:
        raise InputError("it holds no polygon; draw the site as one")
    count = len(drawing.corners) + sum(len(a) for _, a in (*drawing.lines, *drawing.points))
    limits.at_most("corners", count, CORNERS, "simplify the shapes in a GIS")
    return drawing


def _name(feature: dict[str, Any]) -> str:
    properties = {key.lower(): value for key, value in (feature.get("properties") or {}).items()}
    return next((properties[key].strip() for key in _NAMES if type(properties.get(key)) is str), "")


def _geometries(holder: Any) -> Iterator[Any]:
    if holder is not None and holder["type"] == "Feature":
        yield from _geometries(holder["geometry"])
    elif holder is not None and holder["type"] == "GeometryCollection":
        for part in holder["geometries"]:
            yield from _geometries(part)
    elif holder is not None:
        yield holder


def _add(drawing: Drawing, name: str, kind: str, coordinates: Any) -> None:
    for part in filter(None, coordinates if kind.startswith("Multi") else [coordinates]):
        match kind.removeprefix("Multi"):
            case "Polygon":
                drawing.polygons.append((name, [_plan(ring) for ring in part]))
            case "LineString":
                drawing.lines.append((name, _plan(part)))
            case "Point":
                drawing.points.append((name, _plan([part])))
            case _:
                raise InputError(f"{brief(kind)} is not supported; use polygons, lines and points")


def _plan(positions: Any) -> Array:
    try:
        points = np.array([position[:2] for position in positions], dtype=float)
    except (TypeError, ValueError, OverflowError, KeyError):
        points = np.zeros(0)
    if points.shape[1:] != (2,) or not (np.abs(points) < 1e15).all():
        raise InputError("its coordinates must be lists of finite pairs [x, y]; export it again")
    return points


def points_text(degrees: Array, properties: Sequence[Mapping[str, Any]]) -> str:
    """GeoJSON of points at these longitudes and latitudes, each with its `properties`."""
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": point}, "properties": own}
        for point, own in zip(degrees.tolist(), properties, strict=True)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}, indent=1) + "\n"
