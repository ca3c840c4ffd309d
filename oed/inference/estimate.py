"""The MAP point, by Gauss-Newton with conjugate gradients and a line search."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from oed.arrays import Array, chunks
from oed.design.no_prior import LeastSquares
from oed.design.terms import Root
from oed.errors import ComputationError, InputError
from oed.linalg.solvers import SingularError, conjugate_gradients
from oed.linalg.space import Space
from oed.observations.functionals import Jacobian
from oed.problem import Observations, Problem
from oed.progress import log

MOST_STEPS = 500
MEMORY = 5  # steps over which the cost, and in the end the gain, must fall
ROUNDING = 1e-7  # a gain below this share of the cost may drown in the model's own error
DENSE_WORK, FEW_SWEEPS = 1e9, 500
UNDETERMINED = "with no prior, these readings do not determine the unknown; add readings or a prior"


class Regulariser(Protocol):
    """A cost on coordinates x in `space`, for which the unknown is its prior mean + push(x).

    `tolerance` is the share of the cost below which a step's gain counts as nothing, and
    `accuracy` the relative residual to which a step is solved.
    """

    space: Space
    tolerance: float
    accuracy: float
    quadratic: bool

    def push(self, x: Array) -> Array: ...

    def pull(self, functionals: Array) -> Array: ...

    def cost(self, x: Array) -> float: ...

    def expand(self, x: Array) -> Array:
        """The gradient at x. `curvature` and `precondition` then refer to x."""

    def curvature(self, direction: Array) -> Array: ...

    def precondition(self, residual: Array) -> Array: ...


class Gaussian:
    """The problem's own prior, in the coordinates in which it is standard normal."""

    tolerance, accuracy, quadratic = 1e-15, 1e-6, True

    def __init__(self, problem: Problem) -> None:
        self.space, self._strength = problem.factor.latent, float(problem.has_prior)
        self._factor = problem.factor

    def push(self, x: Array) -> Array:
        return self._factor.root(x)

    def pull(self, functionals: Array) -> Array:
        return self._factor.root_transposed(functionals)

    def cost(self, x: Array) -> float:
        return self._strength * self.space.dot(x, x) / 2

    def expand(self, x: Array) -> Array:
        return self._strength * x

    def curvature(self, direction: Array) -> Array:
        return self._strength * direction

    def precondition(self, residual: Array) -> Array:
        return residual


class Minimum(NamedTuple):
    """This rank's entries of the MAP point, and twice the cost there."""

    unknown: Array
    chi_square: float


class _Point:
    def __init__(
        self, problem: Problem, taken: Observations, regulariser: Regulariser, x: Array
    ) -> None:
        self.problem, self.taken, self.regulariser, self.x = problem, taken, regulariser, x
        self.solution = problem.model.linearize(
            problem.mean + regulariser.push(x)[:, 0], taken.steps
        )
        self.jacobian = Jacobian(self.solution, taken.sets)
        self.residual = self.jacobian.values()[taken.places] - taken.values
        with np.errstate(over="ignore", invalid="ignore"):  # the line search backs off from these
            misfit = float(np.sum(taken.noise.whiten(self.residual) ** 2))
        self.cost = misfit / 2 + regulariser.cost(x)

    def _pull(self, weights: Array) -> Array:
        """The transposed Jacobian, on a block with one row for each reading."""
        spread = np.zeros((self.jacobian.space.size, weights.shape[1]))
        np.add.at(spread, self.taken.places, weights)
        return self.regulariser.pull(self.jacobian.pull(spread[self.jacobian.space.ids]))

    def _push(self, directions: Array) -> Array:
        moved = self.jacobian.push(self.regulariser.push(directions))
        return self.jacobian.space.gather(moved)[self.taken.places]

    def _rows(self) -> Array:
        """The whole Jacobian at unit noise, by sweeps on its shorter side."""
        space, count = self.regulariser.space, len(self.residual)
        numbers = np.arange(min(space.size, count))
        blocks = [numbers[part] for part in chunks(len(numbers), 1, 64)]
        if space.size <= count:
            rows = np.hstack([self._push(space.units(block)) for block in blocks])
        else:
            units = (1.0 * (numbers[:, None] == block) for block in blocks)
            rows = space.gather(np.hstack([self._pull(block) for block in units])).T
        return self.taken.noise.whiten(rows)

    def step(self) -> tuple[Array, float]:
        """The Gauss-Newton step, and its gain: twice the fall in the cost that it promises."""
        regulariser, noise, space = self.regulariser, self.taken.noise, self.regulariser.space
        gradient = self._pull(noise.weigh(self.residual[:, None])) + regulariser.expand(self.x)

        def hessian(direction: Array) -> Array:
            return self._pull(noise.weigh(self._push(direction))) + regulariser.curvature(direction)

        if isinstance(regulariser, Gaussian) and not self.problem.has_prior:
            # This Hessian has any units and may be singular, which defeats an iterative solve.
            sizes = np.linalg.norm(rows := self._rows(), axis=0)
            sizes[sizes == 0] = 1.0
            scaled = np.linalg.lstsq(rows / sizes, -noise.whiten(self.residual), rcond=1e-10)[0]
            step = (scaled / sizes)[space.ids, None]
        else:
            step = conjugate_gradients(
                space.comm, hessian, -gradient, regulariser.accuracy, self._preconditioner()
            )
        return step, -space.dot(gradient, step)

    def is_undetermined(self) -> bool:
        if self.problem.has_prior or not isinstance(self.regulariser, Gaussian):
            return False
        return bool(
            np.isnan(LeastSquares(self._rows()).of(np.eye(self.regulariser.space.size))).any()
        )

    def _preconditioner(self) -> Callable[[Array], Array]:
        """Precise readings make each of many solves slow, so form the Jacobian if it is small."""
        space, count = self.regulariser.space, len(self.residual)
        shorter, entries = min(count, space.size), count * space.size
        small = entries * shorter <= DENSE_WORK or (shorter <= FEW_SWEEPS and entries <= 2**25)
        if self.problem.linear_readings or not (small and isinstance(self.regulariser, Gaussian)):
            return self.regulariser.precondition
        root = Root(self._rows())
        return lambda residual: root.covariance(space.gather(residual).T).T[space.ids]


