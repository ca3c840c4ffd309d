"""Crosshole tomography that follows a tracer: Figures 1 to 5 of Fohring and Haber.

A disc of tracer sinks between two boreholes. Every 25 days a survey reads about 40 of 600 rays,
chosen where the readings so far show the tracer to be. See docs/adaptive-design.md.

Name "exact" or "noisy" to run one kind of dynamics alone. With --whole-rays, each chosen ray is
read at full precision whatever its weight, the monitor watches the linear estimate, and only the
table is made.
"""

# isort: off
from mpi4py import MPI

# isort: on
import logging
import sys
from functools import reduce
from operator import add

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from drawing import PAGE_WIDTH, Gallery, sized
from matplotlib.collections import LineCollection
from tomography_transport import darcy_velocity, transport_matrix

import oed

WHOLE_RAYS = "--whole-rays" in sys.argv
CELLS, SOURCES, RECEIVERS = sized(((50, 100), 20, 30), ((8, 24), 8, 10))
TIMES, FIRST_RAYS, LATER_RAYS = 25.0 * np.arange(sized(9, 3)), *sized((288, 40), (40, 8))
ALPHA, SMOOTHING = 100.0, sized(0.01, 0.05)
EDGES = oed.TotalVariation(ALPHA, SMOOTHING)
DYNAMICS = {"exact": None, "noisy": oed.DynamicsNoise(0.2, every_state=True)}

gallery = Gallery("tomography" + "-whole-rays" * WHOLE_RAYS)
# The paper's prior (std 0.1) is far too tight for a tracer of value 1, so every fit would warn.
logging.getLogger("oed").setLevel(logging.ERROR)

# The aquifer, in metres and days; y is depth. The unknown is the tracer at time 0, cell by cell.
edges = np.linspace(0, 100, CELLS[0] + 1), np.linspace(0, 400, CELLS[1] + 1)
inlet, outlet = (50, 0), (50, 400)
velocity = darcy_velocity(edges, inlet, outlet, rate=150)
step = transport_matrix(edges, velocity, 25, outlet, reach=6, substeps=sized(500, 50))
box = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (100, 400)], CELLS, mesh.CellType.quadrilateral)
V = fem.functionspace(box, ("DG", 0))
model = oed.MatrixModel(V, step, time_step=25.0)
truth = [1.0 * (np.linalg.norm(oed.node_coordinates(V) - (50, 60), axis=1) <= 15)]
for _ in TIMES[1:]:
    truth.append(step @ truth[-1])

# A ray joins each source to each receiver. At weight 1, noise is 4% of a typical reading.
sources = np.column_stack([np.zeros(SOURCES), (np.arange(SOURCES) + 0.5) * 400 / SOURCES])
receivers = np.column_stack(
    [np.full(RECEIVERS, 100), (np.arange(RECEIVERS) + 0.5) * 400 / RECEIVERS]
)
starts, ends = sources.repeat(RECEIVERS, axis=0), np.tile(receivers, (SOURCES, 1))


def problem_with(noise_std, alpha=ALPHA):
    rays = oed.RaySensors(starts, ends, noise_std=noise_std, times=[0])
    return oed.Problem(model, oed.NormalPrior(std=alpha**-0.5), rays)


noiseless = problem_with(1e-12)
clean = [oed.simulate(noiseless, tracer).values for tracer in truth]
crosses = [oed.simulate(noiseless, 1.0 * (u > u.max() / 2)).values > 1e-6 for u in truth]
noise = 0.04 * np.sqrt(np.mean(clean[0] ** 2))
problem = problem_with(noise)
surveys = [problem.with_times([time]) for time in TIMES]


def choose(reduced, count):
    """The weights of all rays, at the penalty that leaves about `count` of them above zero."""
    design = oed.select(reduced, count, method="l1", penalty="budget", time_limit=600)
    if WHOLE_RAYS:
        return np.bincount(design.indices, minlength=len(starts)).astype(float), design
    return design.details["relaxed_weights"], design


def readings_of(plan):
    """Each survey's readings. All have 4% of noise, and count by their weights as in (3.3)."""

    def survey(k, weights):
        rays = np.flatnonzero(weights)
        values = np.random.default_rng(k).normal(clean[k], noise)
        return oed.Readings(values[rays], rays, TIMES[k], noise / np.sqrt(weights[rays]))

    return reduce(add, (survey(k, weights) for k, weights in enumerate(plan)))


