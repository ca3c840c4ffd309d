"""Crosshole tomography that follows a tracer: Figures 1 to 5 of Fohring and Haber.

A disc of tracer sinks between two boreholes. Every 25 days a survey reads 40 of 600 rays, chosen
where the readings so far show the tracer to be. See docs/adaptive-design.md.
"""

# isort: off
from mpi4py import MPI

# isort: on
import logging
from functools import reduce
from operator import add

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from drawing import Gallery
from matplotlib.collections import LineCollection
from tomography_transport import darcy_velocity, transport_matrix

import oed

gallery = Gallery("tomography")
# The paper's prior (std 0.1) is far too tight for a tracer of value 1, so every fit would warn.
logging.getLogger("oed").setLevel(logging.ERROR)
SEEDS, TIMES, ALPHA, SMOOTHING = range(3), 25.0 * np.arange(9), 100.0, 0.01
DYNAMICS = {"exact": None, "noisy": 0.2}

# The aquifer, in metres and days; y is depth. The unknown is the tracer at time 0, cell by cell.
edges, inlet, outlet = (np.linspace(0, 100, 51), np.linspace(0, 400, 101)), (50, 0), (50, 400)
velocity = darcy_velocity(edges, inlet, outlet, rate=150)
step = transport_matrix(edges, velocity, 25, outlet, reach=6)
box = mesh.create_rectangle(
    MPI.COMM_SELF, [(0, 0), (100, 400)], (50, 100), mesh.CellType.quadrilateral
)
V = fem.functionspace(box, ("DG", 0))
model = oed.MatrixModel(V, step, time_step=25.0)
truth = [1.0 * (np.linalg.norm(oed.node_coordinates(V) - (50, 60), axis=1) <= 15)]
for _ in TIMES[1:]:
    truth.append(step @ truth[-1])

# A ray joins each of 20 sources to each of 30 receivers. Noise is 4% of a typical reading.
sources = np.column_stack([np.zeros(20), (np.arange(20) + 0.5) * 400 / 20])
receivers = np.column_stack([np.full(30, 100), (np.arange(30) + 0.5) * 400 / 30])
starts, ends = sources.repeat(30, axis=0), np.tile(receivers, (20, 1))


def problem_with(noise_std, alpha=ALPHA):
    rays = oed.RaySensors(starts, ends, noise_std=noise_std, times=[0])
    return oed.Problem(model, oed.NormalPrior(std=alpha**-0.5), rays)


noiseless = problem_with(1e-12)
noise = 0.04 * np.sqrt(np.mean(oed.simulate(noiseless, truth[0]).values ** 2))
problem = problem_with(noise)
surveys = [problem.with_times([time]) for time in TIMES]
crosses = [oed.simulate(noiseless, 1.0 * (u > u.max() / 2)).values > 1e-6 for u in truth]


def choose(reduced, count):
    """The l1 method, at the penalty that leaves about `count` weights above zero."""
    return oed.select(reduced, count, method="l1", penalty="budget")


def measure(k, rays, seed):
    return oed.simulate(surveys[k], truth[0], rays, seed=100 * seed + k)


def campaign(seed, monitor, dynamics_std=None):
    """Design, measure, and design again: the designs, and the reduced model behind each."""
    designs, models, readings = [first], [unread], measure(0, first.indices, seed)
    for k in range(1, len(TIMES)):
        models.append(
            oed.next_survey(surveys[k], readings, monitor=monitor, dynamics_std=dynamics_std)
        )
        designs.append(choose(models[-1], 40))
        readings += measure(k, designs[-1].indices, seed)
    return designs, models


def readings_of(plan, seed):
    return reduce(add, (measure(k, rays, seed) for k, rays in enumerate(plan)))


def error(found, true):
    return float(np.linalg.norm(found - true) / np.linalg.norm(true))


# The first survey knows nothing of the tracer. Nor does a static design, which has no monitor and
# so is the same whatever the readings.
unread = oed.reduce(problem)
first = choose(unread, 288)
static = [design.indices for design in campaign(0, None)[0]]
sharp = oed.TotalVariation(ALPHA, SMOOTHING)

plans, rows = {}, []
for name, std in DYNAMICS.items():
    for seed in SEEDS:
        designs, models = campaign(seed, oed.Monitor(threshold=0.5), std)
        if (name, seed) == ("exact", 0):
            shown = designs, models
        rng = np.random.default_rng(seed)
        chance = [rng.choice(len(starts), 40, replace=False) for _ in TIMES[1:]]
        plans[name, "adaptive", seed] = [design.indices for design in designs]
        plans[name, "static", seed] = static
        plans[name, "random", seed] = [first.indices, *chance]
    for kind in ("adaptive", "static", "random"):
        scores = []
        for seed in SEEDS:
            plan = plans[name, kind, seed]
            readings = readings_of(plan, seed)
            linear = oed.estimate(surveys[-1], readings, dynamics_std=std)
            share = np.mean([crosses[k][plan[k]] for k in range(1, len(TIMES))])
            scores.append([share, error(linear.unknown, truth[0]), error(linear.states, truth[-1])])
            if std is None:  # with noisy dynamics, total variation would reach only day 0
                edged = oed.estimate(problem, readings, regulariser=sharp)
                scores[-1].append(error(edged.unknown, truth[0]))
        rows.append([name, kind, *(f"{x:.3f}" for x in np.mean(scores, axis=0)), ""][:6])
