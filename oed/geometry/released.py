"""Which files the first release misread, so that nothing that it stored from them is reused."""

from pathlib import Path

import numpy as np

from oed.geometry.cleaning import CleanMesh
from oed.geometry.formats import ending_of, read_contents
from oed.geometry.topology import has_coincident_nodes
from oed.text import damage_reported

_ENDINGS = (".msh", ".xdmf", ".xmf", ".xml", ".xml.gz", ".vtu", ".vtk")


def mesh_was_misread(path: Path, words: str, has_grid: bool) -> bool:
    """Whether the first release may have solved another problem on this mesh than is solved now.

    Args:
        path: the mesh file.
        words: the text of the problem's other keys.
        has_grid: whether the candidates are a grid.
    """
    if ending_of(path) not in _ENDINGS:
        return False
    mesh = CleanMesh(contents := read_contents(path))
    cells = mesh.cells
    slit = has_coincident_nodes(cells)
    spread = np.linalg.svd(cells.points - cells.points[0], compute_uv=False)
    grid_in_a_plane = has_grid and cells.is_embedded and spread[-1] <= 1e-8 * spread[0]
    two_meanings = "boundary" in contents.names.values() and "boundary" in words
    return bool(contents.once_misread or mesh.split or slit or grid_in_a_plane or two_meanings)


def field_was_misread(path: Path, name: str) -> bool:
    """Whether the first release took other values for this field."""
    if ending_of(path) not in _ENDINGS:
        return False
    contents = read_contents(path)
    snapshots = contents.fields.get(name, [])
    with damage_reported(path):
        if contents.once_misread or len(snapshots) > 1 or any(s.once_misread() for s in snapshots):
            return True
    return has_coincident_nodes(CleanMesh(contents).cells)