def cooled(plan, regulariser):
    """The alpha at which the estimate fits the readings to their 4% of noise."""
    weights = np.concatenate(plan)
    options = {"regulariser": regulariser, "misfit": weights[weights > 0].mean(), "ratio": 10**0.5}
    return ALPHA * oed.cool(problem, readings_of(plan), start=1, **options).alpha


def campaign(monitor, dynamics, watch=lambda *_: None):
    """Design, measure, and design again: the weights of each survey."""
    plan = [first]
    for k in range(1, len(TIMES)):
        reduced = oed.next_survey(
            surveys[k], readings_of(plan), monitor=monitor, dynamics_std=dynamics, route="exact"
        )
        weights, design = choose(reduced, LATER_RAYS)
        plan.append(weights)
        watch(k, reduced, design)
    return plan


def error(found, true):
    return float(np.linalg.norm(found - true) / np.linalg.norm(true))


def estimates(plan, dynamics):
    """The states on all days so far, by total variation and by the linear regularisation."""
    k, readings = len(plan) - 1, readings_of(plan)
    options = {"times": TIMES[: k + 1], "dynamics_std": dynamics}
    return [
        oed.estimate(surveys[k], readings, regulariser=r, **options).states for r in (sharp, None)
    ]


def scores(plan, dynamics):
    share = np.mean([crosses[k][plan[k] > 0].mean() for k in range(1, len(TIMES))])
    errors = [error(u[k], truth[k]) for u in estimates(plan, dynamics)[::-1] for k in (0, -1)]
    return [round(float(score), 3) for score in (share, *errors)]


def show(axes, field, rays=(), width=0.3):
    style = {"extent": (0, 100, 400, 0), "vmin": 0, "vmax": 1, "cmap": "YlOrRd"}
    image = axes.imshow(field.reshape(CELLS).T, **style)
    lines = [(starts[ray], ends[ray]) for ray in rays]
    axes.add_collection(LineCollection(lines, colors="tab:blue", linewidths=width, alpha=0.6))
    return image


