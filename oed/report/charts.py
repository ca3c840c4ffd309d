"""Figures that are no maps. Each function gives its figures with their captions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from oed.arrays import Array
from oed.design.ellipses import confidence_ellipse
from oed.design.reduced import ReducedModel
from oed.report.content import Content, known_of
from oed.report.markup import CHOSEN, GOAL, OTHER
from oed.report.result import Result
from oed.report.tables import FEW, goal_names, printable
from oed.report.words import CRITERIA

Figures = Iterator[tuple[Figure, str]]


def new_axes(height: float = 0.7, width: float = 4.8) -> tuple[Figure, Axes]:
    """A figure of `width` inches, and `height` times that."""
    figure = Figure((width, width * height), layout="constrained")
    return figure, figure.add_subplot()


def _dots(values: Any, colour: str) -> dict[str, Any]:
    return {"ms": 4 if len(values) < 500 else 2, "color": colour, "rasterized": len(values) > 2000}


def _scale(values: Any, result: Result) -> str:
    low, high = min(values), max(values)
    return "log" if result["criterion"] == "A" and low > 0 and high > 20 * low else "linear"


def _plain_ticks(axis: Any, values: Any) -> None:
    """On a short logarithmic axis, Matplotlib's own labels run into each other."""
    if axis.get_scale() == "log" and max(values) < 300 * min(values):
        axis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if max(values) < 50 * min(values) else (1, 3))
        )
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def budgets(result: Result, axes: Axes) -> str:
    """Draw the value for each number of sensors. Gives the caption, or "" if none is known."""
    steps = [(step["budget"], step["value"]) for step in result.get("budgets") or ()]
    steps = [(0, result["prior_value"]), *steps]  # a limit on the cost may leave budget unused
    steps = [(k, value) for k, value in steps if value is not None and k <= len(result["sensors"])]
    if not result.get("budgets") or not steps:
        return ""
    counts, values = zip(*steps, strict=True)
    axes.plot(counts, values, "o-", ms=5 if len(steps) < 40 else 0, color=CHOSEN)
    axes.set(xlabel="number of sensors", ylabel=CRITERIA[result["criterion"]])
    axes.set_yscale(_scale(values, result))
    _plain_ticks(axes.yaxis, values)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if result["command"] != "design" or result["kind"] != "subset":
        return "The value as these sensors join, the most useful first."
    return "The best value found for each number of sensors."


def goal_spread(result: Result, axes: Axes) -> None:
    """Draw the standard deviation of each component of the goal, before and after."""
    after = np.array(result["goal_std"], float)
    before = np.array(result.get("goal_prior_std") or np.nan * after, float)
    numbers, few = np.arange(1, len(after) + 1), len(after) <= FEW
    for values, label, colour, side in ((before, "before", OTHER, -1), (after, "after", CHOSEN, 1)):
        if few and np.isfinite(values).any():
            shift = 0.2 * side * np.isfinite(before).any()
            axes.bar(numbers + shift, values, 0.38, color=colour, label=label)
        elif np.isfinite(values).any():
            axes.plot(numbers, values, ".", label=label, **_dots(values, colour))
    sizes = np.concatenate([before, after])
    sizes = sizes[sizes > 0]
    if len(sizes) and sizes.max() > 50 * sizes.min():
        axes.set_yscale("log")
    else:
        axes.set_ylim(0)
    axes.set(xlabel="component of the goal", ylabel="standard deviation")
    if few:
        axes.set_xlim(0, len(after) + 1)
        axes.set_xticks(numbers, [name[:10] for name in goal_names(result)], parse_math=False)
    if len(sizes):
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)


def goal(result: Result) -> Figures:
    if result.get("goal_std"):
        figure, axes = new_axes()
        goal_spread(result, axes)
        yield figure, "The goal's uncertainty before and after the readings."


def ellipses(content: Content) -> Figures:
    """For the first pairs of components of a small goal."""
    result, model, design = content.result, content.model, content.design
    std = np.array(result.get("goal_std") or (), float)
    if design is None or not isinstance(model, ReducedModel) or result.get("samples"):
        return
    pairs = [(a, b) for b in range(len(std) if len(std) <= 4 else 0) for a in range(b)]
    for pair in pairs[:3] if np.isfinite(std).all() else ():
        figure, axes = new_axes()
        outline = confidence_ellipse(model, design, pair)
        axes.fill(*outline.T, facecolor=CHOSEN + "22", edgecolor=CHOSEN)
        axes.plot(*(result["goal_mean"][k] for k in pair), "+", color=CHOSEN)
        for label, k in zip((axes.set_xlabel, axes.set_ylabel), pair, strict=True):
            label(f"goal {goal_names(result)[k][:30]}", parse_math=False)
        axes.locator_params(nbins=5)
        yield figure, "The 95% confidence ellipse that the readings will leave."


