"""Confirming a stored model of format 1.

The version that wrote those misread some inputs, and its fingerprint does not tell. So the problem
is built again, and one adjoint sweep for a random mixture of all the readings and the goal must
give what the stored model gives.
"""

from dataclasses import replace

import numpy as np

from oed.arrays import Array
from oed.design.reduced import ReducedModel
from oed.errors import at
from oed.parallel import from_first, on_first
from oed.progress import collecting, log
from oed.reduction.linearized import Linearized
from oed.reduction.routes import linearize
from oed.reduction.smoothness import warn_of_blindness, warn_of_kinks
from oed.study.job import Job
from oed.study.read.parser import parse
from oed.study.read.settings import Settings
from oed.study.reduce import store
from oed.study.reduce.compute import described, prepare
from oed.study.reduce.request import Request

_TOLERANCE = 1e-6
_CHOICES = {"compare", "if", "and", "or", "not"}
_DOUBTFUL_NAMES = {"conditional", "sign", "sqrt", "ln", "log", "lt", "le", "gt", "ge", "eq", "ne"}


def confirmed(
    job: Job, request: Request, key: str, with_data: bool, stored: store.Stored
) -> store.Stored | None:
    """The stored model in the present format if it is right, which the file then gets too."""
    settings, reduced = request.study.settings, stored.reduced
    if with_data and {"dynamics_std", "monitor"} & settings["inference"].keys():
        return None  # the file does not hold all that such a model was linearised at
    with collecting() as warnings:
        built, workers = prepare(job, request.study)
        problem, space = built.problem, built.problem.model.unknown
        same_size = len(stored.point) == space.size
        if not same_size or not np.array_equal(built.listings[0].kept, stored.listings[0].kept):
            return None
        built.settle()
        steps = max(problem.last_step, *problem.prediction.steps, 1)
        cheap = 2 * steps + 13 <= 20 + 0.02 * reduced.solves
        with job.timing("reduction"), at(settings.path):
            readings = (
                request.readings(problem.candidates, built.domain.plane) if with_data else None
            )
            point = stored.point[space.ids] if with_data else None
            if not _close(stored.point, space.gather(problem.mean if point is None else point)):
                return None
            if cheap or _may_have_been_misread(settings):
                linearized = linearize(
                    problem, problem.take(readings) if readings else None, point, workers
                )
                with linearized.solution:
                    agrees = _agrees(job, linearized, reduced)
                    warn_of_kinks(linearized)
                if not agrees:
                    log.info(f"{job.folder / store.NAME} has a fault of an earlier version")
                    return None
            warn_of_blindness(reduced, problem)
        reduced = replace(
            reduced, candidates=replace(problem.candidates, noise_std=reduced.candidates.noise_std)
        )
        upgraded = described(
            job, built, reduced, stored.point, stored.prior_variance, key, warnings
        )
    on_first(job.world, lambda: store.rewrite(job.folder, key, upgraded))
    return upgraded


def _may_have_been_misread(settings: Settings) -> bool:
    """False where the file holds nothing that the earlier version ever got wrong."""
    model, coefficients = settings["model"], list(settings["coefficients"].values())
    if "file" in settings["mesh"] or settings["solver"].get("petsc"):
        return True
    waiting = [model["residual"], model.get("initial"), settings["goal"].get("integrals")]
    waiting += [settings["prior"].get("covariance"), *coefficients]
    for entry in model.get("dirichlet", []):
        waiting += [entry["value"], entry["where"] != "boundary" and entry["where"]]
    while waiting:
        if isinstance(source := waiting.pop(), dict):
            return True
        waiting += source if isinstance(source, list) else []
        for node in parse(source).walk() if isinstance(source, str) else ():
            if node.kind in _CHOICES or (
                node.kind == "name" and node.value in {*_DOUBTFUL_NAMES, "dS"}
            ):
                return True
    return False


def _close(a: Array, b: Array, scale: float = 0.0) -> bool:
    sizes = np.linalg.norm(a), np.linalg.norm(b), scale
    return a.shape == b.shape and bool(np.linalg.norm(a - b) <= _TOLERANCE * max(sizes))


def _agrees(job: Job, linearized: Linearized, reduced: ReducedModel) -> bool:
    problem, target = linearized.problem, reduced.target
    jacobian = linearized.jacobian([*linearized.offered, *linearized.goal])
    rows = np.vstack([reduced.rows, target.Q[: problem.prediction.count]])
    if len(rows) != jacobian.space.size:
        return False
    split, count = len(reduced.rows), problem.prediction.count
    unseen = np.zeros((count, count)) if target.unseen is None else target.unseen
    sizes = np.sqrt((rows**2).sum(axis=1) + np.append(np.zeros(split), np.diag(unseen)))
    typical = [np.linalg.norm(sizes[:split]), *sizes[split:]]
    values = jacobian.values()
    mean = values[split:] if target.mean is None else target.mean
    pairs = zip(
        [reduced.predicted.ravel(), *mean[:, None]],
        [values[:split], *values[split:, None]],
        typical,
        strict=True,
    )
    if not all(_close(*pair) for pair in pairs):
        return False
    scales = np.append(np.full(split, typical[0]), sizes[split:] * np.sqrt(max(len(unseen), 1)))
    weights = np.random.default_rng(0).standard_normal(len(rows)) / np.where(scales > 0, scales, 1)
    pulled = jacobian.pull(weights[jacobian.space.ids, None])
    whole, path = problem.model.unknown.gather(pulled)[:, 0], job.folder / store.NAME
    seen = weights @ rows
    if not _close(from_first(job.world, lambda: store.modes_times(path, whole)), seen):
        return False
    if reduced.route != "exact":
        return True
    factor = problem.factor
    z = factor.pull(pulled)
    variance = seen @ seen + weights[split:] @ unseen @ weights[split:]
    return _close(np.array(factor.latent.dot(z, factor.metric(z))), np.array(variance))
