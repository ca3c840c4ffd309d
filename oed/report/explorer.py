"""The part of the report in which a reader moves along the budgets and points at sites.

Every stage is in the page, and all but the last are hidden, so it reads well without its script.
"""

import json
from collections.abc import Iterable, Iterator
from html import escape
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.report import charts, maps, markup, tables, words
from oed.report.content import Content
from oed.report.digits import digits_of, exact, figure
from oed.report.stages import Site, Stage
from oed.report.tables import printable
from oed.report.views import Paper

_SHAPES = {
    "o": "M1 0A1 1 0 0 0-1 0A1 1 0 0 0 1 0",
    "s": "M-.9-.9H.9V.9H-.9Z",
    "D": "M0-1.25L1.25 0L0 1.25L-1.25 0Z",
    "^": "M0-1.2L1.15.9H-1.15Z",
    "v": "M0 1.2L1.15-.9H-1.15Z",
    "p": "M0-1.1L1.05-.35L.65.9H-.65L-1.05-.35Z",
}
_SENTENCES = {
    "existing": "Already there.",
    "free": "Not chosen.",
    "gain": "Not chosen. Adding it would lower the value by {}.",
    "chosen": "Chosen.",
    "vital": "Chosen. Without it the goal is not determined.",
    "loss": "Chosen. Its loss would raise the value by {}.",
}
_MOST_LABELS, _MOST_CHIPS = 30, 200


def explorer(content: Content, sites: list[Site], stages: list[Stage]) -> str:
    """The slider, the map and what changes with the budget."""
    digits = min(digits_of(content.result), 3)
    extent, last = maps.extent_of(content, sites), stages[-1]
    if extent is None:
        used = {name for stage in stages for name in stage.weights}
        sites = [s for s in sites if len(sites) <= _MOST_CHIPS or s.existing or s.name in used]
    notes = [_note(site, last, digits) for site in sites]
    chart = _chips(sites, last, notes) if extent is None else _map(content, sites, stages, notes)
    data = {
        "sentences": _SENTENCES,
        "sites": [_heading(site) for site in sites],
        "stages": [
            {
                "budget": stage.budget,
                "chosen": [k for k, site in enumerate(sites) if site.name in stage.weights],
                "worth": [_worth(site, stage, digits) for site in sites],
            }
            for stage in stages
        ],
    }
    text = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    panels = [chart, _curve(content, stages), *_uncertainty(content, sites, stages)]
    return (
        f'<div id="explorer">{_controls(content, stages)}{markup.grid(*panels)}'
        '<div id="tip" role="tooltip" hidden></div></div>\n<script type="application/json" '
        f'id="stages">{text}</script>\n'
    )


def _staged(parts: Iterable[str], tag: str = "div") -> str:
    """One part for each stage, of which the last is shown."""
    parts = list(parts)
    hidden = ' class="off"'
    return "".join(
        f'<{tag} data-stage="{k}"{hidden * (k < len(parts) - 1)}>{part}</{tag}>'
        for k, part in enumerate(parts)
    )


def _controls(content: Content, stages: list[Stage]) -> str:
    if (top := len(stages) - 1) == 0:
        return ""
    digits = digits_of(content.result)
    readings = (
        f"<strong>{words.counted(stage.budget, 'sensor')}</strong>: the value is "
        f"{figure(stage.value, digits)}"
        for stage in stages
    )
    return (
        '<p id="controls"><label hidden>Move along the budgets <input type="range" id="budget" '
        f'min="0" max="{top}" value="{top}" autocomplete="off"></label> '
        f'<output for="budget">{_staged(readings, "span")}</output></p>\n'
    )


def _heading(site: Site) -> str:
    if site.position is None:
        return printable(site.name)
    return f"{printable(site.name)} at ({', '.join(map(exact, site.position))})"


def _worth(site: Site, stage: Stage, digits: int) -> list[str]:
    """A key to the sentence that says what the site is worth, and its number."""
    if site.existing:
        return ["existing", ""]
    if site.name not in stage.weights:
        gain = stage.gains.get(site.name)
        return ["free", ""] if gain is None else ["gain", figure(max(gain, 0), digits)]
    if site.name not in stage.losses:
        return ["chosen", ""]
    loss = stage.losses[site.name]
    return ["vital", ""] if loss is None else ["loss", figure(loss, digits)]


def _note(site: Site, stage: Stage, digits: int) -> str:
    key, number = _worth(site, stage, digits)
    return f"{_heading(site)}: {_SENTENCES[key].format(number)}"


