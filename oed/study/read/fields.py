"""A coefficient that is a field in a file: its keys, its fingerprint, and its values at points."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.errors import InputError, at, brief
from oed.geometry import rasters, scattered
from oed.geometry.checking import place
from oed.geometry.formats import companions, is_mesh
from oed.geometry.maps import transform
from oed.geometry.released import field_was_misread
from oed.progress import log
from oed.study.read import tables
from oed.study.read.checks import choice, count, number, table, text
from oed.study.read.settings import Settings
from oed.tables.headers import Layout
from oed.tables.numbers import is_number, missing_codes
from oed.tables.reading import read_table
from oed.tables.table import Table

_KEYS = {
    "file": text,
    "name": text,
    "time": number,
    "band": count(1, 2**16),
    "interpolate": choice("linear", "log", "nearest"),
}
field = table(_KEYS | tables.KEYS, "file")

_USED = {
    "mesh": {"time"},
    "raster": {"band", "interpolate", "missing"},
    "table": {"interpolate", *tables.KEYS},
}
_POINTS = Layout(
    (*tables.COORDINATES, "name", "value"),
    tables.has_places,
    "the column x, or easting, or longitude",
    bare=("x", "y", "value"),
)


def kind_of_field(path: Path, keys: Mapping[str, Any]) -> str:
    """Whether the file is a "mesh", a "raster" or a "table". Refuses keys for another kind."""
    kind = "mesh" if is_mesh(path) else "raster" if rasters.is_raster(path) else "table"
    for key in sorted(keys.keys() - {"file", "name", *_USED[kind]}):
        raise InputError(f"the key {key} has no meaning for a field in a {kind}; drop it")
    return kind


def field_inputs(settings: Settings, keys: Mapping[str, Any]) -> list[Any]:
    """What a field depends on, for a fingerprint. It is that of the first release if that fits."""
    with at(path := settings.file(keys["file"])):
        kind, name = kind_of_field(path, keys), keys.get("name")
        more = {key: value for key, value in keys.items() if key not in ("file", "name")}
        if kind != "mesh":
            files = [path, *(rasters.sidecars(path) if kind == "raster" else ())]
            return [name, files, more, settings.pick("mesh", "crs", "unit")]
        if name is not None and field_was_misread(path, name):
            more["read whole"] = True
        return [name, companions(path), *[more] * bool(more)]


@dataclass(frozen=True, eq=False)
class Samples:
    """A field's `values`, (n,), at distinct `points`, (n, dimension)."""

    points: Array
    values: Array

    def at(self, wanted: Array, how: str) -> Array:
        """The field at `wanted`, (p, dimension). Points in plan hold at every height."""
        if self.points.shape[1] > wanted.shape[1]:
            raise InputError(
                f"its points have {self.points.shape[1]} coordinates, and the mesh has "
                f'{wanted.shape[1]}; leave one out, as with columns.z = ""'
            )
        values, wanted = _scaled(self.values, how), wanted[:, : self.points.shape[1]]
        found = scattered.interpolate(self.points, values, wanted, how == "nearest")
        return np.exp(found) if how == "log" else found


def _scaled(values: Array, how: str) -> Array:
    if how == "log" and (values <= 0).any():
        raise InputError('interpolate = "log" needs values above zero; correct them')
    return np.log(values) if how == "log" else values


def read_samples(settings: Settings, keys: Mapping[str, Any], dimension: int) -> Samples:
    """The scattered points of a field in a table, for a mesh with so many coordinates."""
    options = tables.options_of(keys, "coefficients.NAME")
    if "name" in keys:
        options = replace(options, columns={**options.columns, "value": keys["name"]})
    found = read_table(settings.file(keys["file"]), _POINTS, options)
    limits.at_most("rows", len(found), limits.CANDIDATES, "thin them, or make a raster")
    found = _with_values(found, dimension)
    if dimension == 3 and "elevation" in found and "z" not in options.columns:
        found = found.adopting("z", found.columns["elevation"])
    values = found.measurements("value")
    if not len(kept := np.flatnonzero(~np.isnan(values))):
        raise InputError("every value is missing; fill in at least one")
    found = found.only(kept)
    points = tables.coordinates(found, tables.frame_of(settings))
    for axis in points.T:
        coded = missing_codes(axis, rare=False)[0]
        found.refuse(coded, "a coordinate is a code for a missing value; remove the row")
    points, owner = np.unique(points, axis=0, return_inverse=True)
    if len(points) < len(kept):
        log.info(f"{found.path}: the values of rows at one place are averaged")
    return Samples(points, np.bincount(owner, values[kept]) / np.bincount(owner))


def _with_values(found: Table, dimension: int) -> Table:
    if not found.headed and dimension == 1 and found.columns.keys() == {"x", "y"}:
        columns = {"x": found.columns["x"], "value": found.columns["y"]}
        return replace(found, columns=columns)
    if "value" in found.columns:
        return found
    numeric = [column for column in found.others if any(map(is_number, column.bare.cells))]
    heights = [role for role in ("z", "elevation") if role in found and dimension < 3]
    numeric += [found.columns[role] for role in heights]
    if len(numeric) != 1:
        headers = " or ".join(brief(column.header) for column in numeric[:5]) or "its header"
        raise InputError(f"say which column holds the field, as in name = {headers}")
    columns = {role: column for role, column in found.columns.items() if role not in heights}
    return replace(found, columns=columns).adopting("value", numeric[0])


def raster_at(settings: Settings, keys: Mapping[str, Any], wanted: Array) -> Array:
    """The values of a raster at `wanted`, (p, 2 or 3), in the mesh's coordinates."""
    if wanted.shape[1] < 2:
        raise InputError("a raster needs a mesh in 2D or 3D; use a table of points")
    how, crs, listed = keys.get("interpolate"), settings["mesh"].get("crs"), keys.get("missing")
    with rasters.open_raster(settings.file(keys["file"]), keys.get("band")) as raster:
        if not len(points := wanted[:, :2]):
            return np.zeros(0)
        pixels, places = raster.around(
            transform(points, crs, raster.crs) if crs and raster.crs else points
        )
    codes = [code for code in listed or () if not isinstance(code, str)]
    undeclared = (pixels == -9999) | (np.abs(pixels) >= 1e30) if listed != [] else False
    pixels = _scaled(np.where(np.isin(pixels, codes) | undeclared, np.nan, pixels), how or "")
    values = rasters.sample(pixels, places, how == "nearest")
    if np.isnan(values).any():
        cure = ", or set mesh.crs, as it has a system of its own" * bool(raster.crs and not crs)
        raise InputError(
            f"the raster has no data at {place(points[np.isnan(values).argmax()])}, which is in "
            f"the mesh; fill or extend it{cure}"
        )
    return np.exp(values) if how == "log" else values
