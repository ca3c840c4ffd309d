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
from oed.inference.noisy import Dynamics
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
    """Directs the next survey to the places where the estimate shows change.

    The goal becomes the sum of the variances, each times a weight that grows with the change of
    the estimate there. With exact dynamics these are the variances of the unknown. With noisy
    dynamics they are those of the state, at the time of every survey, the next one included.

    Attributes:
        threshold: the weight is (change / largest change)^2 where that ratio passes this, else 0.
        function: or any function from an array of changes to their weights.
        probes: estimate each trace from so many random vectors (Hutchinson). By default exact.
        seed: of those vectors.
        regulariser: estimate with this in place of the prior.
        successive: by default the change is from the prior mean. If True, it is from the estimate
            without the readings of the latest time, as in equation (2.16) of Fohring and Haber.
            Or give the earlier `Readings` themselves, as a steady model must.
    """

    threshold: float = 0.5
    function: Callable[[Array], Array] | None = None
    probes: int | None = None
    seed: int = 0
    regulariser: TotalVariation | None = None
    successive: bool | Readings = False

    def __post_init__(self) -> None:
        if positive("threshold", self.threshold, or_zero=True) >= 1:
            raise InputError("threshold is a share of the largest change, so it must be below 1")
        whole("probes", 1 if self.probes is None else self.probes)
        whole("seed", self.seed, 0)

    def weights(self, change: Array) -> Array:
        """The weight that the monitor gives each of N entries.

        Args:
            change: (N,), how far the estimate has moved at each.

        Returns:
            (N,), the weights.
        """
        if self.function is not None:
            weights = one_each("the monitor's weights", self.function(change), len(change))
            positive("each of the monitor's weights", float(weights.min()), or_zero=True)
            return weights
        ratio = np.abs(change) / max(np.abs(change).max(), 1e-300)
        return np.where(ratio > self.threshold, ratio**2, 0.0)

    def _rows(self, space: Space, change: Array, step: int) -> Any:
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
    problem: Problem, readings: Readings, monitor: Monitor | None, dynamics_std: Dynamics
) -> tuple[Problem, Array | None]:
    """The problem of the next survey, and the point to linearise it at (None for the mean)."""
    if monitor is not None and dynamics_std is None and len(problem.model.unknowns.spaces) > 1:
        raise InputError(
            "a monitor compares changes, which several unknowns give in different units; drop it, "
            "and name the unknown of interest in goal.unknowns"
        )
    problem, taken = prepared(problem, readings, dynamics_std)
    point = None
    if monitor is None:
        needs_estimate = not problem.affine
    else:  # the monitor replaces the goal, so only the model can be nonlinear
        needs_estimate = monitor.regulariser is None or not problem.linear_readings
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
    before = _earlier_estimate(problem, readings, monitor)
    if dynamics_std is None:
        sets = [(None, 0, monitor._rows(model.unknown, watched - before, 0))]
    else:
        steps = sorted({*taken.steps, *problem.readings.steps})
        with model.linearize(watched, steps) as new, model.linearize(before, steps) as old:
            sets = [
                (monitor._rows(model.state, new.states[k] - old.states[k], k), k, None)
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
    return monitored, None if problem.linear_readings else point


def _earlier_estimate(problem: Problem, readings: Readings, monitor: Monitor) -> Array:
    """What the monitor measures change from."""
    earlier = monitor.successive
    if earlier is True:
        if readings.times is None:
            raise InputError(
                "these readings have no times to tell their surveys apart; give the earlier "
                "readings as successive, or drop it"
            )
        latest = readings.times.max()
        earlier = _only(readings, np.flatnonzero(~np.isclose(readings.times, latest, 1e-9, 0)))
    if not isinstance(earlier, Readings):
        return problem.mean
    variation = Variation(problem, monitor.regulariser) if monitor.regulariser else None
    return minimise(problem, problem.take(earlier), variation).unknown


def _only(readings: Readings, kept: Array) -> Readings | bool:
    if not len(kept):
        return False
    assert readings.times is not None
    sensors, channels, instruments = (
        column and [column[k] for k in kept]
        for column in (readings.sensors, readings.channels, readings.instruments)
    )
    times, noise = readings.times[kept], readings.noise_std[kept]
    return Readings(readings.values[kept], sensors, times, noise, channels, instruments)  # type: ignore[arg-type]


def next_survey(
    problem: Problem,
    readings: Readings,
    *,
    monitor: Monitor | None = None,
    dynamics_std: Dynamics = None,
    route: str = "auto",
    tolerance: float = 1e-8,
    budget: int | None = None,
    criterion: str = "A",
    groups: Groups | None = None,
) -> "ReducedModel | MatrixFree":
    """Reduce a problem for its next survey, with the readings so far counted as taken.

    A nonlinear model is linearised at the MAP point. The next survey reads the problem's sensors
    at their times, and may choose again a sensor that was read before.

    Args:
        problem: the problem, with the reading times of the next survey; see `Problem.with_times`.
        readings: all that was read so far.
        monitor: replaces the goal by the variance where the estimate shows change.
        dynamics_std: the standard deviation of noise that each step adds to each entry of the
            state, or a `DynamicsNoise`.
        route: "exact", "low-rank", "matrix-free" or "auto", as for `reduce`.
        tolerance: the relative error in the criterion that the route may leave.
        budget: the number of sensors in the design on which a low-rank model is judged.
        criterion: "A" or "D", for that design.
        groups: the groups of ranks, if the problem was built on `groups.comm`.

    Returns:
        A model for `select`, `weigh`, `place` or `evaluate`. Their `prior_value` is the value
        with the past readings alone.

    Example:
        >>> import oed
        >>> model = oed.MatrixModel(2, [[1.0, 0.0], [0.0, 1.0]])
        >>> sensors = oed.MatrixSensors([[1.0, 0.0], [0.0, 1.0]], times=[2], noise_std=1.0)
        >>> problem = oed.Problem(model, oed.NormalPrior(std=1.0), sensors)
        >>> oed.select(oed.next_survey(problem, oed.Readings([0.3], ["1"], [1])), 1).names
        ('2',)
    """
    workers = workers_for(problem, groups)
    problem, point = after_readings(problem, readings, monitor, dynamics_std)
    trial = partial(trial_design, budget=budget, criterion=criterion)
    return reduce_at(problem, readings, point, workers, route, tolerance, trial)[0]
