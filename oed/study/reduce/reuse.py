"""Taking a stored model in place of new solves."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from oed.candidates import Candidates, Readings
from oed.design.reduced import ReducedModel
from oed.errors import at
from oed.parallel import from_first
from oed.progress import log
from oed.study.job import Job
from oed.study.read.jacobian import jacobian_model
from oed.study.reduce import store
from oed.study.reduce.request import Reduced, Request


def reused(job: Job, request: Request) -> Reduced | None:
    """The stored model with the present names, noise and weights, if it is for these inputs."""
    if request.study.settings.from_jacobian:
        return _from_jacobian(request)
    settings, (plain_key, data_key) = request.study.settings, from_first(job.world, request.keys)
    key, stored = from_first(job.world, lambda: store.read(job.folder, data_key, plain_key))
    if stored is None or request.route not in ("auto", stored.reduced.route):
        return None
    with at(settings.path):
        candidates = request.study.candidates(stored.listings, tuple(stored.plane))
    if (reduced := _with_candidates(stored.reduced, candidates)) is None:
        log.info("the stored low-rank model was made for other noise")
        return None
    readings = request.readings(candidates, tuple(stored.plane))
    if readings is not None and key != data_key and not request.can_add(readings, reduced):
        return None
    if stored.discretisation is None:
        from oed.study.reduce.confirm import confirmed

        if (stored := confirmed(job, request, key, key != plain_key, stored)) is None:
            return None
    if not request.monitored:
        with at(settings.path), at("goal"):
            goal = settings["goal"]
            target = reduced.target.weighted(goal.get("weights"), goal.get("resolution"))
        reduced = replace(reduced, target=target)
    if readings is not None and key != data_key:
        reduced = reduced.given(readings)
    request.check(candidates)
    for warning in stored.warnings:
        log.warning(warning)
    return Reduced(reduced, stored, job.folder / store.NAME, reused=True)


def _with_candidates(reduced: ReducedModel, candidates: Candidates) -> ReducedModel | None:
    """A low-rank model holds what the most precise sensors see, so their order must stay."""
    left_out = reduced.truncation
    if left_out is not None:
        ratios = reduced.candidates.noise_std / candidates.noise_std
        if np.ptp(ratios) > 1e-9 * ratios[0]:
            return None
        left_out = replace(left_out, spectrum=left_out.spectrum * ratios[0] ** 2)
    return replace(reduced, candidates=candidates, truncation=left_out, solves=0)


def _from_jacobian(request: Request) -> Reduced:
    """Another simulator has done the solves."""
    settings, data = request.study.settings, request.data
    model = jacobian_model(settings, data if isinstance(data, Path) else None)
    model = model.given(data) if isinstance(data, Readings) else model
    request.check(model.candidates)
    nothing = np.zeros(0)
    return Reduced(
        model, store.Stored(model, (), nothing, None, (store.Region(None),), nothing, None)
    )