def minimise(
    problem: Problem,
    taken: Observations,
    regulariser: Regulariser | None = None,
    unique: bool = False,
) -> Minimum:
    """The unknown that best fits the readings and the prior, or another `regulariser`.

    With `unique`, it is an error if others fit as well.
    """
    regulariser = regulariser or Gaussian(problem)
    quadratic = problem.linear_readings and regulariser.quadratic
    # On a quadratic cost, further steps only refine the first one's solve.
    tolerance = 1e-8 if quadratic else regulariser.tolerance
    here = _Point(problem, taken, regulariser, np.zeros((regulariser.space.local, 1)))
    costs: list[float] = []
    gains: list[float] = []
    while len(costs) < MOST_STEPS:
        with here.solution:
            step, gain = here.step()
            undetermined = unique and here.is_undetermined()
        costs.append(here.cost)
        gains.append(gain / max(here.cost, 1.0))
        close = gains[-1] <= ROUNDING
        stalled = close and min(gains[-MEMORY:]) > min(gains[:-MEMORY], default=np.inf) / 2
        there = None
        if gains[-1] > tolerance and not stalled:
            # Precise readings of a nonlinear model make a narrow, curved valley. Steps can follow
            # it only if the cost may rise for a while (Grippo, Lampariello and Lucidi, 1986).
            # Total variation would only wander, as its steps overshoot.
            may_rise = regulariser.quadratic and not quadratic
            ceiling = max(costs[-MEMORY:]) if may_rise else here.cost
            there = _line_search(here, step, gain, ceiling)
        if there is None:
            if not close:
                break
            if undetermined:
                raise InputError(UNDETERMINED)
            log.info(f"MAP point after {len(costs)} Gauss-Newton steps")
            x, cost = (here.x + step, here.cost - gain / 2) if quadratic else (here.x, here.cost)
            return Minimum(problem.mean + regulariser.push(x)[:, 0], 2 * cost)
        here = there
    raise ComputationError(
        "Gauss-Newton did not find the MAP point; check the readings and their noise, or start "
        "from a better prior mean"
    )


def _line_search(here: _Point, step: Array, gain: float, ceiling: float) -> _Point | None:
    length = 1.0
    for _ in range(30):
        try:
            there = _Point(here.problem, here.taken, here.regulariser, here.x + length * step)
        except (ComputationError, SingularError):  # the model has no solution that far away
            length /= 4
            continue
        if there.cost <= ceiling - 0.2 * length * gain:
            return there
        there.solution.close()
        if length * gain < 1e-13 * here.cost:
            break
        rise = there.cost - here.cost if np.isfinite(there.cost) else np.inf
        length *= float(np.clip(length * gain / (2 * (length * gain + rise)), 0.1, 0.7))
    return None
