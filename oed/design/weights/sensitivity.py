"""How optimal weights move when the problem does (the thesis, section 4.5).

Differentiating the optimality condition on the support gives one small linear system. The support
stays on its candidates; a sensor that would move shows as weight passing between neighbours.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from oed.arrays import Array
from oed.design.criteria import Criterion
from oed.design.reduced import ReducedModel
from oed.design.result import Design
from oed.design.spread import with_existing
from oed.errors import InputError


class Sensitivity(NamedTuple):
    """The derivatives of an optimal design of k weights by one datum of its problem.

    Attributes:
        objective: of the objective.
        weights: (k,), of each sensor's weight.
    """

    objective: float
    weights: Array


def sensitivity(
    reduced: ReducedModel, design: Design, to: str | ReducedModel, step: float = 1.0
) -> Sensitivity:
    """Find how fast the best weights change as the problem does, with the sensors held in place.

    `position_sensitivity` lets them move too.

    Args:
        reduced: the model on which the design was chosen.
        design: from `weigh`, without merging.
        to: "penalty" or "total_weight", whichever the design has; "prior", for the logarithm of
            the prior's standard deviation; or the reduced model of a nearby problem, such as one
            with another point of linearisation or another prior.
        step: how far away that nearby problem is.

    Returns:
        The derivatives.

    Example:
        With one sensor, the objective 1 / w + penalty w is least at w = 1 / sqrt(penalty).

        >>> one = oed.ReducedModel.from_arrays([[1.0]], noise_std=1.0)
        >>> oed.sensitivity(one, oed.weigh(one, penalty=1), "penalty").weights.round(6)
        array([-0.5])
    """
    penalty, weights = penalty_of(reduced, design), design.weights
    if (indices := design.indices) is None:
        raise InputError("sensitivity needs a design without merging; or use position_sensitivity")

    def criterion_of(model: ReducedModel) -> Criterion:
        return Criterion.of(model, design.criterion).restricted(range(len(weights)))

    small = with_existing(reduced, indices)
    other = with_existing(to, indices) if isinstance(to, ReducedModel) else to
    criterion, (before, after, step), growth = (
        criterion_of(small),
        nearby(small, design, other, step),
        0.0,
    )
    if before is not after:
        a, b = (criterion_of(model).value_and_gradient(weights) for model in (before, after))
        objective, slopes = (b[0] - a[0]) / step, (b[1] - a[1]) / step
    elif penalty:
        objective, slopes = float(weights.sum()), np.ones(len(weights))
    else:
        gradient = criterion.value_and_gradient(weights)[1]
        objective, slopes, growth = float(gradient.mean()), np.zeros(len(weights)), 1.0
    if not len(weights):
        return Sensitivity(objective, weights)
    hessian = criterion.hessian_at(criterion.roots(np.arange(len(weights)), weights))
    if not penalty:
        border = np.full((1, len(weights)), np.diag(hessian).mean())
        hessian = np.block([[hessian, border.T], [border, np.zeros((1, 1))]])
        slopes = np.append(slopes, -growth * border[0, 0])
    return Sensitivity(objective, np.linalg.lstsq(hessian, -slopes)[0][: len(weights)])


def penalty_of(reduced: ReducedModel, design: Design) -> float:
    """The design's penalty, or 0 if it has a total weight."""
    if not isinstance(reduced, ReducedModel):
        raise InputError("sensitivity needs a single reduced model; drop it, or drop the scenarios")
    details = design.details
    if "history" not in details or not (details.get("penalty") or details.get("total_weight")):
        raise InputError("sensitivity needs a design of weights, with a penalty or a total_weight")
    return float(details.get("penalty", 0))


def nearby(
    reduced: ReducedModel, design: Design, to: str | ReducedModel, step: float
) -> tuple[ReducedModel, ReducedModel, float]:
    """Two models that differ in the datum `to`, and by how much. A cost changes no model."""
    if isinstance(to, ReducedModel):
        if len(to.candidates) != len(reduced.candidates) or not step:
            raise InputError("the nearby model needs the same candidates, and a step that is not 0")
        return reduced, replace(to), step
    if to == "prior" and reduced.has_prior:
        return _widened(reduced, -1e-4), _widened(reduced, 1e-4), 2e-4
    if to in ("penalty", "total_weight") and to in design.details:
        return reduced, reduced, 1e-4 * design.details[to]
    raise InputError(f"this design has no {to!r} to vary; name one that it has")


def _widened(reduced: ReducedModel, log_factor: float) -> ReducedModel:
    factor, goal = np.exp(log_factor), reduced.target
    goal = replace(
        goal,
        Q=factor * goal.Q,
        unseen=None if goal.unseen is None else factor**2 * goal.unseen,
        unseen_trace=factor**2 * goal.unseen_trace,
    )
    past = None if reduced.past is None else factor * reduced.past
    return replace(reduced, G=factor * reduced.G, target=goal, past=past)
