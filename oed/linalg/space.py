"""Vectors that are spread over ranks, with a numbering that does not depend on how.

A block is an array with this rank's entries of several vectors, one vector a column.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from oed.arrays import Array
from oed.parallel import gather_rows


class Space:
    """`size` entries, of which this rank holds those with the canonical numbers `ids`."""

    function_space: Any = None
    flat = False  # whether it is on a mesh in one or two dimensions, where factoring is cheap

    def __init__(self, comm: MPI.Comm, size: int, ids: Array | None = None) -> None:
        self.comm, self.size = comm, size
        if ids is None:
            ids = np.arange(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)
        self.ids, self.local = ids, len(ids)

    @classmethod
    def stack(cls, spaces: Sequence["Space"]) -> "Space":
        """The entries of all `spaces`, one after the other."""
        starts = np.cumsum([0, *(space.size for space in spaces)])
        ids = np.concatenate([s.ids + start for s, start in zip(spaces, starts, strict=False)])
        return Space(spaces[0].comm, int(starts[-1]), ids)

    def gather(self, block: Array, everywhere: bool = True) -> Array:
        """Whole vectors in canonical order, on every rank; or on the first, and empty elsewhere."""
        own = self.ids.astype(np.int64, copy=False)
        ids, rows = (gather_rows(self.comm, part, everywhere) for part in (own, block))
        whole = np.empty(rows.shape, rows.dtype)
        whole[ids] = rows
        return whole

    @cached_property
    def start(self) -> int:
        """PETSc's number for this rank's first entry."""
        return sum(self.comm.allgather(self.local)[: self.comm.rank])

    @cached_property
    def numbers(self) -> Array:
        """PETSc's number for each canonical one."""
        return self.gather(self.start + np.arange(self.local))

    def units(self, ids: Array) -> Array:
        """The unit vectors with these canonical numbers."""
        return (self.ids[:, None] == ids).astype(float)

    def dot(self, a: Array, b: Array) -> float:
        return float(self.comm.allreduce(np.vdot(a, b)))
