"""Writing a command's results to its folder, and saying what they are."""

from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from typing import Any

import numpy as np

import oed
from oed import storage
from oed.arrays import Array
from oed.design.reduced import ReducedModel
from oed.design.result import Design, Spread
from oed.geometry.scene import Scene
from oed.parallel import on_first
from oed.progress import log
from oed.report import paraview
from oed.report.content import Content
from oed.report.words import summary
from oed.study import store
from oed.study.folder import json_text, plain
from oed.study.outcome import Judge, Outcome
from oed.study.run import Run
from oed.tables.delimited import AXES, table_text


def result_of(run: Run, design: Design, route: str, **more: Any) -> dict[str, Any]:
    """The content of result.json. Every rank must call this."""
    assert design.positions is not None
    sensors = zip(design.names, design.positions, design.weights, strict=True)
    keys = ("criterion", "value", "prior_value", "objective", "bound", "proven", "bound_scope")
    return plain(
        {
            "command": run.options.command,
            "route": route,
            "method": design.method,
            "sensors": [{"name": n, "position": p, "weight": w} for n, p, w in sensors],
            **{key: getattr(design, key) for key in keys},
            "solves": run.solves,
            **more,
            **{key: value for key, value in design.details.items() if key != "particles"},
            "seconds": {stage: round(seconds, 3) for stage, seconds in run.seconds.items()},
        }
    )


def publish(
    run: Run,
    result: dict[str, Any],
    write: Callable[[], list[str]],
    content: Callable[[], Content],
) -> str:
    """`write` makes the command's own files and names them. Gives the text for standard output."""

    def finish() -> str:
        names, page = [*write(), "result.json"], run.folder / "report.html"
        storage.write_text(run.folder / "result.json", text := json_text(result))
        page.unlink(missing_ok=True)  # it shows another result
        if not run.options.no_report:
            from oed.report.page import report

            storage.write_text(page, report(content()))
            names.append(page.name)
        return text if run.options.json else summary(result, run.folder, names)

    return on_first(run.world, finish) or ""


