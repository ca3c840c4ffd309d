"""Signs that a linearisation says nothing true: a kink at its point, or a derivative of zero."""

from typing import Any

import numpy as np

from oed.design.reduced import ReducedModel
from oed.errors import ComputationError, InputError
from oed.problem import Problem
from oed.progress import WRONG, log
from oed.reduction.linearized import Linearized

_NUDGE = 1e-4  # in standard deviations of the prior


def warn_of_kinks(linearized: Linearized) -> None:
    """Compare the slopes on the two sides of the point, if the problem holds abs or the like."""
    problem, point = linearized.problem, linearized.solution.unknown
    if not problem.kinked:
        return
    latent, space = problem.factor.latent, problem.model.unknown
    normal = np.random.default_rng(0).standard_normal((latent.size, 1))[latent.ids]
    nudge = _NUDGE * problem.factor.root(normal)[:, 0]
    if not problem.has_prior:
        nudge *= np.sqrt(space.dot(point, point) / space.size) or 1.0
    try:
        sides = [problem.outputs(point + sign * nudge) for sign in (1, -1)]
    except (InputError, ComputationError):  # the point is at the edge of where the model holds
        return
    here: list[Any] = [
        linearized.jacobian(linearized.offered).values() if linearized.offered else []
    ]
    here.append([] if linearized.goal_mean is None else linearized.goal_mean)
    for name, ahead, behind, middle in zip(("readings", "goal"), *sides, here, strict=True):
        axis = 0 if name == "readings" else ()  # the goal's components may differ in their units
        bend = np.sum(np.abs(ahead + behind - 2 * np.asarray(middle)), axis)
        change = np.sum(np.abs(ahead - middle) + np.abs(behind - middle), axis)
        if (bend > 0.02 * change + 1e-10 * np.sum(np.abs(middle), axis)).any():
            log.warning(
                f"the {name} cannot be differentiated at the point of linearisation, where abs, "
                f"min, max or a condition has its corner, so {WRONG}; move the "
                "unknown's value off the corner, or smooth it, as in sqrt(m**2 + 1e-6) for abs(m)"
            )
            return


def warn_of_blindness(reduced: ReducedModel, problem: Problem) -> None:
    """Warn where a derivative of zero would pass for certainty, or make all designs alike."""
    target, cure = reduced.target, "check its expression and its time"
    if not problem.affine:
        cure += ", and linearise at a typical value of the unknown"
    if reduced.schedule.size and not reduced.rows.any():
        log.warning(
            f"no candidate's reading changes with the unknown, so any design is as good; {cure}"
        )
    if target.kind == "field":
        return
    moves = target.Q.any(axis=1) | (target.unseen is not None and np.diag(target.unseen) > 0)
    if not moves.any() or not (problem.prediction.affine or moves.all()):
        which = f"component {np.argmin(moves) + 1} of the goal" if moves.any() else "the goal"
        log.warning(f"{which} does not change with the unknown, so it seems certain; {cure}")