def history(name: str, times: Array, fields: dict[str, Array], axes: Axes) -> str:
    """Draw an unknown function of time: its estimate, or else its spread. Gives the caption."""
    axes.set_xlabel("time")
    axes.set_ylabel(name := printable(name), parse_math=False)
    if "mean" in fields:
        for key in [key for key in fields if key.startswith("sample_")][:5]:
            axes.plot(times, fields[key], color=OTHER, lw=0.6)
        mean, std = fields["mean"], fields.get("std", 0)
        axes.fill_between(times, mean - 2 * std, mean + 2 * std, color=CHOSEN, alpha=0.15, lw=0)
        axes.plot(times, mean, color=CHOSEN)
        return f"The estimate of {name}, with two standard deviations and some draws."
    if "posterior_std" not in fields:
        axes.plot(times, fields["variance_reduction"], color=CHOSEN)
        axes.set(ylabel="fall in the variance", ylim=0)
        return f"The fall in the variance of {name}."
    for key, label, colour in (("prior_std", "before", OTHER), ("posterior_std", "after", CHOSEN)):
        if key in fields:
            axes.plot(times, fields[key], color=colour, label=label)
    axes.set_ylim(0)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    return f"The standard deviation of {name} before and after the readings."


def histories(content: Content) -> Figures:
    fields = content.all_fields
    for block in content.scene.blocks if content.scene else ():
        drawable = {"mean", "posterior_std", "variance_reduction"} & set(known_of(block, fields))
        if block.knots is not None and drawable:
            figure, axes = new_axes()
            yield figure, history(block.name, block.knots, known_of(block, fields), axes)


def rivals(result: Result) -> Figures:
    if random := [value for value in result.get("random", []) if value is not None]:
        marks: list[Any] = [
            ("this design", result["value"], CHOSEN),
            ("evenly spread", result.get("even"), GOAL),
        ]
        marks = [mark for mark in marks if mark[1] is not None]
        everything = [*random, *(mark[1] for mark in marks)]
        figure, axes = new_axes()
        scale, low, high = _scale(everything, result), min(everything), max(everything)
        edges = (np.geomspace if scale == "log" else np.linspace)(
            low, high + 1e-9 * abs(high) + 1e-300, 31
        )
        axes.hist(random, edges, color=OTHER, label="random")
        for name, value, colour in marks:
            axes.axvline(value, color=colour, lw=2, label=name)
        axes.set(xlabel=CRITERIA[result["criterion"]], ylabel="random designs", xscale=scale)
        _plain_ticks(axes.xaxis, everything)
        figure.legend(loc="outside upper right", ncols=3, columnspacing=1, handlelength=1.2)
        yield figure, "This design beside random and evenly spread ones. Lower is better."


def misfit(residuals: list[float], axes: Axes) -> None:
    axes.axhspan(-2, 2, color=OTHER, alpha=0.2, lw=0)
    axes.plot(np.arange(1, len(residuals) + 1), residuals, "o", **_dots(residuals, CHOSEN))
    axes.set(xlabel="reading", ylabel="misfit, in standard deviations")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def diagnostics(result: Result) -> Figures:
    if residuals := result.get("residuals"):
        figure, axes = new_axes()
        misfit(residuals, axes)
        yield figure, "Readings less their fit. Nearly all should lie in the band."
    curves = {
        "The gap to the best possible weights, as the method went on.": (
            [step["gap"] for step in result.get("history") or ()], "iteration", "gap"),
        "The spectrum of the Hessian that the low-rank model keeps.": (
            result.get("spectrum", []), "number", "eigenvalue"),
    }  # fmt: skip
    for caption, (values, across, up) in curves.items():
        values = np.array(values, float)
        if np.count_nonzero(values > 0) > 1:
            figure, axes = new_axes()
            axes.semilogy(np.where(values > 0, values, np.nan), ".-", ms=3, color=GOAL)
            axes.set(xlabel=across, ylabel=up)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            yield figure, caption
    if len(path := result.get("l_curve", [])) > 2:
        figure, axes = new_axes()
        points = np.array([(step["total_weight"], step["value"]) for step in path], float)
        used = [step["penalty"] == result["penalty"] for step in path]
        axes.plot(*points.T, ".-", color=GOAL)
        axes.plot(*points[used].T, "o", color=CHOSEN)
        axes.set(xlabel="total weight", ylabel=CRITERIA[result["criterion"]])
        yield figure, "The L-curve of the relaxed problem, and the penalty that was taken."
