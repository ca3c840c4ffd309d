"""Figures in space: the sites, the flow, the goal's place and the unknown fields."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import AutoLocator

from oed.arrays import Array
from oed.geometry.scene import Block, Scene
from oed.report.charts import Figures, new_axes
from oed.report.content import Content, known_of
from oed.report.markup import CHOSEN, GOAL, INK, OTHER
from oed.report.stages import Site, Stage
from oed.report.tables import printable
from oed.report.views import FLOW, Paper, View

MARKERS = "osD^vp"  # one for each instrument
FIELDS = {
    "prior_std": "The standard deviation of {} before any reading.",
    "posterior_std": "The standard deviation of {} that remains after the readings.",
    "variance_reduction": "What the sensors see: the fall in the variance of {}.",
    "mean": "The estimate of {}.",
    "std": "The standard deviation of {}.",
    "sample_1": "One draw of {} that agrees with the readings.",
}


def extent_of(content: Content, sites: list[Site]) -> Array | None:
    """Points that span the map, or None if there is nothing to draw one of."""
    if content.scene is not None:
        return content.scene.cells.points
    places = [site.position for site in placed(sites)]
    if not places or np.size(places[0]) > 3:
        return None
    points = np.vstack([*places, *(site.path for site in sites if site.path is not None)])
    margin = 0.05 * (np.ptp(points, axis=0).max() or 1.0)
    return np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])


def placed(sites: list[Site]) -> list[Any]:
    return [s for s in sites if s.position is not None and np.isfinite(s.position).all()]


def markers_of(sites: list[Site]) -> dict[str, str]:
    instruments = dict.fromkeys(site.instrument for site in sites)
    return {name: MARKERS[k % len(MARKERS)] for k, name in enumerate(instruments)}


def setting(content: Content, extent: Array, axes: Axes) -> Paper:
    """Draw all of the map but its sites. The axes get what a legend needs."""
    if (scene := content.scene) is None:
        return Paper(axes, extent)
    view = View(axes, scene.cells)
    view.mesh()
    if scene.goal_density is not None and scene.goal_density.any():
        view.shade(scene.goal_density)
        axes.plot([], [], "s", color=GOAL, alpha=0.5, mew=0, ms=9, label="goal")
    if scene.flow is not None and scene.flow.any():
        view.flow(scene.flow)
        axes.plot([], [], "->", color=FLOW, ms=4, label="flow")
    if (points := scene.goal_points) is not None:
        style = {"marker": "*", "s": 110} if len(points) <= 12 else {"s": 8}
        axes.scatter(*view.on_paper(points).T, color=GOAL, lw=0, label="goal", zorder=4, **style)
    if content.design is not None and (path := content.design.details.get("particles")) is not None:
        particles = view.on_paper(path[-1].reshape(-1, view.dimension))
        axes.scatter(*particles.T, s=5, color="#e6a23c", lw=0, label="particles", zorder=4)
    return view


def legend(axes: Axes, sites: list[Site], stage: Stage) -> None:
    """Below the map: its setting, and the kinds of site."""
    for instrument, marker in markers_of(sites).items():
        axes.plot([], [], marker, color=CHOSEN, label=printable(instrument)[:20] or "sensors")
    if any(site.existing for site in sites):
        axes.plot([], [], "o", color=INK, label="existing")
    if any(not site.existing and site.name not in stage.weights for site in sites):
        axes.plot([], [], "o", color=OTHER, ms=4, label="candidates")
    lines = [line for line in (*axes.collections, *axes.lines) if line.get_label()[:6] != "_child"]
    lines = [line for line in lines if line.get_label() != "_nolegend_"]
    key = axes.figure.legend(
        lines, [line.get_label() for line in lines],
        loc="outside lower center", ncols=4, handletextpad=0.2, columnspacing=1,
    )  # fmt: skip
    for text in key.get_texts():
        text.set_parse_math(False)


def mark(view: Paper, sites: list[Site], stage: Stage, size: float = 40) -> None:
    """Draw the existing sensors and those of a `stage`."""
    heaviest, crowding = max(stage.weights.values(), default=1) or 1, 1 + len(stage.weights) / 60
    for instrument, marker in markers_of(sites).items():
        shown = [s for s in placed(sites) if s.existing or s.name in stage.weights]
        if not (shown := [site for site in shown if site.instrument == instrument]):
            continue
        shares = np.array([stage.weights.get(site.name, heaviest) / heaviest for site in shown])
        view.axes.scatter(
            *view.on_paper(np.array([site.position for site in shown])).T, marker=marker,
            s=size * (0.15 + 0.85 * shares) / crowding, edgecolors="white", linewidths=0.8,
            color=[INK if site.existing else CHOSEN for site in shown], zorder=6, clip_on=False,
        )  # fmt: skip
        for site in (site for site in shown if site.path is not None):
            colour = INK if site.existing else CHOSEN
            view.axes.plot(*view.on_paper(site.path).T, ".-", color=colour, ms=4, lw=1, zorder=5)


def layout(content: Content, sites: list[Site], stage: Stage, extent: Array, axes: Axes) -> None:
    """The whole map of one design, with its names."""
    view = setting(content, extent, axes)
    if others := [site.position for site in placed(sites)]:
        size = 18 / (1 + len(others) / 150)
        axes.scatter(*view.on_paper(np.array(others)).T, s=size, color=OTHER, lw=0, zorder=4)
    mark(view, sites, stage, 95)
    legend(axes, sites, stage)
    labels: dict[tuple[float, ...], list[str]] = {}
    grain = np.linalg.norm(view.high - view.low) / 40
    for site in placed(sites) if len(stage.weights) <= 30 else ():
        if site.name in stage.weights:
            spot = view.on_paper(site.position)
            near = (key for key in labels if np.linalg.norm(spot - key) < grain)
            name = printable(site.name.removeprefix(f"{site.instrument}:"))  # its mark shows that
            here = labels.setdefault(next(near, tuple(spot)), [])
            here += [name[:24]] * (name[:24] not in here)
    for place, names in labels.items():
        room = 0.02 * (1 + max(map(len, names)))  # of the width, for the longest name
        right = place[0] > np.dot(axes.get_xlim(), [room, 1 - room])
        axes.annotate(
            "\n".join(names[:3]) + ", ..." * (len(names) > 3), place, (-6 if right else 6, 7),
            ha="right" if right else "left",
            textcoords="offset points", parse_math=False, fontsize=9, zorder=7,
            bbox={"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none", "alpha": 0.8},
        ).set_in_layout(False)  # fmt: skip


def _series(
    scene: Scene,
    sites: list[Site],
    stages: list[Stage],
    norm: Normalize,
    draw: Callable[[View, int], Any],
) -> Iterator[Any]:
    """One figure, drawn anew on the same scale for each of the `stages`."""
    figure, axes = new_axes(Paper.height(scene.cells.points))
    view = View(axes, scene.cells)
    if view.dimension == 1:
        margin = 0.05 * (norm.vmax - norm.vmin) or 1.0
        axes.set_ylim(norm.vmin - margin * bool(norm.vmin), norm.vmax + margin)
        axes.yaxis.set_major_locator(AutoLocator())
        axes.spines["left"].set_visible(True)
    else:
        figure.colorbar(ScalarMappable(norm), ax=axes, shrink=0.8).outline.set_visible(False)
    for number, stage in enumerate(stages):
        standing = set(axes.get_children())
        draw(view, number)
        if view.dimension > 1:
            mark(view, sites, stage)
        for site in placed(sites) if view.dimension == 1 else ():
            if site.existing or site.name in stage.weights:
                axes.axvline(
                    site.position[0], color=INK if site.existing else CHOSEN, lw=0.8, ls=":"
                )
        yield figure
        figure.set_layout_engine("none")
        for artist in set(axes.get_children()) - standing if stage is not stages[-1] else ():
            artist.remove()


def field_series(
    scene: Scene, sites: list[Site], stages: list[Stage], block: Block, key: str, scale: Array
) -> tuple[Iterator[Any], str]:
    """The field `key` of one unknown at each stage, on the range of `scale`, and its caption."""
    norm = Normalize(scale.min() if key in ("mean", "sample_1") else 0, scale.max())

    def draw(view: View, number: int) -> None:
        assert block.nodes is not None
        view.field(block.nodes, block.of(stages[number].fields[key]), norm=norm)

    caption = FIELDS[key].format(printable(block.name) or "the unknown")
    solid = scene.cells.reference_nodes.shape[1] == 3
    caption += " The nearest quarter is cut away." * solid
    return _series(scene, sites, stages, norm, draw), caption


def goal_series(
    scene: Scene, sites: list[Site], stages: list[Stage], values: Array, spread: bool = True
) -> Iterator[Any]:
    """The goal's points, coloured by one row of `values` at each stage."""
    low, high = np.nanmin(values), np.nanmax(values)
    wide = spread and high > 20 * low > 0
    norm = LogNorm(low, high) if wide else Normalize(0 if spread else low, high)

    def draw(view: View, number: int) -> None:
        assert scene.goal_points is not None
        if view.dimension == 2:
            view.outline()
        if view.dimension == 3 or scene.cells.reference_nodes.shape[1] == 1:
            view.mesh()
        spots = view.on_paper(scene.goal_points).T
        view.axes.scatter(*spots, c=values[number], norm=norm, s=18, lw=0, zorder=4)

    return _series(scene, sites, stages, norm, draw)


