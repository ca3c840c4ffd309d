"""Who searches, and for how long."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol


class Team(Protocol):
    """The processes that share a search. An mpi4py communicator is one."""

    @property
    def rank(self) -> int: ...

    @property
    def size(self) -> int: ...

    def allgather(self, item: Any, /) -> list[Any]: ...


class Alone:
    rank, size = 0, 1

    def allgather(self, item: Any) -> list[Any]:
        return [item]


@dataclass(frozen=True, order=True)
class Deadline:
    end: float

    @classmethod
    def after(cls, seconds: float) -> "Deadline":
        return cls(time.monotonic() + seconds)

    @property
    def left(self) -> float:
        return self.end - time.monotonic()

    @property
    def passed(self) -> bool:
        return self.left <= 0

    def share(self, fraction: float) -> "Deadline":
        """An earlier deadline that allows `fraction` of the time that is left."""
        return Deadline.after(fraction * self.left)

    def passed_for(self, team: Team) -> bool:
        """One answer for the whole team, whose clocks differ."""
        return any(team.allgather(self.passed))


def in_time(load: Callable[[], Any], deadline: Deadline) -> bool:
    """Whether `load` gives something before half the time is gone. A first call may compile."""
    with suppress(TimeoutError):
        return _loading(load).result(min(max(deadline.left / 2, 0.1), 1e4)) is not None
    return False


@cache
def _loading(load: Callable[[], Any]) -> Future[Any]:
    worker = ThreadPoolExecutor(1)
    future = worker.submit(load)
    worker.shutdown(wait=False)
    return future
