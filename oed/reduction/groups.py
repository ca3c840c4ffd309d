"""Two levels of MPI: each group of ranks holds a mesh, and the groups share out the columns.

Between solves, tall matrices are split by rows: every rank of the world holds one range of rows, in
canonical order. Dense algebra then uses all ranks, whatever the groups and their partitions.
"""

import math
import platform
import sys
from types import TracebackType
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from oed import memory
from oed.arrays import Array
from oed.errors import InputError, whole

if TYPE_CHECKING:
    from oed.linalg.space import Space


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
        self.size, self._groups, self._ids = space.size, groups, space.ids
        self.edges = np.arange(world.size + 1) * space.size // world.size
        self.rows = slice(*self.edges[world.rank : world.rank + 2].tolist())
        self.height = self.rows.stop - self.rows.start
        self._order = np.argsort(space.ids)
        self._places = np.argsort(self._order)
        ordered = space.ids[self._order]
        self._cuts = np.searchsorted(ordered, self.edges)
        held = world.alltoall(np.split(ordered, self._cuts[1:-1]))
        self._held = [ids - self.rows.start for ids in held]

    def _exchange(self, outgoing: list[Array], shapes: list[tuple[int, int]]) -> list[Array]:
        sizes = [rows * columns for rows, columns in shapes]
        incoming = np.empty(sum(sizes))
        sent = np.concatenate([piece.ravel() for piece in outgoing])
        self.world.Alltoallv([sent, [piece.size for piece in outgoing]], [incoming, sizes])
        pieces = np.split(incoming, np.cumsum(sizes)[:-1])
        return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def deal(self, tall: Array, shares: list[Array]) -> Array:
        """Give each group its share of the columns, as a block."""
        if self.world.size == 1:
            return tall.T[_compact(shares[0])].take(self._ids, axis=1).T
        outgoing = [
            tall.T[_compact(shares[group])].take(rows, axis=1)
            for group, rows in zip(self._groups.of_rank, self._held, strict=True)
        ]
        width = len(shares[self._groups.index])
        pieces = self._exchange(outgoing, [(width, rows) for rows in np.diff(self._cuts)])
        return np.hstack(pieces).take(self._places, axis=1).T

    def collect(self, block: Array, shares: list[Array], tall: Array) -> None:
        """Put each group's block into its share of the columns of `tall`."""
        if self.world.size == 1:
            for column, values in zip(shares[0], block.T, strict=True):
                values.take(self._order, out=tall[:, column], mode="clip")
            return
        outgoing = [block.T.take(rows, axis=1) for rows in np.split(self._order, self._cuts[1:-1])]
        senders = list(zip(self._groups.of_rank, self._held, strict=True))
        pieces = self._exchange(outgoing, [(len(shares[g]), len(rows)) for g, rows in senders])
        for (group, rows), piece in zip(senders, pieces, strict=True):
            all_rows = len(rows) == self.height
            tall.T[_compact(shares[group]) if all_rows else np.ix_(shares[group], rows)] = piece

    def whole(self, tall: Array) -> Array:
        """All rows on every rank."""
        if self.world.size == 1:
            return tall
        result = np.empty((self.size, *tall.shape[1:]))
        counts = np.diff(self.edges) * int(np.prod(tall.shape[1:]))
        self.world.Allgatherv(np.ascontiguousarray(tall), [result, counts])
        return result

    def random(self, columns: int, *seed: int) -> Array:
        """A tall matrix of standard normal entries, the same for any number of ranks."""
        first, last = self.rows.start // 1024, -(-self.rows.stop // 1024)
        pieces = [
            np.random.default_rng([*seed, piece]).standard_normal((min(1024, self.size), columns))
            for piece in range(first, max(last, first + 1))
        ]
        return np.asfortranarray(np.vstack(pieces)[self.rows.start - 1024 * first :][: self.height])


def _compact(columns: Array) -> Array | slice:
    """A slice where one will do, which spares a copy."""
    in_a_row = len(columns) and columns[-1] - columns[0] == len(columns) - 1
    return slice(columns[0], columns[-1] + 1) if in_a_row else columns
