"""Darcy flow and particle-in-cell transport on a grid of equal cells, for tomography.py.

Cells are listed by x and then by y, as `oed.node_coordinates` lists those of a DG0 space.
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import spsolve


def centres(edges):
    return [(line[1:] + line[:-1]) / 2 for line in edges]


def spread(edges, points):
    """(cells, points): each point's bilinear share in the four cell centres around it."""
    lines = centres(edges)
    shares = [
        sparse.csr_array([np.interp(along, line, unit) for unit in np.eye(len(line))])
        for line, along in zip(lines, np.transpose(points), strict=True)
    ]
    by_x = sparse.kron(shares[0], np.ones((len(lines[1]), 1)), format="csr")
    return by_x * sparse.kron(np.ones((len(lines[0]), 1)), shares[1], format="csr")


def darcy_velocity(edges, source, sink, rate):
    """The velocity as a function of points, by finite volumes in a closed, uniform aquifer."""
    (x, y), (cx, cy) = edges, centres(edges)
    hx, hy, nx, ny = x[1] - x[0], y[1] - y[0], len(cx), len(cy)
    slope_x = sparse.kron(np.diff(np.eye(nx), axis=0) / hx, sparse.eye_array(ny), format="csr")
    slope_y = sparse.kron(sparse.eye_array(nx), np.diff(np.eye(ny), axis=0) / hy, format="csr")
    inflow = spread(edges, [source, sink]) @ [rate, -rate] / (hx * hy)
    laplacian = (slope_x.T @ slope_x + slope_y.T @ slope_y).tocsc()
    head = np.append(0.0, spsolve(laplacian[1:, 1:], inflow[1:]))  # only its differences matter
    across = np.pad(-(slope_x @ head).reshape(nx - 1, ny), ((1, 1), (0, 0)))
    down = np.pad(-(slope_y @ head).reshape(nx, ny - 1), ((0, 0), (1, 1)))
    parts = [
        RegularGridInterpolator(faces, values, bounds_error=False, fill_value=None)
        for faces, values in (((x, cy), across), ((cx, y), down))
    ]
    return lambda points: np.column_stack([part(points) for part in parts])


def transport_matrix(edges, velocity, duration, sink, reach, substeps=500):
    """Carry each cell's mass with the flow, then spread it. Within `reach` of `sink` it is lost."""
    points = np.stack(np.meshgrid(*centres(edges), indexing="ij"), axis=-1).reshape(-1, 2)
    kept, dt = np.ones(len(points), dtype=bool), duration / substeps
    for _ in range(substeps):  # the midpoint rule
        kept &= np.linalg.norm(points - sink, axis=1) > reach
        points[kept] += dt * velocity(points[kept] + dt / 2 * velocity(points[kept]))
    return spread(edges, points) @ sparse.diags_array(kept.astype(float))
