"""A design with all that is known about it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.design.blocks import Indices
from oed.design.criteria import Criterion
from oed.design.reduced import display
from oed.design.scenarios import Model, Scenarios
from oed.design.spread import Spread as Spread
from oed.design.spread import design_rows as design_rows
from oed.design.truncation import truncation_error


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Chosen sensors and their worth. A value that is undefined is None.

    Attributes:
        names: of the k sensors. One that is taken twice is listed twice. Existing sensors count
            in every value, but are not listed.
        positions: (k, dimension), where they are known.
        weights: (k,), each sensor's factor on the precision of its readings.
        indices: (k,), the sensors' places among the candidates; None for free positions.
        criterion: "A" or "D".
        method: that chose the design.
        value: of the criterion with these sensors. Lower is better.
        prior_value: of the criterion without them.
        objective: `value`, plus the penalty on the total weight if there is one.
        bound: no allowed design has a lower objective.
        bound_scope: "all"; "nodes" if the bound covers only positions at nodes; "estimated" if
            it rests on a random estimate of a low-rank model's error.
        error: that estimate, for `value`.
        goal_std: (q,), of each component of the goal after these sensors, without goal weights.
            Over scenarios, it is the root of the mean variance.
        rows: (p, r), what these and the existing sensors read of z, scaled to unit noise. Over
            scenarios, those of the first.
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
    goal_std: Array | None = None
    rows: Array | None = None
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def proven(self) -> bool:
        """Whether no allowed design is better, to 1e-9 relative."""
        if self.bound is None or self.objective is None or self.bound_scope != "all":
            return False
        return bool(self.objective - self.bound <= 1e-9 * abs(self.objective))

    def bounded(self, bound: float | None, scope: str = "all") -> "Design":
        """The design with a `bound` from the reduced model, less that model's error.

        Args:
            bound: no allowed design has a lower objective. None leaves the design as it is.
            scope: "all", or "nodes" if it covers only positions at nodes.
        """
        if bound is None or self.objective is None or not np.isfinite(bound):
            return self
        # A bound well above a value that was reached is wrong, and must not pass for a proof.
        if (
            bound - self.objective
            > 1e-6 * (abs(self.objective) + (self.criterion == "D")) + self.error
        ):
            return self
        bound = float(min(bound, self.objective)) - self.error
        return replace(self, bound=bound, bound_scope="estimated" if self.error else scope)

    def __repr__(self) -> str:
        names = ", ".join(self.names[:8]) + f", ... ({len(self.names)} in all)" * (
            len(self.names) > 8
        )
        value = "undefined" if self.value is None else f"{self.value:.6g}"
        bound = "" if self.bound is None else f", bound {self.bound:.6g}"
        return (
            f"Design([{names}], {self.criterion} = {value}{', proven' if self.proven else bound})"
        )

    def table(self) -> Any:
        """A row for each sensor, as a dict of columns that prints aligned and feeds pandas."""
        return display().table(display().of_design(self))

    def plot(self, model: Model | None = None) -> Any:
        """Draw the sensors, and the value for each budget.

        Args:
            model: the one that the design is for, to show the other candidates and the goal too.

        Returns:
            A Matplotlib figure.
        """
        return display().plot(display().of_design(self, model))

    def _repr_html_(self) -> str:
        return str(display().html(display().of_design(self)))


def meets(design: Design, tolerance: float) -> bool:
    """Whether a low-rank model knows the design's value well enough."""
    return design.value is not None and design.error <= tolerance * abs(design.value)


def defined(model: Model, value: float, chosen: Indices, failures: int = 0) -> float | None:
    """`value`, unless the sensors `chosen` can leave the goal undetermined for want of a prior."""
    for reduced in () if model.has_prior else Scenarios.of(model).models:
        for lost in Criterion.ways_to_lose(len(chosen), failures):
            if not Spread(reduced, design_rows(reduced, np.delete(chosen, lost))).determines_goal():
                return None
    return float(value)


def true_values(
    model: Model, criterion: Criterion, chosen: Array, weights: Array | None = None
) -> Array:
    """(S,), a design's value in each scenario, with no stand-in prior. Infinite if undefined."""
    scenarios = Scenarios.of(model)
    if scenarios.has_prior:
        return criterion.values(chosen, weights)
    losses = criterion.losses(len(chosen))
    values = criterion.without(chosen, losses, weights)
    for number, lost in enumerate(losses):
        left = np.delete(chosen, lost), None if weights is None else np.delete(weights, lost)
        for reduced, own in zip(scenarios.models, values, strict=True):
            spread = Spread(reduced, design_rows(reduced, *left))
            own[number] = spread.without_stand_in(criterion.name, own[number])
    return values.max(axis=1)


def describe(
    model: Model,
    criterion: Criterion,
    chosen: Indices,
    weights: Array | None,
    method: str,
    **details: Any,
) -> Design:
    """Work out all that a result says of the sensors `chosen`."""
    chosen, candidates, scenarios = (
        np.asarray(chosen, dtype=int),
        model.candidates,
        Scenarios.of(model),
    )
    after, before = (
        true_values(model, criterion, chosen, weights),
        true_values(model, criterion, chosen[:0]),
    )
    rows = [design_rows(reduced, chosen, weights) for reduced in scenarios.models]
    stds = [Spread(*pair).goal_std() for pair in zip(scenarios.models, rows, strict=True)]
    variances = scenarios.mean([None if std is None else std**2 for std in stds])
    errors = [
        truncation_error(reduced, criterion.name, chosen, weights, criterion.failures)
        for reduced in scenarios.models
    ]
    if isinstance(model, Scenarios):
        details["over"] = "worst" if criterion.sharpness else "mean"
        details["scenarios"] = [
            {"name": name, "probability": float(p), "value": _finite(a), "prior_value": _finite(b)}
            for name, p, a, b in zip(model.names, model.probabilities, after, before, strict=True)
        ]
    if criterion.failures:
        intact = true_values(model, criterion.intact, chosen, weights)
        details |= {
            "failures": criterion.failures,
            "value_intact": _finite(criterion.combine(intact)),
        }
    value = _finite(criterion.combine(after))
    return Design(
        names=tuple(candidates.names[index] for index in chosen),
        positions=None if candidates.positions is None else candidates.positions[chosen],
        weights=np.ones(len(chosen)) if weights is None else weights,
        indices=chosen,
        criterion=criterion.name,
        method=method,
        value=value,
        prior_value=_finite(criterion.combine(before)),
        objective=value,
        error=float(criterion.combine(np.array(errors))),
        goal_std=None if variances is None else np.sqrt(variances),
        rows=rows[0],
        details=details,
    )


def _finite(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None
