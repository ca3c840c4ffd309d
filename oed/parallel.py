"""Work that one rank does for all."""

from collections.abc import Callable
from typing import Any, TypeVar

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
    """The same, with the result on every rank."""
    from mpi4py.util import pkl5  # for messages past 2 GB

    result: Any = on_first(comm, work)
    if comm.size == 1:
        return result
    shared = pkl5.Intracomm(comm).bcast(result)
    return result if comm.rank == 0 else shared
