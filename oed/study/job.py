"""What the stages of one run share: its ranks, its folder, its clock and its warnings."""

import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from oed import process
from oed.parallel import on_first
from oed.progress import collecting
from oed.study.lock import FolderLock


class OneRank:
    """Stands in for a communicator where there is no MPI."""

    rank, size = 0, 1

    def bcast(self, item: Any, root: int = 0) -> Any:
        return item

    def allreduce(self, item: Any) -> Any:
        return item

    def allgather(self, item: Any) -> list[Any]:
        return [item]


def all_ranks() -> Any:
    """MPI's world, or this process alone."""
    return OneRank() if (world := process.world()) is None else world


def _solves_so_far() -> int:
    solvers = sys.modules.get("oed.linalg.solvers")  # a run that solves nothing never loads it
    return 0 if solvers is None else int(solvers.Solver.count)


@dataclass(eq=False)
class Tally:
    """This rank's share of the solves. All ranks of a group take part in each, so one counts."""

    counts: bool = False
    total: int = 0
    seen: int = field(default_factory=_solves_so_far)

    def update(self, counts: bool | None = None) -> int:
        """`counts` says whether this rank is the first of its group from now on."""
        now = _solves_so_far()
        self.total += (now - self.seen) * self.counts
        self.seen, self.counts = now, self.counts if counts is None else counts
        return self.total


@dataclass(frozen=True, eq=False)
class Job:
    """One run of the `command`, on the ranks of `world`."""

    command: str
    world: Any
    folder: Path
    warnings: list[str]
    seconds: dict[str, float] = field(default_factory=dict)
    tally: Tally = field(default_factory=Tally)
    _running: list[float] = field(default_factory=list)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Time that a stage within this one takes counts for that stage alone."""
        began = time.perf_counter()
        self._running.append(0.0)
        yield
        spent, inner = time.perf_counter() - began, self._running.pop()
        self.seconds[stage] = self.seconds.get(stage, 0.0) + spent - inner
        if self._running:
            self._running[-1] += spent

    def solves(self) -> int:
        """Right-hand sides solved so far. Every rank must call this."""
        return int(self.world.allreduce(self.tally.update()))

    @contextmanager
    def passing(self, name: str) -> Iterator[Path]:
        """The path of a file in the folder that only this run needs."""
        try:
            yield (path := self.folder / f".{self.command}-{name}")
        finally:
            if self.world.rank == 0:
                path.unlink(missing_ok=True)

    def within(self, name: str) -> "Job":
        """The same run, in a folder inside its own."""
        return replace(self, folder=self.folder / name)

    @contextmanager
    def aside(self, stage: str) -> Iterator["Job"]:
        """For a check, whose solves and stages are not the run's own."""
        self.tally.update()
        with self.timing(stage):
            yield Job(self.command, self.world, self.folder, self.warnings)
        self.tally.seen = _solves_so_far()


@contextmanager
def starting(command: str, out: str | Path | None, comm: Any) -> Iterator[tuple[Job, ExitStack]]:
    """A job that collects its warnings, and what ends with it. No `out` is a temporary folder."""
    world = all_ranks() if comm is None else comm
    with ExitStack() as stack:
        if out is None:
            out = world.bcast(
                on_first(world, lambda: stack.enter_context(tempfile.TemporaryDirectory()))
            )
        warnings = stack.enter_context(collecting(speaks=world.rank == 0))
        yield Job(command, world, Path(out), warnings), stack


def claim_folder(job: Job, stack: ExitStack) -> None:
    """Make the folder, and keep other runs out of it until `stack` closes."""
    on_first(job.world, lambda: stack.callback(FolderLock(job.folder).close))
