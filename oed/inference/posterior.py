"""The posterior from readings, and simulated readings to rehearse with."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from oed.arrays import Array, finite
from oed.candidates import Readings
from oed.design.reduced import ReducedModel
from oed.design.result import Spread
from oed.errors import InputError, at, whole
from oed.fem.interpolation import nodal_values
from oed.inference.estimate import minimise
from oed.inference.noisy import with_noisy_dynamics
from oed.inference.total_variation import Laplace, TotalVariation, Variation
from oed.observations.functionals import Jacobian
from oed.problem import Observations, Problem
from oed.progress import log
from oed.reduction.exact import Exact
from oed.reduction.fields import Field
from oed.reduction.groups import Groups
from oed.reduction.latent import Latent
from oed.reduction.linearized import Reduction
from oed.reduction.routes import linearize, workers_for
from oed.reduction.workers import Workers


@dataclass(frozen=True, eq=False)
class Posterior:
    """What the readings say. Fields are arrays in the order of `node_coordinates`.

    Attributes:
        mean: of the unknown; for a nonlinear model, the MAP point.
        std, samples: (N,) and (count, N). None under total variation.
        std_error: the relative standard error of `std`, where that is an estimate.
        goal_mean, goal_std: None if the goal is the unknown field.
        residuals: the readings less their fit, in units of their noise.
        chi_square: of the fit, prior included. It should be near `freedom`.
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
    reduced: ReducedModel = field(repr=False)


def prepared(
    problem: Problem, readings: Readings, dynamics_std: float | None, last_step: int = 0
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
    dynamics_std: float | None = None,
    samples: int = 5,
    seed: int = 0,
    groups: Groups | Workers | None = None,
) -> Posterior:
    """The posterior: exact for a linear model, else the Laplace approximation at the MAP point.

    Args:
        regulariser: in place of the prior, of which only the mean is then used.
        dynamics_std: noise that each step adds to each entry of the state.
    """
    workers = groups if isinstance(groups, Workers) else workers_for(problem, groups)
    count, space = whole("samples", samples, 0), problem.model.unknown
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
        reduction = Exact(linearized).run(with_field_goal=regulariser is None)
    reduced = reduction.reduced
    assert reduced.past is not None
    assert reduced.past_misfit is not None
    spread = Spread(reduced, reduced.past[:0])
    root = spread.of(np.eye(reduced.past.shape[1]))
    if np.isnan(root).any():
        raise InputError(
            "with no prior, these readings do not determine the unknown; add readings or a prior"
        )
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
    )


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
    dynamics_std: float | None = None,
) -> Estimate:
    """The `mean` that `infer` finds, without the cost of its uncertainty, and the state there.

    Args:
        times: of the states, past or future. By default the problem's reading times.
    """
    space = problem.model.unknown
    with at("times"):
        moments = problem.times if times is None else finite("times", times).reshape(-1)
        steps = problem.model.steps_at(moments)
    problem, taken = prepared(problem, readings, dynamics_std, max(steps))
    best = minimise(problem, taken, Variation(problem, regulariser) if regulariser else None)
    with problem.model.linearize(best.unknown, set(steps)) as solution:
        states = np.array([problem.model.state.gather(solution.states[k]) for k in steps])
    return Estimate(space.gather(best.unknown[: space.local]), states)


def warn_of_misfit(chi_square: float, freedom: int) -> None:
    if freedom > 0 and chdtrc(freedom, chi_square) < 1e-3:
        log.warning(
            f"the readings do not fit the stated noise and prior: chi-square is {chi_square:.4g} "
            f"where about {freedom} is expected, so the uncertainties are too small; check the "
            "readings, noise_std and the model"
        )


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
    # Prior draws, shrunk symmetrically, do not depend on how the basis happens to be turned.
    draws = latent.random(count, 6, seed)
    left, values, _ = np.linalg.svd(root)
    shrunk = (left * values) @ (left.T @ latent.project_out(draws, basis))
    return variances + unseen, reduction.modes @ shrunk + field.modes(latent, draws), error / 2


def draw_truth(problem: Problem, seed: int = 0) -> Array:
    """An unknown drawn from the prior, in the order of `node_coordinates`."""
    if not problem.has_prior:
        raise InputError("with no prior to draw from, give the truth")
    latent, rng = problem.factor.latent, np.random.default_rng([whole("seed", seed, 0), 7])
    normal = rng.standard_normal((latent.size, 1))[latent.ids]
    return problem.model.unknown.gather(problem.mean + problem.factor.root(normal)[:, 0])


def simulate(
    problem: Problem,
    truth: Any = None,
    sensors: Iterable[str | int | Sequence[float]] | None = None,
    *,
    seed: int = 0,
) -> Readings:
    """Noisy readings, at all reading times, of the model with a known unknown.

    Args:
        truth: in any form that a prior's mean takes. By default `draw_truth(problem, seed)`.
        sensors: names, indices or points. By default, all candidates.
        seed: of the noise. Give each survey its own.
    """
    rng = np.random.default_rng(whole("seed", seed, 0))
    truth = draw_truth(problem, seed) if truth is None else truth
    unknown = nodal_values("the truth", problem.model.unknown, truth)
    sensors = [sensors] if isinstance(sensors, str) else sensors
    sites = list(problem.candidates.names if sensors is None else sensors)
    each = 1 if problem.times is None else len(problem.times)
    times = None if problem.times is None else np.tile(problem.times, len(sites))
    repeated = [site for site in sites for _ in range(each)]
    taken = problem.take(Readings(np.zeros(len(repeated)), repeated, times))
    with problem.model.linearize(unknown, taken.steps) as solution:
        values = Jacobian(solution, taken.sets).values()[taken.places]
    return Readings(values + taken.noise.draw(rng), repeated, times)
