"""From a problem file's settings to a `Problem`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI  # must load before DOLFINx

from oed.errors import at
from oed.fem.domain import Domain
from oed.parallel import on_first
from oed.problem import Problem
from oed.study.build.forms import Vocabulary
from oed.study.build.mesh import build_domain
from oed.study.build.model import Variables, build_model, build_priors
from oed.study.build.observations import build_goal, build_sensors
from oed.study.read import mesh
from oed.study.read.study import Listing, Study, read_study


def load_problem(path: str | Path, comm: MPI.Comm, overrides: Sequence[str] = ()) -> Problem:
    """Read a problem file, and build its mesh, model, prior, sensors and goal.

    Args:
        path: the file. Its `[scenarios]` and `[design]` are not used.
        comm: the ranks that share the mesh.
        overrides: changes to the file, each as `table.key=VALUE`.

    Returns:
        The problem, ready for `reduce` and `infer`.
    """
    study = read_study(Path(path), overrides)
    built = build(study, on_first(comm, lambda: mesh.read(study.settings)), comm, comm)
    built.settle()
    return built.problem


@dataclass(frozen=True, eq=False)
class Built:
    """A problem whose flows are not solved until `settle` is called."""

    study: Study
    domain: Domain
    vocabulary: Vocabulary
    variables: Variables
    problem: Problem
    listings: list[Listing]

    def settle(self) -> None:
        with at(self.study.settings.path):
            self.vocabulary.settle()


def build(
    study: Study, cells: Any, comm: MPI.Comm, world: MPI.Comm, cache: Path | None = None
) -> Built:
    """`cells` is what `mesh.read` gave, on the first rank of `comm`. `cache` keeps flows."""
    settings = study.settings
    with at(settings.path):
        domain = build_domain(settings, cells, comm)
        words, variables = (
            Vocabulary(settings, domain, cache, world),
            Variables(settings, domain.mesh),
        )
        sensors, listings = build_sensors(study, variables, domain, words)
        model, goal = (
            build_model(variables, domain, words),
            build_goal(study, variables, domain, words),
        )
        problem = Problem(model, build_priors(words), sensors, goal)
    return Built(study, domain, words, variables, problem, listings)
