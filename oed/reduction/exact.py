"""The exact route: an adjoint sweep for each sensor, or a forward sweep for each entry of z."""

import numpy as np

from oed import memory
from oed.arrays import Array
from oed.design.reduced import Target
from oed.reduction.fields import Field
from oed.reduction.latent import Latent
from oed.reduction.linearized import Linearized, Reduction, count

_CURE = "use the low-rank route, fewer candidates or goal points, or prior modes"


class Exact:
    """The cheaper of the two ways, with its cost in `solves`, `columns` and `memory` per rank."""

    def __init__(self, linearized: Linearized) -> None:
        self.linearized, problem = linearized, linearized.problem
        sets, size = [*linearized.seen, *linearized.goal], problem.factor.latent.size
        adjoint, forward = linearized.sweeps(sets), size * linearized.forward_sweep
        # With no prior, what the sensors miss has no finite variance to store.
        self.forward = (forward <= adjoint and problem.factor.drawable) or not problem.has_prior
        self.solves = forward if self.forward else adjoint
        self.columns = size if self.forward else sum(functionals.count for functionals in sets)
        self._label = None if problem.factor.euclidean else "modes"  # saved if they cost solves
        self.rank = size if self.forward else min(size, count(linearized.seen))

    @property
    def memory(self) -> int:
        """Bytes on each rank, at most: a long record's rows may compress to a lower rank."""
        linearized, problem = self.linearized, self.linearized.problem
        readings, goal, rank = count(linearized.seen), count(linearized.goal), self.rank
        ranks, size = linearized.workers.world.size, problem.factor.latent.size
        modes = rank * problem.visible.unknown.size // ranks
        if self.forward:
            return 8 * (3 * size * (readings + goal) + modes)
        tall = (readings + goal + rank) * size // ranks
        return 8 * (tall + modes + 2 * rank * (readings + rank) + 3 * goal**2)

    def run(self, with_field_goal: bool = True) -> Reduction:
        linearized, problem = self.linearized, self.linearized.problem
        memory.must_fit("the exact route", self.memory, _CURE)
        linearized.workers.plan(self.columns, self.solves, problem.model.state.size)
        field = Field(linearized.workers, problem.visible)
        seen, target, modes, basis = (self._forward if self.forward else self._adjoint)(field)
        if target is None:
            target = Target("field", np.zeros((0, seen.shape[1])))
            if with_field_goal:
                latent = Latent(linearized.workers, problem.visible)
                target = field.target(latent, basis, field.norm_factor(modes))
        return Reduction(linearized.model(seen, target, "exact"), modes, basis, problem.visible)

    def _adjoint(self, field: Field) -> tuple[Array, Target | None, Array, Array | None]:
        linearized, problem = self.linearized, self.linearized.problem
        latent, target = Latent(linearized.workers, problem.factor), None
        basis, coordinates = latent.orthonormalise(
            linearized.rows(problem.factor, linearized.seen, "sensors")
        )
        if linearized.goal:
            goal = linearized.rows(problem.factor, linearized.goal, "goal")
            target = linearized.target(*latent.split(goal, basis))
            del goal
        return (
            coordinates.T,
            target,
            field.modes(Latent(linearized.workers, problem.visible), basis, self._label),
            basis,
        )

    def _forward(self, field: Field) -> tuple[Array, Target | None, Array, Array | None]:
        linearized, workers = self.linearized, self.linearized.workers
        factor, visible = linearized.problem.factor, linearized.problem.visible
        jacobian, size = (
            linearized.jacobian([*linearized.seen, *linearized.goal]),
            factor.latent.size,
        )
        modes = workers.generate(
            lambda k: visible.root(factor.latent.units(k)), size, visible.unknown, self._label
        )
        if visible is factor:
            moved = workers.apply(
                jacobian.push, factor.unknown, modes, jacobian.space, "parameters"
            )
        else:
            moved = workers.generate(
                lambda k: jacobian.push(factor.root(factor.latent.units(k))),
                size,
                jacobian.space,
                "parameters",
            )
        moved, split = workers.layout(jacobian.space).whole(moved), count(linearized.seen)
        target = linearized.target(moved[split:].copy(), None) if linearized.goal else None
        return moved[:split], target, modes, None
