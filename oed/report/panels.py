"""The figure that `plot()` gives: the main pictures of a result, side by side."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator

from oed.arrays import Array
from oed.geometry.scene import Block
from oed.report import charts, maps, tables
from oed.report.content import Content
from oed.report.markup import CHOSEN
from oed.report.result import Result, reduced_models
from oed.report.stages import Stage, sites_of
from oed.report.views import Paper, View

Panel = Callable[[Axes], Any]


def panels(content: Content) -> Any:
    inferred = content.result["command"] == "infer"
    return _side_by_side(list(_of_posterior(content) if inferred else _of_design(content)))


def model_panels(model: Any, gains: Array) -> Any:
    """`gains` is the fall in the value with each candidate alone."""
    spectrum = partial(_spectrum, reduced_models(model)[0])
    worth = [partial(_candidates, model.candidates, gains)] * bool(np.isfinite(gains).any())
    return _side_by_side([*worth, spectrum])


def _candidates(candidates: Any, gains: Array, axes: Axes) -> None:
    places, label = candidates.positions, "fall in the goal's variance, alone"
    if places is None or places.shape[1] > 3:
        _ranked(candidates.names, gains, label, axes)
    elif places.shape[1] == 1:
        axes.plot(places[:, 0], gains, ".", color=CHOSEN)
        axes.set(xlabel="x", ylabel=label)
    else:
        spots, size = Paper(axes, places).on_paper(places).T, 4 + 60 / (1 + len(places) / 100)
        order = np.argsort(np.nan_to_num(gains))  # of instruments at one place, show the best
        dots = axes.scatter(
            *spots[:, order], c=gains[order], s=size, lw=0, rasterized=len(places) > 2000
        )
        axes.figure.colorbar(dots, shrink=0.8, label=label).outline.set_visible(False)


def _spectrum(reduced: Any, axes: Axes) -> None:
    rows = reduced.rows / reduced.schedule.noise_std(reduced.candidates)[:, None]
    values = np.linalg.eigvalsh(rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows)[::-1]
    values = np.sqrt(values[values > 1e-14 * values.max(initial=0)])
    axes.semilogy(np.arange(1, len(values) + 1), values, ".-", color=CHOSEN)
    axes.set(xlabel="direction of the unknown", ylabel="signal to noise, with all candidates")


def _side_by_side(drawn: list[Panel]) -> Any:
    """A figure of pyplot's, so that `pyplot.show()` and notebooks show it."""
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
    _ranked(columns["name"], np.array(columns[key], float), key.replace("_", " "), axes)


def _ranked(names: Any, values: Array, label: str, axes: Axes) -> None:
    order = np.argsort(-values)[:25][::-1]
    axes.barh(range(len(order)), values[order], color=CHOSEN)
    names = [tables.printable(names[k])[:24] for k in order]
    axes.set_yticks(range(len(order)), names, parse_math=False)
    axes.set_xlabel(label)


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
