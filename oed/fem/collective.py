"""Work that every rank does on its own share, and that may fail on some ranks only."""

from collections.abc import Callable
from typing import Any, TypeVar

from oed.errors import InputError

T = TypeVar("T")


def on_each(comm: Any, work: Callable[[], T]) -> T:
    """The result of this rank's `work`. If any rank refuses its input, all raise that error."""
    result: Any = None
    failure = None
    try:
        result = work()
    except InputError as error:
        failure = error
    for shared in filter(None, comm.allgather(failure)):
        raise shared
    return result
