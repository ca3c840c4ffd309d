"""Pictures of designs, fields and iterations on the unit square, for the thesis's demos."""

import matplotlib.pyplot as plt
import numpy as np
from drawing import PAGE_WIDTH


def panels(rows, columns, size=3.0):
    size = min(size, (PAGE_WIDTH - 0.3) / columns)
    figure, axes = plt.subplots(rows, columns, figsize=(size * columns + 0.3, size * rows))
    return figure, np.ravel(axes)


def draw_design(axes, design, title):
    """A disc for each sensor, with an area in proportion to its weight."""
    weights = design.weights
    area = 160 / max(1, len(weights) / 25) * weights / weights.max()
    axes.scatter(*design.positions.T, s=2 + area, color="C3", linewidths=0, clip_on=False, zorder=3)
    if len(weights) <= 6:
        for position, weight in zip(design.positions, weights, strict=True):
            axes.annotate(
                f"{weight:.6g}", position, (0, 8), textcoords="offset points", ha="center"
            )
    axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", title=title)


def on_grid(nodes, values):
    """x, y and values for contours. Nodes are numbered by their coordinates, x first."""
    side = round(np.sqrt(len(nodes)))
    return (array.reshape(side, side) for array in (*nodes.T, values))


def draw_field(axes, nodes, values, title, limit=None):
    """With a `limit`, the colours run from -limit to limit."""
    style = (
        {"cmap": "RdBu_r", "levels": np.linspace(-1, 1, 21) * limit} if limit else {"levels": 14}
    )
    filled = axes.contourf(*on_grid(nodes, values), **style)
    axes.figure.colorbar(filled, ax=axes, shrink=0.7, format="%.3g")
    axes.set(aspect="equal", title=title)


def draw_gain(axes, nodes, gain):
    """Isolines of minus the gradient, which at the optimum peaks at the penalty."""
    lines = axes.contour(
        *on_grid(nodes, gain),
        [0.3, 0.6, 0.9, 0.99],
        colors=["0.6", "0.3", "C0", "C3"],
        linewidths=0.9,
    )
    axes.clabel(lines, fontsize=9)
    axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", title=f"gain, at most {gain.max():.9f}")


def draw_history(axes, design, x, y, optimum=None, **style):
    """One of "support" and "residual" against one of "iteration" and "seconds"."""
    history = design.details["history"]
    columns = {key: np.array([entry[key] for entry in history]) for key in history[0]}
    columns["iteration"] = np.arange(1, len(history) + 1)
    if y == "residual":
        columns[y] = np.maximum(columns["objective"] - optimum, 1e-12)
        axes.set_yscale("log")
    else:
        axes.yaxis.get_major_locator().set_params(integer=True)
    axes.plot(columns[x], columns[y], linewidth=1.1, marker=".", markevery=[-1], **style)
    axes.set(xlabel=x, ylabel=y)
