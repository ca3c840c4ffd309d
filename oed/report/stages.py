"""A design at each of its budgets, and the sites that it chooses from."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.design import comparison
from oed.report.content import Content
from oed.report.result import Result, instrument_names, plain, reduced_models

MOST_SITES, MOST_STAGES = 2000, 25


@dataclass(frozen=True, eq=False)
class Site:
    """A candidate or a sensor. `path` holds the places of a borehole's probes, or of a route."""

    name: str
    position: Array | None
    instrument: str = ""
    existing: bool = False
    path: Array | None = None


@dataclass(frozen=True, eq=False)
class Stage:
    """The design for one budget.

    Attributes:
        weights: of its sensors, by name.
        losses: by name, the rise in the value if that sensor fails.
        gains: by name, the fall in the value if that candidate is added.
        fields: the unknown's spread.
    """

    budget: int
    value: float | None
    weights: dict[str, float]
    goal_std: Array | None = None
    losses: dict[str, float | None] = field(default_factory=dict)
    gains: dict[str, float] = field(default_factory=dict)
    fields: dict[str, Array] = field(default_factory=dict)


def compared(content: Content) -> Result:
    """The result, with each sensor's worth and the values of random and evenly spread designs."""
    model, design, result = content.model, content.design, dict(content.result)
    if design is None or not design.names or not reduced_models(model):
        return result
    if "budgets" not in result and len(design.names) <= 300:
        result |= plain(comparison.own_worth(model, design))
    if len(design.names) < np.count_nonzero(~model.candidates.existing):
        rules = None if content.rivals is None else content.rivals()
        if content.rivals is None or rules is not None:
            result |= plain(comparison.baselines(model, design, rules))
    return result


def _choices(content: Content) -> bool:
    """Whether the candidates are sites that a reader would know, and few enough to show."""
    design, model = content.design, content.model
    listed = design is not None and design.indices is not None and model is not None
    return listed and len(model.candidates) <= MOST_SITES


def stages_of(content: Content) -> list[Stage]:
    """From no sensors to the design itself, which is the last."""
    result, design = content.result, content.design
    weights = {sensor["name"]: sensor["weight"] for sensor in result["sensors"]}
    std = None if result.get("goal_std") is None else np.array(result["goal_std"], float)
    last = Stage(
        len(result["sensors"]), result["value"], weights, std,
        _losses(result), _gains(content, design), content.all_fields,
    )  # fmt: skip
    steps = [step for step in result.get("budgets") or () if step["budget"] < last.budget]
    if not last.budget or "budgets" not in result or any("sensors" not in step for step in steps):
        return [last]
    steps = [{"budget": 0, "sensors": [], "value": result["prior_value"]}, *steps]
    size = max(map(len, last.fields.values()), default=1)  # each stage draws the unknown anew
    count = min(len(steps), int(np.clip(1e6 / size, 3, MOST_STAGES)) - 1)
    kept = np.linspace(0, len(steps), count, endpoint=False).round().astype(int)
    return [*(_stage(content, steps[k]) for k in kept), last]


def _stage(content: Content, step: Result) -> Stage:
    model, budget = content.model, step["budget"]
    if content.design is None or not reduced_models(model):
        return Stage(budget, step["value"], dict.fromkeys(step["sensors"], 1.0))
    design = comparison.design_of(model, content.design, step["sensors"])
    quick = len(reduced_models(model)) <= 20  # not so for the draws of a nonlinear model
    return Stage(
        budget,
        step["value"],
        dict(zip(design.names, design.weights.tolist(), strict=True)),
        None if content.result.get("goal_std") is None else design.goal_std,
        _losses(comparison.own_worth(model, design)) if quick and 0 < budget <= MOST_STAGES else {},
        _gains(content, design) if quick else {},
        content.spread(design),
    )


def _losses(details: Result) -> dict[str, float | None]:
    return {entry["name"]: entry["lost_if_it_fails"] for entry in details.get("contributions", ())}


def _gains(content: Content, design: Any) -> dict[str, float]:
    if not _choices(content) or not reduced_models(content.model):
        return {}
    gains = zip(
        content.model.candidates.names, comparison.gains(content.model, design), strict=True
    )
    return {name: float(gain) for name, gain in gains if np.isfinite(gain)}


def sites_of(content: Content, stages: list[Stage]) -> list[Site]:
    """The sensors of all `stages`, the existing ones, and the other candidates if they are few."""
    sites, model = dict[str, Site](), content.model
    instruments = None if model is None else instrument_names(model.candidates)
    free = content.result["kind"] == "positions"
    if model is not None:
        candidates, shown = model.candidates, model.candidates.existing | _choices(content)
        if not free:
            shown[candidates.find({name for stage in stages for name in stage.weights})] = True
        for k in np.flatnonzero(shown).tolist():
            sites[candidates.names[k]] = Site(
                candidates.names[k],
                None if candidates.positions is None else candidates.positions[k],
                instruments[k] if instruments else "",
                bool(candidates.existing[k]),
                _path(model, k),
            )
    for sensor in content.result["sensors"]:
        name, position = sensor["name"], sensor["position"]
        place = None if position is None else np.array(position, float)
        sites.setdefault(name, Site(name, place, name.rpartition(":")[0] if instruments else ""))
    return list(sites.values())


def _path(model: Any, index: int) -> Array | None:
    schedule = getattr(next(iter(reduced_models(model)), model), "schedule", None)
    if schedule is None or schedule.positions is None:
        return None
    own = slice(*schedule.offsets[index : index + 2])
    places = schedule.positions[own]
    if schedule.times is not None:
        places = places[np.argsort(schedule.times[own], kind="stable")]
    places = places[np.sort(np.unique(places, axis=0, return_index=True)[1])]
    return places if len(places) > 1 else None
