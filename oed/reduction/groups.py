"""Two levels of MPI: each group of ranks holds a mesh, and the groups share out the columns.

Between solves, tall matrices are split by rows: every rank of the world holds one range of rows, in
canonical order. Dense algebra then uses all ranks, whatever the groups and their partitions.
"""

import math
import os
import platform
import sys
from types import TracebackType
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from oed import memory
from oed.arrays import Array
from oed.errors import InputError, whole
from oed.linalg.kernels import empty_block, put_rows, take_rows
from oed.parallel import exchange_rows, gather_rows

if TYPE_CHECKING:
    from oed.linalg.space import Space

_TAG = 15  # keeps the pieces of blocks apart from a script's own messages


class Groups:
    """The ranks of `world` in `count` groups. Build the mesh and the problem on `comm`.

    Each group holds a copy of the mesh, partitioned over its ranks, and the groups share out the
    sweeps. With more than one rank, an uncaught exception on any of them then ends them all.

    Args:
        world: all the ranks, such as `MPI.COMM_WORLD`.
        count: the number of groups. More are faster, and need more memory.

    Attributes:
        comm: the ranks of this rank's group.
        index: the number of that group.
        of_rank: (ranks,), the group of each rank of `world`.
    """

    def __init__(self, world: MPI.Comm, count: int = 1) -> None:
        if whole("groups", count) > world.size:
            raise InputError(f"groups = {count} needs as many ranks, not {world.size}; lower it")
        self.world, self.count = world, count
        self.of_rank = np.arange(world.size) * count // world.size
        _count_neighbours(world)
        self.index = int(self.of_rank[world.rank])
        self.comm = world if count == 1 else world.Split(self.index)
        if world.size > 1 and sys.excepthook is sys.__excepthook__:
            sys.excepthook = _abort

    def total(self, counted_by_group: int) -> int:
        """The sum over the groups of a count.

        Args:
            counted_by_group: a number that is the same on all ranks of a group.
        """
        return self.world.allreduce(counted_by_group if self.comm.rank == 0 else 0)


def affordable_groups(
    world: MPI.Comm, cells: int, unknowns: int, dimension: int, factored: bool, columns: int | None
) -> int:
    """As many groups as memory and `columns` allow: they share work better than partitions do."""
    _count_neighbours(world)
    each = world.allreduce(memory.rank_memory(), MPI.MIN)
    least = 300 * cells + 1000 * unknowns  # bytes, roughly, as are the rest
    share = least / (world.size * each) * memory.rank_memory()
    memory.must_fit("the mesh", share, "lower cells or refine, or use more machines")
    factors = 250 * unknowns ** (4 / 3) if dimension == 3 else 10_000 * unknowns
    room = 0.7 * max(each - 2e8, 1)  # beside the libraries, and the columns
    most = world.size // math.ceil((least + factored * factors) / room)
    if columns is not None and unknowns > 20_000:  # a smaller mesh gains nothing by a partition
        most = min(most, columns)
    return max(count for count in range(1, max(most, 1) + 1) if world.size % count == 0)


def _count_neighbours(world: MPI.Comm) -> None:
    memory.count_ranks(world.allgather(platform.node()).count(platform.node()))


def _abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    """An uncaught exception on one rank would leave the others waiting."""
    sys.__excepthook__(kind, error, trace)
    sys.stderr.flush()
    MPI.COMM_WORLD.Abort(1)


class Layout:
    """Moves the vectors of a space between the groups' blocks and the world's tall matrices.

    Without `groups`, the space's own ranks are the world.
    """

    def __init__(self, space: "Space", groups: Groups | None = None) -> None:
        world = self.world = space.comm if groups is None else groups.world
        self._group_of = np.zeros(world.size, int) if groups is None else groups.of_rank
        self.size = space.size
        self.edges = np.arange(world.size + 1) * space.size // world.size
        self.rows = slice(*self.edges[world.rank : world.rank + 2].tolist())
        self.height = self.rows.stop - self.rows.start
        self._order = np.argsort(space.ids)
        ordered = space.ids[self._order].astype(np.int64)
        cuts = np.searchsorted(ordered, self.edges[1:-1])
        self._to_each = np.split(self._order, cuts)
        self._held = [
            ids - self.rows.start for ids in exchange_rows(world, np.split(ordered, cuts))
        ]

    def _exchange(self, outgoing: list[Array], incoming: list[Array]) -> None:
        """Swap a column-major piece with each other rank."""
        world = self.world
        others = [rank for rank in range(world.size) if rank != world.rank]
        # An MPI that sleeps while it waits would also sleep between the fragments of a message.
        world.Barrier()
        transfers = [world.Irecv(incoming[k], k, _TAG) for k in others if incoming[k].size]
        transfers += [world.Isend(outgoing[k], k, _TAG) for k in others if outgoing[k].size]
        while not MPI.Request.Testall(transfers):
            os.sched_yield()

    def _parts(self, shares: list[Array]) -> list[Any]:
        """For each rank the index, in the transpose of a tall matrix, of what its block holds."""
        return [
            compact(shares[group]) if len(rows) == self.height else np.ix_(shares[group], rows)
            for group, rows in zip(self._group_of, self._held, strict=True)
        ]

    def _pieces(self, own: Array) -> list[Array]:
        """Room for the rows of this rank's block that each other rank has, and the piece `own`."""
        return [
            own if rank == self.world.rank else np.empty((len(rows), own.shape[1]), order="F")
            for rank, rows in enumerate(self._to_each)
        ]

    def deal(self, tall: Array, shares: list[Array]) -> Array:
        """Give each group its share of the columns, as a block."""
        outgoing = [np.ascontiguousarray(tall.T[part], float).T for part in self._parts(shares)]
        incoming = self._pieces(outgoing[self.world.rank])
        self._exchange(outgoing, incoming)
        block = empty_block(len(self._order), incoming[0].shape[1])
        for rows, piece in zip(self._to_each, incoming, strict=True):
            put_rows(block, rows, piece)
        return block

    def collect(self, block: Array, shares: list[Array], tall: Array) -> None:
        """Put each group's block into its share of the columns of `tall`, which is column-major."""
        parts = self._parts(shares)
        incoming = [
            tall[:, part]
            if isinstance(part, slice)
            else np.empty((len(rows), len(shares[group])), order="F")
            for part, group, rows in zip(parts, self._group_of, self._held, strict=True)
        ]
        outgoing = self._pieces(incoming[self.world.rank])
        for rows, piece in zip(self._to_each, outgoing, strict=True):
            take_rows(block, rows, piece)
        self._exchange(outgoing, incoming)
        for part, piece in zip(parts, incoming, strict=True):
            if not isinstance(part, slice):
                tall.T[part] = piece.T

    def whole(self, tall: Array) -> Array:
        """All rows on every rank."""
        return gather_rows(self.world, tall, everywhere=True)

    def random(self, columns: int, *seed: int) -> Array:
        """A tall matrix of standard normal entries, the same for any number of ranks."""
        first, last = self.rows.start // 1024, -(-self.rows.stop // 1024)
        pieces = [
            np.random.default_rng([*seed, piece]).standard_normal((min(1024, self.size), columns))
            for piece in range(first, max(last, first + 1))
        ]
        return np.asfortranarray(np.vstack(pieces)[self.rows.start - 1024 * first :][: self.height])


def compact(columns: Array) -> Array | slice:
    """A slice where one will do, which spares a copy."""
    in_a_row = len(columns) and (np.diff(columns) == 1).all()
    return slice(columns[0], columns[-1] + 1) if in_a_row else columns
