"""The report's figures. Each function gives those of one section, with their captions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from oed.arrays import Array
from oed.report.content import Content
from oed.report.views import INK, View
from oed.report.words import CRITERIA, Result, printable

Figures = Iterator[tuple[Figure, str]]

CHOSEN, GOAL, OTHER = "#d1492e", "#1f6f9c", "#98a2ad"
STYLE = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": INK,
    "legend.frameon": False,
    "svg.fonttype": "none",  # the browser has fonts for any name
    "svg.hashsalt": "oed",
}
_FIELDS = {
    "prior_std": "The unknown's standard deviation before any reading.",
    "posterior_std": "The unknown's standard deviation after the readings.",
    "variance_reduction": "What the sensors see: the fall in the unknown's variance.",
    "mean": "The estimate of the unknown.",
    "std": "The unknown's standard deviation.",
    "sample_1": "One draw of the unknown that agrees with the readings.",
}


def _axes(height: float = 0.7, width: float = 4.8) -> tuple[Figure, Axes]:
    figure = Figure((width, width * height), layout="constrained")
    return figure, figure.add_subplot()


def _map(content: Content, width: float = 4.8, extra: float = 0.0) -> tuple[Figure, View]:
    figure, axes = _axes(View.height(content.scene.cells) + extra, width)
    return figure, View(axes, content.scene.cells)


def _sensors(content: Content, view: View, size: float, **style: Any) -> Array:
    sensors = content.result["sensors"]
    points = np.reshape([sensor["position"] for sensor in sensors], (-1, view.dimension))
    weights = np.array([sensor["weight"] for sensor in sensors])
    sizes = size * (0.15 + 0.85 * weights / weights.max(initial=1e-300)) / (1 + len(points) / 60)
    view.axes.scatter(
        *view.on_paper(points).T, s=sizes, color=CHOSEN, edgecolors="white", linewidths=0.8,
        zorder=6, clip_on=False, **style,
    )  # fmt: skip
    return points


def layout(content: Content) -> Figures:
    flat = content.scene.cells.points.shape[1] == 1
    figure, view = _map(content, 5.6, -0.2 if flat else 0.08)
    axes, result = view.axes, content.result
    view.mesh()
    others = [(content.scene.goal_points, "goal points", GOAL, 9.0)]
    if content.candidates is not None and len(content.candidates) <= 2000:
        others.append(
            (content.candidates, "candidates", OTHER, 18 / (1 + len(content.candidates) / 150))
        )
    if result.get("particles") is not None:
        others.append(
            (result["particles"][-1].reshape(-1, view.dimension), "particles", "#e6a23c", 5)
        )
    for points, label, colour, size in others:
        if points is not None:
            axes.scatter(
                *view.on_paper(points).T, s=size, color=colour, lw=0, label=label, zorder=4
            )
    points = _sensors(content, view, 95, label="sensors")
    if len(points) <= 30:
        view.drop_lines(points)
        labels: dict[tuple[float, ...], list[str]] = {}
        spots, grain = view.on_paper(points), content.scene.cells.diameter / 40
        for sensor, spot in zip(result["sensors"], spots, strict=True):
            near = (key for key in labels if np.linalg.norm(spot - key) < grain)
            labels.setdefault(next(near, tuple(spot)), []).append(printable(sensor["name"])[:24])
        for place, names in labels.items():
            axes.annotate(
                ", ".join(names[:3]) + ", ..." * (len(names) > 3), place, (6, 7),
                textcoords="offset points", parse_math=False, fontsize=9, zorder=7,
                bbox={"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none", "alpha": 0.8},
            ).set_in_layout(False)  # fmt: skip
    figure.legend(loc="outside lower center", ncols=4, handletextpad=0.1, columnspacing=1)
    weighted = any(sensor["weight"] != 1 for sensor in result["sensors"])
    yield figure, "The sensors on the mesh." + " A larger dot has more weight." * weighted


def fields(content: Content) -> Figures:
    shown = [name for name in _FIELDS if name in content.fields]
    solid = content.scene.cells.reference_nodes.shape[1] == 3
    spreads = [content.fields[name] for name in shown if name.endswith("_std")]
    for name in shown:
        if content.scene.unknown is None or not np.isfinite(content.fields[name]).all():
            continue
        figure, view = _map(content)
        top = max(map(np.max, spreads)) if name.endswith("_std") else None
        style = {"cmap": "viridis", "norm": Normalize(None if top is None else 0, top)}
        drawn = view.field(content.scene.unknown, content.fields[name], **style)
        if drawn is None:
            for sensor in content.result["sensors"]:
                view.axes.axvline(sensor["position"][0], color=CHOSEN, lw=0.8, ls=":")
            if top:
                view.axes.set_ylim(0, 1.05 * top)
        else:
            figure.colorbar(drawn, shrink=0.8).outline.set_visible(False)
            _sensors(content, view, 40)
        yield figure, _FIELDS[name] + " The nearest quarter is cut away." * solid


def goal(content: Content) -> Figures:
    result = content.result
    if not result.get("goal_std"):
        return
    after = np.array(result["goal_std"], float)
    before = np.array(result.get("goal_prior_std") or np.nan * after, float)
    figure, axes = _axes()
    numbers, few = np.arange(1, len(after) + 1), len(after) <= 12
    for values, label, colour, shift in (
        (before, "before", OTHER, -0.2),
        (after, "after", CHOSEN, 0.2),
    ):
        if few and np.isfinite(values).any():
            axes.bar(
                numbers + shift * np.isfinite(before).any(), values, 0.38, color=colour, label=label
            )
        elif np.isfinite(values).any():
            axes.plot(numbers, values, ".", ms=4, color=colour, label=label)
    sizes = np.concatenate([before, after])
    sizes = sizes[sizes > 0]
    if len(sizes) and sizes.max() > 50 * sizes.min():
        axes.set_yscale("log")
    else:
        axes.set_ylim(0)
    axes.set(xlabel="component of the goal", ylabel="standard deviation")
    if few:
        axes.set(xlim=(0, len(after) + 1), xticks=numbers)
    if len(sizes):
        figure.legend(loc="outside upper right", ncols=2)
    yield figure, "The goal's uncertainty before and after the readings."
    points = content.scene.goal_points
    if points is not None and len(points) == len(after) > 4 and points.shape[1] > 1:
        maps = [(after, "The goal's standard deviation after the readings, point by point.")]
        if result["command"] == "infer":
            maps.append((np.array(result["goal_mean"], float), "The goal's estimate."))
        for values, caption in maps:
            figure, view = _map(content)
            view.mesh()
            dots = view.axes.scatter(*view.on_paper(points).T, c=values, s=16, lw=0, zorder=4)
            figure.colorbar(dots, shrink=0.8).outline.set_visible(False)
            _sensors(content, view, 40)
            yield figure, caption
    for (first, second), outline in result.get("ellipses", {}).items():
        figure, axes = _axes()
        axes.fill(*outline.T, facecolor=CHOSEN + "22", edgecolor=CHOSEN)
        axes.plot(result["goal_mean"][first], result["goal_mean"][second], "+", color=CHOSEN)
        axes.set(xlabel=f"component {first + 1}", ylabel=f"component {second + 1}")
        axes.locator_params(nbins=5)
        yield figure, "The 95% confidence ellipse that the readings will leave."


def _scale(values: Any, result: Result) -> str:
    low, high = min(values), max(values)
    return "log" if result["criterion"] == "A" and low > 0 and high > 20 * low else "linear"


def worth(content: Content) -> Figures:
    result = content.result
    label = CRITERIA[result["criterion"]]
    steps = [
        (0, result["prior_value"]),
        *((b["budget"], b["value"]) for b in result.get("budgets", [])),
    ]
    steps = [step for step in steps if step[1] is not None]
    if "budgets" in result and steps:
        figure, axes = _axes()
        counts, values = zip(*steps, strict=True)
        axes.plot(counts, values, "o-", ms=5 if len(steps) < 40 else 0, color=CHOSEN)
        axes.set(xlabel="number of sensors", ylabel=label, yscale=_scale(values, result))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        own = result["command"] != "design" or result["kind"] != "subset"
        yield figure, (
            "The value as these sensors join, the most useful first." if own
            else "The best value found for each number of sensors."
        )  # fmt: skip
    if random := [value for value in result.get("random", []) if value is not None]:
        marks = [("this design", result["value"], CHOSEN), ("evenly spread", result["even"], GOAL)]
        marks = [mark for mark in marks if mark[1] is not None]
        everything = [*random, *(mark[1] for mark in marks)]
        figure, axes = _axes()
        scale, low, high = _scale(everything, result), min(everything), max(everything)
        edges = (np.geomspace if scale == "log" else np.linspace)(
            low, high + 1e-9 * abs(high) + 1e-300, 31
        )
        axes.hist(random, edges, color=OTHER, label="random")
        for name, value, colour in marks:
            axes.axvline(value, color=colour, lw=2, label=name)
        axes.set(xlabel=label, ylabel="random designs", xscale=scale)
        figure.legend(loc="outside upper right", ncols=3, columnspacing=1, handlelength=1.2)
        yield figure, "This design beside random and evenly spread ones. Lower is better."


def diagnostics(content: Content) -> Figures:
    result = content.result
    if residuals := result.get("residuals"):
        figure, axes = _axes()
        axes.axhspan(-2, 2, color=OTHER, alpha=0.2, lw=0)
        axes.plot(np.arange(1, len(residuals) + 1), residuals, "o", ms=4, color=CHOSEN)
        axes.set(xlabel="reading", ylabel="misfit, in standard deviations")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        yield figure, "Readings less their fit. Nearly all should lie in the band."
    curves = {
        "The gap to the best possible weights, as the method went on.": (
            [step["gap"] for step in result.get("history", [])], "iteration", "gap"),
        "The spectrum of the Hessian that the low-rank model keeps.": (
            result.get("spectrum", []), "number", "eigenvalue"),
    }  # fmt: skip
    for caption, (values, across, up) in curves.items():
        values = np.array(values, float)
        if np.count_nonzero(values > 0) > 1:
            figure, axes = _axes()
            axes.semilogy(np.where(values > 0, values, np.nan), ".-", ms=3, color=GOAL)
            axes.set(xlabel=across, ylabel=up)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            yield figure, caption
    if len(path := result.get("l_curve", [])) > 2:
        figure, axes = _axes()
        points = np.array([(step["total_weight"], step["value"]) for step in path], float)
        used = [step["penalty"] == result["penalty"] for step in path]
        axes.plot(*points.T, ".-", color=GOAL)
        axes.plot(*points[used].T, "o", color=CHOSEN)
        axes.set(xlabel="total weight", ylabel=CRITERIA[result["criterion"]])
        yield figure, "The L-curve of the relaxed problem, and the penalty that was taken."
