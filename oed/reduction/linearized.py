"""A problem linearised at one point: what all three routes start from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from oed.arrays import Array
from oed.candidates import Schedule
from oed.design.reduced import ReducedModel, Target, Truncation
from oed.errors import at
from oed.models.sweeps import Linearization
from oed.observations.functionals import Functionals, Jacobian, Measurement, numbered
from oed.priors.factors import Factor
from oed.problem import Observations, Problem
from oed.reduction.workers import Workers


@dataclass(frozen=True, eq=False)
class Reduction:
    """A reduced model with its map from z to the unknown.

    Attributes:
        modes: a tall matrix; the unknown is its prior mean plus `modes` z.
        basis: what z stands for in the coordinates of `factor`; None if that is all.
    """

    reduced: ReducedModel
    modes: Array
    basis: Array | None
    factor: Factor


class Linearized:
    """Sensitivities of the candidates' readings, the past readings and the goal."""

    def __init__(
        self,
        problem: Problem,
        solution: Linearization,
        taken: Observations | None,
        workers: Workers,
    ) -> None:
        self.problem, self.solution, self.taken, self.workers = problem, solution, taken, workers
        self.offered = [] if problem.readings is None else [problem.readings.at(solution)]
        self.past = [] if taken is None else [each.at(solution) for each in taken.sets]
        self.seen = [*self.offered, *self.past]
        self.goal, self.goal_mean = problem.prediction.linearize(solution)
        self.offered_count = count(self.offered)

    def rows(self, factor: Factor, sets: Sequence[Measurement], label: str) -> Array:
        """A tall matrix with the derivative by z of each value in `sets`, by adjoint sweeps."""

        def pull(functionals: Functionals, numbers: Array) -> Array:
            return functionals.pull_rows(self.solution, numbers, factor)

        def piece(k: int, f: Functionals) -> Array:
            name = label + f" {k}" * bool(k)
            return self.workers.generate(partial(pull, f), f.count, factor.latent, name, f.each)

        parts = list(numbered(sets))
        if len(parts) == 1 and np.array_equal(parts[0][1], np.arange(count(sets))):
            return piece(0, parts[0][0])
        result = np.empty((self.workers.layout(factor.latent).height, count(sets)), order="F")
        for k, (f, places) in enumerate(parts):
            result[:, places] = piece(k, f)
        return result

    def jacobian(self, sets: Sequence[Measurement]) -> Jacobian:
        return Jacobian(self.solution, sets)

    def respond(self, factor: Factor, jacobian: Jacobian, tall: Array, label: str | None) -> Array:
        """How the values of `jacobian` move with each column of z, on every rank."""
        moved = self.workers.apply(
            lambda z: jacobian.push(factor.push(z)), factor.latent, tall, jacobian.space, label
        )
        return self.workers.layout(jacobian.space).whole(moved)

    def sweeps(self, sets: Sequence[Measurement]) -> int:
        """The solves that `rows` takes."""
        prior = not self.problem.factor.euclidean
        return sum(f.count * (self.adjoint_solves(f) + prior * f.each) for f, _ in numbered(sets))

    def adjoint_solves(self, functionals: Functionals) -> int:
        """Those of the model, for one row at all its steps."""
        if functionals.of_state is None:
            return 0
        steps = (max if self.solution.shifts else sum)(functionals.steps)
        return steps * len(functionals.sharing(self.solution))

    @property
    def forward_sweep(self) -> int:
        """The solves that one column of z takes to reach the readings and the goal."""
        last: dict[int, int] = {}
        for f, _ in numbered([*self.seen, *self.goal]):
            for k in f.experiments if f.of_state is not None else ():
                last[k] = max(last.get(k, 0), *f.steps)
        return max(sum(last.values()) + (not self.problem.factor.euclidean), 1)

    def target(self, Q: Array, unseen: Array | None) -> Target:
        return Target(self.problem.prediction.kind, Q, unseen, self.goal_mean)

    def model(
        self, seen: Array, target: Target, route: str, truncation: Truncation | None = None
    ) -> ReducedModel:
        """The reduced model in which the values of `self.seen` move by `seen` z."""
        problem, taken, split = self.problem, self.taken, self.offered_count
        values = self.jacobian(self.seen).values()
        past = misfit = None
        if taken is not None:
            past = taken.noise.whiten(seen[split:][taken.places])
            misfit = taken.noise.whiten(taken.values - values[split:][taken.places])
        with at("goal"):
            target = target.weighted(problem.goal.weights, problem.goal.resolution)
        schedule, rows = problem.schedule, np.ascontiguousarray(seen[:split])
        if problem.readings is None:
            schedule = Schedule(np.zeros(1, int))
        return ReducedModel.of_rows(
            rows,
            values[:split],
            schedule,
            target,
            problem.candidates,
            past_rows=None if taken is None or problem.readings is None else taken.offered,
            has_prior=problem.has_prior,
            past=past,
            past_misfit=misfit,
            affine=problem.affine and self.solution.unknown is problem.mean,
            nodes=problem.nodes,
            truncation=truncation,
            route=route,
        )


def count(sets: Sequence[Measurement]) -> int:
    return sum(functionals.space.size for functionals in sets)
