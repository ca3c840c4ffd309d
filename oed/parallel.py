"""Work that one rank does for all, and arrays that move between ranks.

Arrays move as buffers, counted in rows: mpi4py's pickled messages fail above 2 GB. The arrays of
one call must have the same type, and the same shape but for the number of rows, on every rank.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from oed.errors import ComputationError, InputError

T = TypeVar("T")


def on_first(comm: Any, work: Callable[[], T]) -> T | None:
    """The result of `work` on the first rank, and None elsewhere. Its failure is raised on all."""
    result, failure = None, None
    if comm.rank == 0:
        try:
            result = work()
        except (InputError, ComputationError) as error:
            failure = error
    if (shared := comm.bcast(failure)) is not None:
        raise failure or shared
    return result


def from_first(comm: Any, work: Callable[[], T]) -> T:
    """The result of `work`, done by the first rank, on every rank."""
    result: Any = on_first(comm, work)
    if comm.size == 1:
        return result
    from mpi4py.util import pkl5  # for messages past 2 GB

    shared = pkl5.Intracomm(comm).bcast(result)
    return result if comm.rank == 0 else shared


def from_first_group(world: Any, comm: Any, work: Callable[[], T]) -> T:
    """The first rank's result of `work`, which all ranks of its group `comm` do, on every rank."""
    found: Any = None
    if comm.allreduce(int(world.rank == 0)):
        try:
            found = work()
        except (InputError, ComputationError) as error:
            found = error
    if isinstance(found := from_first(world, lambda: found), Exception):
        raise found
    return found


def gather_rows(comm: Any, rows: NDArray[Any], everywhere: bool = False) -> NDArray[Any]:
    """The rows of all ranks, in the ranks' order.

    Args:
        comm: the ranks, which all make this call.
        rows: (n, ...), this rank's rows. There may be none.
        everywhere: whether every rank gets the result. Otherwise all but the first get no rows.
    """
    if comm.size == 1:
        return rows
    counts = comm.allgather(len(rows))
    total = sum(counts) if everywhere or comm.rank == 0 else 0
    whole = np.empty((total, *rows.shape[1:]), rows.dtype)
    with _row_type(rows) as row:
        sent = [_bytes(rows), len(rows), row]
        received = [_bytes(whole), counts, row] if everywhere or comm.rank == 0 else None
        (comm.Allgatherv if everywhere else comm.Gatherv)(sent, received)
    return whole


def scatter_rows(comm: Any, whole: NDArray[Any] | None, count: int, root: int = 0) -> NDArray[Any]:
    """The reverse of `gather_rows`: each rank gets the next `count` rows of the root's `whole`."""
    if comm.size == 1:
        assert whole is not None
        return whole
    shape, dtype = comm.bcast(None if whole is None else (whole.shape[1:], whole.dtype), root)
    counts, own = comm.gather(count, root), np.empty((count, *shape), dtype)
    with _row_type(own) as row:
        sent = [_bytes(whole), counts, row] if comm.rank == root and whole is not None else None
        comm.Scatterv(sent, [_bytes(own), count, row], root)
    return own


def exchange_rows(comm: Any, pieces: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
    """Send `pieces[k]` to rank k, and give what each rank has sent to this one."""
    if comm.size == 1:
        return list(pieces)
    sizes, sent = [len(piece) for piece in pieces], np.concatenate(pieces)
    counts = comm.alltoall(sizes)
    received = np.empty((sum(counts), *sent.shape[1:]), sent.dtype)
    with _row_type(sent) as row:
        comm.Alltoallv([_bytes(sent), sizes, row], [_bytes(received), counts, row])
    return np.split(received, np.cumsum(counts)[:-1])


def _bytes(array: NDArray[Any]) -> NDArray[np.uint8]:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


@contextmanager
def _row_type(array: NDArray[Any]) -> Iterator[Any]:
    from mpi4py import MPI

    row = MPI.BYTE.Create_contiguous(array.itemsize * math.prod(array.shape[1:])).Commit()
    try:
        yield row
    finally:
        row.Free()
