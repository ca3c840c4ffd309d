"""Rasters in GeoTIFF and in ESRI's ASCII grid, and their values at points."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.errors import InputError
from oed.geometry.extras import library
from oed.text import damage_reported, numbers_in, read_text, readable

PIXELS = 100_000_000
_TIFF, _ASCII = (".tif", ".tiff", ".gtiff"), (".asc", ".grd", ".agr")
_REACH = 2  # pixels beyond its data for which a raster still holds, as it may have been clipped


@dataclass(frozen=True, eq=False)
class Raster:
    """A grid of pixels.

    Attributes:
        shape: its rows and columns.
        transform: (2, 3), which takes (column, row, 1) at a pixel's corner to (x, y).
        crs: its coordinate system, if the file states one.
        window: gives the pixels of some rows and columns, with NaN where there are no data.
    """

    shape: tuple[int, int]
    transform: Array
    crs: str | None
    window: Callable[[slice, slice], Array]

    def around(self, points: Array) -> tuple[Array, Array]:
        """The pixels around `points`, (p, 2), and the points in (row, column) of their centres."""
        places = np.linalg.solve(self.transform[:, :2], (points - self.transform[:, 2]).T).T
        places = np.clip(places[:, ::-1] - 0.5, -2 * _REACH, np.add(self.shape, 2 * _REACH))
        low = np.clip(places.min(axis=0) - _REACH - 1, 0, np.subtract(self.shape, 1)).astype(int)
        high = np.clip(places.max(axis=0) + _REACH + 2, low + 1, self.shape).astype(int)
        count = np.prod(high - low, dtype=float)
        limits.at_most("pixels under the mesh", count, PIXELS, "resample the raster in a GIS")
        return self.window(*map(slice, low.tolist(), high.tolist())), places - low


def sample(pixels: Array, places: Array, nearest: bool = False) -> Array:
    """The values at `places`, (p, 2), as `Raster.around` gives them; NaN far from all data.

    They are bilinear between the centres of those pixels that have data, or those of the nearest.
    """
    total, weight, first = np.zeros(len(places)), np.zeros(len(places)), np.floor(places)
    for step in () if nearest else np.ndindex(2, 2):
        values = _at(pixels, first + step)
        share = np.abs(1 - np.abs(places - first - step)).prod(axis=1) * ~np.isnan(values)
        total, weight = total + share * np.nan_to_num(values), weight + share
    result = total / np.where(weight > 1e-9, weight, np.nan)
    left = np.flatnonzero(np.isnan(result))
    places, best = places[left], np.full(len(left), _REACH + 0.0)
    for step in np.array(list(np.ndindex(2 * _REACH + 1, 2 * _REACH + 1))) - _REACH:
        centres = np.floor(places + 0.5) + step
        values, gaps = _at(pixels, centres), np.linalg.norm(places - centres, axis=1)
        better = (gaps < best) & ~np.isnan(values)
        result[left[better]], best[better] = values[better], gaps[better]
    return result


def _at(pixels: Array, centres: Array) -> Array:
    inside = ((centres >= 0) & (centres < pixels.shape)).all(axis=1)
    rows, columns = (centres * inside[:, None]).astype(int).T
    return np.where(inside, pixels[rows, columns], np.nan)


def is_raster(path: Path) -> bool:
    """Whether a file is a raster, by its name or by the header of an ASCII grid."""
    if path.suffix.lower() in (*_TIFF, *_ASCII):
        return True
    with readable(path, limits.MESH_BYTES).open("rb") as file:
        return file.read(100).lstrip().lower().startswith(b"ncols")


def sidecars(path: Path) -> list[Path]:
    """The files beside a raster that give its coordinate system and its place."""
    return [other for end in (".prj", ".tfw") if (other := path.with_suffix(end)).is_file()]


@contextmanager
def open_raster(path: Path, band: int | None = None) -> Iterator[Raster]:
    """A raster whose pixels are read as they are wanted. `band` counts from 1."""
    with readable(path, limits.MESH_BYTES).open("rb") as file:
        is_tiff = file.read(2) in (b"II", b"MM")
    with damage_reported(path), (_tiff if is_tiff else _ascii)(path, band) as raster:
        if not (np.isfinite(raster.transform).all() and np.linalg.det(raster.transform[:, :2])):
            raise ValueError("its pixels have no size")
        yield raster


def _projection(path: Path) -> str | None:
    """That of a .prj file, unless it is in ArcInfo's old form, which PROJ does not read."""
    beside = path.with_suffix(".prj")
    text = read_text(beside, 2**20).strip() if beside.is_file() else ""
    return text if "[" in text else None


