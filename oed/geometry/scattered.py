"""A field from its values at scattered points."""

import numpy as np

from oed.arrays import EPSILON, Array
from oed.geometry.cell_types import vtk_nodes
from oed.geometry.cells import Cells


def interpolate(points: Array, values: Array, wanted: Array, nearest: bool = False) -> Array:
    """Interpolate linearly on the Delaunay triangulation of the points.

    Beyond their convex hull, a place takes the value at the nearest place on the hull. So the
    result is continuous, and stays within the range of the values.

    Args:
        points: (n, dimension), all distinct.
        values: (n,).
        wanted: (p, dimension), where the field is wanted.
        nearest: take the value of the nearest point instead.

    Returns:
        (p,)
    """
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import Delaunay, KDTree

    if nearest or len(points) == 1 or not len(wanted):
        return values[KDTree(points).query(wanted)[1]]
    middle, rounding = points.mean(axis=0), 8 * EPSILON * np.abs(points).max() * len(points)
    points, wanted = points - middle, wanted - middle
    _, spread, axes = np.linalg.svd(points, full_matrices=False)
    rank = max(1, int((spread > 1e-7 * spread[0] + rounding).sum()))
    if rank < points.shape[1]:  # they lie on a line or in a plane, and vary only along it
        points, wanted = points @ axes[:rank].T, wanted @ axes[:rank].T
    if rank == 1:
        order = np.argsort(points[:, 0])
        return np.interp(wanted[:, 0], points[order, 0], values[order])
    triangulation = Delaunay(points)
    result = LinearNDInterpolator(triangulation, values)(wanted)
    if (outside := np.isnan(result)).any():
        shape = "interval" if rank == 2 else "triangle"
        hull = Cells(shape, points, triangulation.convex_hull, vtk_nodes(shape, 1))
        found = hull.locate(wanted[outside])
        weights = hull.basis.values(found.reference)
        result[outside] = (weights * values[hull.connectivity[found.cell]]).sum(axis=1)
    return result
