"""From a problem file to made-up readings, to rehearse a campaign with."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from oed import storage
from oed.arrays import Array
from oed.candidates import Readings
from oed.errors import InputError, at, one_of
from oed.fem.interpolation import nodal_values
from oed.inference.simulation import draw_truth, simulate
from oed.parallel import on_first
from oed.report import files
from oed.report.result import plain
from oed.study import publishing
from oed.study.build.model import value_of_unknown
from oed.study.build.problem import Built
from oed.study.build.scene import scene_of
from oed.study.job import claim_folder, starting
from oed.study.pipeline import need_weak_form
from oed.study.read import schema
from oed.study.read.problem_file import toml_value
from oed.study.read.sites import read_choice
from oed.study.read.study import Study, study_in
from oed.study.read.tables import in_plane
from oed.study.reduce.compute import prepare
from oed.study.result import Result
from oed.tables.delimited import AXES, table_text


def run_simulation(
    problem: str | Path,
    overrides: Sequence[str] = (),
    *,
    out: str | Path | None = "results",
    sensors: str | Path | Sequence[str] | None = None,
    truth: Any = None,
    seed: int = 0,
    scenario: str | None = None,
    comm: Any = None,
) -> Result:
    """Do all that `oed simulate` does: make up noisy readings, and write readings.csv.

    Args:
        problem: a problem file.
        overrides: changes to the file, each as `table.key=VALUE`.
        out: the folder for the results. None keeps nothing.
        sensors: names, or a table such as design.csv; by default all candidates. Existing
            sensors read too.
        truth: written like the unknown's `value`, or a dictionary of those by name. What is not
            given is drawn from the prior, with `design.seed`.
        seed: of the noise.
        scenario: the one that holds, if the file has scenarios.
        comm: the MPI ranks that share the work; by default all.

    Returns:
        A result with the `readings`, and with the true goal under the key `true_goal`.
    """
    with starting("simulate", out, comm) as (job, stack):
        study = study_in(Path(problem), overrides, scenario)
        need_weak_form(study, "it cannot be run; simulate in its own program")
        choice = (
            read_choice(str(sensors), study.settings) if isinstance(sensors, str | Path) else None
        )
        given = _truths(study, truth)
        if study.free and not (choice and choice.points is not None):
            raise InputError("the problem lists no candidates; give --sensors a file of positions")
        claim_folder(job, stack)
        built, path = prepare(job, study)[0], job.folder / "readings.csv"
        posed, dimension, instruments = built.problem, built.domain.mesh.geometry.dim, None
        sites: Any = choice.names if choice else sensors
        if choice and choice.points is not None and study.free:
            sites = list(map(tuple, in_plane(choice.points, dimension, built.domain.plane)))
            instruments = [name.rpartition(":")[0] for name in choice.names]
        with at(f"{study.settings.path}: --sensors"):
            posed.candidates.find([site for site in sites or () if isinstance(site, str)])
        with at(study.settings.path):
            whole = _true_unknown(built, given)
            built.settle()
            readings = simulate(posed, whole, sites, seed=seed, instruments=instruments)
            goal = posed.varied(readings=None).outputs(whole[posed.model.unknown.ids])[1]
        scene = scene_of(built, job.world, stack.enter_context(job.passing("mesh.h5")))

        def write() -> None:
            if path.exists():  # it may hold real readings
                spares = (path.with_name(f"readings.{k}.csv") for k in range(1, 10**6))
                path.rename(next(spare for spare in spares if not spare.exists()))
            storage.write_text(path, _as_table(readings, dimension))
            files.write_fields(job.folder, "truth", scene, {"truth": whole})

        on_first(job.world, write)
        unknowns = posed.model.unknowns
        numbers = {
            n: whole[unknowns.entries[n]]
            for n, s in unknowns.spaces.items()
            if not s.function_space
        }
        found = {"readings": len(readings), "true_goal": goal if len(goal) else None}
        summary = plain(publishing.about(job) | found | {"true_unknowns": numbers})
    shown = f"The true goal is {np.array2string(goal)}.\n" if 0 < len(goal) <= 10 else ""
    text = f"{shown}Wrote {len(readings)} simulated readings to {path}\n"
    return Result(summary, text, None if out is None else job.folder, readings=readings)


def _truths(study: Study, truth: Any) -> dict[str, Any]:
    """By the unknowns' names, and checked as their values are."""
    names = study.settings.unknowns
    with at("--truth"):
        truth = toml_value(truth) if isinstance(truth, str) else plain(truth)
        if truth is not None and not isinstance(truth, Mapping):
            if len(names) > 1:
                raise InputError(f"say which unknown is meant, as in {{{next(iter(names))} = 1}}")
            truth = dict.fromkeys(names, truth)
        check = schema.TABLES["unknown"]["value"]
        return {one_of("an unknown", k, names): check("it", v) for k, v in (truth or {}).items()}


def _true_unknown(built: Built, given: dict[str, Any]) -> Array:
    posed, settings = built.problem, built.study.settings
    unknowns, whole = posed.model.unknowns, np.zeros(posed.model.unknown.size)
    if len(given) < len(settings.unknowns):
        whole = draw_truth(posed, settings["design"].get("seed", 0))
    for name, own in zip(settings.unknowns, unknowns.spaces, strict=True):
        if name in given:
            value, space = (
                value_of_unknown(built.vocabulary, name, "--truth", given[name]),
                unknowns.spaces[own],
            )
            whole[unknowns.entries[own]] = space.gather(nodal_values("--truth", space, value))
    return whole


def _as_table(readings: Readings, dimension: int) -> str:
    names = [site if isinstance(site, str) else "" for site in readings.sensors]
    points = [site if isinstance(site, tuple) else [""] * dimension for site in readings.sensors]
    columns: dict[str, Any] = {"name": names} if any(names) else {}
    if not all(names):
        columns |= dict(zip(AXES, zip(*points, strict=True), strict=False))
    columns |= {"instrument": readings.instruments, "channel": readings.channels}
    columns |= {"time": readings.times, "value": readings.values}
    columns = {key: values for key, values in columns.items() if values is not None}
    return table_text(list(columns), zip(*columns.values(), strict=True))