def _opening(number: int, site: Site, stage: Stage) -> str:
    state = " existing" * site.existing + " chosen" * (site.name in stage.weights)
    return f'class="site{state}" data-site="{number}"' + ' tabindex="0"' * bool(state)


def _chips(sites: list[Site], stage: Stage, notes: list[str]) -> str:
    """The sites by name, where they have no places."""
    chips = "".join(
        f'<span {_opening(k, site, stage)} title="{escape(note)}">'
        f"{escape(printable(site.name)[:60])}</span> "
        for k, (site, note) in enumerate(zip(sites, notes, strict=True))
    )
    return chips and markup.captioned(f'<p class="chips">{chips}</p>', "The chosen ones are red.")


class _Overlay:
    """A figure, on which marks are laid at the places of its data."""

    def __init__(self, axes: Any) -> None:
        self._axes, self._address = axes, markup.data_address(axes.figure)
        self.size = 72 * axes.figure.get_size_inches()

    def at(self, points: Array) -> Array:
        to_figure = self._axes.transData + self._axes.figure.transFigure.inverted()
        return (to_figure.transform(points) * [1, -1] + [0, 1]) * self.size

    def under(self, marks: str, caption: str) -> str:
        body = (
            f'<div class="overlay"><img alt="{escape(caption)}" src="{self._address}">'
            f'<svg viewBox="0 0 {self.size[0]:g} {self.size[1]:g}">{marks}</svg></div>'
        )
        return markup.captioned(body, caption)


def _map(content: Content, sites: list[Site], stages: list[Stage], notes: list[str]) -> str:
    extent, last = maps.extent_of(content, sites), stages[-1]
    assert extent is not None
    sides = np.ptp(extent, axis=0)
    if wide := len(sides) == 2 and sides[0] > 3 * sides[1]:
        axes = charts.new_axes(0.16 + 0.9 * max(sides[1] / sides[0], 0.1), 10.0)[1]
    else:
        axes = charts.new_axes(Paper.height(extent) + (-0.1 if len(sides) == 1 else 0.14))[1]
    view = maps.setting(content, extent, axes)
    maps.legend(axes, sites, last)
    overlay, markers = _Overlay(axes), maps.markers_of(sites)
    numbers = {site.name: number for number, site in enumerate(sites)}
    weights = {name: w for stage in stages for name, w in stage.weights.items()}
    heaviest, crowding = max(weights.values(), default=1) or 1, 1 + len(last.weights) / 60
    drawn = sorted(maps.placed(sites), key=lambda s: (s.name in last.weights, s.name in weights))
    spots = {site.name: overlay.at(view.on_paper(site.position)) for site in drawn}
    if len(markers) > 1:  # instruments at one place stand side by side
        for site in drawn:
            spots[site.name][0] += 5 * (
                list(markers).index(site.instrument) - (len(markers) - 1) / 2
            )
    named = [site.name for site in drawn[::-1] if site.name in weights]
    instruments = {site.name: site.instrument for site in drawn}
    labels = _labels({name: spots[name] for name in named}, instruments, overlay.size, stages)
    marks, small = [], 2.4 / np.sqrt(1 + len(sites) / 150)
    for site in drawn:
        (x, y), number = spots[site.name], numbers[site.name]
        share = weights.get(site.name, heaviest) / heaviest
        large = 5 * np.sqrt((0.15 + 0.85 * share) / crowding)
        marks.append(
            f'<g {_opening(number, site, last)} transform="translate({x:.1f} {y:.1f})" '
            f'style="--small:{small:.2f};--large:{large:.2f}"><title>{escape(notes[number])}</title>'
            f"{_lines(site, view, overlay, spots[site.name])}"
            f'<circle r="{2.5 * small:.1f}"/><path d="{_SHAPES[markers[site.instrument]]}"/>'
            f"{labels.get(site.name, '')}</g>\n"
        )
    weighted = any(weight != 1 for weight in last.weights.values())
    caption = "The sensors. Point at a site for its name and worth."
    drawing = overlay.under("".join(marks), caption + " A larger mark has more weight." * weighted)
    return f'<div class="wide">{drawing}</div>' if wide else drawing


