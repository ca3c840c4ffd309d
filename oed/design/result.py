"""A design with all that is known about it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.design.criteria import (
    Criterion,
    Indices,
    correlation_of,
    is_determined,
    scale_by_noise,
    stack,
    wide_prior,
)
from oed.design.reduced import ReducedModel
from oed.design.terms import Root, flatten


@dataclass(frozen=True, eq=False)
class Design:
    """Chosen sensors and their worth. A value that is undefined is None.

    Attributes:
        indices: the sensors' places among the candidates; None for free positions.
        value, prior_value: the criterion with these sensors and with none. Lower is better.
        objective: `value`, plus the penalty on the total weight if there is one.
        bound: no allowed design has a lower objective.
        bound_scope: "all"; "nodes" if the bound covers only positions at nodes; "estimated" if
            it rests on a random estimate of a low-rank model's error.
        error: that estimate, for `value`.
        goal_std: of each component of the goal after these sensors, without goal weights.
        rows: (k T, r), what the design reads of z, scaled to unit noise.
        details: what the method found on the way, such as the value for each budget.
    """

    names: tuple[str, ...]
    positions: Array | None
    weights: Array
    indices: Array | None
    criterion: str
    method: str
    value: float | None
    prior_value: float | None
    objective: float | None
    bound: float | None = None
    bound_scope: str | None = None
    error: float = 0.0
    goal_std: Array | None = field(default=None, repr=False)
    rows: Array | None = field(default=None, repr=False)
    details: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def proven(self) -> bool:
        """Whether no allowed design is better, to 1e-9 relative."""
        if self.bound is None or self.objective is None or self.bound_scope != "all":
            return False
        return bool(self.objective - self.bound <= 1e-9 * abs(self.objective))

    def bounded(self, bound: float | None, scope: str = "all") -> "Design":
        """With a bound that was found on the reduced model, less that model's error."""
        if bound is None or self.objective is None or not np.isfinite(bound):
            return self
        bound = float(min(bound, self.objective)) - self.error
        return replace(self, bound=bound, bound_scope="estimated" if self.error else scope)


def meets(design: Design, tolerance: float) -> bool:
    """Whether a low-rank model knows the design's value well enough."""
    return design.value is not None and design.error <= tolerance * abs(design.value)


def design_rows(reduced: ReducedModel, chosen: Indices, weights: Array | None = None) -> Array:
    """What a design reads of z, scaled to independent unit noise."""
    chosen, candidates = np.asarray(chosen, dtype=int), reduced.candidates
    rows = scale_by_noise(
        reduced.G[chosen], candidates.noise_std[chosen], candidates.correlation, reduced.times
    )
    noise = correlation_of(reduced)
    noise = noise and replace(noise, positions=noise.positions[chosen])
    return stack(rows, np.arange(len(chosen)), weights, noise)


class Spread:
    """The posterior spread of z after the past readings and `rows`."""

    def __init__(self, reduced: ReducedModel, rows: Array) -> None:
        self._target = reduced.target
        if reduced.past is not None:
            rows = np.vstack([reduced.past, rows])
        self._widen = None if reduced.has_prior else wide_prior(rows)
        self._root = Root(self._widened(rows))

    def _widened(self, matrix: Array) -> Array:
        return matrix if self._widen is None else matrix @ self._widen

    def of(self, matrix: Array) -> Array:
        """A factor of the covariance of `matrix` z, with NaN in rows that stay undetermined."""
        matrix = self._widened(matrix)
        factor = self._root(matrix)
        if self._widen is not None:
            factor[~is_determined(matrix, self._root)] = np.nan
        return factor

    def goal_variances(self) -> Array:
        variances = (self.of(self._target.Q) ** 2).sum(axis=1)
        unseen = self._target.unseen
        return variances if unseen is None else variances + np.diag(unseen)

    def goal_std(self) -> Array | None:
        return None if self._target.kind == "field" else np.sqrt(self.goal_variances())

    def determines_goal(self) -> bool:
        if self._widen is None:
            return True
        weights = self._target.weights
        missing = np.isnan(self.goal_variances())
        return not (missing if weights is None else missing[weights > 0]).any()


