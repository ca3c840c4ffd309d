"""The MAP point, by Gauss-Newton with conjugate gradients and a line search."""

from typing import NamedTuple, Protocol

import numpy as np

from oed.arrays import Array
from oed.errors import ComputationError
from oed.pde.functionals import Jacobian
from oed.pde.problem import Problem, Taken
from oed.pde.solvers import SingularError, conjugate_gradients
from oed.pde.spaces import Space
from oed.progress import log


class Regulariser(Protocol):
    """A cost on coordinates x in `space`, for which the unknown is its prior mean + push(x).

    `tolerance` is the share of the cost below which a step's gain counts as nothing.
    """

    space: Space
    tolerance: float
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

    tolerance, quadratic = 1e-15, True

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


class Estimate(NamedTuple):
    """This rank's entries of the MAP point, and twice the cost there."""

    unknown: Array
    chi_square: float


class _Point:
    def __init__(self, problem: Problem, taken: Taken, regulariser: Regulariser, x: Array) -> None:
        self.x, self.taken, self.regulariser = x, taken, regulariser
        self.solution = problem.model.linearize(
            problem.mean + regulariser.push(x)[:, 0], taken.steps
        )
        self.jacobian = Jacobian(self.solution, taken.sets)
        self.residual = self.jacobian.values()[taken.places] - taken.values
        self.cost = float(np.sum(taken.noise.whiten(self.residual) ** 2)) / 2 + regulariser.cost(x)

    def _pull(self, readings: Array) -> Array:
        weights = np.zeros((self.jacobian.space.size, 1))
        np.add.at(weights, self.taken.places, self.taken.noise.weigh(readings))
        return self.regulariser.pull(self.jacobian.pull(weights[self.jacobian.space.ids]))

    def gradient(self) -> Array:
        return self._pull(self.residual[:, None]) + self.regulariser.expand(self.x)

    def hessian(self, direction: Array) -> Array:
        moved = self.jacobian.space.gather(self.jacobian.push(self.regulariser.push(direction)))
        return self._pull(moved[self.taken.places]) + self.regulariser.curvature(direction)


def estimate(problem: Problem, taken: Taken, regulariser: Regulariser | None = None) -> Estimate:
    """The unknown that best fits the readings and the prior, or another `regulariser`."""
    regulariser = regulariser or Gaussian(problem)
    space, exact = regulariser.space, problem.model.affine and regulariser.quadratic
    here = _Point(problem, taken, regulariser, np.zeros((space.local, 1)))
    for iteration in range(500):
        gradient = here.gradient()
        accuracy = 1e-11 if exact else 1e-6 if regulariser.quadratic else 1e-3
        step = conjugate_gradients(
            space.comm, here.hessian, -gradient, accuracy, regulariser.precondition
        )
        gain, scale = -space.dot(gradient, step), max(here.cost, 1.0)
        there = None
        if gain > regulariser.tolerance * scale:
            there = _line_search(problem, here, step, gain)
            if there is None and gain > 1e-7 * scale:  # less than that drowns in rounding
                break
        here.solution.close()
        if there is None or exact:
            here = there or here
            here.solution.close()
            log.info(f"MAP point after {iteration + exact} Gauss-Newton steps")
            return Estimate(here.solution.unknown, 2 * here.cost)
        here = there
    raise ComputationError(
        "Gauss-Newton did not find the MAP point; check the readings and their noise, or start "
        "from a better prior mean"
    )


def _line_search(problem: Problem, here: _Point, step: Array, gain: float) -> _Point | None:
    length = 1.0
    for _ in range(30):
        try:
            there = _Point(problem, here.taken, here.regulariser, here.x + length * step)
        except (ComputationError, SingularError):  # the model has no solution that far away
            length /= 4
            continue
        fall = here.cost - there.cost
        if fall >= 0.2 * length * gain:
            return there
        there.solution.close()
        if length * gain < 1e-13 * here.cost:
            break
        length *= float(np.clip(length * gain / (2 * (length * gain - fall)), 0.1, 0.7))
    return None