def _lines(site: Site, view: Paper, overlay: _Overlay, spot: Array) -> str:
    """A route or a borehole; and in 3D a line to the floor, which shows how deep a site lies."""

    def line(kind: str, points: Array) -> str:
        corners = overlay.at(view.on_paper(points)) - spot
        numbers = " ".join(f"{value:.1f}" for value in corners.flat)
        return f'<polyline class="{kind}" points="{numbers}"/>'

    lines = "" if site.path is None else line("path", site.path[:: 1 + len(site.path) // 500])
    if view.dimension == 3 and site.position is not None:
        lines += line("drop", np.array([site.position, [*site.position[:2], view.low[2]]]))
    return lines


def _labels(
    spots: dict[str, Array], instruments: dict[str, str], size: Array, stages: list[Stage]
) -> dict[str, str]:
    """Each name beside its spot, clear of the names that show with it as far as can be."""
    if max(len(stage.weights) for stage in stages) > _MOST_LABELS:
        return {}
    labels, taken = {}, dict[str, Array]()
    for name, spot in spots.items():
        text = printable(name.removeprefix(f"{instruments[name]}:"))  # its mark shows that
        text, width = text if len(text) <= 20 else text[:19] + "…", 5.2 * min(len(text), 20)
        company = {other for stage in stages if name in stage.weights for other in stage.weights}
        boxes = [box for other, box in taken.items() if other in company]
        boxes += [np.r_[at - 4, at + 4] for other, at in spots.items() if other in company]
        tries = [(x, y) for y in (-5, 13, -16, 24, -27, 35) for x in (5, -5 - width)]
        options = [np.tile(spot, 2) + np.array([x, y - 9, x + width, y]) for x, y in tries]
        best = min(range(len(tries)), key=lambda k: _clashes(options[k], boxes, size))
        taken[name], (x, y) = options[best], tries[best]
        anchor = 'x="5"' if x > 0 else 'x="-5" text-anchor="end"'
        labels[name] = f'<text {anchor} y="{y}">{escape(text)}</text>'
    return labels


def _clashes(box: Array, others: list[Array], size: Array) -> int:
    outside = bool((box[:2] < 0).any() or (box[2:] > size).any())
    return 3 * outside + sum(all(box[:2] < b[2:]) and all(b[:2] < box[2:]) for b in others)


def _curve(content: Content, stages: list[Stage]) -> str:
    axes = charts.new_axes(0.8)[1]
    if not (caption := charts.budgets(content.result, axes)):
        return ""
    overlay = _Overlay(axes)

    def ring(stage: Stage) -> str:
        if stage.value is None:
            return ""
        x, y = overlay.at(np.array([stage.budget, stage.value]))
        return f'<circle class="ring" cx="{x:.1f}" cy="{y:.1f}" r="6"/>'

    return overlay.under(_staged(map(ring, stages), "g"), caption)


def _uncertainty(content: Content, sites: list[Site], stages: list[Stage]) -> Iterator[str]:
    """What is left unknown at each stage: of the goal, and of each unknown field."""
    scene, result = content.scene, content.result
    if all(stage.goal_std is not None for stage in stages):
        spreads = np.array([stage.goal_std for stage in stages], float)
        if scene is not None and maps.goal_is_mapped(content):
            caption = "The standard deviation that remains at each point of the goal."
            yield _frames(maps.goal_series(scene, sites, stages, spreads), caption)
        elif spreads.shape[1] <= tables.FEW and len(stages) > 1:
            bars = _staged(_goal_table(result, spread) for spread in spreads)
            yield markup.captioned(bars, "The bars show what share of each std remains.")
    for block in scene.fields if scene else ():
        if scene and (key := maps.staged_field(block, stages)):
            scale = np.array([block.of(stage.fields[key]) for stage in stages])
            series, caption = maps.field_series(scene, sites, stages, block, key, scale)
            if scenarios := result.get("scenarios"):
                caption += f" In the scenario {printable(scenarios[0]['name'])}."
            yield _frames(series, caption)


def _goal_table(result: dict[str, Any], spread: Array) -> str:
    before = np.array(result.get("goal_prior_std") or np.nan * spread, float)
    names, digits = tables.goal_names(result), digits_of(result)
    shares = np.divide(spread, before, out=np.zeros_like(spread), where=before > 0)
    rows = tables.estimates("goal", names, None, before, spread, digits)
    return markup.table(rows, np.nan_to_num(shares).tolist(), 1.0 if shares.any() else 0.0)


def _frames(series: Iterator[Any], caption: str) -> str:
    images = (f'<img alt="{escape(caption)}" src="{markup.data_address(f, True)}">' for f in series)
    return markup.captioned(_staged(images), caption)