header = ["dynamics", "rays", "cross the tracer", "error, day 0", "error, day 200", "day 0, TV"]
gallery.table("results", header, rows)


def show(axes, field, rays=(), width=0.3):
    image = axes.imshow(
        field.reshape(50, 100).T, extent=(0, 100, 400, 0), vmin=0, vmax=1, cmap="YlOrRd"
    )
    lines = [(starts[ray], ends[ray]) for ray in rays]
    axes.add_collection(LineCollection(lines, colors="tab:blue", linewidths=width, alpha=0.6))
    return image


# Figure 1: the set-up.
figure, (left, right) = plt.subplots(1, 2, figsize=(3.6, 5), sharey=True)
show(left, truth[0], range(len(starts)), width=0.1)
left.plot(*sources.T, "o", color="tab:green", markersize=4, clip_on=False)
left.plot(*receivers.T, "s", color="navy", markersize=3, clip_on=False)
left.set(title="600 rays", xlabel="x (m)", ylabel="depth (m)")
show(right, sum(truth[::2]))
x, y = np.meshgrid(*edges)
flow = velocity(np.column_stack([x.ravel(), y.ravel()])).T.reshape(2, *x.shape)
seeds = np.column_stack([np.linspace(5, 95, 10), np.full(10, 200)])
right.streamplot(x, y, *flow, start_points=seeds, color="grey", linewidth=0.5, arrowsize=0.6)
right.scatter(*np.transpose([inlet, outlet]), c=["tab:green", "tab:red"], clip_on=False, zorder=3)
right.set(title="flow; days 0, 50, ...", xlabel="x (m)", xlim=(0, 100), ylim=(400, 0))
gallery.figure("1-setup", figure)

# Figure 2: the error on day 0, from the first five surveys, against the regularisation.
readings, alphas = readings_of(plans["exact", "adaptive", 0][:5], 0), np.logspace(1, 4, 7)
linear, edged = [], []
for alpha in alphas:
    linear.append(oed.estimate(problem_with(noise, alpha), readings))
    variation = oed.TotalVariation(alpha, SMOOTHING)
    edged.append(oed.estimate(problem, readings, regulariser=variation))
figure, axes = plt.subplots(figsize=(4.5, 3))
for label, estimates in (("linear", linear), ("total variation", edged)):
    axes.semilogx(alphas, [error(e.unknown, truth[0]) for e in estimates], "o-", label=label)
axes.set(xlabel=r"$\alpha$", ylabel="relative error on day 0")
axes.legend()
gallery.figure("2-regularisation", figure)

# Figure 3: what more rays would buy, and the weights that were chosen.
figure, grid = plt.subplots(3, 2, figsize=(7, 6))
for (left, right), k in zip(grid, (0, 2, 4), strict=True):
    design, reduced = shown[0][k], shown[1][k]
    penalty, weights = design.details["penalty"], design.details["relaxed_weights"]
    curve = list(design.details["l_curve"])
    for factor in (1 / 2, 1 / 4, 1 / 16) if k else (1.4, 0.7):
        curve += oed.select(reduced, 1, method="l1", penalty=factor * penalty).details["l_curve"]
    curve.sort(key=lambda point: -point["penalty"])
    left.plot([point["nonzero"] for point in curve], [point["value"] for point in curve], "o-")
    left.plot(np.count_nonzero(weights), oed.value_and_gradient(reduced, weights)[0], "r*", ms=11)
    left.set(title=f"day {TIMES[k]:.0f}", xlabel="weights above zero", ylabel="monitored variance")
    right.vlines(range(len(weights)), 0, weights, linewidth=0.7)
    right.set(title="weights at the star", xlabel="ray, by source from the top")
gallery.figure("3-weights", figure)

# Figures 4 and 5: each survey's rays, and the tracer as estimated on that day.
for number, (name, std) in enumerate(DYNAMICS.items(), 4):
    plan = plans[name, "adaptive", 0]
    figure, grid = plt.subplots(4, 9, figsize=(6.2, 8.4), subplot_kw={"xticks": [], "yticks": []})
    for k, column in enumerate(grid.T):
        readings = readings_of(plan[: k + 1], 0)
        edged, linear = (
            oed.estimate(surveys[k], readings, regulariser=regulariser, dynamics_std=std).states
            for regulariser in (sharp, None)
        )
        show(column[0], linear, plan[k], width=0.4 if k else 0.15)
        for axes, field in zip(column[1:], (truth[k], edged, linear), strict=True):
            image = show(axes, field)
        column[0].set(title=f"day {TIMES[k]:.0f}", xlabel=f"{len(plan[k])} rays")
        column[0].title.set_size(8)
    labels = ("rays", "truth", "total variation", "linear")
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(label)
    figure.colorbar(image, ax=grid, shrink=0.3, label="tracer")
    gallery.figure(f"{number}-{name}-dynamics", figure)