def defined(reduced: ReducedModel, value: float, chosen: Indices) -> float | None:
    """`value`, unless the sensors `chosen` leave the goal undetermined for want of a prior."""
    if reduced.has_prior or Spread(reduced, design_rows(reduced, chosen)).determines_goal():
        return float(value)
    return None


def describe(
    reduced: ReducedModel,
    criterion: Criterion,
    chosen: Indices,
    weights: Array | None,
    method: str,
    **details: Any,
) -> Design:
    """Work out all that a result says of the sensors `chosen`."""
    chosen, candidates = np.asarray(chosen, dtype=int), reduced.candidates
    rows = design_rows(reduced, chosen, weights)
    spread = Spread(reduced, rows)
    value = criterion.value(chosen, weights) if spread.determines_goal() else None
    return Design(
        names=tuple(candidates.names[index] for index in chosen),
        positions=None if candidates.positions is None else candidates.positions[chosen],
        weights=np.ones(len(chosen)) if weights is None else weights,
        indices=chosen,
        criterion=criterion.name,
        method=method,
        value=value,
        prior_value=defined(reduced, criterion.value([]), []),
        objective=value,
        error=truncation_error(reduced, criterion.name, chosen, weights),
        goal_std=spread.goal_std(),
        rows=rows,
        details=details,
    )


def truncation_error(
    reduced: ReducedModel, name: str, chosen: Array, weights: Array | None = None
) -> float:
    """A cautious estimate of how far a low-rank model's value of a design is from the exact one.

    Four batches of probes each stand in for the directions left out. Three times the root mean
    square of the changes that they make covers the error but for a chance of about 1e-4.
    """
    left_out = reduced.truncation
    if left_out is None or not len(chosen):
        return 0.0
    small = _in_few_coordinates(only(reduced, chosen))
    target = small.target
    probes = left_out.readings[chosen]
    changes = []
    for batch in np.array_split(np.arange(probes.shape[2]), 4):
        scale = 1 / np.sqrt(len(batch))
        wider = replace(target, Q=np.hstack([target.Q, scale * left_out.goal[:, batch]]))
        past = None if small.past is None else np.pad(small.past, ((0, 0), (0, len(batch))))
        values = [
            Criterion.of(
                replace(small, G=np.dstack([small.G, extra]), target=wider, past=past), name
            ).value(np.arange(len(chosen)), weights)
            for extra in (scale * probes[..., batch], np.zeros_like(probes[..., batch]))
        ]
        changes.append(values[0] - values[1])
    return max(3 * float(np.sqrt(np.mean(np.square(changes)))), 1e-13 * abs(values[1]))


def _in_few_coordinates(reduced: ReducedModel) -> ReducedModel:
    """The same model on the span of its rows and its goal."""
    past = [] if reduced.past is None else [reduced.past]
    spanning = np.vstack([flatten(reduced.G), reduced.target.Q, *past])
    if len(spanning) >= spanning.shape[1]:
        return reduced
    basis = np.linalg.qr(spanning.T)[0]
    target = replace(reduced.target, Q=reduced.target.Q @ basis)
    return replace(
        reduced, G=reduced.G @ basis, target=target, past=past[0] @ basis if past else None
    )


def only(reduced: ReducedModel, kept: Array) -> ReducedModel:
    """The model with just the candidates `kept`."""
    old, left_out = reduced.candidates, reduced.truncation
    candidates = replace(
        old,
        names=tuple(old.names[index] for index in kept),
        noise_std=old.noise_std[kept],
        costs=old.costs[kept],
        positions=None if old.positions is None else old.positions[kept],
    )
    return replace(
        reduced,
        G=reduced.G[kept],
        predicted=reduced.predicted[kept],
        candidates=candidates,
        nodes=None,
        truncation=left_out and replace(left_out, readings=left_out.readings[kept]),
    )
