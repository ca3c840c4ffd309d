"""The nodes and cells of a large mesh's fields, written a rank at a time for ParaView's files."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from oed import storage
from oed.arrays import Array
from oed.fem.interpolation import field_space, lagrange
from oed.fem.points import own_nodes
from oed.fem.spaces import FieldSpace
from oed.geometry.scene import vtk_cells
from oed.parallel import gather_rows, on_first
from oed.reduction.groups import Layout


def write_mesh(path: Path, key: str, spaces: Sequence[FieldSpace], comm: Any) -> None:
    """For each space: `points`, `cells` of a `kind`, and for degree 0 the cells' `entries`."""
    with ExitStack() as stack:
        file = on_first(comm, lambda: stack.enter_context(storage.writing(path, key)))
        for number, space in enumerate(spaces):
            group = None if file is None else file.create_group(str(number))
            nodes = own_nodes(space)
            if nodes.basis.degree == 0:
                _write_rows(group, "entries", comm, nodes.dofmap[:, 0])
                mesh = space.function_space.mesh
                nodes = own_nodes(space := field_space(lagrange(mesh, nodes.cells.basis.degree)))
            layout, (kind, cells) = Layout(space), vtk_cells(nodes)
            points = np.empty((layout.height, space.coordinates.shape[1]), order="F")
            layout.collect(space.coordinates, [np.arange(points.shape[1])], points)
            _write_rows(group, "points", comm, points)
            _write_rows(group, "cells", comm, cells)
            if group is not None:
                group.attrs["kind"] = np.bytes_(kind)
        on_first(comm, stack.close)


def _write_rows(group: Any, name: str, comm: Any, rows: Array) -> None:
    starts = np.cumsum([0, *comm.allgather(len(rows))])
    if group is not None:
        chunk = min(2**16, starts[-1]), *rows.shape[1:]
        shape = starts[-1], *rows.shape[1:]
        group.create_dataset(name, shape, rows.dtype, chunks=chunk, fletcher32=True)
    for rank in range(comm.size):
        piece = gather_rows(comm, rows if rank == comm.rank else rows[:0])
        if group is not None:
            group[name][starts[rank] : starts[rank + 1]] = piece
