"""Netgen's mesher for plane regions, behind plain arrays."""

from collections.abc import Sequence

import numpy as np

from oed.arrays import Array
from oed.geometry.extras import library

_GRADING = 0.3  # by how much of its distance from a small cell a cell may be larger
_LEEWAY = 1.25  # by about this factor, Netgen's cells exceed a size that is set at points


def triangulate(
    corners: Array,
    segments: Array,
    inner: Array,
    free: Array,
    size: float,
    finer: Sequence[tuple[Array, float, float]],
) -> tuple[Array, Array]:
    """Fill a region with triangles.

    Args:
        corners: (c, 2), near the origin.
        segments: (s, 2), pairs of corners that do not cross, with the region on their left.
        inner: (s,), which of them have it on both sides.
        free: (f, 2), further points that must be nodes.
        size: the usual length of a side.
        finer: points, the size at them, and the radius within which that holds.

    Returns:
        The nodes and the triangles, counterclockwise. There are none if the mesher fails.
    """
    meshing = library("netgen.meshing", "an outline")
    region = library("netgen.geom2d", "an outline").SplineGeometry()
    meshing.SetMessageImportance(0)
    unit = 2.0 ** np.frexp(np.abs(corners).max())[1]  # scaling by it changes no digit
    numbers = [region.AppendPoint(*corner) for corner in (corners / unit).tolist()]
    for (start, end), both in zip(segments.tolist(), inner.tolist(), strict=True):
        region.Append(["line", numbers[start], numbers[end]], leftdomain=1, rightdomain=int(both))
    for point in (free / unit).tolist():
        region.AppendPoint(*point, name="free")  # only a point with a name is kept
    options = meshing.MeshingParameters(maxh=min(size / unit, 2.0), grading=_GRADING)
    for points, wanted, radius in finer:
        small = min(wanted / _LEEWAY, size)
        for x, y in ((points[:, None] + _disc(radius, small)).reshape(-1, 2) / unit).tolist():
            options.RestrictH(x=x, y=y, z=0, h=small / unit)
    try:
        mesh = region.GenerateMesh(mp=options)
    except Exception:  # Netgen's own exception does not say where or why
        return np.zeros((0, 2)), np.zeros((0, 3), dtype=int)
    triangles = mesh.Elements2D().NumPy()["nodes"][:, :3].astype(int) - 1
    used, triangles = np.unique(triangles, return_inverse=True)
    return np.array(mesh.Coordinates())[used, :2] * unit, triangles.reshape(-1, 3)


def _disc(radius: float, spacing: float) -> Array:
    steps = spacing * np.arange(-(count := int(radius / spacing)), count + 1)
    lattice = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    return lattice[np.linalg.norm(lattice, axis=1) <= radius]


def mesher_version() -> str:
    """The version of Netgen, as another may give another mesh."""
    from importlib import metadata

    try:
        return metadata.version("netgen-mesher")
    except metadata.PackageNotFoundError:
        return str(getattr(library("netgen", "an outline"), "__version__", ""))
