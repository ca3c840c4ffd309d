"""Fields and points as VTU files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from oed import storage
from oed.arrays import Array
from oed.files.cell_types import TYPES, vtk_nodes
from oed.geometry.cells import Cells, Nodes
from oed.geometry.scene import matching


def _write(path: Path, points: Array, kind: str, cells: Array, **data: Any) -> None:
    import meshio

    mesh = meshio.Mesh(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), [(kind, cells)], **data)
    with storage.replacing(path) as temporary:
        meshio.vtu.write(temporary, mesh, compression=None)


def _in_vtk_order(shape: str, numbers: Array, places: Array, degree: int) -> tuple[str, Array]:
    return TYPES[shape][degree - 1], numbers[:, matching(vtk_nodes(shape, degree), places)]


def _pieces(nodes: Nodes) -> tuple[str, Array]:
    """Simplices between a cell's nodes, for degrees that VTK's usual cells do not have."""
    from scipy.spatial import Delaunay

    places = nodes.reference_nodes
    if places.shape[1] == 1:
        order = np.argsort(places[:, 0])
        pieces = np.column_stack([order[:-1], order[1:]])
    else:
        pieces = Delaunay(places).simplices
        edges = places[pieces[:, 1:]] - places[pieces[:, :1]]
        pieces = pieces[np.abs(np.linalg.det(edges)) > 1e-12]
    kind = ("line", "triangle", "tetra")[places.shape[1] - 1]
    return kind, nodes.dofmap[:, pieces].reshape(-1, pieces.shape[1])


def write_fields(path: Path, nodes: Nodes, fields: Mapping[str, Array]) -> None:
    """Every nodal value is in the file: on points, or on cells for degree 0."""
    cells: Cells = nodes.cells
    if (degree := nodes.basis.degree) == 0:
        layout = cells.shape, cells.connectivity, cells.reference_nodes, cells.basis.degree
        data = {name: [values[nodes.dofmap[:, 0]]] for name, values in fields.items()}
        _write(path, cells.points, *_in_vtk_order(*layout), cell_data=data)
        return
    points = np.empty((nodes.dofmap.max() + 1, cells.points.shape[1]))
    points[nodes.dofmap] = cells.basis.values(nodes.reference_nodes) @ cells.points[cells.connectivity]
    layout = cells.shape, nodes.dofmap, nodes.reference_nodes, degree
    kind, connectivity = _in_vtk_order(*layout) if degree <= 2 else _pieces(nodes)
    _write(path, points, kind, connectivity, point_data=dict(fields))


def write_points(path: Path, points: Array, values: Mapping[str, Array]) -> None:
    _write(path, points, "vertex", np.arange(len(points))[:, None], point_data=dict(values))
