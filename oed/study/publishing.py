"""Writing a run's results to its folder."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from oed import storage
from oed.candidates import Candidates
from oed.design.result import Design
from oed.parallel import from_first
from oed.progress import log
from oed.report import files, words
from oed.report.content import Content
from oed.study.job import Job
from oed.study.read.study import Study
from oed.study.result import json_text
from oed.study.sensor_map import write_sensor_map


def about(job: Job) -> dict[str, Any]:
    """The keys that every result has. Every rank must call this."""
    seconds = {stage: round(seconds, 3) for stage, seconds in job.seconds.items()}
    warnings = list(job.world.bcast(job.warnings))
    return {
        "command": job.command,
        "solves": job.solves(),
        "warnings": warnings,
        "seconds": seconds,
    }


def goal_names(study: Study, design: Design) -> dict[str, Any]:
    """The key `goal_names`, if the problem names each component of the goal."""
    table = study.settings["goal"]
    names = [*table.get("forecasts", ()), *table.get("unknowns", ())]
    if study.goal and study.goal.names[0] != "1":  # rows without names are numbered
        names = study.goal.names
    fits = design.goal_std is not None and len(design.goal_std) == len(names)
    return {"goal_names": names} if fits else {}


def inputs_of(study: Study, data: Any) -> dict[str, Any]:
    """What a report says of where its result came from."""
    paths = [
        study.settings.path,
        *filter(None, [data if isinstance(data, Path) else getattr(data, "path", None)]),
    ]
    return {"files": [path.name for path in paths], "tables": study.settings.tables}


def publish(job: Job, content: Content, write: Callable[[], list[str]], report: bool) -> str:
    """`write` makes the command's own files and names them. Gives the summary in words."""

    def finish() -> str:
        names, page = [*write(), "result.json"], job.folder / "report.html"
        late = [warning for warning in job.warnings if warning not in content.result["warnings"]]
        content.result["warnings"] += late
        storage.write_text(job.folder / "result.json", json_text(content.result))
        page.unlink(missing_ok=True)  # it shows another result
        if report:
            from oed.report.page import report as html

            storage.write_text(page, html(content))
            names.append(page.name)
        return words.summary(content.result, job.folder, names)

    return from_first(job.world, finish)


def write_design(
    job: Job, study: Study, content: Content, candidates: Candidates, given: Sequence[Path]
) -> list[str]:
    """The sensors, the goal and the fields. `given` are further files that the run has read."""
    assert content.design is not None
    names = _write_table(job, study, content.design, candidates, given)
    names += files.write_sensors(job.folder, content.design) + files.write_goal(job.folder, content)
    names += write_sensor_map(job.folder, content.design, study.settings["mesh"].get("crs"))
    return names + files.write_fields(job.folder, "fields", content.scene, content.all_fields)


def _write_table(
    job: Job, study: Study, design: Design, candidates: Candidates, given: Sequence[Path]
) -> list[str]:
    path, settings = job.folder / "design.csv", study.settings
    tables = [*settings.instruments.values(), settings["goal"]]
    inputs = [*given, *(settings.file(table["file"]) for table in tables if "file" in table)]
    if os.path.realpath(path) in map(os.path.realpath, inputs):
        if design.method == "evaluate":
            return []
        kept = path.with_name("design.before.csv")
        storage.write_text(kept, path.read_text("utf-8", "replace"))
        log.warning(f"{path} held the candidates, and is replaced; they are now in {kept.name}")
    storage.write_text(path, files.design_csv(candidates, design, study.sites))
    return [path.name]