def goal_is_mapped(content: Content) -> bool:
    """Whether the goal has one finite component at each of many points."""
    points = None if content.scene is None else content.scene.goal_points
    std = np.array(content.result.get("goal_std") or (), float)
    many = points is not None and len(points) == len(std) > 12 and points.shape[1] > 1
    return bool(many and np.isfinite(std).all())


def staged_field(block: Block, stages: list[Stage]) -> str | None:
    """The field of an unknown that is drawn at every stage, if one is."""
    known = [known_of(block, stage.fields) for stage in stages]
    keys = ("posterior_std", "variance_reduction")
    return next((key for key in keys if all(key in each for each in known)), None)


def other_fields(content: Content, sites: list[Site], stages: list[Stage]) -> Figures:
    """The rest of each unknown's fields, at the last stage."""
    if (scene := content.scene) is None:
        return
    for block in scene.fields:
        known = known_of(block, stages[-1].fields)
        for key in (key for key in FIELDS if key in known and key != staged_field(block, stages)):
            scale = known.get("prior_std", known[key]) if key.endswith("_std") else known[key]
            series, caption = field_series(scene, sites, stages[-1:], block, key, scale)
            yield next(series), caption


def goal_estimate(content: Content, sites: list[Site], stage: Stage) -> Figures:
    if content.scene and content.result["command"] == "infer" and goal_is_mapped(content):
        means = np.array([content.result["goal_mean"]], float)
        yield next(goal_series(content.scene, sites, [stage], means, False)), "The goal's estimate."
