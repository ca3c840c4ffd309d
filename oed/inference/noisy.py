"""Noisy dynamics: after each step, the state gets an increment of independent Gaussian noise.

The increments join the unknown. The posterior of the longer unknown is the Kalman smoother's, and
every route and method then applies as it stands. Dirichlet values get no increments.
"""

import copy
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from oed import limits
from oed.arrays import Array
from oed.errors import InputError, positive
from oed.linalg.matrices import Matrix, Product
from oed.linalg.space import Space
from oed.models.sweeps import Linearization, Model
from oed.observations.functionals import Functionals
from oed.observations.goals import Prediction
from oed.priors.factors import Factor
from oed.problem import Problem


def with_noisy_dynamics(problem: Problem, std: float, last_step: int) -> Problem:
    """The problem with increments up to `last_step`, or as far as its sensors and goal reach."""
    if problem.model.time_step is None or not problem.has_prior:
        raise InputError("dynamics_std needs a time-dependent model and a prior; drop it")
    steps = max(last_step, problem.last_step, *problem.prediction.steps)
    limits.must_fit(
        "noisy dynamics", 256 * steps * problem.model.state.local, "use fewer steps or cells"
    )
    model = _NoisyModel(problem.model, steps)
    parts = problem.factor, model.increments, positive("dynamics_std", std)
    return problem.varied(
        model=model,
        mean=np.concatenate([problem.mean, np.zeros(model.increments.local)]),
        factor=Stacked(*parts, model.unknown),
        visible=Stacked(*parts, problem.model.unknown),
        prediction=_OnBase(problem.prediction, model),
    )


class Stacked(Factor):
    """The problem with noise up to `last_step`, or as far as its sensors and goal reach."""

    def __init__(self, base: Factor, increments: Space, std: float, unknown: Space) -> None:
        self.base, self.std, self.unknown, self._increments = base, std, unknown, increments
        self.latent, self.euclidean = Space.stack([base.latent, increments]), base.euclidean
        self._whole = unknown is not base.unknown

    def _on_base(self, function: Callable[[Array], Array], z: Array, scale: float = 1.0) -> Array:
        split = len(z) - self._increments.local
        first = function(z[:split])
        result = np.empty((len(first) + self._increments.local, z.shape[1]), order="F")
        result[: len(first)] = first
        np.multiply(z[split:], scale, out=result[len(first) :])
        return result

    def push(self, z: Array) -> Array:
        if self._whole:
            return self._on_base(self.base.push, z, self.std)
        return self.base.push(z[: self.base.latent.local])

    def pull(self, functionals: Array) -> Array:
        if self._whole:
            return self._on_base(self.base.pull, functionals, self.std)
        return np.pad(self.base.pull(functionals), ((0, self._increments.local), (0, 0)))

    def metric(self, z: Array) -> Array:
        return self._on_base(self.base.metric, z)

    def white(self, normal: Array) -> Array:
        return self._on_base(self.base.white, normal)

    def colour(self, z: Array) -> Array:
        return self._on_base(self.base.colour, z)

    def variances(self) -> Array | None:
        return None if self._whole else self.base.variances()


class _NoisyModel(Model):
    """On each rank, the unknown lists the base model's entries and then each step's increments."""

    shifts = False

    def __init__(self, base: Model, steps: int) -> None:
        self.base, self.state, self._steps = base, base.state, max(steps, 1)
        self.time_step, self.affine = base.time_step, base.affine
        self.increments = Space.stack([base.state] * self._steps)
        self.unknown = Space.stack([base.unknown, self.increments])
        constraints = getattr(base, "constraints", None)
        fixed = np.zeros(base.state.local, bool) if constraints is None else constraints.fixed
        self.idle = base.unknown.local + np.flatnonzero(np.tile(fixed, self._steps))
        own = np.arange(base.unknown.local)
        entries = sparse.csr_array(
            (np.ones(len(own)), (base.unknown.start + own, self.unknown.start + own)),
            (base.unknown.size, self.unknown.size),
        )
        self.to_base = Matrix.from_entries(entries, base.unknown, self.unknown)

    def parts(self, block: Array) -> tuple[Array, dict[int, Array]]:
        """Views of the base model's unknown and of each step's increments."""
        split = self.base.unknown.local
        return block[:split], dict(enumerate(np.split(block[split:], self._steps), 1))

    def active_parts(self, block: Array) -> tuple[Array, dict[int, Array]]:
        block = block.copy(order="F")
        block[self.idle] = 0.0
        return self.parts(block)

    def linearize(
        self, unknown: Array, steps: Collection[int], increments: Mapping[int, Array] | None = None
    ) -> Linearization:
        own, each = self.active_parts(unknown)
        return _NoisySolution(self, unknown, self.base.linearize(own, steps, each))


class _NoisySolution(Linearization):
    model: _NoisyModel
    shifts = False

    def __init__(self, model: _NoisyModel, unknown: Array, base: Linearization) -> None:
        super().__init__(model, unknown)
        self.base, self.states = base, base.states

    def solver(self, step: int) -> Any:
        return self.base.solver(step)

    def previous(self, step: int) -> Any:
        return self.base.previous(step)

    def source(self, step: int) -> Any:
        return self.base.source(step)

    def push(
        self, change: Array, steps: Collection[int], increments: Mapping[int, Array] | None = None
    ) -> Iterator[tuple[int, Array]]:
        own, each = self.model.active_parts(change)
        return self.base.push(own, steps, each)

    def pull(
        self, loads: Mapping[int, Array], increments: Mapping[int, Array] | None = None
    ) -> Array:
        result = np.zeros((self.model.unknown.local, loads[max(loads)].shape[1]), order="F")
        own, each = self.model.parts(result)
        own[:] = self.base.pull(loads, each)
        result[self.model.idle] = 0.0
        return result

    def close(self) -> None:
        self.base.close()


class _OnBase(Prediction):
    def __init__(self, base: Prediction, model: _NoisyModel) -> None:
        vars(self).update(kind=base.kind, count=base.count, steps=base.steps, affine=base.affine)
        self._base, self._model = base, model

    def linearize(self, solution: Linearization) -> tuple[list[Functionals], Array | None]:
        assert isinstance(solution, _NoisySolution)
        sets, mean = self._base.linearize(solution.base)
        sets = [copy.copy(functionals) for functionals in sets]
        for functionals in sets:
            if functionals.of_unknown is not None:
                longer: Any = Product(functionals.of_unknown, self._model.to_base)
                functionals.of_unknown = longer
        return sets, mean
