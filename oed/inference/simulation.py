"""Made-up truths and readings, to rehearse a campaign with."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.candidates import Readings
from oed.errors import InputError, one_of, whole
from oed.fem.interpolation import nodal_values
from oed.observations.functionals import Jacobian
from oed.problem import Problem


def draw_truth(problem: Problem, seed: int = 0) -> Array:
    """Draw an unknown from the prior.

    Args:
        problem: it needs a prior.
        seed: the same one gives the same draw, on any number of ranks.

    Returns:
        (N,), in the order of `node_coordinates`. Several unknowns follow one another.
    """
    if not problem.has_prior:
        raise InputError("with no prior to draw from, give the truth")
    latent, rng = problem.factor.latent, np.random.default_rng([whole("seed", seed, 0), 7])
    normal = rng.standard_normal((latent.size, 1))[latent.ids]
    return problem.model.unknown.gather(problem.mean + problem.factor.draw(normal)[:, 0])


def simulate(
    problem: Problem,
    truth: Any = None,
    sensors: Iterable[str | int | Sequence[float]] | None = None,
    *,
    seed: int = 0,
    instruments: Sequence[str] | None = None,
) -> Readings:
    """Make noisy readings of the full model with a known unknown.

    Args:
        problem: it gives the model, and what and when each sensor reads.
        truth: in any form that a prior's mean takes. By default `draw_truth(problem, seed)`.
        sensors: names, indices or points; by default all candidates. Existing sensors read too.
        seed: of the noise. Give each survey its own.
        instruments: for each of `sensors` that is a point, its instrument, if there are several.

    Returns:
        All the readings of those sensors.
    """
    rng, candidates = np.random.default_rng(whole("seed", seed, 0)), problem.candidates
    truth = draw_truth(problem, seed) if truth is None else truth
    unknown = nodal_values("the truth", problem.model.unknown, truth)
    sensors = [sensors] if isinstance(sensors, str) else sensors
    sites = list(candidates.names if sensors is None else sensors)
    listed = set(candidates.find([site for site in sites if np.isscalar(site)]))
    sites += [candidates.names[k] for k in np.flatnonzero(candidates.existing) if k not in listed]
    kinds = [*(instruments or ()), *[""] * len(sites)]
    rows = [row for pair in zip(sites, kinds, strict=False) for row in _planned(problem, *pair)]
    places, times, channels, names = zip(*rows, strict=True) if rows else ((),) * 4
    labels = None if problem.model.time_step is None else times, None, channels, names
    taken = problem.take(Readings(np.zeros(len(rows)), places, *labels))
    with problem.model.linearize(unknown, taken.steps) as solution:
        values = Jacobian(solution, taken.sets).values()[taken.places]
    return Readings(values + taken.noise.draw(rng), places, *labels)


def _planned(problem: Problem, site: Any, instrument: str) -> list[tuple[Any, Any, str, str]]:
    """The site, time, channel and instrument of each reading of one sensor."""
    candidates, schedule = problem.candidates, problem.schedule
    if np.isscalar(site):
        (index,), instrument = candidates.find([site]), ""  # type: ignore[list-item]
    else:  # it reads as the instrument's first candidate does
        names = [kind.name for kind in candidates.instruments]
        kind = names.index(one_of("the instrument", instrument, names)) if len(names) > 1 else 0
        index = int(np.argmax(candidates.instrument == kind))
    return [
        (
            site,
            None if schedule.times is None else schedule.times[row],
            "" if schedule.channels is None else schedule.channels[row],
            instrument,
        )
        for row in schedule.rows_of([index])
    ]
