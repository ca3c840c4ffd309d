"""The worth of a given design, from a reduced model or from the matrix-free route."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from oed.arrays import Array, one_each
from oed.candidates import Candidates
from oed.design.criteria import WEIGHTS_NEED_INDEPENDENCE, Criterion
from oed.design.effort import Deadline
from oed.design.reduced import ReducedModel
from oed.design.result import Design, describe
from oed.design.subset.rules import Rules
from oed.design.subset.search import greedy
from oed.errors import InputError


class Unreduced(Protocol):
    """A problem that offers only a criterion's value and gradient in the weights."""

    candidates: Candidates

    def value_and_gradient(self, weights: Array, criterion: str) -> tuple[float, Array]: ...

    def describe(self, chosen: Array, weights: Array | None, criterion: str) -> Design: ...


def need_reduced(model: ReducedModel | Unreduced, what: str) -> ReducedModel:
    if not isinstance(model, ReducedModel):
        raise InputError(
            f"{what} needs a reduced model, which the matrix-free route does not make; use the "
            "method l1 on a subset, or the route exact or low-rank"
        )
    return model


def checked(
    candidates: Candidates, sensors: Iterable[str | int], weights: ArrayLike | None
) -> tuple[Array, Array | None]:
    """A given design as indices and weights."""
    chosen = np.array(candidates.find(sensors), dtype=int)
    if len(set(chosen.tolist())) < len(chosen):
        twice = candidates.names[np.bincount(chosen).argmax()]
        raise InputError(f"the sensor {twice!r} is listed twice; list it once")
    if weights is not None and candidates.correlation.length:
        raise InputError(WEIGHTS_NEED_INDEPENDENCE)
    return chosen, None if weights is None else _weights(weights, len(chosen))


def evaluate(
    model: ReducedModel | Unreduced,
    sensors: Iterable[str | int],
    weights: ArrayLike | None = None,
    criterion: str = "A",
) -> Design:
    """Score the design made of `sensors`, given by name or index, at weight 1 by default."""
    chosen, amounts = checked(model.candidates, sensors, weights)
    if isinstance(model, ReducedModel):
        return describe(model, Criterion.of(model, criterion), chosen, amounts, "evaluate")
    return model.describe(chosen, amounts, criterion)


def value_and_gradient(
    model: ReducedModel | Unreduced, weights: ArrayLike, criterion: str = "A"
) -> tuple[float, Array]:
    """The criterion at one weight for each candidate, and its gradient in those weights."""
    amounts = _weights(weights, len(model.candidates))
    if isinstance(model, ReducedModel):
        return Criterion.of(model, criterion).value_and_gradient(amounts)
    return model.value_and_gradient(amounts, criterion)


def trial_design(reduced: ReducedModel, budget: int | None, criterion: str) -> Design:
    """A quick design of the right size, on which to judge a low-rank model's error."""
    function, chosen = Criterion.of(reduced, criterion), list(range(len(reduced.candidates)))
    if budget is not None:
        chosen = greedy(function, Rules.of(reduced.candidates, budget), [], Deadline(np.inf))
    return describe(reduced, function, chosen, None, "greedy")


def _weights(weights: ArrayLike, count: int) -> Array:
    amounts = one_each("weights", weights, count)
    if (amounts < 0).any():
        raise InputError("weights must be zero or more")
    return amounts
