"""Section 4.7.2 of the thesis: Figures 4.8 to 4.10.

How fast does the optimal design settle as the mesh is refined? Level 10 stands for the limit.
"""

from dataclasses import replace

import numpy as np
from drawing import Gallery, sized
from thesis_plots import draw_design, draw_gain, panels
from thesis_problems import merge_distance, two_sources

import oed

gallery = Gallery("thesis_convergence")

# Merging makes sure that the limit has one point for each sensor.
FINEST = sized(10, 7)
limit = oed.weigh(oed.reduce(two_sources(FINEST)), penalty=1, merge_distance=merge_distance(FINEST))


def normalised(design):
    return replace(design, weights=design.weights / design.weights.sum())


levels, errors, rows = np.arange(2, FINEST), [], []
for level in levels:
    reduced = oed.reduce(two_sources(level))
    design = oed.weigh(reduced, penalty=1)
    gaps = np.linalg.norm(design.positions[:, None] - limit.positions, axis=2)
    near_each = np.bincount(gaps.argmin(axis=1), design.weights, len(limit.weights))
    errors.append(
        {
            "objective": abs(design.objective - limit.objective),
            "information matrix": np.linalg.norm(
                design.rows.T @ design.rows - limit.rows.T @ limit.rows
            ),
            "modified Wasserstein": oed.wasserstein_distance(design, limit),
            "Wasserstein, normalised": oed.wasserstein_distance(*map(normalised, (design, limit))),
            "positions": gaps.min(axis=1).max(),
            "weights": np.abs(near_each - limit.weights).max(),
        }
    )
    rows.append([level, f"{design.objective:.5f}", len(design.names)])
rows.append([FINEST, f"{limit.objective:.5f}", len(limit.names)])
gallery.table("levels", ["level", "objective", "sensors"], rows)

# Figure 4.8, at level 9.
nodes = reduced.candidates.positions
weights = np.bincount(design.indices, design.weights, len(nodes))
figure, axes = panels(1, 2, 3.6)
draw_design(axes[0], design, f"objective {design.objective:.5f}")
draw_gain(axes[1], nodes, -oed.value_and_gradient(reduced, weights)[1])
gallery.figure("figure-4.8", figure)

# Figures 4.9 and 4.10. Theory gives the order 2 for the objective, and 1 for all the rest.
h, names, orders = np.sqrt(2) / 2.0**levels, list(errors[0]), []
for title, shown in [("figure-4.9", names[:4]), ("figure-4.10", names[4:])]:
    figure, axes = panels(len(shown) // 2, 2, 3.0)
    for panel, name in zip(axes, shown, strict=True):
        error, theory = np.array([each[name] for each in errors]), 1 + (name == "objective")
        line = np.exp(np.mean(np.log(error / h**theory))) * h**theory
        panel.loglog(h, error, "o-")
        panel.loglog(h, line, "k:", label=f"order {theory}")
        panel.set(xlabel="h", title=name)
        panel.legend()
        orders.append([name, theory, f"{np.polyfit(np.log(h), np.log(error), 1)[0]:.2f}"])
    gallery.figure(title, figure)
gallery.table("orders", ["error in", "order in theory", "fitted"], orders)
