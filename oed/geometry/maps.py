"""Coordinate reference systems: from longitude and latitude to a mesh's coordinates, and back."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, brief

LONGITUDE_LATITUDE = "OGC:CRS84"
_MARGIN = 10.0  # degrees beyond the area for which a system is meant


@dataclass(frozen=True)
class Frame:
    """What a mesh's coordinates mean.

    Attributes:
        crs: its projected coordinate reference system, such as "EPSG:32633", if it has one.
        unit: the metres in its unit of length, if the problem states that.
    """

    crs: str | None = None
    unit: float | None = None

    @property
    def metres(self) -> float | None:
        """The metres in the mesh's unit of length, if that is known."""
        return (
            self.unit if self.crs is None else system(self.crs).axis_info[0].unit_conversion_factor
        )

    def from_system(self, points: Array, source: str) -> Array:
        """The mesh's coordinates of `points`, (p, 2), which are in the system `source`."""
        if self.crs is None:
            raise InputError(
                "longitude and latitude need the mesh's coordinate system; set mesh.crs, such as "
                f'"{utm_zone(points)}"'
            )
        if system(source).is_geographic and not (inside := self.covers(points)).all():
            east, north = points[inside.argmin()]
            raise InputError(
                f"longitude {east:g}, latitude {north:g} is far outside the area of mesh.crs; "
                "check that system, and that the two are not swapped"
            )
        return transform(points, source, self.crs)

    def covers(self, degrees: Array) -> Array:
        """Which pairs of longitude and latitude lie in or near the area that `crs` is meant for."""
        area = system(self.crs).area_of_use if self.crs else None
        west, south, east, north = area.bounds if area else (-180, -90, 180, 90)
        width = (east - west) % 360 or 360
        along = (degrees[:, 0] - west + _MARGIN) % 360 <= width + 2 * _MARGIN
        across = np.abs(degrees[:, 1] - (south + north) / 2) <= (north - south) / 2 + _MARGIN
        return along & across & could_be_degrees(degrees)


def could_be_degrees(points: Array) -> Array:
    """Which points are within the range of longitude and latitude."""
    return (np.abs(points[:, 0]) <= 360) & (np.abs(points[:, 1]) <= 90)


def utm_zone(degrees: Array) -> str:
    """The code of the UTM zone for some pairs of longitude and latitude."""
    east, north = np.nan_to_num(np.median(degrees, axis=0))[:2]
    return f"EPSG:{(32601 if north >= 0 else 32701) + int((east + 180) % 360 // 6)}"


@cache
def system(name: str) -> Any:
    """The pyproj system for an authority's code, a PROJ string or WKT."""
    import pyproj

    try:
        return pyproj.CRS.from_user_input(name)
    except (pyproj.exceptions.CRSError, ValueError):
        raise InputError(
            f'{brief(name)} is no known coordinate system; give a code such as "EPSG:32633"'
        ) from None


def transform(points: Array, source: str, target: str) -> Array:
    """`points`, (p, 2) with the eastward coordinate first, in another system."""
    import pyproj

    if system(source) == system(target):
        return points[:, :2]
    pyproj.network.set_network_enabled(False)
    try:
        change = pyproj.Transformer.from_crs(system(source), system(target), always_xy=True)
        moved = np.column_stack(change.transform(points[:, 0].tolist(), points[:, 1].tolist()))
    except pyproj.exceptions.ProjError:
        moved = np.full((1, 2), np.nan)
    if not np.isfinite(moved).all():
        raise InputError(
            f"the coordinates cannot be carried from {brief(source)} to {brief(target)}; check "
            "mesh.crs"
        )
    return moved
