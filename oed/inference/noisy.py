"""Noisy dynamics: after each step, the state gets a Gaussian increment.

The increments join the unknown. The posterior of the longer unknown is the Kalman smoother's, and
every route and method then applies as it stands. Dirichlet values get no increments.
"""

import copy
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from oed import memory
from oed.arrays import Array
from oed.errors import InputError, at, positive
from oed.inference.trajectory import EveryState, Trajectory, pieces
from oed.linalg.matrices import Matrix, Product
from oed.linalg.space import Space
from oed.models.sweeps import Linearization, Model
from oed.observations.functionals import Functionals
from oed.observations.goals import Prediction
from oed.priors.factors import Diagonal, Factor
from oed.priors.gaussian import Prior
from oed.problem import Problem


@dataclass(frozen=True, eq=False)
class DynamicsNoise:
    """Noise that each time step adds to the state. Pass it wherever `dynamics_std` goes.

    The state follows u_k = T u_(k-1) + e_k, where e_k is normal with the covariance Q_k.

    Attributes:
        noise: a number s for Q = s² I; or a prior on the state, such as `NormalPrior` or
            `BiLaplacianPrior`, whose covariance is Q (its mean is not used); or a list of those,
            with one for each step.
        every_state: let the prior, or total variation, act on the state at every step and not
            only on the unknown. That is equation (3.5) of Fohring and Haber. It needs a linear
            model whose unknown is its initial state. A state counts by its difference from the
            one that the prior mean leads to.

    Example:
        >>> import oed
        >>> model = oed.MatrixModel(1, [[1.0]])
        >>> sensor = oed.MatrixSensors([[1.0]], times=[1], noise_std=1.0)
        >>> problem = oed.Problem(model, oed.NormalPrior(std=1.0), sensor)
        >>> readings = oed.Readings([5.0], [0], [1])
        >>> noise = oed.DynamicsNoise(1.0, every_state=True)
        >>> oed.estimate(problem, readings, times=[0, 1], dynamics_std=noise).states.round(6)
        array([[1.],
               [2.]])
    """

    noise: float | Prior | Sequence[float | Prior]
    every_state: bool = False

    def _factors(self, state: Space, steps: int) -> list[Factor]:
        """A square root of Q_k on the space `state`, for each of so many `steps`."""
        given = list(self.noise) if isinstance(self.noise, Sequence) else [self.noise] * steps
        if len(given) < steps:
            raise InputError(
                f"the noise lists {len(given)} steps, but {steps} are needed; add more"
            )
        made = {id(noise): _factor(noise, state) for noise in {id(n): n for n in given}.values()}
        return [made[id(noise)] for noise in given[:steps]]


Dynamics = float | DynamicsNoise | None


def _factor(noise: Any, state: Space) -> Factor:
    if not isinstance(noise, Prior):
        return Diagonal(state, np.full(state.local, positive("dynamics_std", noise)))
    if not noise.informative:
        raise InputError("the noise of the dynamics needs a covariance; give another prior")
    with at("the noise of the dynamics"):
        return noise.factor(state)


def with_noisy_dynamics(problem: Problem, noise: float | DynamicsNoise, last_step: int) -> Problem:
    """The problem with increments up to `last_step`, or as far as its sensors and goal reach."""
    noise, base = noise if isinstance(noise, DynamicsNoise) else DynamicsNoise(noise), problem.model
    if base.time_step is None or not problem.has_prior:
        raise InputError("dynamics_std needs a time-dependent model and a prior; drop it")
    if base.experiments:
        raise InputError("each experiment would need noise of its own; drop dynamics_std")
    steps = max(last_step, problem.last_step, *problem.prediction.steps, 1)
    memory.must_fit("noisy dynamics", 256 * steps * base.state.local, "use fewer steps or cells")
    model, factors = _NoisyModel(base, steps), noise._factors(base.state, steps)
    roots: list[Factor] = [
        Stacked(problem.factor, factors, unknown) for unknown in (model.unknown, base.unknown)
    ]
    if noise.every_state:
        trajectory = Trajectory(base, problem.mean, factors, model.fixed)
        roots = [EveryState(problem.factor, trajectory, root.unknown) for root in roots]
    return problem.varied(
        model=model,
        mean=np.concatenate([problem.mean, np.zeros(model.increments.local)]),
        factor=roots[0],
        visible=roots[1],
        prediction=_OnBase(problem.prediction, model),
    )


class Stacked(Factor):
    """The factor of the unknown and the noise; or, if `unknown` is the base one, its first part."""

    def __init__(self, base: Factor, noise: Sequence[Factor], unknown: Space) -> None:
        self.base, self.noise, self.unknown = base, noise, unknown
        self._latents = [base.latent, *(step.latent for step in noise)]
        self.latent, self.euclidean = Space.stack(self._latents), base.euclidean
        self._whole = unknown is not base.unknown

    def _on_base(self, function: Callable[[Array], Array], z: Array) -> Array:
        split = self.base.latent.local
        return np.vstack([function(z[:split]), z[split:]])

    def push(self, z: Array) -> Array:
        own, *rest = pieces(z, self._latents)
        if not self._whole:
            return self.base.push(own)
        steps = zip(self.noise, rest, strict=True)
        return np.vstack([self.base.push(own), *(step.root(part) for step, part in steps)])

    def pull(self, functionals: Array) -> Array:
        if not self._whole:
            extra = self.latent.local - self.base.latent.local
            return np.pad(self.base.pull(functionals), ((0, extra), (0, 0)))
        own, *rest = pieces(functionals, [step.unknown for step in (self.base, *self.noise)])
        steps = zip(self.noise, rest, strict=True)
        return np.vstack([self.base.pull(own), *(s.root_transposed(part) for s, part in steps)])

    def metric(self, z: Array) -> Array:
        return self._on_base(self.base.metric, z)

    def white(self, normal: Array) -> Array:
        return self._on_base(self.base.white, normal)

    def colour(self, z: Array) -> Array:
        return self._on_base(self.base.colour, z)

    def goal_norm(self, block: Array) -> Array:
        return super().goal_norm(block) if self._whole else self.base.goal_norm(block)

    @property
    def has_nuisance(self) -> bool:
        return self.base.has_nuisance

    def nuisance(self, z: Array) -> Array:
        return self._on_base(self.base.nuisance, z)

    def variances(self) -> Array | None:
        return None if self._whole else self.base.variances()


class _NoisyModel(Model):
    """On each rank, the unknown lists the base model's entries and then each step's increments."""

    shifts = False

    def __init__(self, base: Model, steps: int) -> None:
        self.base, self.state, self._steps = base, base.state, steps
        self.time_step, self.affine = base.time_step, base.affine
        self.increments = Space.stack([base.state] * self._steps)
        self.unknown = Space.stack([base.unknown, self.increments])
        constraints = getattr(base, "constraints", None)
        self.fixed = np.zeros(base.state.local, bool) if constraints is None else constraints.fixed
        self.idle = base.unknown.local + np.flatnonzero(np.tile(self.fixed, self._steps))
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
