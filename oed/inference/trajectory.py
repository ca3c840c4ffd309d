"""The states of a linear model at all its steps, and a prior that acts on each of them.

With the covariance C of the prior and Q_k of the noise, the trajectory has the density

    exp(-sum_k |u_k|²_(C^-1) / 2 - sum_k |u_k - T u_(k-1)|²_(Q_k^-1) / 2).

Draw every u_k from the prior and every increment from the noise, all independently. That density
is what remains once they are made to agree, which is an orthogonal projection of the white noise
behind them. So no covariance is ever inverted.
"""

from collections.abc import Sequence

import numpy as np

from oed.arrays import Array
from oed.errors import InputError
from oed.linalg.matrices import summed
from oed.linalg.solvers import conjugate_gradients
from oed.linalg.space import Space
from oed.models.sweeps import Model
from oed.priors.factors import Diagonal, Factor

TOLERANCE = 1e-10


def pieces(block: Array, spaces: Sequence[Space]) -> list[Array]:
    """Views of a block on stacked `spaces`, one for each."""
    return np.split(block, np.cumsum([space.local for space in spaces[:-1]]))


def covariance(factor: Factor, block: Array) -> Array:
    return factor.push(factor.pull(block))


class Trajectory:
    """Between changes of the states and the increments that bring them about.

    A list of states starts with the unknown, and a list of increments with that of step 1.

    Attributes:
        noise: the factor of each step's increment.
        free: 0 at the entries that Dirichlet values fix, else 1, as a column.
    """

    def __init__(self, model: Model, mean: Array, noise: Sequence[Factor], fixed: Array) -> None:
        self.state, self.noise, self.free = model.state, noise, 1.0 - fixed[:, None]
        alike = np.array_equal(model.unknown.ids, model.state.ids)
        if not (model.affine and all(self.state.comm.allgather(alike))):
            raise InputError(_NEEDS)
        self._solution = solution = model.linearize(mean, [len(noise)])
        if len(solution.initial) > 1:
            raise InputError('every_state needs a scheme of one step; use scheme = "euler"')
        if solution.initial[0] is None:
            raise InputError(_NEEDS)
        self._initial = solution.initial[0]

    def _solve(self, step: int, load: Array, transposed: bool = False) -> Array:
        solver = self._solution.solver(step)
        return load if solver is None else solver.solve(load, transposed)

    def increments(self, states: Sequence[Array]) -> list[Array]:
        """u_k - T u_(k-1) for each step."""
        result, solution = [], self._solution
        for step in range(1, len(states)):
            before = states[step - 1] if step > 1 else self._initial @ states[0]
            load = solution.previous(step)[0] @ before
            if (source := solution.source(step)) is not None:
                load += source @ states[0]
            result.append(states[step] - self._solve(step, load))
        return result

    def transposed(self, loads: Sequence[Array]) -> list[Array]:
        """The transpose of `increments`."""
        result, solution = [np.zeros_like(loads[0]), *loads], self._solution
        for step, load in enumerate(loads, 1):
            adjoint = self._solve(step, load, transposed=True)
            back = solution.previous(step)[0].T @ adjoint
            result[step - 1] = result[step - 1] - (back if step > 1 else self._initial.T @ back)
            if (source := solution.source(step)) is not None:
                result[0] -= source.T @ adjoint
        return result

    def states(self, unknown: Array, increments: Sequence[Array]) -> list[Array]:
        """The inverse of `increments`."""
        steps = range(1, len(increments) + 1)
        moves = dict(zip(steps, (self.free * each for each in increments), strict=True))
        return [unknown, *(np.array(u) for _, u in self._solution.push(unknown, steps, moves))]

    def weigh(self, increments: Sequence[Array]) -> list[Array]:
        """Apply the inverse of each step's covariance, on the entries that are free."""

        def weigh(noise: Factor, block: Array) -> Array:
            if isinstance(noise, Diagonal):
                return block / noise.std[:, None] ** 2

            def product(x: Array) -> Array:
                return self.free * covariance(noise, self.free * x)

            return conjugate_gradients(self.state.comm, product, block, TOLERANCE)

        return [weigh(n, self.free * b) for n, b in zip(self.noise, increments, strict=True)]


_NEEDS = "every_state needs a linear model whose unknown is its initial state; drop it"


class EveryState(Factor):
    """The factor of the unknown and the increments; or, if `unknown` is the base one, of that.

    z holds white noise for each state, and then for each increment.
    """

    def __init__(self, base: Factor, trajectory: Trajectory, unknown: Space) -> None:
        self.base, self.trajectory, self.unknown = base, trajectory, unknown
        self._steps, self._whole = len(trajectory.noise), unknown is not base.unknown
        self._roots = [*[base] * (self._steps + 1), *trajectory.noise]
        self.latent = Space.stack([root.latent for root in self._roots])

    def goal_norm(self, block: Array) -> Array:
        return super().goal_norm(block) if self._whole else self.base.goal_norm(block)

    def _coloured(self, z: Array) -> list[Array]:
        parts = pieces(z, [root.latent for root in self._roots])
        return [root.root(part) for root, part in zip(self._roots, parts, strict=True)]

    def _disagreement(self, parts: list[Array]) -> Array:
        """Between the increments that the states need, and those that were drawn."""
        needed, free = self.trajectory.increments(parts[: -self._steps]), self.trajectory.free
        drawn = parts[-self._steps :]
        return np.vstack([a - free * b for a, b in zip(needed, drawn, strict=True)])

    def _forces(self, multipliers: Array) -> list[Array]:
        """The transpose of `_disagreement`."""
        loads, free = np.split(multipliers, self._steps), self.trajectory.free
        return [*self.trajectory.transposed(loads), *(-free * load for load in loads)]

    def _normal(self, multipliers: Array) -> Array:
        forces = zip(self._roots, self._forces(multipliers), strict=True)
        return self._disagreement([covariance(root, force) for root, force in forces])

    def _projected(self, z: Array) -> Array:
        comm, parts = self.latent.comm, self._coloured(z)
        wrong = self._disagreement(parts)
        squares = [sum(np.einsum("ij,ij->j", p, p) for p in each) for each in (parts, [wrong])]
        sizes, errors = np.sqrt(summed(comm, np.array(squares)))
        sizes[sizes == 0] = 1.0
        if (error := float(np.linalg.norm(errors / sizes))) <= 100 * TOLERANCE:
            return z  # it has been projected before
        multipliers = sizes * conjugate_gradients(
            comm, self._normal, wrong / sizes, min(TOLERANCE / error, 0.1)
        )
        forces = zip(self._roots, self._forces(multipliers), strict=True)
        return z - np.vstack([root.root_transposed(force) for root, force in forces])

    def push(self, z: Array) -> Array:
        parts = self._coloured(self._projected(z))
        return np.vstack([parts[0], *parts[-self._steps :]]) if self._whole else parts[0]

    def pull(self, functionals: Array) -> Array:
        z = np.zeros((self.latent.local, functionals.shape[1]), order="F")
        parts = pieces(z, [root.latent for root in self._roots])
        given = np.split(functionals, self._steps + 1 if self._whole else 1)
        for place, load in zip([0, *range(-self._steps, 0)], given, strict=False):
            parts[place][:] = self._roots[place].root_transposed(load)
        return self._projected(z)
