"""The posterior from readings, and simulated readings to rehearse with."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from oed.arrays import Array, finite
from oed.candidates import Readings
from oed.design.misfit import warn_of_misfit
from oed.design.reduced import ReducedModel
from oed.design.result import Spread
from oed.errors import InputError, at, one_of, whole
from oed.fem.points import whole_nodes
from oed.fem.raster import Raster, is_large
from oed.fem.spaces import is_nodal
from oed.fem.unknowns import Unknowns
from oed.geometry.scene import Block, Scene
from oed.inference.estimate import UNDETERMINED, minimise
from oed.inference.noisy import DynamicsNoise, with_noisy_dynamics
from oed.inference.total_variation import Laplace, TotalVariation, Variation
from oed.problem import Observations, Problem
from oed.reduction.exact import Exact
from oed.reduction.fields import Field
from oed.reduction.groups import Groups
from oed.reduction.latent import Latent
from oed.reduction.linearized import Reduction
from oed.reduction.routes import linearize, workers_for
from oed.reduction.smoothness import warn_of_kinks
from oed.reduction.workers import Workers


class Marginal(NamedTuple):
    """One unknown's part of a posterior."""

    mean: Array
    std: Array | None
    samples: Array | None


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """What the readings say of the N entries of the unknown, and of the goal's q components.

    Fields are in the order of `node_coordinates`, and several unknowns follow one another.

    Attributes:
        mean: (N,); for a nonlinear model, the most probable unknown (the MAP point).
        std: (N,). None under total variation.
        samples: (count, N), draws that agree with the readings. None under total variation.
        std_error: the relative standard error of `std`, where that is an estimate.
        goal_mean: (q,). None if the goal is a field.
        goal_std: (q,). None if the goal is a field.
        residuals: the readings less their fit, in units of their noise.
        chi_square: of the fit, prior included. It should be near `freedom`.
        freedom: the degrees of freedom of the fit.
        reduced: the model linearised at `mean`, with the readings counted.
        entries: where each named unknown is among the N entries.
        scene: the mesh, for pictures, if some unknown is a field.
    """

    mean: Array
    std: Array | None
    samples: Array | None
    std_error: float
    goal_mean: Array | None
    goal_std: Array | None
    residuals: Array
    chi_square: float
    freedom: int
    reduced: ReducedModel
    entries: Mapping[str, slice] = field(default_factory=dict)
    scene: Scene | None = None

    def of(self, name: str) -> Marginal:
        """Pick out one of several unknowns.

        Args:
            name: that of the unknown.

        Returns:
            Its `mean`, `std` and `samples`.
        """
        own = self.entries[one_of("the unknown", name, self.entries)]
        std, samples = (
            None if each is None else each[..., own] for each in (self.std, self.samples)
        )
        return Marginal(self.mean[own], std, samples)

    def __repr__(self) -> str:
        return (
            f"Posterior({len(self.mean):,} parameters from {len(self.residuals):,} readings, "
            f"chi-square {self.chi_square:.4g} for {self.freedom})"
        )

    def _shown(self, view: str) -> Any:
        from oed.report import display

        return getattr(display, view)(display.of_posterior(self))

    def plot(self) -> Any:
        """Draw the estimate with its uncertainty.

        Returns:
            A matplotlib figure.
        """
        return self._shown("plot")

    def table(self) -> Any:
        """List the goal's components with their uncertainty.

        Returns:
            A dictionary of columns, which prints as a table and which pandas takes.
        """
        return self._shown("table")

    def _repr_html_(self) -> str:
        return str(self._shown("html"))


def prepared(
    problem: Problem,
    readings: Readings,
    dynamics_std: float | DynamicsNoise | None,
    last_step: int = 0,
) -> tuple[Problem, Observations]:
    """The problem with its noisy dynamics, if any, and the readings on it."""
    if dynamics_std is not None:
        with at("readings"):
            last = max(last_step, *problem.model.steps_at(readings.times))
        problem = with_noisy_dynamics(problem, dynamics_std, last)
    return problem, problem.take(readings)


def infer(
    problem: Problem,
    readings: Readings,
    *,
    regulariser: TotalVariation | None = None,
    dynamics_std: float | DynamicsNoise | None = None,
    samples: int = 5,
    seed: int = 0,
    groups: Groups | Workers | None = None,
) -> Posterior:
    """The posterior: exact for a linear model, else the Laplace approximation at the MAP point.

    Args:
        problem: its candidates give the noise, and what a sensor reads.
        readings: at candidates or any points, and at any time steps.
        regulariser: in place of the prior, of which only the mean is then used.
        dynamics_std: the noise that each step adds to each entry of the state.
        samples: how many draws of the posterior to make.
        seed: of those draws.
        groups: the groups of ranks, if the problem was built on `groups.comm`.

    Returns:
        The posterior of the unknown and of the goal.
    """
    workers = groups if isinstance(groups, Workers) else workers_for(problem, groups)
    count, space = whole("samples", samples, 0), problem.model.unknown
    unknowns = problem.model.unknowns
    problem, taken = prepared(problem.varied(readings=None), readings, dynamics_std)
    best = None
    if regulariser is not None:
        best = minimise(problem, taken, variation := Variation(problem, regulariser))
        gaussian = Laplace(variation, best.unknown - problem.mean)
        problem = problem.varied(factor=gaussian, visible=gaussian, has_prior=True)
    elif not problem.affine:
        best = minimise(problem, taken)
    linearized = linearize(problem, taken, best and best.unknown, workers)
    with linearized.solution:
        warn_of_kinks(linearized)
        reduction = Exact(linearized).run(with_field_goal=regulariser is None)
    reduced = reduction.reduced
    assert reduced.past is not None
    assert reduced.past_misfit is not None
    spread = Spread(reduced, reduced.past[:0])
    root = spread.of(np.eye(reduced.past.shape[1]))
    if np.isnan(root).any():
        raise InputError(UNDETERMINED)
    layout = workers.layout(problem.visible.unknown)
    if best is None:
        z = reduced.estimate()
        mean = space.gather(problem.mean[: space.local]) + layout.whole(reduction.modes @ z)
        residuals = reduced.past_misfit - reduced.past @ z
        chi_square = float(residuals @ residuals + problem.has_prior * (z @ z))
    else:
        mean, residuals = space.gather(best.unknown[: space.local]), reduced.past_misfit
        chi_square = best.chi_square if regulariser is None else float(residuals @ residuals)
    std, draws, std_error = None, None, 0.0
    if regulariser is None:
        variances, offsets, std_error = _spread(
            problem, reduction, root, workers, count, whole("seed", seed, 0)
        )
        std, draws = np.sqrt(layout.whole(variances)), mean + layout.whole(offsets).T
    freedom = len(readings) - (0 if problem.has_prior else len(root))
    warn_of_misfit(chi_square, freedom)
    return Posterior(
        mean,
        std,
        draws,
        std_error,
        reduced.goal_mean(),
        spread.goal_std(),
        residuals,
        chi_square,
        freedom,
        reduced,
        unknowns.entries,
        _scene(unknowns),
    )


