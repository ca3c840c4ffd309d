"""The report: one HTML file that needs no other."""

import base64
import io
import json
import warnings
from html import escape
from importlib import resources
from typing import Any

import matplotlib
import numpy as np

from oed.report import figures, words
from oed.report.content import Content
from oed.report.content import versions as versions_of

_TITLES = {
    "design": "Where to measure",
    "evaluate": "What these sensors are worth",
    "infer": "What the readings say",
}


def report(content: Content) -> str:
    result, inputs = content.result, content.inputs
    title, source = _TITLES[result["command"]], " with ".join(inputs["files"])
    with matplotlib.rc_context(figures.STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout")
        sections = {
            "Sensors": f'<div class="grid">{_figures(figures.layout(content))}'
            f"<div>{_table(words.sensor_table(result))}{_worth_note(result)}</div></div>",
            "Uncertainty": _table(words.goal_table(result))
            + _table(words.unknown_table(result))
            + _grid(figures.goal(content), figures.fields(content)),
            "How many sensors, and against which others": _comparison(result)
            + _grid(figures.worth(content)),
            "Checks": _grid(figures.diagnostics(content)),
            "Inputs": _inputs(result, inputs),
        }
    style = resources.files("oed.report").joinpath("style.css").read_text("utf-8")
    sure = "".join(f"<p>{escape(line)}</p>" for line in words.certainty(result))
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}: {escape(source)}</title>\n<style>\n{style}</style>\n<main>",
            f'<h1>{title}</h1>\n<p class="source">{escape(source)}</p>',
            f'<div class="answer{" proven" * result["proven"]}">',
            f"<p><strong>{escape(words.answer(result))}</strong></p>{sure}</div>",
            *(f"<h2>{heading}</h2>\n{body}" for heading, body in sections.items() if body),
            "</main>\n</html>\n",
        ]
    )


def _figures(drawn: figures.Figures) -> str:
    parts = []
    for figure, caption in drawn:
        figure.savefig(image := io.BytesIO(), format="svg", dpi=170, metadata={"Date": None})
        data, text = base64.b64encode(image.getvalue()).decode(), escape(caption)
        parts.append(
            f'<figure><img alt="{text}" src="data:image/svg+xml;base64,{data}">'
            f"<figcaption>{text}</figcaption></figure>\n"
        )
    return "".join(parts)


def _grid(*groups: figures.Figures) -> str:
    inside = "".join(map(_figures, groups))
    return inside and f'<div class="grid">{inside}</div>'


def _table(rows: words.Rows) -> str:
    if len(rows) < 2:
        return ""
    lines = [
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for row, tag in zip(rows, ["th", *["td"] * len(rows)], strict=False)
    ]
    return '<div class="scroll"><table>\n' + "\n".join(lines) + "\n</table></div>"


def _worth_note(result: words.Result) -> str:
    return bool(result.get("contributions")) * (
        '<p class="note">A sensor <em>adds</em> the fall in the value as it joins the more useful '
        "ones. <em>Lost if it fails</em> is the rise in the value with all the others working.</p>"
    )


def _comparison(result: words.Result) -> str:
    if not result.get("random") or result["value"] is None:
        return ""
    values = np.array([np.inf if value is None else value for value in result["random"]])
    best, middle = (v if np.isfinite(v) else None for v in np.sort(values)[[0, len(values) // 2]])
    rows = [
        ["design", "value"],
        ["this one", words.figure(result["value"], 4)],
        ["evenly spread", words.figure(result["even"], 4)],
        [f"best of {len(values)} random ones", words.figure(best, 4)],
        ["typical random one (median)", words.figure(middle, 4)],
    ]
    if result.get("greedy_value") is not None and result["method"] != "greedy":
        rows.insert(2, ["chosen greedily", words.figure(result["greedy_value"], 4)])
    return _table(rows)


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_as_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join([*map(_as_toml, value[:40]), *["..."] * (len(value) > 40)]) + "]"
    return json.dumps(value, ensure_ascii=False)


def _inputs(result: words.Result, inputs: dict[str, Any]) -> str:
    text = "\n\n".join(
        "\n".join([f"[{name}]", *(f"{key} = {_as_toml(item)}" for key, item in table.items())])
        for name, table in inputs["tables"].items()
    )
    versions = ", ".join(f"{name} {version}" for name, version in versions_of().items())
    note = escape(f"{words.how(result)} {versions}.")
    return f'<pre>{escape(text)}</pre>\n<p class="note">{note}</p>'
