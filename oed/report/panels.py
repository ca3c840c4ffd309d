"""The figure that `plot()` gives: the main pictures of a result, side by side."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator

from oed.geometry.scene import Block
from oed.report import charts, maps, tables
from oed.report.content import Content
from oed.report.markup import CHOSEN
from oed.report.result import Result
from oed.report.stages import Stage, sites_of
from oed.report.views import View

Panel = Callable[[Axes], Any]


def panels(content: Content) -> Any:
    """A figure of pyplot's, so that `pyplot.show()` and notebooks show it."""
    inferred = content.result["command"] == "infer"
    drawn = list(_of_posterior(content) if inferred else _of_design(content))
    columns = 2 if len(drawn) == 4 else min(len(drawn), 3)
    rows = -(-len(drawn) // columns)
    figure = pyplot.figure(figsize=(4.6 * columns, 4.0 * rows), layout="constrained")
    for number, draw in enumerate(drawn, 1):
        draw(figure.add_subplot(rows, columns, number))
    return figure


def _of_design(content: Content) -> Iterator[Panel]:
    result = content.result
    weights = {sensor["name"]: sensor["weight"] for sensor in result["sensors"]}
    stage = Stage(len(weights), result["value"], weights)
    sites = sites_of(content, [stage])
    if (extent := maps.extent_of(content, sites)) is not None:
        yield partial(maps.layout, content, sites, stage, extent)
    else:
        yield partial(_worth, result)
    if result.get("budgets"):
        yield partial(charts.budgets, result)
    if result.get("goal_std"):
        yield partial(charts.goal_spread, result)


def _worth(result: Result, axes: Axes) -> None:
    columns = tables.sensor_columns(result)
    key = "lost_if_it_fails" if "lost_if_it_fails" in columns else "weight"
    values = np.array(columns[key], float)
    order = np.argsort(-values)[:25][::-1]
    axes.barh(range(len(order)), values[order], color=CHOSEN)
    names = [tables.printable(columns["name"][k])[:24] for k in order]
    axes.set_yticks(range(len(order)), names, parse_math=False)
    axes.set_xlabel(key.replace("_", " "))


def _of_posterior(content: Content) -> Iterator[Panel]:
    scene, fields = content.scene, content.fields
    for block in scene.fields if scene else ():
        for key in ("mean", "std"):
            if key in fields:
                yield partial(_field, content, block, key)
    for block in scene.blocks if scene else ():
        if block.knots is not None:
            own = {key: block.of(values) for key, values in fields.items()}
            yield partial(charts.history, block.name, block.knots, own)
    if scene is None or not (scene.fields or scene.blocks):
        yield partial(_entries, fields)
    yield partial(charts.misfit, content.result["residuals"])


def _field(content: Content, block: Block, key: str, axes: Axes) -> None:
    assert block.nodes is not None
    view = View(axes, block.nodes.cells)
    if (drawn := view.field(block.nodes, block.of(content.fields[key]))) is not None:
        axes.figure.colorbar(drawn, shrink=0.8).outline.set_visible(False)
    else:
        axes.autoscale()
        axes.yaxis.set_major_locator(AutoLocator())
    axes.set_title(f"{key} of {tables.printable(block.name) or 'the unknown'}", parse_math=False)


def _entries(fields: dict[str, Any], axes: Axes) -> None:
    mean = fields["mean"]
    axes.errorbar(range(len(mean)), mean, 2 * fields.get("std", 0), fmt=".", color=CHOSEN, lw=0.8)
    axes.set(xlabel="entry of the unknown", ylabel="mean, with two standard deviations")
