"""Optimal sensor placement for PDE models.

Names load on first use, so that the design methods work where DOLFINx is not installed.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_PUBLIC = {
    "errors": ["InputError", "ComputationError"],
    "candidates": ["NoiseCorrelation", "Readings"],
    "models.weak_form": [
        "SteadyModel",
        "TransientModel",
    ],
    "models.dirichlet": ["Dirichlet"],
    "models.matrix_model": ["MatrixModel"],
    "models.flow": ["navier_stokes"],
    "fem.spaces": ["node_coordinates"],
    "priors.gaussian": ["NormalPrior", "BasisPrior", "NoPrior"],
    "priors.bilaplacian": ["BiLaplacianPrior"],
    "priors.kernel": ["KernelPrior"],
    "observations.sensors": [
        "PointSensors",
        "NodeSensors",
        "RaySensors",
        "FunctionalSensors",
        "MatrixSensors",
    ],
    "observations.goals": ["PointGoal", "IntegralGoal", "UnknownGoal"],
    "problem": ["Problem"],
    "reduction.groups": ["Groups"],
    "reduction.routes": ["reduce"],
    "design.reduced": ["ReducedModel"],
    "design.result": ["Design"],
    "design.evaluation": ["evaluate", "value_and_gradient"],
    "design.ellipses": ["confidence_ellipse"],
    "design.subset.select": ["select"],
    "design.weights.weigh": ["weigh"],
    "design.weights.measures": ["wasserstein_distance"],
    "design.weights.sensitivity": ["sensitivity"],
    "design.positions.place": ["place"],
    "design.positions.flow": ["Flow"],
    "inference.posterior": ["infer", "Posterior", "estimate", "simulate", "draw_truth"],
    "inference.total_variation": ["TotalVariation"],
    "inference.surveys": ["next_survey", "Monitor"],
    "study.build.problem": ["load_problem", "read_mesh"],
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'oed' has no attribute {name!r}")
    return getattr(import_module(f"oed.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
