"""How the best sensors move when the problem does (the thesis, section 4.5.2).

At the optimum, the gain of more weight peaks at each sensor, and equals the penalty there.
Differentiating these conditions needs second derivatives in space, which finite elements lack. So
the readings near each sensor are recovered as a polynomial, fitted to the candidates around it.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from oed.arrays import Array, distances
from oed.design.criteria import Criterion
from oed.design.positions.field import free, kinds_of, mixtures
from oed.design.reduced import ReducedModel
from oed.design.result import Design
from oed.design.weights.sensitivity import nearby, penalty_of
from oed.errors import ComputationError, InputError

DEGREE = 4
PROBE, STEP = 1e-3, 1e-3  # for differences: in the radius of a fit, and as a share of a weight


@dataclass(frozen=True, eq=False)
class Movement:
    """The derivatives of an optimal design of k sensors by one datum of its problem.

    Attributes:
        objective: of the objective.
        weights: (k,), of each sensor's weight.
        positions: (k, dimension), of each sensor's position.
    """

    objective: float
    weights: Array
    positions: Array


def position_sensitivity(
    reduced: ReducedModel, design: Design, to: str | ReducedModel, step: float = 1.0
) -> Movement:
    """Find how fast the best sensors move, and their weights change, as the problem changes.

    The candidates must lie densely, as all the nodes of a mesh do. A sensor on the edge of the
    candidates stays on it. The result is as accurate as the mesh resolves the readings.

    Args:
        reduced: the model on which the design was chosen.
        design: from `weigh` with a `merge_distance`, so that each sensor is one point.
        to: "penalty" or "total_weight", whichever the design has; "prior", for the logarithm of
            the prior's standard deviation; or the reduced model of a nearby problem with the same
            candidates, such as one with another point of linearisation.
        step: how far away that nearby problem is.

    Returns:
        The derivatives.

    Example:
        A sensor at x reads x exp(-a x) of one unknown, which is best at x = 1 / a.

        >>> x = np.linspace(0, 2, 201)[:, None]
        >>> def model(a):
        ...     return oed.ReducedModel.from_arrays(x * np.exp(-a * x), noise_std=1, positions=x)
        >>> design = oed.weigh(model(2), penalty=1, merge_distance=0.05)
        >>> oed.position_sensitivity(model(2), design, model(2.0001), 1e-4).positions.round(3)
        array([[-0.25]])
    """
    penalty, before, after, step = penalty_of(reduced, design), *nearby(reduced, design, to, step)
    if design.positions is None or not design.names:
        raise InputError("position_sensitivity needs sensors with positions; give them")
    sensors = _Sensors(reduced, design)
    state, target = sensors.start, penalty or float(design.details["total_weight"])

    def conditions(model: ReducedModel, state: Array, target: float) -> Array:
        return sensors.conditions(model, state, bool(penalty), target)[1]

    for _ in range(30):  # the design lies near the smooth optimum, but not on it
        nudges = STEP * np.eye(len(state))
        slopes = [
            conditions(reduced, state + d, target) - conditions(reduced, state - d, target)
            for d in nudges
        ]
        jacobian = np.transpose(slopes) / (2 * STEP)
        change = np.linalg.lstsq(jacobian, -conditions(reduced, state, target))[0]
        state = state + change / max(1.0, 3 * np.abs(change).max())
        if np.abs(change).max() < 1e-6:
            break
    if np.abs(change).max() >= 1e-6 or np.linalg.cond(jacobian) > 1e8 or np.abs(state).max() > 1:
        raise ComputationError(
            "the sensors are not at separate, isolated optima, so their positions have no "
            "derivative; raise merge_distance until each sensor is one point, or refine the mesh"
        )
    shift = step * (to in ("penalty", "total_weight")) if isinstance(to, str) else 0.0
    (a, first), (b, second) = (
        sensors.conditions(model, state, bool(penalty), target + side * shift / 2)
        for model, side in ((before, -1), (after, 1))
    )
    rates = np.linalg.solve(jacobian, (first - second) / step)
    weights, positions = sensors.at(state)
    moves = np.where(np.arange(len(state)) < len(weights), 0, rates)
    ahead = sensors.at(state + moves)[1]  # positions are linear in the state
    return Movement((b - a) / step, weights * rates[: len(weights)], ahead - positions)


class _Fit:
    """Readings near `centre`, from a polynomial through the `candidates` around it."""

    def __init__(self, places: Array, candidates: Array, centre: Array) -> None:
        dimension = len(centre)
        powers = itertools.product(range(DEGREE + 1), repeat=dimension)
        self._powers = np.array([power for power in powers if sum(power) <= DEGREE])
        gaps = distances(centre[None], places[candidates])[0]
        nearest = np.argsort(gaps)[: 4 * len(self._powers)]
        self.around, self.centre, self.radius = candidates[nearest], centre, gaps[nearest].max()
        offsets = (places[self.around] - centre) / self.radius
        # Near candidates count most, so that the fit does not jump as others come into reach.
        closeness = 1.05 - (offsets**2).sum(axis=1)
        self._inverse = np.linalg.pinv(closeness[:, None] * self._basis(offsets), 1e-10) * closeness
        self.directions = _free_directions(offsets)

    def _basis(self, offsets: Array) -> Array:
        return np.prod(offsets[:, None] ** self._powers, axis=2)

    def shares(self, points: Array) -> Array:
        return self._basis((points - self.centre) / self.radius) @ self._inverse


def _free_directions(offsets: Array) -> Array:
    """Orthonormal rows along which the origin can move among points at these `offsets`."""
    from scipy.linalg import null_space, orth
    from scipy.spatial import ConvexHull

    span = orth(offsets.T, 1e-6).T
    inside = offsets @ span.T
    if len(span) == 1:
        return span[: int(inside.min() < -1e-6 and inside.max() > 1e-6)]
    walls = ConvexHull(inside).equations
    touched = walls[walls[:, -1] > -1e-6, :-1]
    return null_space(touched, 1e-6).T @ span if len(touched) else span


class _Sensors:
    """A state lists the logarithm of each weight, then each move, then that of the multiplier.

    All are measured from the design, and a move in the radius of its fit.
    """

    def __init__(self, reduced: ReducedModel, design: Design) -> None:
        candidates, self._design = reduced.candidates, design
        assert candidates.positions is not None
        assert design.positions is not None
        if design.indices is None:
            instruments = free(candidates)[kinds_of(candidates, design)]
        else:
            instruments = candidates.instrument[design.indices]
        self._fits = []
        for point, instrument in zip(design.positions, instruments, strict=True):
            own = np.flatnonzero((candidates.instrument == instrument) & ~candidates.existing)
            self._fits.append(fit := _Fit(candidates.positions, own, point))
            if np.ptp(candidates.noise_std[fit.around]) or np.ptp(
                reduced.schedule.counts[fit.around]
            ):
                raise InputError("position_sensitivity needs candidates that differ only in place")
        self._counts = [len(self._fits), *(len(fit.directions) for fit in self._fits)]
        self.start, self._rate = np.zeros(sum(self._counts) + 1), 0.0

    def at(self, state: Array) -> tuple[Array, Array]:
        logs, *moves, _ = np.split(state, np.cumsum(self._counts))
        pairs = zip(self._fits, moves, strict=True)
        points = np.array([fit.centre + fit.radius * move @ fit.directions for fit, move in pairs])
        return self._design.weights * np.exp(logs), points

    def conditions(
        self, model: ReducedModel, state: Array, penalised: bool, target: float
    ) -> tuple[float, Array]:
        """The Lagrangian, and numbers that are all zero at the optimum."""
        weights, points = self.at(state)
        probes = [
            (fit, point + side * PROBE * fit.radius * direction)
            for fit, point in zip(self._fits, points, strict=True)
            for direction in fit.directions
            for side in (1, -1)
        ]
        fits, places = zip(*zip(self._fits, points, strict=True), *probes, strict=True)
        shares = np.vstack([fit.shares(x[None]) for fit, x in zip(fits, places, strict=True)])
        few = mixtures(model, np.array([fit.around for fit in fits]), shares, np.array(places))
        criterion, count = Criterion.of(few, self._design.criterion), len(weights)
        value, gradient = criterion.value_and_gradient(np.pad(weights, (0, len(criterion) - count)))
        gains = -gradient[: len(places)]
        self._rate = self._rate or float(gains[:count].mean())
        rate, slopes = self._rate * np.exp(state[-1]), gains[count::2] - gains[count + 1 :: 2]
        held = (rate if penalised else weights.sum()) / target - 1
        cost = target * weights.sum() if penalised else rate * (weights.sum() - target)
        misses = np.concatenate([gains[:count] - rate, slopes / (2 * PROBE)]) / self._rate
        return value + cost, np.append(misses, held)
