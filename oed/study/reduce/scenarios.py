"""The reduced model of a study, or one for each of its scenarios."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from oed.errors import ComputationError, InputError, at
from oed.progress import collecting, log
from oed.study.job import Job
from oed.study.read.settings import fingerprint
from oed.study.reduce.request import Reduced, Request
from oed.study.reduce.reuse import reused


def cases(job: Job, request: Request) -> dict[str, tuple[Job, Request]]:
    """Each scenario in a folder of its own. A study without any is the one case ""."""
    found = {
        name: (job.within(f"scenarios/{_folder(name)}"), replace(request, study=study))
        for name, (_, study) in request.study.scenarios.items()
    }
    return found or {"": (job, request)}


def _folder(name: str) -> str:
    is_safe = re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,60}", name)
    return name if is_safe else f"{re.sub('[^a-zA-Z0-9]', '_', name)[:40]}.{fingerprint(name)[:8]}"


def stored_models(job: Job, request: Request) -> dict[str, Reduced]:
    """Those that need no solve."""
    found = {name: in_scenario(name, reused, *case) for name, case in cases(job, request).items()}
    return {name: each for name, each in found.items() if each is not None}


def reduced_models(job: Job, request: Request, known: Mapping[str, Reduced]) -> dict[str, Reduced]:
    """The `known` ones, and new ones for the rest."""
    every = cases(job, request)
    missing = {name: case for name, case in every.items() if name not in known}
    if not missing:
        return dict(known)
    from oed.study.reduce.compute import computed

    if len(missing) > 1 and job.world.size > 1 and request.route != "matrix-free":
        found = _shared_out(job, missing)
    else:
        found = {name: in_scenario(name, computed, *case) for name, case in missing.items()}
    return {name: known.get(name) or found[name] for name in every}


def in_scenario(name: str, work: Any, job: Job, request: Request) -> Any:
    if not name:
        return work(job, request)
    with at(path := request.study.settings.path), at(f"scenarios.{name}", within=path):
        return work(job, request)


def _shared_out(job: Job, missing: Mapping[str, tuple[Job, Request]]) -> dict[str, Reduced]:
    """Teams of rank groups take the scenarios in turn. All then read what the others stored."""
    from oed.parallel import on_first
    from oed.study.read import mesh
    from oed.study.reduce.compute import computed, group_count

    world, names, settings = (
        job.world,
        list(missing),
        next(iter(missing.values()))[1].study.settings,
    )
    groups = group_count(world, settings, on_first(world, lambda: mesh.read(settings)), False)
    teams = min(groups, len(names), world.size)
    team, failure = world.Split(own := world.rank * teams // world.size), None
    try:
        with collecting(speaks=False):  # each model keeps its warnings, and gives them when read
            for name in names[own::teams]:
                own_job, request = missing[name]
                share = {"groups": min(max(groups // teams, 1), team.size)}
                study = replace(
                    request.study, settings=request.study.settings.changed(solver=share)
                )
                in_scenario(
                    name, computed, replace(own_job, world=team), replace(request, study=study)
                )
    except (InputError, ComputationError) as error:
        failure = error
    for first in filter(None, world.allgather(failure)):
        raise first
    log.info(f"{teams} teams of ranks reduced {len(names)} scenarios")
    found = {name: in_scenario(name, reused, *case) for name, case in missing.items()}
    if not all(found.values()):
        raise ComputationError(f"a model in {job.folder} cannot be read back; use a shared folder")
    return {name: replace(each, reused=False) for name, each in found.items()}
