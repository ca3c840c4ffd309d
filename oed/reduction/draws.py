"""A nonlinear model at many draws of its unknown, which the groups of ranks share out."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from oed.arrays import Array
from oed.design.reduced import ReducedModel
from oed.errors import ComputationError, InputError
from oed.problem import Observations, Problem
from oed.progress import bar, collecting, log
from oed.reduction.exact import Exact
from oed.reduction.groups import Groups
from oed.reduction.routes import linearize
from oed.reduction.workers import Workers

T = TypeVar("T")
FEW_UNKNOWNS = 64


def even_normals(count: int, size: int, *seed: int) -> Array:
    """(count, size): standard normal rows that fill their space evenly (a scrambled Sobol set)."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    with warnings.catch_warnings(action="ignore"):  # that a power of two would be more even
        uniform = qmc.Sobol(size, seed=np.random.default_rng(seed)).random(count)
    return ndtri(uniform + 2.0**-31)


def prior_draws(
    problem: Problem, count: int, *seed: int, normals: Array | None = None
) -> Callable[[int], Array]:
    """This rank's entries of each draw, by its number. They are the same on any ranks."""
    if not problem.has_prior:
        raise InputError("draws need a prior; give one")
    latent = problem.factor.latent
    if normals is None and latent.size <= FEW_UNKNOWNS:
        normals = even_normals(count, latent.size, *seed)

    def draw(number: int) -> Array:
        if normals is None:
            normal = np.random.default_rng([*seed, number]).standard_normal(latent.size)
        else:
            normal = normals[number, : latent.size]
        return problem.mean + problem.factor.draw(normal[latent.ids, None])[:, 0]

    return draw


def at_each(groups: Groups, count: int, work: Callable[[int], T]) -> tuple[dict[int, T], int]:
    """The result for each draw that could be solved, on every rank, and how many could not."""
    own: dict[int, Any] = {}
    numbers = range(groups.index, count, groups.count)
    with bar("draws", len(numbers), "runs") as progress, collecting(speaks=False):
        for number in numbers:
            try:
                own[number] = work(number)
            except (ComputationError, InputError) as error:
                own[number] = error
            progress.update()
    shares = groups.world.allgather(own if groups.comm.rank == 0 else {})
    found = dict(sorted(pair for share in shares for pair in share.items()))
    failures = {number: each for number, each in found.items() if isinstance(each, Exception)}
    for number, first in list(failures.items())[:1]:
        said = (
            f"{len(failures)} of {count} draws could not be solved, as draw {number + 1}: {first}"
        )
        if len(failures) > count / 4 or count - len(failures) < 2:
            raise ComputationError(f"{said}. Narrow the prior to where the model holds")
        log.warning(
            f"{said}. The result is for the other draws; narrow the prior to where the model holds"
        )
    return {number: each for number, each in found.items() if number not in failures}, len(failures)


def reduced_at(
    problem: Problem, taken: Observations | None, point: Array, groups: Groups
) -> ReducedModel:
    """The exact reduction at one point, by this group alone."""
    linearized = linearize(problem, taken, point, Workers(Groups(groups.comm)))
    with linearized.solution:
        return Exact(linearized).run().reduced
