"""The content of result.json."""

import math
from typing import Any

import numpy as np

from oed.design.evaluation import evaluate
from oed.design.reduced import ReducedModel
from oed.design.result import Design

Result = dict[str, Any]

_SCALARS = ("criterion", "value", "prior_value", "objective", "bound", "proven", "bound_scope")
_PRIVATE = ("particles", "bound_covers", "settles_at")


def result_of(design: Design, model: Any = None, **more: Any) -> Result:
    """Put a design into the plain values that result.json holds.

    Args:
        design: the design.
        model: what it was chosen on, which adds the route, the goal and the model's own errors.
        **more: further keys, such as `command`, `solves` and `warnings`. They replace any others.
    """
    positions = [None] * len(design.names) if design.positions is None else design.positions
    sensors = zip(design.names, positions, design.weights, strict=True)
    return plain(
        {
            "command": "evaluate" if design.method == "evaluate" else "design",
            "route": None if model is None else model.route,
            "method": design.method,
            "kind": _kind(design),
            "sensors": [{"name": n, "position": p, "weight": w} for n, p, w in sensors],
            **{key: getattr(design, key) for key in _SCALARS},
            "solves": 0,
            "warnings": [],
            "goal_std": design.goal_std,
            **({} if model is None else _from_model(model, design)),
            **{key: value for key, value in design.details.items() if key not in _PRIVATE},
            **more,
        }
    )


def plain(value: Any) -> Any:
    """`value` as JSON can hold it. What is not finite is null."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def reduced_models(model: Any) -> list[ReducedModel]:
    """The model itself, or its scenarios. The matrix-free route has none."""
    return [model] if isinstance(model, ReducedModel) else list(getattr(model, "models", ()))


def instrument_names(candidates: Any) -> list[str]:
    """The instrument of each candidate. Empty if the instruments have no names."""
    names = [instrument.name for instrument in candidates.instruments]
    return [names[k] for k in candidates.instrument] if any(names) else []


def _kind(design: Design) -> str:
    if design.indices is None:
        return "positions"
    return "weights" if (design.weights != 1).any() else "subset"


def _from_model(model: Any, design: Design) -> Result:
    found = {"goal_mean": model.goal_mean(), "goal_prior_std": None}
    if not (parts := reduced_models(model)):
        return found
    found["linear"] = all(part.affine for part in parts)
    if (existing := model.candidates.existing).any():
        found["existing"] = [model.candidates.names[k] for k in np.flatnonzero(existing)]
    if design.goal_std is not None:
        found["goal_prior_std"] = evaluate(model, []).goal_std
    if design.criterion == "A" and (error := max(part.target.trace_error for part in parts)):
        found |= {"trace_estimated": True, "trace_error": error}
    if spectra := [part.truncation.spectrum for part in parts if part.truncation is not None]:
        spectrum = max(spectra, key=len)
        found |= {"value_error": design.error, "rank": len(spectrum), "spectrum": spectrum}
    return found
