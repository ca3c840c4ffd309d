"""A coefficient that is a field in a file, as a function on the problem's mesh."""

from typing import Any

import numpy as np

from oed.errors import InputError
from oed.fem.domain import Domain
from oed.fem.interpolation import field_space, function_of, lagrange
from oed.geometry.reading import read_field
from oed.parallel import from_first
from oed.study.read.settings import Settings


def field_from_file(settings: Settings, table: dict[str, Any], domain: Domain, world: Any) -> Any:
    """A field from a file, whose own mesh need only cover this one."""
    mesh, path = domain.mesh, settings.file(table["file"])
    cells, values, on_cells = from_first(world, lambda: read_field(path, table["name"]))
    dimension = mesh.geometry.dim
    if values.shape[1] == 3:
        values = values[:, :dimension]
    space = field_space(lagrange(mesh, 0 if on_cells else cells.basis.degree, values.shape[1]))
    points, own, outside = space.coordinates[:: values.shape[1]], values[:0], True
    if cells.points.shape[1] == dimension and len(points):
        found = cells.locate(points)
        outside = bool((found.distance > 0.25 * cells.radii[found.cell]).any())
        weights = cells.basis.values(found.reference)
        own = values[found.cell if on_cells else cells.connectivity[found.cell]]
        own = own if on_cells else np.einsum("pk,pki->pi", weights, own)
    if mesh.comm.allreduce(int(outside and len(points) > 0)):
        raise InputError(f"the mesh in {path} does not cover the problem's; use one that does")
    return function_of(space, own.ravel())
