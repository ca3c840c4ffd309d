"""Section 4.7.1 of the thesis: Figures 4.1 to 4.7 and Table 4.1.

Where, and how carefully, should one measure to estimate a diffusivity and a drift?
"""

import numpy as np
from drawing import Gallery, sized
from thesis_plots import draw_design, draw_gain, draw_history, panels
from thesis_problems import convection, merge_distance

import oed

gallery = Gallery("thesis_convection")
FINEST, STEPS = sized((9, 400), (6, 10))
models = {level: oed.reduce(convection(level)) for level in range(5, FINEST + 1)}
reduced, nodes = models[FINEST], models[FINEST].candidates.positions

# Figure 4.1. At the optimum the gain is nowhere above the penalty, and equals it at the sensors.
best = oed.weigh(reduced, penalty=1)
merged = oed.weigh(reduced, penalty=1, merge_distance=merge_distance(FINEST))
weights = np.bincount(best.indices, best.weights, len(nodes))
figure, axes = panels(1, 2, 3.6)
draw_design(axes[0], merged, f"objective {best.objective:.4f}")
draw_gain(axes[1], nodes, -oed.value_and_gradient(reduced, weights)[1])
gallery.figure("figure-4.1", figure)
gallery.table("design", ["x", "y", "weight"], np.column_stack([merged.positions, merged.weights]))

# Figure 4.2 and Table 4.1: three designs of equal total weight. The thesis's text gives no
# positions for its even design; these three reproduce its row of the table.
total = 3e4
even = [
    np.linalg.norm(nodes - p, axis=1).argmin() for p in [(0.25, 0.25), (0.25, 0.75), (0.75, 0.5)]
]
stressed = reduced.weighted([1, 1, 4])
designs = {
    "optimal": oed.weigh(reduced, total_weight=total),
    "even": oed.evaluate(reduced, even, total / 3),
    "goal weights (1, 1, 4)": oed.weigh(stressed, total_weight=total),
}
figure, axes = panels(1, 3)
for panel, (name, design) in zip(axes, designs.items(), strict=True):
    if name != "even":
        model = reduced if name == "optimal" else stressed
        design = oed.weigh(model, total_weight=total, merge_distance=merge_distance(FINEST))
    draw_design(panel, design, name)
gallery.figure("figure-4.2", figure)
gallery.table(
    "table-4.1",
    ["design", "variance of q1", "of q2", "of q3", "trace"],
    [[name, *d.goal_std**2, f"{np.sum(d.goal_std**2):.5f}"] for name, d in designs.items()],
)

# Figure 4.3: the regions that hold a pair of estimates half of the time.
figure, axes = panels(1, 3)
for panel, pair in zip(axes, [(0, 1), (1, 2), (2, 0)], strict=True):
    for name, design in designs.items():
        panel.plot(*oed.confidence_ellipse(reduced, design, pair, level=0.5).T, label=name)
    panel.set(xlabel=f"q{pair[0] + 1}", ylabel=f"q{pair[1] + 1}")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
gallery.figure("figure-4.3", figure)

# Figures 4.4 and 4.5: one point a step, with (+PP) and without the removal of points.
common = {"penalty": 1, "points_per_step": 1, "max_iterations": STEPS}
by_step, (residuals, supports) = panels(1, 2, 3.8)
by_time, (seconds,) = panels(1, 1, 4.2)
rows = []
for colour, method in enumerate(["conditional-gradient", "spinat", "pdap"]):
    for thinned in (False, True):
        run = oed.weigh(reduced, method=method, remove_points=thinned, **common)
        label = method + " +PP" * thinned
        style = {"color": f"C{colour}", "linestyle": "--" if thinned else "-", "label": label}
        draw_history(residuals, run, "iteration", "residual", best.objective, **style)
        draw_history(supports, run, "iteration", "support", **style)
        draw_history(seconds, run, "seconds", "residual", best.objective, **style)
        rows.append([label, run.details["iterations"], run.objective - run.bound, len(run.names)])
residuals.set_xscale("log")
supports.set_xscale("log")
supports.legend()
seconds.set_xlim(0, 1)
seconds.legend()
gallery.figure("figure-4.4", by_step)
gallery.figure("figure-4.5", by_time)
gallery.table("methods", ["method", "iterations", "gap", "support"], rows)

# Figures 4.6 and 4.7: the iteration hardly depends on the mesh.
(first, residuals), (second, supports) = panels(1, 2, 3.6), panels(1, 2, 3.6)
rows = []
for level, model in models.items():
    optimum = oed.weigh(model, penalty=1)
    for column, method in enumerate(["conditional-gradient", "pdap"]):
        run = oed.weigh(model, method=method, **common)
        label = f"level {level}"
        draw_history(
            residuals[column], run, "iteration", "residual", optimum.objective, label=label
        )
        draw_history(supports[column], run, "iteration", "support", label=label)
        for panel in (residuals[column], supports[column]):
            panel.set(title=method, xscale="linear" if method == "pdap" else "log")
    rows.append(
        [
            level,
            f"{optimum.objective:.4f}",
            optimum.details["iterations"],
            run.details["iterations"],
        ]
    )
residuals[1].legend()
supports[0].legend()
gallery.figure("figure-4.6", first)
gallery.figure("figure-4.7", second)
gallery.table("levels", ["level", "objective", "iterations", "at one point a step"], rows)
