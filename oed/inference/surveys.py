"""The next survey: count the readings taken, and look where the estimate shows change.

The monitor function follows Fohring and Haber, "Adaptive A-optimal experimental design for linear
dynamical systems".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from oed import limits
from oed.arrays import Array, one_each
from oed.candidates import Readings
from oed.design.evaluation import trial_design
from oed.design.reduced import ReducedModel
from oed.errors import InputError, positive, whole
from oed.inference.estimate import minimise
from oed.inference.posterior import prepared, warn_of_misfit
from oed.inference.total_variation import TotalVariation, Variation
from oed.linalg.space import Space
from oed.observations.functionals import Functionals
from oed.observations.goals import Prediction, UnknownGoal
from oed.priors.factors import mass_matrix
from oed.problem import Problem
from oed.reduction.groups import Groups
from oed.reduction.routes import reduce_at, workers_for

if TYPE_CHECKING:
    from oed.reduction.matrix_free import MatrixFree


@dataclass(frozen=True)
class Monitor:
    """Makes the goal the variance, weighted by where the estimate differs from the prior mean.

    With exact dynamics that is the variance of the unknown. With noisy dynamics it is that of
    the state, at the time of every survey, the next one included.

    Attributes:
        threshold: the weight is (change / largest change)^2 where that ratio passes this, else 0.
        function: or any function from an array of changes to their weights.
        probes: estimate each trace from so many random vectors (Hutchinson). By default exact.
        regulariser: estimate with this in place of the prior.
    """

    threshold: float = 0.5
    function: Callable[[Array], Array] | None = None
    probes: int | None = None
    seed: int = 0
    regulariser: TotalVariation | None = None

    def __post_init__(self) -> None:
        if positive("threshold", self.threshold, or_zero=True) >= 1:
            raise InputError("threshold is a share of the largest change, so it must be below 1")
        whole("probes", 1 if self.probes is None else self.probes)
        whole("seed", self.seed, 0)

    def weights(self, change: Array) -> Array:
        if self.function is not None:
            weights = one_each("the monitor's weights", self.function(change), len(change))
            positive("each of the monitor's weights", float(weights.min()), or_zero=True)
            return weights
        ratio = np.abs(change) / max(np.abs(change).max(), 1e-300)
        return np.where(ratio > self.threshold, ratio**2, 0.0)

    def rows(self, space: Space, change: Array, step: int) -> Any:
        """Rows on `space` whose variances add up to the monitored one, with a lumped L2 norm."""
        weights = self.weights(space.gather(change))
        if (mass := mass_matrix(space)) is not None:
            sizes = space.gather(mass.diagonal())
            weights *= sizes * (space.gather(mass @ np.ones(space.local)).sum() / sizes.sum())
            mass.destroy()
        active = np.flatnonzero(weights > 0)
        entries = (
            np.sqrt(weights[active]) * (space.comm.rank == 0),
            (np.arange(len(active)), space.numbers[active]),
        )
        rows = sparse.csr_array(entries, (len(active), space.size))
        if self.probes is None or not len(active):
            return rows
        shape = self.probes, len(active)
        signs = np.random.default_rng([self.seed, step]).choice([-1.0, 1.0], shape)
        return sparse.csr_array(signs / np.sqrt(self.probes)) @ rows


def after_readings(
    problem: Problem, readings: Readings, monitor: Monitor | None, dynamics_std: float | None
) -> tuple[Problem, Array | None]:
    """The problem of the next survey, and the point to linearise it at (None for the mean)."""
    problem, taken = prepared(problem, readings, dynamics_std)
    point = None
    if monitor is None:
        needs_estimate = not problem.affine
    else:  # the monitor replaces the goal, so only the model can be nonlinear
        needs_estimate = monitor.regulariser is None or not problem.model.affine
    if needs_estimate:
        point, chi_square = minimise(problem, taken)
        warn_of_misfit(
            chi_square, len(readings) - (not problem.has_prior) * problem.factor.latent.size
        )
    if monitor is None:
        return problem, point
    model, watched = problem.model, point
    if monitor.regulariser is not None:
        watched = minimise(problem, taken, Variation(problem, monitor.regulariser)).unknown
    assert watched is not None
    assert problem.readings is not None
    if dynamics_std is None:
        sets = [(None, 0, monitor.rows(model.unknown, watched - problem.mean, 0))]
    else:
        steps = sorted({*taken.steps, *problem.readings.steps})
        with model.linearize(watched, steps) as new, model.linearize(problem.mean, steps) as old:
            sets = [
                (monitor.rows(model.state, new.states[k] - old.states[k], k), k, None)
                for k in steps
            ]
    goal = [
        Functionals(model, state, [step], unknown)
        for state, step, unknown in sets
        if (unknown if state is None else state).shape[0]
    ]
    if not goal:
        raise InputError("the estimate shows no change to monitor; design without a monitor")
    prediction = Prediction("points", goal)
    limits.at_most(
        "monitored nodes",
        prediction.count,
        limits.GOAL_COMPONENTS,
        "raise threshold, or use probes",
    )
    monitored = problem.varied(goal=UnknownGoal(), prediction=prediction)
    return monitored, None if model.affine else point


def next_survey(
    problem: Problem,
    readings: Readings,
    *,
    monitor: Monitor | None = None,
    dynamics_std: float | None = None,
    route: str = "auto",
    tolerance: float = 1e-8,
    budget: int | None = None,
    criterion: str = "A",
    groups: Groups | None = None,
) -> "ReducedModel | MatrixFree":
    """Like `reduce`, with `readings` counted as taken and linearised at the MAP point.

    The next survey reads the problem's sensors at their times. Any of them may be chosen again.

    Args:
        monitor: replaces the goal.
        dynamics_std: noise that each step adds to each entry of the state.
    """
    workers = workers_for(problem, groups)
    problem, point = after_readings(problem, readings, monitor, dynamics_std)
    trial = partial(trial_design, budget=budget, criterion=criterion)
    return reduce_at(problem, readings, point, workers, route, tolerance, trial)[0]