def draw_setup():
    """Figure 1."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(3.8, 5), sharey=True)
    show(left, truth[0], range(len(starts)), width=0.1)
    left.plot(*sources.T, "o", color="tab:green", markersize=4, clip_on=False)
    left.plot(*receivers.T, "s", color="navy", markersize=3, clip_on=False)
    left.set(title=f"{len(starts)} rays", xlabel="x (m)", ylabel="depth (m)")
    show(right, sum(truth[::2]))
    x, y = np.meshgrid(*edges)
    flow = velocity(np.column_stack([x.ravel(), y.ravel()])).T.reshape(2, *x.shape)
    seeds = np.column_stack([np.linspace(5, 95, 10), np.full(10, 200)])
    right.streamplot(x, y, *flow, start_points=seeds, color="grey", linewidth=0.5, arrowsize=0.6)
    colours = ["tab:green", "tab:red"]
    right.scatter(*np.transpose([inlet, outlet]), c=colours, clip_on=False, zorder=3)
    right.set(title="days 0, 50, ...", xlabel="x (m)", xlim=(0, 100), ylim=(400, 0))
    gallery.figure("1-setup", figure)


def draw_regularisation(plan):
    """Figure 2: the error against the regularisation, and where cooling stops."""
    figure, axes = plt.subplots(figsize=(5.5, 3.4))
    alphas, readings, rows = np.logspace(-1.5, 2.5, sized(9, 2)), readings_of(plan), []

    def error_at(alpha, edged):
        regulariser = oed.TotalVariation(alpha, SMOOTHING) if edged else None
        found = oed.estimate(problem_with(noise, alpha), readings, regulariser=regulariser)
        return error(found.unknown, truth[0])

    for label, regulariser in (("linear", None), ("total variation", EDGES)):
        axes.semilogx(alphas, [error_at(alpha, regulariser) for alpha in alphas], "o-", label=label)
        alpha = cooled(plan, regulariser)
        rows.append([label, alpha, round(error_at(alpha, regulariser), 3)])
    axes.plot(*np.transpose([row[1:] for row in rows]), "k*", ms=12, label="where cooling stops")
    axes.set(xlabel=r"$\alpha$", ylabel="relative error on day 0")
    axes.legend()
    gallery.figure("2-regularisation", figure)
    gallery.table("cooling", ["regularisation", "alpha", "error"], rows)


def draw_weights(k, reduced, design):
    """One row of Figure 3: what more rays would buy, and the weights that were used."""
    if k not in (0, 2, 4) or WHOLE_RAYS:
        return
    (left, right), curve = trade_offs[k // 2], list(design.details["l_curve"])
    penalty, weights = design.details["penalty"], design.details["relaxed_weights"]
    for factor in (1 / 2, 1 / 4, 1 / 16) if k else (1.4, 0.7):
        curve += oed.select(reduced, 1, method="l1", penalty=factor * penalty).details["l_curve"]
    curve.sort(key=lambda point: -point["penalty"])
    left.plot([point["nonzero"] for point in curve], [point["value"] for point in curve], "o-")
    left.plot(np.count_nonzero(weights), oed.value_and_gradient(reduced, weights)[0], "r*", ms=11)
    left.set(title=f"day {TIMES[k]:.0f}", xlabel="weights above zero", ylabel="monitored variance")
    right.vlines(range(len(weights)), 0, weights, linewidth=0.7)
    right.set(title="weights at the star", xlabel="ray, by source from the top")


def draw_surveys(name, plan, dynamics):
    """Figures 4 and 5: each survey's rays, and the tracer as estimated on that day."""
    bare = {"xticks": [], "yticks": []}
    figure, grid = plt.subplots(4, len(TIMES), figsize=(PAGE_WIDTH, 11), subplot_kw=bare)
    for k, column in enumerate(grid.T):
        edged, linear = (states[-1] for states in estimates(plan[: k + 1], dynamics))
        show(column[0], edged, np.flatnonzero(plan[k]), width=0.4 if k else 0.15)
        for axes, field in zip(column[1:], (truth[k], edged, linear), strict=True):
            image = show(axes, field)
        column[0].set_title(f"day {TIMES[k]:.0f}", size=10)
        column[0].set_xlabel(f"{np.count_nonzero(plan[k])} rays")
    for axes, label in zip(grid[:, 0], ("rays", "truth", "total variation", "linear"), strict=True):
        axes.set_ylabel(label)
    figure.colorbar(image, ax=grid, shrink=0.3, label="tracer")
    gallery.figure(name, figure)


# The first survey knows nothing of the tracer. Nor does a static design, which has no monitor.
unread = oed.reduce(problem)
first, first_design = choose(unread, FIRST_RAYS)
static, rng = campaign(None, None), np.random.default_rng(0)
sharp = EDGES if WHOLE_RAYS else oed.TotalVariation(cooled([first], EDGES), SMOOTHING)
print(f"Total variation has the weight {sharp.weight:.3g}.")
monitor = oed.Monitor(threshold=0.5, regulariser=None if WHOLE_RAYS else sharp)

for name in [name for name in DYNAMICS if name in sys.argv] or DYNAMICS:
    if name == "exact":
        figure, trade_offs = plt.subplots(3, 2, figsize=(PAGE_WIDTH, 6.5))
        draw_weights(0, unread, first_design)
        plan = campaign(monitor, None, draw_weights)
        if not WHOLE_RAYS:
            gallery.figure("3-weights", figure)
            draw_setup()
            draw_regularisation(plan[:5])
    else:
        plan = campaign(monitor, DYNAMICS[name])
    if not WHOLE_RAYS:
        draw_surveys(f"{4 + (name == 'noisy')}-{name}-dynamics", plan, DYNAMICS[name])
    # The rivals spend the same total weight in each survey.
    later = list(zip(plan[1:], static[1:], strict=True))
    plans = {
        "adaptive": plan,
        "static": [first, *(rival * own.sum() / rival.sum() for own, rival in later)],
        "random": [first, *map(rng.permutation, plan[1:])],
    }
    header = ["rays", "cross the tracer", "linear, first day", "last day", "TV, first", "last"]
    gallery.table(name, header, ([kind, *scores(p, DYNAMICS[name])] for kind, p in plans.items()))
    print(f"The weights of the later surveys reach {max(w.max() for w in plan[1:]):.2g}.")
