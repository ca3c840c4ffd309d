"""Solving the PDEs for a command, and storing the result for the next one."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

import oed
from oed.candidates import Readings
from oed.design.evaluation import evaluate, trial_design
from oed.design.reduced import ReducedModel
from oed.design.result import Design, meets
from oed.errors import at
from oed.geometry.scene import Scene
from oed.parallel import from_first, on_first
from oed.problem import Problem
from oed.reduction.checkpoints import Checkpoints, write_columns
from oed.reduction.fields import prior_variance
from oed.reduction.linearized import Reduction
from oed.reduction.routes import reduce_at
from oed.reduction.workers import Workers
from oed.study import store
from oed.study.outcome import Judge, Outcome
from oed.study.read.settings import fingerprint
from oed.study.read.sites import places_in_list
from oed.study.run import Run


class _Pilot:
    """The designs on which a growing low-rank model is judged: a cheap one, then the real one."""

    def __init__(
        self, choose: Callable[[Any], Design], budget: int | None, judge: Judge, tolerance: float
    ) -> None:
        self._choose, self._budget, self._tolerance = choose, budget, tolerance
        self._criterion = judge.criterion
        self._last: tuple[Any, Design] | None = None

    def __call__(self, reduced: ReducedModel) -> Design:
        cheap, last = None, self._last and self._last[1]
        if last is not None and last.indices is not None and self._budget is not None:
            cheap = evaluate(reduced, last.indices.tolist(), None, self._criterion)
        elif self._budget is not None:
            cheap = trial_design(reduced, self._budget, self._criterion)
        return cheap if cheap and not meets(cheap, self._tolerance / 2) else self.final(reduced)

    def final(self, model: Any) -> Design:
        mark = getattr(model, "G", model)
        if self._last is None or self._last[0] is not mark:
            self._last = mark, self._choose(model)
        return self._last[1]


def workers_of(run: Run, *inputs: Any) -> Workers:
    """Workers whose checkpoints are for the problem and these further `inputs`."""
    assert run.groups is not None
    key = from_first(run.world, lambda: fingerprint(run.key, *inputs))
    # Another command must not clear away what an interrupted design has saved.
    name = "checkpoints" + f"-{run.options.command}" * (run.options.command != "design")
    return Workers(run.groups, Checkpoints(run.folder / name, key))


def regulariser_of(run: Run) -> Any:
    options = run.settings["inference"].get("total_variation")
    return options and oed.TotalVariation(**options)


def _after(run: Run, problem: Problem, readings: Readings) -> tuple[Problem, Any]:
    from oed.inference.surveys import after_readings

    table, monitor = run.settings["inference"], None
    if "monitor" in table:
        seed = run.settings["design"].get("seed", 0)
        monitor = oed.Monitor(**table["monitor"], seed=seed, regulariser=regulariser_of(run))
    return after_readings(problem, readings, monitor, table.get("dynamics_std"))


def compute(run: Run, judge: Judge, data_key: str) -> Outcome:
    built, solver = run.built, run.settings["solver"]
    problem, route, point = built.problem, solver.get("route", "auto"), None
    budget = judge.budget(problem.candidates)
    readings = run.readings(problem.candidates, built.domain.plane)
    with at(run.settings.path):
        scene = built.scene()
    region = run.world.bcast(scene and scene.region)
    with run.timing("flow"):
        built.settle()

    def choose(model: Any) -> Design:
        with run.timing("design"):
            return judge(model, region)

    trial = _Pilot(choose, budget, judge, run.tolerance)
    workers = workers_of(run, data_key, route, built.few and problem.candidates.names)
    with run.timing("reduction"), at(run.settings.path):
        if readings is not None:
            problem, point = _after(run, problem, readings)
        model, reduction = reduce_at(
            problem, readings, point, workers, route, run.tolerance, trial,
            solver.get("preconditioner", "low-rank"),
        )  # fmt: skip
    run.seconds["reduction"] -= run.seconds.get("design", 0.0)
    space = problem.visible.unknown
    at_point = space.gather((problem.mean if point is None else point)[: space.local], False)
    outcome = Outcome(model, scene, at_point)
    if reduction is not None and not built.few:
        kept = reduction.reduced
        # If the readings are candidates' own, the model without them serves every later survey.
        general = readings is None or (run.can_add(readings, kept) and kept.route == "exact")
        if general:
            reduction = replace(reduction, reduced=replace(kept, past=None, past_misfit=None))
        with run.timing("storing"):
            variance = _store(
                run, run.key if general else data_key, problem, reduction, outcome, workers
            )
        outcome = replace(outcome, prior_variance=variance, modes=run.folder / store.NAME)
    outcome = replace(outcome, design=trial.final(model))
    assert workers.checkpoints is not None
    on_first(run.world, workers.checkpoints.clear)
    return outcome


def _store(
    run: Run, key: str, problem: Problem, reduction: Reduction, outcome: Outcome, workers: Workers
) -> Any:
    reduced, layout = reduction.reduced, workers.layout(problem.visible.unknown)
    variance = prior_variance(workers, reduction)
    variance = None if variance is None else layout.whole(variance)

    def begin() -> Any:
        candidates, scene = reduced.candidates, outcome.scene
        assert candidates.positions is not None
        assert isinstance(scene, Scene)
        content = store.Stored(
            reduced, places_in_list(run.study.sensors, candidates), candidates.positions,
            candidates.noise_std, np.array(run.built.domain.plane), scene, outcome.point, variance,
        )  # fmt: skip
        return store.begin(stack, run.folder, key, content)

    with ExitStack() as stack:
        file = on_first(run.world, begin)
        write_columns(file, "modes", layout, reduction.modes, np.arange(reduction.modes.shape[1]))
        on_first(run.world, stack.close)
    return variance
