"""The table `inference`, as the options of an estimate and of the next survey."""

from typing import Any

from oed.arrays import Array
from oed.candidates import Readings
from oed.priors.bilaplacian import BiLaplacianPrior
from oed.problem import Problem
from oed.study.read.settings import Settings


def estimation(
    settings: Settings, problem: Problem, readings: Readings
) -> tuple[Problem, dict[str, Any], float | None]:
    """The problem, the options `regulariser` and `dynamics_std`, and the factor of any cooling."""
    from oed.inference.cooling import cool
    from oed.inference.noisy import DynamicsNoise
    from oed.inference.total_variation import TotalVariation

    table, noise = settings["inference"], None
    if (std := table.get("dynamics_std")) is not None:
        length = table.get("dynamics_correlation_length")
        spread = BiLaplacianPrior(std=std, correlation_length=length) if length else std
        noise = DynamicsNoise(spread, table.get("every_state", False))
    variation = table.get("total_variation")
    options: dict[str, Any] = {
        "regulariser": variation and TotalVariation(**variation),
        "dynamics_std": noise,
    }
    if not table.get("cooling"):
        return problem, options, None
    cooled = cool(problem, readings, **options)
    return cooled.problem, options | {"regulariser": cooled.regulariser}, cooled.alpha


def next_problem(
    settings: Settings, problem: Problem, readings: Readings
) -> tuple[Problem, Array | None]:
    """The problem of the survey after these readings, and the point to linearise it at."""
    from oed.inference.surveys import Monitor, after_readings

    (problem, options, _), monitor = estimation(settings, problem, readings), None
    if (table := settings["inference"].get("monitor")) is not None:
        seed = settings["design"].get("seed", 0)
        monitor = Monitor(**table, seed=seed, regulariser=options["regulariser"])
    return after_readings(problem, readings, monitor, options["dynamics_std"])
