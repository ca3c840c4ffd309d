"""The report: one HTML file that needs no other."""

import base64
import hashlib
import json
from contextlib import suppress
from dataclasses import replace
from html import escape
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

from oed import storage
from oed.design.result import Design
from oed.errors import InputError
from oed.geometry.scene import Scene
from oed.report import charts, maps, markup, tables, words
from oed.report.content import Content, versions
from oed.report.digits import digits_of, figure
from oed.report.explorer import explorer
from oed.report.markup import grid, paragraphs, pictures
from oed.report.result import Result, reduced_models, result_of
from oed.report.stages import compared, sites_of, stages_of

_TITLES = {
    "design": "Where to measure",
    "evaluate": "What these sensors are worth",
    "verify": "How far this design can be trusted",
    "infer": "What the readings say",
}


def write_report(reduced: Any, design: Design, path: str | PathLike[str]) -> Path:
    """Write a design's report, as one HTML file that needs no network.

    It needs no DOLFINx, MPI or mesh. It draws a map if the candidates have positions, and lists
    them by name otherwise.

    Args:
        reduced: the `ReducedModel` or the `Scenarios` on which the design was chosen.
        design: the result of `select`, `evaluate`, `weigh` or `place`.
        path: the file to write. A folder that is missing is made.

    Returns:
        The path of the file.

    Example:
        >>> import oed, pathlib, tempfile
        >>> forward, root = [[2, 0], [0, 2], [1, 1]], [[1, 0], [0, 1]]
        >>> reduced = oed.ReducedModel.from_arrays(forward, noise_std=1, prior_root=root)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = oed.write_report(reduced, oed.select(reduced, 2), f"{folder}/report.html")
        ...     "Measure at the candidates 1 and 2." in path.read_text()
        True
    """
    if not isinstance(design, Design) or not hasattr(reduced, "candidates"):
        raise InputError("give a reduced model, then a design that was chosen on it, then a path")
    known = reduced.candidates.names
    indices = () if design.indices is None else design.indices
    if any(k >= len(known) or known[k] != n for k, n in zip(indices, design.names, strict=False)):
        raise InputError("the design was chosen on another model; give that one")
    nodes = next((part.nodes for part in reduced_models(reduced)), None)
    scene = None if nodes is None else Scene(nodes.cells, None)
    text = report(
        Content(result_of(design, reduced, solves=None), scene, model=reduced, design=design)
    )
    with suppress(OSError):  # writing the file says what is wrong
        Path(path).parent.mkdir(parents=True, exist_ok=True)
    storage.write_text(Path(path), text)
    return Path(path)


def report(content: Content) -> str:
    """The text of the page."""
    content = replace(content, result=compared(content))
    result, source = content.result, " with ".join(content.inputs.get("files", ()))
    title, source = _TITLES[result["command"]], escape(tables.printable(source))
    with markup.drawing():
        sections = _sections(content)
    style, script = (
        resources.files("oed.report").joinpath(name).read_text("utf-8")
        for name in ("style.css", "explorer.js")
    )
    # Should any text ever escape its escaping, the browser still runs and fetches nothing else.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = (
        "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
        f"script-src 'sha256-{digest}'"
    )
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}{source and ': '}{source}</title>\n<style>\n{style}</style>\n<main>",
            f'<h1>{title}</h1>\n<p class="source">{source}</p>\n{_opening(result)}',
            *(f"<h2>{heading}</h2>\n{body}" for heading, body in sections.items() if body),
            f'</main>\n<script type="module">{script}</script>\n</html>\n',
        ]
    )


def _opening(result: Result) -> str:
    """The answer, and how far to trust it."""
    checked = (result.get("accuracy") or {}).get("trusted")
    mood = " doubtful" if words.doubtful(result) else " sound" if checked else ""
    return (
        f'<div class="answer{mood}">'
        + paragraphs([words.where(result), words.answer(result)], "headline")
        + paragraphs(words.trust(result))
        + paragraphs(words.warnings(result), "warning")
        + "</div>"
    )


def _sections(content: Content) -> dict[str, str]:
    result, stages = content.result, stages_of(content)
    sites, last = sites_of(content, stages), stages[-1]
    uncertainty = [
        charts.goal(result),
        maps.goal_estimate(content, sites, last),
        charts.ellipses(content),
        maps.other_fields(content, sites, stages),
        charts.histories(content),
    ]
    estimates = (tables.goal(result), tables.unknowns(result), _numbers(content))
    rivals = markup.table(tables.comparison(result))
    return {
        "Sensors": explorer(content, sites, stages),
        "What each sensor is worth" if result.get("contributions") else "Places": _worth(result),
        "Scenarios": _scenarios(result),
        "Uncertainty": "".join(map(markup.table, estimates)) + grid(*map(pictures, uncertainty)),
        "Against other designs": grid(rivals, pictures(charts.rivals(result))),
        "Checks": grid(pictures(charts.diagnostics(result))),
        "Inputs": _inputs(result, content.inputs.get("tables", {})),
    }


def _worth(result: Result) -> str:
    losses = tables.sensor_columns(result).get("lost_if_it_fails", ())
    notes = [
        "What a sensor adds is the fall in the value as it joins the more useful ones. "
        * (not result.get("failures"))
        + "The last column and its bar give the rise in the value if that sensor fails."
    ] * bool(losses)
    if result.get("value_intact") is not None:
        intact = figure(result["value_intact"], digits_of(result))
        notes.append(f"With every sensor working, the value is {intact}.")
    if existing := result.get("existing"):
        names = [tables.printable(name) for name in existing[:40]]
        more = [f"{len(existing) - 40} more"] * (len(existing) > 40)
        notes.append(f"Already there, and counted as read: {words.listed(names + more)}.")
    return markup.table(tables.sensors(result), losses) + paragraphs(notes, "note")


def _scenarios(result: Result) -> str:
    values = [entry["value"] for entry in result.get("scenarios") or ()]
    return markup.table(tables.scenarios(result), values if result["criterion"] == "A" else ())


def _numbers(content: Content) -> tables.Rows:
    """What a design does to the unknowns that are plain numbers."""
    fields, blocks = content.all_fields, content.scene.blocks if content.scene else ()
    blocks = tuple(block for block in blocks if block.nodes is None and block.knots is None)
    if not blocks or "posterior_std" not in fields:
        return []
    names = [name for block in blocks for name in tables.entry_names(block.name, block.size)]
    before, after = (
        [value for block in blocks for value in block.of(fields[key])] if key in fields else None
        for key in ("prior_std", "posterior_std")
    )
    return tables.estimates("unknown", names, None, before, after, digits_of(content.result))


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_as_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join([*map(_as_toml, value[:40]), *["..."] * (len(value) > 40)]) + "]"
    return json.dumps(value, ensure_ascii=False, default=str)


def _inputs(result: Result, settings: dict[str, Any]) -> str:
    parts = [
        [f"[{name}]", *(f"{key} = {_as_toml(item)}" for key, item in table.items())]
        for name, table in settings.items()
        if table
    ]
    text = "\n\n".join("\n".join(map(tables.printable, lines)) for lines in parts)
    used = ", ".join(f"{name} {version}" for name, version in versions().items())
    note = paragraphs([f"{words.how(result)} Made with {used}."], "note")
    return (text and f"<pre>{escape(text)}</pre>\n") + note