@contextmanager
def _ascii(path: Path, band: int | None) -> Iterator[Raster]:
    text, header, start = read_text(path, 4 * limits.TABLE_BYTES), dict[str, float](), 0
    while found := re.compile(r"\s*((?!nan)[a-z_]{2,12})[ \t]+(\S+)", re.I).match(text, start):
        header[found[1].lower()], start = float(found[2].replace(",", ".")), found.end()
    if not {"ncols", "nrows"} <= header.keys() or band not in (None, 1):
        raise InputError("an ASCII grid has one band, and starts with ncols and nrows; check it")
    shape = int(header["nrows"]), int(header["ncols"])
    pixels = numbers_in(text[start:].replace(",", "."))
    if min(shape) < 1 or len(pixels) != shape[0] * shape[1]:
        raise ValueError(f"it has {len(pixels):,} values for {shape[0]} rows of {shape[1]}")
    pixels[(pixels == header.get("nodata_value", -9999)) | np.isinf(pixels)] = np.nan
    steps = [header.get(f"d{axis}") or header["cellsize"] for axis in "xy"]
    x, y = (
        header[f"{axis}llcorner"]
        if f"{axis}llcorner" in header
        else header[f"{axis}llcenter"] - step / 2
        for axis, step in zip("xy", steps, strict=True)
    )
    transform = np.array([[steps[0], 0, x], [0, -steps[1], y + shape[0] * steps[1]]])
    yield Raster(shape, transform, _projection(path), lambda r, c: pixels.reshape(shape)[r, c])


@contextmanager
def _tiff(path: Path, band: int | None) -> Iterator[Raster]:
    rasterio = library("rasterio", "a GeoTIFF")
    warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
    # GDAL's other drivers, and the files that it looks for beside this one, can run code.
    alone = rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR", GDAL_PAM_ENABLED="NO")
    with alone, rasterio.open(path.resolve(), driver="GTiff") as file:
        if (band or 1) > file.count or (band is None and file.count > 1):
            raise InputError(f"it has {file.count} bands; choose one with the key band, from 1")
        index = (band or 1) - 1
        if "complex" in file.dtypes[index]:
            raise InputError("complex pixels are not supported; export real ones")

        def window(rows: slice, columns: slice) -> Array:
            part = ((rows.start, rows.stop), (columns.start, columns.stop))
            pixels = file.read(index + 1, window=part, masked=True).astype(float).filled(np.nan)
            pixels[np.isinf(pixels)] = np.nan
            return pixels * file.scales[index] + file.offsets[index]

        transform = np.reshape(tuple(file.transform)[:6], (2, 3))
        transform = _world_file(path) if file.transform.is_identity else transform
        yield Raster(
            file.shape, transform, file.crs.to_wkt() if file.crs else _projection(path), window
        )


def _world_file(path: Path) -> Array:
    if not (beside := path.with_suffix(".tfw")).is_file():
        raise InputError("it does not say where its pixels lie; export it as a GeoTIFF")
    transform = numbers_in(read_text(beside, 2**20)).reshape(3, 2).T
    transform[:, 2] -= transform[:, :2].sum(axis=1) / 2  # it gives the first pixel's centre
    return transform
