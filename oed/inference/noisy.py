"""Noisy dynamics: after each step, the state gets a kick of independent Gaussian noise.

The kicks join the unknown. The posterior of the longer unknown is the Kalman smoother's, and
every route and method then applies as it stands.
"""

import copy
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from oed.arrays import Array
from oed.errors import InputError, positive
from oed.pde.functionals import Functionals
from oed.pde.goals import Prediction
from oed.pde.matrices import Matrix, Product
from oed.pde.priors import Factor
from oed.pde.problem import Problem
from oed.pde.spaces import Space
from oed.pde.sweeps import Linearization, Model


def with_noisy_dynamics(problem: Problem, std: float, last_step: int) -> Problem:
    if problem.model.time_step is None or not problem.has_prior:
        raise InputError("noisy dynamics need a time-dependent model and a prior")
    model = _Kicked(problem.model, max(last_step, problem.last_step, *problem.prediction.steps))
    parts = problem.factor, model.kicks, positive("dynamics_std", std)
    return problem.varied(
        model=model,
        mean=np.concatenate([problem.mean, np.zeros(model.kicks.local)]),
        factor=Stacked(*parts, model.unknown),
        visible=Stacked(*parts, problem.model.unknown),
        prediction=_OnBase(problem.prediction, model),
    )


class Stacked(Factor):
    """The factor of the unknown and the kicks; or, if `unknown` is the base's, its first part."""

    def __init__(self, base: Factor, kicks: Space, std: float, unknown: Space) -> None:
        self.base, self.std, self.unknown, self._kicks = base, std, unknown, kicks
        self.latent, self.euclidean = Space.stack([base.latent, kicks]), base.euclidean
        self._whole = unknown is not base.unknown

    def _on_base(self, function: Callable[[Array], Array], z: Array, scale: float = 1.0) -> Array:
        split = len(z) - self._kicks.local
        return np.vstack([function(z[:split]), scale * z[split:]])

    def push(self, z: Array) -> Array:
        if self._whole:
            return self._on_base(self.base.push, z, self.std)
        return self.base.push(z[: self.base.latent.local])

    def pull(self, functionals: Array) -> Array:
        if self._whole:
            return self._on_base(self.base.pull, functionals, self.std)
        return np.pad(self.base.pull(functionals), ((0, self._kicks.local), (0, 0)))

    def metric(self, z: Array) -> Array:
        return self._on_base(self.base.metric, z)

    def white(self, normal: Array) -> Array:
        return self._on_base(self.base.white, normal)

    def colour(self, z: Array) -> Array:
        return self._on_base(self.base.colour, z)

    def variances(self) -> Array | None:
        return None if self._whole else self.base.variances()


class _Kicked(Model):
    shifts = False

    def __init__(self, base: Model, steps: int) -> None:
        self.base, self.state, self.time_step, self.affine = (
            base,
            base.state,
            base.time_step,
            base.affine,
        )
        self.kicks = Space.stack([base.state] * max(steps, 1))
        self.unknown = Space.stack([base.unknown, self.kicks])
        self.picks, start = [], self.unknown.start
        for space in (base.unknown, *[base.state] * steps):
            own = np.arange(space.local)
            entries = sparse.csr_array(
                (np.ones(len(own)), (space.start + own, start + own)),
                (space.size, self.unknown.size),
            )
            self.picks.append(Matrix.from_entries(entries, space, self.unknown))
            start += space.local

    def linearize(
        self, unknown: Array, steps: Collection[int], kicks: Mapping[int, Array] | None = None
    ) -> Linearization:
        base, *each = (pick @ unknown for pick in self.picks)
        return _KickedSolution(
            self, unknown, self.base.linearize(base, steps, dict(enumerate(each, 1)))
        )

    def on_base(self, operator: Any) -> Any:
        return None if operator is None else Product(operator, self.picks[0])


class _KickedSolution(Linearization):
    model: _Kicked
    shifts = False

    def __init__(self, model: _Kicked, unknown: Array, base: Linearization) -> None:
        super().__init__(model, unknown)
        self.base, self.states, self.steady_source = base, base.states, base.steady_source
        self.initial = model.on_base(base.initial)

    def solver(self, step: int) -> Any:
        return self.base.solver(step)

    def previous(self, step: int) -> Any:
        return self.base.previous(step)

    def source(self, step: int) -> Any:
        return self.model.on_base(self.base.source(step))

    def kick(self, step: int) -> Matrix:
        return self.model.picks[step]

    def close(self) -> None:
        self.base.close()


class _OnBase(Prediction):
    def __init__(self, base: Prediction, model: _Kicked) -> None:
        vars(self).update(kind=base.kind, count=base.count, steps=base.steps, affine=base.affine)
        self._base, self._model = base, model

    def linearize(self, solution: Linearization) -> tuple[list[Functionals], Array | None]:
        assert isinstance(solution, _KickedSolution)
        sets, mean = self._base.linearize(solution.base)
        sets = [copy.copy(functionals) for functionals in sets]
        for functionals in sets:
            functionals.of_unknown = self._model.on_base(functionals.of_unknown)
        return sets, mean
