"""The low-rank route: grow a sketch until a trial design's value is known to the tolerance.

The goal and the past readings are in the basis exactly. What is left out then acts only as a
little more noise, so its effect on the criterion is of second order.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from oed import memory
from oed.arrays import Array
from oed.design.positions.field import candidates_around, kinds_of
from oed.design.reduced import ReducedModel, Truncation
from oed.design.result import Design, meets
from oed.errors import InputError
from oed.progress import log
from oed.reduction.fields import Field
from oed.reduction.latent import Latent, combine
from oed.reduction.linearized import Linearized, Reduction, count
from oed.reduction.sketch import Independent, Sketch

TrialDesign = Callable[[ReducedModel], Design]

PROBES = 32
ROUND = 64


def least_solves(linearized: Linearized) -> int:
    """The cost of the route at its smallest rank."""
    known = [*linearized.past, *linearized.goal]
    return linearized.sweeps(known) + (count(known) + PROBES + 2 * ROUND) * linearized.forward_sweep


class _Growth:
    def __init__(self, linearized: Linearized) -> None:
        self.linearized, self.sketch = linearized, Sketch(linearized)
        sketch, problem = self.sketch, linearized.problem
        self.field = Field(linearized.workers, problem.visible)
        self.visible = Latent(linearized.workers, Independent(problem.visible))
        known = linearized.rows(sketch.factor, [*linearized.past, *linearized.goal], "known rows")
        self.goal = sketch.start_from(known)[:, count(linearized.past) :].T
        self.probes = sketch.latent.random(PROBES, 5)
        self.probed = sketch.respond(self.probes, "probes")
        self._modes = np.zeros((linearized.workers.layout(problem.visible.unknown).height, 0))

    def modes(self) -> Array:
        new = self.field.modes(self.visible, self.sketch.basis[:, self._modes.shape[1] :])
        self._modes = np.vstack([self._modes.T, new.T]).T
        return self._modes

    def model(self) -> ReducedModel:
        linearized, sketch = self.linearized, self.sketch
        rank, split = sketch.basis.shape[1], linearized.offered_count
        coordinates = linearized.workers.inner(sketch.basis, self.probes)
        missed = (self.probed - sketch.seen @ coordinates)[:split]
        if linearized.goal:
            Q = np.pad(self.goal, ((0, 0), (0, rank - self.goal.shape[1])))
            target, goal_missed = linearized.target(Q, None), np.zeros((len(Q), PROBES))
        else:
            rest = self.field.modes(self.visible, self.probes - combine(sketch.basis, coordinates))
            both = self.field.norm_factor(np.vstack([self.modes().T, rest.T]).T)
            target = self.field.target(self.visible, sketch.basis, both[:, :rank])
            goal_missed = both[:, rank:]
        reduced = linearized.model(sketch.seen, target, "low-rank")
        missed = missed.reshape(*reduced.G.shape[:-1], PROBES)
        return replace(reduced, truncation=Truncation(np.zeros(0), missed, goal_missed))


def low_rank(
    linearized: Linearized, trial: TrialDesign, tolerance: float, most_solves: float = np.inf
) -> Reduction | None:
    """None if the tolerance is not to be had within `most_solves`."""
    if not linearized.problem.has_prior:
        raise InputError("the low-rank route needs a prior; use the exact route")
    workers, sweep = linearized.workers, linearized.forward_sweep
    workers.plan(40 * ROUND, least_solves(linearized), linearized.problem.model.state.size)
    growth = _Growth(linearized)
    sketch, previous = growth.sketch, None
    while True:
        wanted = min(max(int(1.3 * sketch.grown), ROUND), sketch.most)
        rows = 3 * (sketch.readings.size + sketch.latent.layout.size // workers.world.size)
        memory.must_fit("the low-rank route", 8 * rows * wanted, "loosen the tolerance")
        while sketch.grown < wanted:
            sketch.grow(ROUND)
        reduced = growth.model()
        design = trial(reduced)
        if workers.world.bcast(design.indices is None and not meets(design, tolerance / 2)):
            # Free positions were found on this model, and only their own value needs more rank.
            assert design.positions is not None
            around = candidates_around(
                reduced, design.positions, kinds_of(reduced.candidates, design)
            )
            sketch.include(reduced.schedule.rows_of(np.unique(around)))
            design = trial(reduced := growth.model())
        error = workers.world.bcast(design.error / max(abs(design.value or 0), 1e-300))
        log.info(f"rank {sketch.basis.shape[1]}: estimated relative error {error:.1e}")
        # The final design need not be the trial, so leave it some room.
        if error <= tolerance / 2 or sketch.grown == sketch.most:
            break
        needed = 1.3 * sketch.grown
        if previous is not None and sketch.grown >= 4 * ROUND:  # as if it fell exponentially
            rate = max(np.log(previous[1] / error) / (sketch.grown - previous[0]), 1e-9)
            needed = sketch.grown + np.log(error / tolerance) / rate
        if least_solves(linearized) + 2 * sweep * needed > most_solves:
            log.info(
                "the spectrum does not decay fast enough for the low-rank route to pay; it would "
                f"at a tolerance of {3 * error:.0e}"
            )
            return None
        previous = previous or (sketch.grown, error)
    if sketch.grown > sketch.most / 2:
        log.warning(
            f"the spectrum does not decay enough for this tolerance: it took rank {sketch.grown} "
            f"of at most {sketch.most}; the exact route costs no more"
        )
    assert reduced.truncation is not None
    left_out = replace(reduced.truncation, spectrum=sketch.spectrum())
    return Reduction(
        replace(reduced, truncation=left_out), growth.modes(), sketch.basis, growth.visible.factor
    )
