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
    """Derivatives of the optimal objective and of each sensor's weight."""

    objective: float
    weights: Array


def sensitivity(
    reduced: ReducedModel, design: Design, to: str | ReducedModel, step: float = 1.0
) -> Sensitivity:
    """The derivative of an optimal design of weights.

    Args:
        to: "penalty" or "total_weight", whichever the design has; "prior", for the logarithm of
            the prior's standard deviation; or the reduced model of a nearby problem, such as one
            with another point of linearisation or another prior.
        step: how far away that nearby problem is.
    """
    penalty = design.details.get("penalty")
    if design.indices is None or not (penalty or design.details.get("total_weight")):
        raise InputError("sensitivity needs a design of weights on candidates, without merging")
    if not isinstance(reduced, ReducedModel):
        raise InputError("sensitivity needs a single reduced model; drop it, or drop the scenarios")
    small, weights = with_existing(reduced, design.indices), design.weights

    def criterion_of(model: ReducedModel) -> Criterion:
        return Criterion.of(model, design.criterion).restricted(range(len(weights)))

    criterion = criterion_of(small)
    gradient = criterion.value_and_gradient(weights)[1]
    growth = 0.0

    def change(before: ReducedModel, after: ReducedModel, step: float) -> tuple[float, Array]:
        a, b = (criterion_of(model).value_and_gradient(weights) for model in (before, after))
        return (b[0] - a[0]) / step, (b[1] - a[1]) / step

    if isinstance(to, ReducedModel):
        objective, slopes = change(small, with_existing(to, design.indices), step)
    elif to == "prior" and reduced.has_prior:
        objective, slopes = change(_widened(small, -1e-5), _widened(small, 1e-5), 2e-5)
    elif to == "penalty" and penalty:
        objective, slopes = float(weights.sum()), np.ones(len(weights))
    elif to == "total_weight" and not penalty:
        objective, slopes, growth = float(gradient.mean()), np.zeros(len(weights)), 1.0
    else:
        raise InputError(f"this design has no {to!r} to vary; name one that it has")
    if not len(weights):
        return Sensitivity(objective, weights)
    hessian = criterion.hessian_at(criterion.roots(np.arange(len(weights)), weights))
    if not penalty:
        border = np.full((1, len(weights)), np.diag(hessian).mean())
        hessian = np.block([[hessian, border.T], [border, np.zeros((1, 1))]])
        slopes = np.append(slopes, -growth * border[0, 0])
    return Sensitivity(objective, np.linalg.lstsq(hessian, -slopes)[0][: len(weights)])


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
