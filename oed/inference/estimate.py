"""The MAP point, by Gauss-Newton with conjugate gradients and a line search."""

from typing import NamedTuple, Protocol

import numpy as np

from oed.arrays import Array, chunks
from oed.errors import ComputationError
from oed.pde.functionals import Jacobian
from oed.pde.problem import Problem, Taken
from oed.pde.solvers import SingularError, conjugate_gradients
from oed.pde.spaces import Space
from oed.progress import log

MOST_STEPS = 500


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
    def __init__(self, problem: Problem, taken: Taken, regulariser: Regulariser, x: Array) -> None:
        self.x, self.taken, self.regulariser = x, taken, regulariser
        self.solution = problem.model.linearize(
            problem.mean + regulariser.push(x)[:, 0], taken.steps
        )
        self.jacobian = Jacobian(self.solution, taken.sets)
        self.residual = self.jacobian.values()[taken.places] - taken.values
        with np.errstate(over="ignore", invalid="ignore"):  # the line search backs off from these
            misfit = float(np.sum(taken.noise.whiten(self.residual) ** 2))
        self.cost = misfit / 2 + regulariser.cost(x)

    def _pull(self, readings: Array) -> Array:
        weights = np.zeros((self.jacobian.space.size, 1))
        np.add.at(weights, self.taken.places, self.taken.noise.weigh(readings))
        return self.regulariser.pull(self.jacobian.pull(weights[self.jacobian.space.ids]))

    def gradient(self) -> Array:
        return self._pull(self.residual[:, None]) + self.regulariser.expand(self.x)

    def hessian(self, direction: Array) -> Array:
        moved = self.jacobian.space.gather(self.jacobian.push(self.regulariser.push(direction)))
        return self._pull(moved[self.taken.places]) + self.regulariser.curvature(direction)

    def least_squares_step(self) -> Array:
        """With no prior the Hessian has any units and may be singular, which defeats iteration."""
        space, whiten = self.regulariser.space, self.taken.noise.whiten
        units = (space.units(np.arange(space.size)[part]) for part in chunks(space.size, 1, 64))
        moved = np.hstack([self.jacobian.push(self.regulariser.push(block)) for block in units])
        rows = whiten(self.jacobian.space.gather(moved)[self.taken.places])
        sizes = np.linalg.norm(rows, axis=0)
        sizes[sizes == 0] = 1.0
        step = np.linalg.lstsq(rows / sizes, -whiten(self.residual), rcond=1e-10)[0] / sizes
        return step[space.ids, None]


def minimise(problem: Problem, taken: Taken, regulariser: Regulariser | None = None) -> Minimum:
    """The unknown that best fits the readings and the prior, or another `regulariser`."""
    bare = regulariser is None and not problem.has_prior
    regulariser = regulariser or Gaussian(problem)
    space, quadratic = regulariser.space, problem.model.affine and regulariser.quadratic
    # On a quadratic cost, further steps only refine the first one's solve.
    tolerance = 1e-8 if quadratic else regulariser.tolerance
    here = _Point(problem, taken, regulariser, np.zeros((space.local, 1)))
    for iteration in range(1, MOST_STEPS + 1):
        with here.solution:
            gradient = here.gradient()
            if bare:
                step = here.least_squares_step()
            else:
                step = conjugate_gradients(
                    space.comm,
                    here.hessian,
                    -gradient,
                    regulariser.accuracy,
                    regulariser.precondition,
                )
        gain, scale = -space.dot(gradient, step), max(here.cost, 1.0)
        there = _line_search(problem, here, step, gain) if gain > tolerance * scale else None
        if there is None:
            if gain > 1e-7 * scale:  # less than that may drown in rounding
                break
            log.info(f"MAP point after {iteration} Gauss-Newton steps")
            x = here.x + step if quadratic else here.x
            return Minimum(
                problem.mean + regulariser.push(x)[:, 0], 2 * here.cost - quadratic * gain
            )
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
        fall = fall if np.isfinite(fall) else -np.inf
        if fall >= 0.2 * length * gain:
            return there
        there.solution.close()
        if length * gain < 1e-13 * here.cost:
            break
        length *= float(np.clip(length * gain / (2 * (length * gain - fall)), 0.1, 0.7))
    return None
