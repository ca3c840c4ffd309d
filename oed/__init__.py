"""Optimal sensor placement for PDE models.

The names below are the interface. Each loads on first use, so that importing `oed` is quick and
the design methods work where DOLFINx is not installed.
"""

import re
from importlib import import_module
from typing import TYPE_CHECKING, Any

from oed import process as _process

__version__ = "0.2.0"

if TYPE_CHECKING:
    from oed.candidates import Candidates as Candidates
    from oed.candidates import NoiseCorrelation as NoiseCorrelation
    from oed.candidates import Readings as Readings
    from oed.candidates import Schedule as Schedule
    from oed.design.ellipses import confidence_ellipse as confidence_ellipse
    from oed.design.evaluation import evaluate as evaluate
    from oed.design.evaluation import value_and_gradient as value_and_gradient
    from oed.design.positions.flow import Flow as Flow
    from oed.design.positions.place import place as place
    from oed.design.reduced import ReducedModel as ReducedModel
    from oed.design.result import Design as Design
    from oed.design.scenarios import Scenarios as Scenarios
    from oed.design.subset.select import select as select
    from oed.design.weights.composite import Minimiser as Minimiser
    from oed.design.weights.composite import minimise_composite as minimise_composite
    from oed.design.weights.measures import wasserstein_distance as wasserstein_distance
    from oed.design.weights.movement import Movement as Movement
    from oed.design.weights.movement import position_sensitivity as position_sensitivity
    from oed.design.weights.sensitivity import sensitivity as sensitivity
    from oed.design.weights.vector_measures import sparse_measure as sparse_measure
    from oed.design.weights.weigh import weigh as weigh
    from oed.errors import ComputationError as ComputationError
    from oed.errors import InputError as InputError
    from oed.fem.forms import delta as delta
    from oed.fem.spaces import node_coordinates as node_coordinates
    from oed.fem.unknowns import Knots as Knots
    from oed.inference.cooling import Cooling as Cooling
    from oed.inference.cooling import cool as cool
    from oed.inference.noisy import DynamicsNoise as DynamicsNoise
    from oed.inference.posterior import Posterior as Posterior
    from oed.inference.posterior import estimate as estimate
    from oed.inference.posterior import infer as infer
    from oed.inference.simulation import draw_truth as draw_truth
    from oed.inference.simulation import simulate as simulate
    from oed.inference.surveys import Monitor as Monitor
    from oed.inference.surveys import next_survey as next_survey
    from oed.inference.total_variation import TotalVariation as TotalVariation
    from oed.models.dirichlet import Dirichlet as Dirichlet
    from oed.models.experiments import Experiments as Experiments
    from oed.models.flow import navier_stokes as navier_stokes
    from oed.models.matrix_model import MatrixModel as MatrixModel
    from oed.models.weak_form import SteadyModel as SteadyModel
    from oed.models.weak_form import TransientModel as TransientModel
    from oed.observations.goals import IntegralGoal as IntegralGoal
    from oed.observations.goals import PointGoal as PointGoal
    from oed.observations.goals import UnknownGoal as UnknownGoal
    from oed.observations.sensors import FunctionalSensors as FunctionalSensors
    from oed.observations.sensors import MatrixSensors as MatrixSensors
    from oed.observations.sensors import NodeSensors as NodeSensors
    from oed.observations.sensors import PointSensors as PointSensors
    from oed.observations.sensors import RaySensors as RaySensors
    from oed.priors.bilaplacian import BiLaplacianPrior as BiLaplacianPrior
    from oed.priors.gaussian import BasisPrior as BasisPrior
    from oed.priors.gaussian import NoPrior as NoPrior
    from oed.priors.gaussian import NormalPrior as NormalPrior
    from oed.priors.gaussian import UniformPrior as UniformPrior
    from oed.priors.kernel import KernelPrior as KernelPrior
    from oed.problem import Problem as Problem
    from oed.reduction.groups import Groups as Groups
    from oed.reduction.routes import reduce as reduce
    from oed.report.page import write_report as write_report
    from oed.study.build.mesh import read_mesh as read_mesh
    from oed.study.build.problem import load_problem as load_problem
    from oed.study.checking import run_check as run_check
    from oed.study.inferring import run_inference as run_inference
    from oed.study.pipeline import run as run
    from oed.study.pipeline import run_verification as run_verification
    from oed.study.result import Result as Result
    from oed.study.simulating import run_simulation as run_simulation
    from oed.study.starting import new_problem as new_problem
else:
    # Editors and type checkers read the imports above, and so does this.
    _SOURCE = __loader__.get_source(__name__)
    _HOMES = {n: m for m, n in re.findall(r"(?m)^    from (oed\S+) import \(?\s*(\w+) as", _SOURCE)}
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'oed' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return __all__


_process.prepare_library()
