"""The worth of a given design, from reduced models or from the matrix-free route."""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from oed.arrays import Array, one_each
from oed.candidates import Candidates
from oed.candidates.sensors import Sensors
from oed.design.criteria import WEIGHTS_NEED_INDEPENDENCE, Criterion
from oed.design.effort import Deadline
from oed.design.reduced import ReducedModel
from oed.design.result import Design, describe, true_values
from oed.design.scenarios import Model, Scenarios
from oed.design.subset.rules import Rules
from oed.design.subset.search import greedy
from oed.errors import InputError, whole


class Unreduced(Protocol):
    """A problem that offers only a criterion's value and gradient in the weights."""

    candidates: Candidates

    def value_and_gradient(self, weights: Array, criterion: str) -> tuple[float, Array]: ...

    def describe(self, chosen: Array, weights: Array | None, criterion: str) -> Design: ...


def need_models(model: Model | Unreduced, what: str) -> Model:
    if not isinstance(model, ReducedModel | Scenarios):
        raise InputError(
            f"{what} needs a reduced model, which the matrix-free route does not make; use the "
            "method l1 on a subset, or the route exact or low-rank"
        )
    return model


def need_reduced(model: Model | Unreduced, what: str) -> ReducedModel:
    model = need_models(model, what)
    if isinstance(model, Scenarios):
        raise InputError(f"{what} needs a single reduced model; give one of the scenarios' models")
    return model


def checked(
    candidates: Candidates, sensors: Sensors, weights: ArrayLike | None, repeats: int = 1
) -> tuple[Array, Array | None]:
    """A given design as indices and weights, without the existing sensors, which always count."""
    chosen = np.array(candidates.find(sensors), dtype=int)
    if len(chosen) and np.bincount(chosen).max() > whole("repeats", repeats):
        name = candidates.names[np.bincount(chosen).argmax()]
        often = (
            "twice; list it once, or raise repeats"
            if repeats == 1
            else "more often than repeats allows"
        )
        raise InputError(f"the sensor {name!r} is listed {often}")
    if candidates.correlated_in_space and (weights is not None or len(set(chosen)) < len(chosen)):
        raise InputError(WEIGHTS_NEED_INDEPENDENCE)
    new = ~candidates.existing[chosen]
    return chosen[new], None if weights is None else _weights(weights, len(chosen))[new]


def evaluate(
    model: Model | Unreduced,
    sensors: Sensors,
    weights: ArrayLike | None = None,
    criterion: str = "A",
    *,
    over: str = "mean",
    failures: int = 0,
    repeats: int = 1,
) -> Design:
    """Score a design that is given.

    Args:
        model: a reduced model, scenarios, or a matrix-free model.
        sensors: k names or indices of candidates. Existing sensors count, listed or not.
        weights: (k,), factors on the precision of each sensor's readings. By default they are 1.
        criterion: "A" or "D".
        over: "mean" or "worst", of the scenarios' values.
        failures: score the design, in each scenario, after the worst loss of so many sensors.
        repeats: how often a sensor may be listed. Each run has noise of its own.

    Returns:
        The design with its value. That is None if, with no prior, the goal is not determined.

    Example:
        >>> model = oed.ReducedModel.from_arrays(np.eye(2), noise_std=1.0, prior_root=np.eye(2))
        >>> oed.evaluate(model, ["1"])
        Design([1], A = 1.5)
    """
    chosen, amounts = checked(model.candidates, sensors, weights, repeats)
    if isinstance(model, ReducedModel | Scenarios) or failures:
        models = need_models(model, "failures")
        function = Criterion.of(models, criterion, over, failures)
        return describe(models, function, chosen, amounts, "evaluate")
    if len(set(chosen)) < len(chosen):
        amounts, chosen = np.bincount(chosen, amounts)[np.unique(chosen)] * 1.0, np.unique(chosen)
    return model.describe(chosen, amounts, criterion)


def value_and_gradient(
    model: Model | Unreduced, weights: ArrayLike, criterion: str = "A", *, over: str = "mean"
) -> tuple[float, Array]:
    """The criterion at one weight for each candidate, and its gradient in those weights.

    Args:
        model: a reduced model, scenarios, or a matrix-free model.
        weights: (n,), zero or more. Those of existing sensors have no effect.
        criterion: "A" or "D".
        over: "mean" or "worst", of the scenarios' values.

    Returns:
        The value, and the gradient of shape (n,). With no prior the value is infinite where the
        goal is not determined, and the gradient then only points towards weights where it is.
    """
    amounts = _weights(weights, len(model.candidates))
    if isinstance(model, ReducedModel | Scenarios):
        function, support = Criterion.of(model, criterion, over), np.flatnonzero(amounts)
        value, gradient = function.value_and_gradient(amounts)
        if not model.has_prior:
            value = float(function.combine(true_values(model, function, support, amounts[support])))
        return value, gradient
    return model.value_and_gradient(amounts, criterion)


def trial_design(reduced: ReducedModel, budget: int | None, criterion: str) -> Design:
    """A quick design of the right size, on which to estimate a low-rank model's error."""
    function, chosen = (
        Criterion.of(reduced, criterion),
        np.flatnonzero(~reduced.candidates.existing),
    )
    if budget is not None and len(chosen):
        rules = Rules.of(reduced.candidates, budget)
        chosen = np.array(greedy(function, rules, [], Deadline(np.inf)), dtype=int)
    return describe(reduced, function, chosen, None, "greedy")


def _weights(weights: ArrayLike, count: int) -> Array:
    amounts = one_each("weights", weights, count)
    if (amounts < 0).any():
        raise InputError("weights must be zero or more")
    return amounts