def _scene(unknowns: Unknowns) -> Scene | None:
    """For pictures, on the first rank, if some unknown is a scalar field."""

    def nodes_of(space: Any) -> Any:
        V = space.function_space
        drawn = V is not None and is_nodal(V) and V.dofmap.index_map_bs == 1
        if drawn and is_large(V.mesh):
            return Raster(V.mesh).nodes(space)
        return whole_nodes(space, False) if drawn else None

    blocks = tuple(
        Block(name, own.start, space.size, nodes_of(space), getattr(space, "times", None))
        for (name, space), own in zip(
            unknowns.spaces.items(), unknowns.entries.values(), strict=True
        )
    )
    nodes = next((block.nodes for block in blocks if block.nodes is not None), None)
    return None if nodes is None else Scene(nodes.cells, None, blocks=blocks)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The MAP point, and the state that goes with it, in the order of `node_coordinates`.

    Attributes:
        states: one row for each time that was asked for; a single row if the model is steady.
    """

    unknown: Array
    states: Array


def estimate(
    problem: Problem,
    readings: Readings,
    *,
    times: ArrayLike | None = None,
    regulariser: TotalVariation | None = None,
    dynamics_std: float | DynamicsNoise | None = None,
) -> Estimate:
    """The `mean` that `infer` finds, without the cost of its uncertainty, and the state there.

    Args:
        problem: as for `infer`.
        readings: as for `infer`.
        times: of the states, past or future. By default the problem's reading times.
        regulariser: as for `infer`.
        dynamics_std: as for `infer`.

    Returns:
        An object with the `unknown`, (N,), and the `states`, one row for each time.
    """
    space = problem.model.unknown
    with at("times"):
        moments = (
            problem.times
            if problem.times is not None or problem.schedule.times is None
            else np.unique(problem.schedule.times)
        )
        moments = moments if times is None else finite("times", times).reshape(-1)
        steps = problem.model.steps_at(moments)
    problem, taken = prepared(problem, readings, dynamics_std, max(steps))
    variation = Variation(problem, regulariser) if regulariser else None
    best = minimise(problem, taken, variation, unique=True)
    with problem.model.linearize(best.unknown, set(steps)) as solution:
        states = np.array([problem.model.state.gather(solution.states[k]) for k in steps])
    return Estimate(space.gather(best.unknown[: space.local]), states)


def _spread(
    problem: Problem, reduction: Reduction, root: Array, workers: Workers, count: int, seed: int
) -> tuple[Array, Array, float]:
    """The posterior variance and draws about the mean, and the error of the std."""
    seen, basis = reduction.modes @ root, reduction.basis
    variances = np.einsum("ij,ij->i", seen, seen)
    if basis is None:
        return (
            variances,
            seen @ np.random.default_rng(seed).standard_normal((len(root), count)),
            0.0,
        )
    field, latent = Field(workers, problem.visible), Latent(workers, problem.visible)
    unseen, error = field.unseen_variances(latent, basis, reduction.modes)
    if not error:
        unseen = _without_cancellation(problem, reduction, latent, unseen)
    # Prior draws, shrunk symmetrically, do not depend on how the basis happens to be turned.
    draws = latent.random(count, 6, seed)
    left, values, _ = np.linalg.svd(root)
    shrunk = (left * values) @ (left.T @ latent.project_out(draws, basis))
    return variances + unseen, reduction.modes @ shrunk + field.modes(latent, draws), error / 2


def _without_cancellation(
    problem: Problem, reduction: Reduction, latent: Latent, unseen: Array
) -> Array:
    """The unseen variance is a difference. Where it has lost its digits, find it by projection."""
    workers, factor = latent.workers, problem.visible
    layout, seen = workers.layout(factor.unknown), np.sum(reduction.modes**2, axis=1)
    doubtful = np.flatnonzero(layout.whole(1.0 * (unseen < 1e-8 * seen)))
    if not len(doubtful) or reduction.basis is None:
        return unseen
    rest = workers.generate(
        lambda k: factor.pull(factor.unknown.units(doubtful[k])), len(doubtful), factor.latent, None
    )
    for _ in range(2):
        latent.project_out(rest, reduction.basis)
    exact = layout.whole(unseen).copy()
    exact[doubtful] = np.maximum(np.diag(latent.gram(rest)), 0)
    return exact[layout.rows]