def inputs_of(run: Run) -> dict[str, Any]:
    """What a report says of where its result came from."""
    versions = {"oed": oed.__version__}
    for package in ("fenics-dolfinx", "dolfinx-solver-real", "petsc4py", "numpy", "scipy"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    files = [run.settings.path.name, *([run.sheet.path.name] if run.sheet else [])]
    return {"files": files, "tables": run.settings.tables, "versions": versions}


def publish_design(run: Run, judge: Judge, outcome: Outcome) -> str:
    model, design, scene = outcome.model, outcome.design, outcome.scene
    assert design is not None
    reduced = model if isinstance(model, ReducedModel) else None
    before = reduced and Spread(reduced, np.zeros((0, reduced.G.shape[2]))).goal_std()
    goal = {"goal_mean": model.goal_mean(), "goal_std": design.goal_std, "goal_prior_std": before}
    more = {"kind": judge.kind, **(dict.fromkeys(goal) if run.monitored else goal)}
    if reduced is not None and reduced.target.trace_error and design.criterion == "A":
        more |= {"trace_estimated": True, "trace_error": reduced.target.trace_error}
    if reduced is not None and reduced.truncation is not None:
        spectrum = reduced.truncation.spectrum
        more |= {"value_error": design.error, "rank": len(spectrum), "spectrum": spectrum}
    result, fields = result_of(run, design, model.route, **more), dict[str, Array]()

    def write() -> list[str]:
        assert scene is not None
        names = write_goal(run, scene, result)
        if scene.unknown is not None:
            fields.update(_fields(outcome))
            paraview.write_fields(run.folder / "fields.vtu", scene.unknown, fields)
            names.append("fields.vtu")
        else:
            (run.folder / "fields.vtu").unlink(missing_ok=True)
        return [*_write_sensors(run, model, design), *names]

    def content() -> Content:
        assert scene is not None
        extras = {} if reduced is None else _extras(run, judge, reduced, design, scene)
        candidates = None if run.study.free else model.candidates.positions
        return Content(result | extras, scene, fields, inputs_of(run), candidates)

    return publish(run, result, write, content)


def write_goal(run: Run, scene: Scene, result: dict[str, Any]) -> list[str]:
    points, path = scene.goal_points, run.folder / "goal.vtu"
    if points is None or len(result["goal_std"] or ()) != len(points):
        path.unlink(missing_ok=True)
        return []
    keys = [key for key in ("goal_mean", "goal_std", "goal_prior_std") if result.get(key)]
    paraview.write_points(path, points, {key: np.array(result[key], float) for key in keys})
    return [path.name]


def _write_sensors(run: Run, model: Any, design: Design) -> list[str]:
    assert design.positions is not None
    path, candidates = run.folder / "design.csv", model.candidates
    columns = {"name": design.names, **dict(zip(AXES, design.positions.T, strict=False))}
    columns["weight"] = design.weights
    if design.indices is not None and np.ptp(candidates.noise_std):
        columns["noise_std"] = candidates.noise_std[design.indices]
    if design.indices is not None and (candidates.costs != 1).any():
        columns["cost"] = candidates.costs[design.indices]
    text = table_text([*columns], zip(*columns.values(), strict=True))
    if run.reads(path):
        if run.options.command == "evaluate":
            return []
        kept = path.with_name("design.before.csv")
        storage.write_text(kept, path.read_text("utf-8", "replace"))
        log.warning(f"{path} held the candidates, and is replaced; they are now in {kept.name}")
    storage.write_text(path, text)
    (run.folder / "sensors.vtu").unlink(missing_ok=True)
    if not design.names:
        return [path.name]
    paraview.write_points(run.folder / "sensors.vtu", design.positions, {"weight": design.weights})
    return [path.name, "sensors.vtu"]


def _fields(outcome: Outcome) -> dict[str, Array]:
    """The unknown, and what the design and any past readings do to its spread."""
    reduced, fields = outcome.model, {"unknown": outcome.point}
    assert outcome.design is not None
    if outcome.modes is None or (rows := outcome.design.rows) is None:
        return fields
    if not reduced.has_prior:
        root = Spread(reduced, rows).of(np.eye(rows.shape[1]))
        return fields | {"posterior_std": np.sqrt(store.variance_along(outcome.modes, root))}
    rows = rows if reduced.past is None else np.vstack([reduced.past, rows])
    _, values, directions = np.linalg.svd(rows, full_matrices=False)
    learnt = store.variance_along(outcome.modes, directions.T * values / np.hypot(1, values))
    fields["variance_reduction"] = learnt
    if (before := outcome.prior_variance) is not None:
        fields["prior_std"] = np.sqrt(before)
        fields["posterior_std"] = np.sqrt(np.maximum(before - learnt, 0))
    return fields


def _extras(
    run: Run, judge: Judge, reduced: ReducedModel, design: Design, scene: Scene
) -> dict[str, Any]:
    """What only the report shows."""
    from oed.design.comparison import baselines, own_worth

    extras, count = {"particles": design.details.get("particles")}, len(design.names)
    if "budgets" not in design.details and 0 < count <= 300:
        extras |= own_worth(reduced, design)
    whole = run.groups is None or not run.built.few
    if whole and 0 < count < len(reduced.candidates):
        extras |= baselines(reduced, design, judge.rivals(reduced, design, scene.region))
    components = 0 if design.goal_std is None or run.monitored else len(design.goal_std)
    if 2 <= components <= 4 and design.goal_std is not None and np.isfinite(design.goal_std).all():
        pairs = [(a, b) for b in range(components) for a in range(b)][:3]
        extras["ellipses"] = {pair: oed.confidence_ellipse(reduced, design, pair) for pair in pairs}
    return extras
