"""Optimal sensor placement for PDE models.

Names load on first use, so that the design methods work where DOLFINx is not installed.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_PUBLIC = {
    "errors": ["InputError", "ComputationError"],
    "candidates": ["NoiseCorrelation", "Readings"],
    "pde.models": [
        "SteadyModel",
        "TransientModel",
    ],
    "pde.dirichlet": ["Dirichlet"],
    "pde.matrix_model": ["MatrixModel"],
    "pde.flow": ["navier_stokes"],
    "pde.spaces": ["node_coordinates"],
    "pde.priors": ["NormalPrior", "BasisPrior", "NoPrior"],
    "pde.bilaplacian": ["BiLaplacianPrior"],
    "pde.kernel": ["KernelPrior"],
    "pde.sensors": [
        "PointSensors",
        "NodeSensors",
        "RaySensors",
        "FunctionalSensors",
        "MatrixSensors",
    ],
    "pde.goals": ["PointGoal", "IntegralGoal", "UnknownGoal"],
    "pde.problem": ["Problem"],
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
    "files.problem_file": ["load_problem", "read_mesh"],
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'oed' has no attribute {name!r}")
    return getattr(import_module(f"oed.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
