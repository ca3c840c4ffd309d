"""One run of a command: its inputs, its folder, its ranks and its clock."""

import os
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from oed.candidates import Candidates, Readings
from oed.design.reduced import ReducedModel
from oed.errors import at
from oed.parallel import from_first, on_first
from oed.study import folder
from oed.study.read import mesh
from oed.study.read.sites import Sheet, read_sheet
from oed.study.read.study import Study, read_study

if TYPE_CHECKING:
    from oed.reduction.groups import Groups
    from oed.study.build.problem import Built


class Run:
    """Loads DOLFINx and builds the problem only if `built` is asked for."""

    def __init__(self, options: Namespace, world: Any) -> None:
        self.options, self.world, self.folder = options, world, Path(options.out)
        self.seconds: dict[str, float] = {}
        designing = options.command in ("design", "check")
        self.study: Study = read_study(options.problem, options.set, designing)
        self.settings, data = self.study.settings, getattr(options, "data", None)
        self.sheet: Sheet | None = data and read_sheet(
            data, self.settings["model"].get("time_step")
        )
        self.groups: Groups | None = None
        self.lock: int | None = None
        self.key = from_first(world, self.study.key)

    @property
    def tolerance(self) -> float:
        return float(self.settings["solver"].get("tolerance", 1e-8))

    @property
    def monitored(self) -> bool:
        return self.sheet is not None and "monitor" in self.settings["inference"]

    def readings(self, candidates: Candidates, plane: tuple[float, ...]) -> Readings | None:
        sheet = self.sheet
        return None if sheet is None else sheet.readings(candidates, plane, not self.study.free)

    def can_add(self, readings: Readings, reduced: ReducedModel) -> bool:
        """Whether a model made without the readings is all that counting them needs."""
        plain = not self.monitored and "dynamics_std" not in self.settings["inference"]
        return plain and reduced.affine and reduced.slots(readings) is not None

    def reads(self, path: Path) -> bool:
        """Whether `path` is one of the tables that this run took in."""
        names = [self.settings[table].get("file") for table in ("sensors", "goal")]
        inputs = [self.settings.file(name) for name in names if name]
        inputs += [Path(getattr(self.options, "sensors", None) or ".")]
        return os.path.realpath(path) in map(os.path.realpath, inputs)

    def claim_folder(self) -> None:
        self.lock = on_first(self.world, lambda: folder.claim(self.folder))

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - began

    @cached_property
    def built(self) -> "Built":
        with self.timing("setup"):
            cells = on_first(self.world, lambda: mesh.read(self.settings))
            from oed.linalg.solvers import Solver
            from oed.reduction.groups import Groups, affordable_groups
            from oed.study.build.problem import build

            Solver.count, solver = 0, self.settings["solver"]
            size = from_first(self.world, lambda: mesh.size(self.settings, cells))
            factored = solver.get("petsc", {}).get("pc_type", "lu") in ("lu", "cholesky")
            vector = self.settings["unknown"].get("value")
            columns = len(vector) if isinstance(vector, list) else None
            with at(self.settings.path):
                default = affordable_groups(self.world, *size, factored, columns)
                with at("solver"):
                    self.groups = groups = Groups(self.world, solver.get("groups", default))
            if groups.count > 1:
                leaders = self.world.Split(groups.comm.rank)
                cells = from_first(leaders, lambda: cells)
                leaders.Free()
            return build(self.study, cells, groups.comm, self.world, self.folder)

    @property
    def solves(self) -> int:
        if self.groups is None:
            return 0
        from oed.linalg.solvers import Solver

        return self.groups.total(Solver.count)


def command(work: Callable[[Run], str]) -> Callable[[Namespace, Any], str]:
    """`work` gives the text for standard output."""

    def start(options: Namespace, world: Any) -> str:
        run = Run(options, world)
        try:
            return work(run)
        finally:
            if run.lock is not None:
                os.close(run.lock)

    return start
