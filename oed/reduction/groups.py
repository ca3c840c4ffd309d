"""Two levels of MPI: each group of ranks holds a mesh, and the groups share out the columns.

Between solves, tall matrices are split by rows: every rank of the world holds one range of rows, in
canonical order. Dense algebra then uses all ranks, whatever the groups and their partitions.
"""

import math
import os
import platform
import sys
from collections.abc import Callable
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

Shape = tuple[int, int]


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
    most = world.size // math.ceil((3e8 + least + factored * factors) / (0.6 * each))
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
    """Moves the vectors of a space between the groups' blocks and the world's tall matrices."""

    def __init__(self, space: "Space", groups: Groups) -> None:
        world = self.world = groups.world
        self.size, self._groups = space.size, groups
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

    def _exchange(
        self, fill: Callable[[int, Array], None], sent: list[Shape], received: list[Shape]
    ) -> list[Array]:
        """Send each rank a column-major piece, which `fill` writes, and give theirs."""
        counts = [[rows * columns for rows, columns in shapes] for shapes in (sent, received)]
        outgoing, incoming = (np.empty(sum(sizes)) for sizes in counts)
        for rank, piece in enumerate(_pieces(outgoing, sent)):
            fill(rank, piece)
        # An MPI that sleeps while it waits would also sleep between the fragments of a message.
        self.world.Barrier()
        transfer = self.world.Ialltoallv([outgoing, counts[0]], [incoming, counts[1]])
        while not transfer.Test():
            os.sched_yield()
        return _pieces(incoming, received)

    def _shapes(self, shares: list[Array]) -> tuple[list[Shape], list[Shape]]:
        """Of the pieces of this rank's block, and of its part of a tall matrix, for each rank."""
        owners = zip(self._groups.of_rank, self._held, strict=True)
        return (
            [(len(rows), len(shares[self._groups.index])) for rows in self._to_each],
            [(len(rows), len(shares[group])) for group, rows in owners],
        )

    def _part(self, rank: int, shares: list[Array]) -> Any:
        """The index, in the transpose of a tall matrix, of what `rank` has in its block."""
        columns, rows = shares[self._groups.of_rank[rank]], self._held[rank]
        return compact(columns) if len(rows) == self.height else np.ix_(columns, rows)

    def deal(self, tall: Array, shares: list[Array]) -> Array:
        """Give each group its share of the columns, as a block."""

        def fill(rank: int, piece: Array) -> None:
            piece.T[:] = tall.T[self._part(rank, shares)]

        if self.world.size == 1:
            pieces = [tall[:, compact(shares[0])]]
        else:
            pieces = self._exchange(fill, *self._shapes(shares)[::-1])
        block = empty_block(len(self._order), len(shares[self._groups.index]))
        for rows, piece in zip(self._to_each, pieces, strict=True):
            put_rows(block, rows, piece)
        return block

    def collect(self, block: Array, shares: list[Array], tall: Array) -> None:
        """Put each group's block into its share of the columns of `tall`."""

        def fill(rank: int, piece: Array) -> None:
            take_rows(block, self._to_each[rank], piece)

        if self.world.size == 1 and isinstance(columns := compact(shares[0]), slice):
            fill(0, tall[:, columns])
            return
        for rank, piece in enumerate(self._exchange(fill, *self._shapes(shares))):
            tall.T[self._part(rank, shares)] = piece.T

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


def _pieces(buffer: Array, shapes: list[Shape]) -> list[Array]:
    parts = np.split(buffer, np.cumsum([rows * columns for rows, columns in shapes])[:-1])
    return [part.reshape(shape, order="F") for part, shape in zip(parts, shapes, strict=True)]


def compact(columns: Array) -> Array | slice:
    """A slice where one will do, which spares a copy."""
    in_a_row = len(columns) and (np.diff(columns) == 1).all()
    return slice(columns[0], columns[-1] + 1) if in_a_row else columns
