"""Fields and points as VTU files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from oed import storage
from oed.arrays import Array
from oed.geometry.cell_types import TYPES, vtk_nodes
from oed.geometry.cells import Cells, Nodes
from oed.geometry.scene import matching, positions_of, simplices_of


def _write(path: Path, points: Array, kind: str, cells: Array, **data: Any) -> None:
    import meshio

    mesh = meshio.Mesh(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), [(kind, cells)], **data)
    with storage.replacing(path) as temporary:
        meshio.vtu.write(temporary, mesh, compression=None)


def _in_vtk_order(shape: str, numbers: Array, places: Array, degree: int) -> tuple[str, Array]:
    return TYPES[shape][degree - 1], numbers[:, matching(vtk_nodes(shape, degree), places)]


def write_fields(path: Path, nodes: Nodes, fields: Mapping[str, Array]) -> None:
    """Every nodal value is in the file: on points, or on cells for degree 0."""
    cells: Cells = nodes.cells
    if (degree := nodes.basis.degree) == 0:
        layout = _in_vtk_order(
            cells.shape, cells.connectivity, cells.reference_nodes, cells.basis.degree
        )
        data = {name: [values[nodes.dofmap[:, 0]]] for name, values in fields.items()}
        _write(path, cells.points, *layout, cell_data=data)
        return
    if degree <= 2:
        layout = _in_vtk_order(cells.shape, nodes.dofmap, nodes.reference_nodes, degree)
    else:  # VTK's usual cells stop at degree 2
        layout = (
            ("line", "triangle", "tetra")[nodes.reference_nodes.shape[1] - 1],
            simplices_of(nodes),
        )
    _write(path, positions_of(nodes), *layout, point_data=dict(fields))


def write_points(path: Path, points: Array, values: Mapping[str, Array]) -> None:
    _write(path, points, "vertex", np.arange(len(points))[:, None], point_data=dict(values))
