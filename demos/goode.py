"""Figures 1 to 13 and Tables 1 and 2 of Attia, Alexanderian and Saibaba. See docs/goode.md."""

import itertools
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import ufl
from drawing import PAGE_WIDTH, Gallery, sized
from mpi4py import MPI

import oed

# isort: split
from dolfinx import fem

HERE, gallery = Path(__file__).parent, Gallery("goode")
BUDGET, NOISE = 5, 0.003
BUILDINGS = [((0.25, 0.15), 0.25, 0.25), ((0.6, 0.6), 0.15, 0.25)]


def points_in(name, columns=(0, 1)):
    return np.loadtxt(HERE / "buildings" / name, delimiter=",", skiprows=1, usecols=columns)


# One set of PDE solves serves all the figures: the goal is the concentration near both buildings.
mesh = oed.read_mesh(HERE.parent / "meshes/buildings.msh", MPI.COMM_SELF).mesh
x = ufl.SpatialCoordinate(mesh)[0]
wall = [0, ufl.conditional(x < 1e-9, 1, ufl.conditional(x > 1 - 1e-9, -1, 0))]
wind, V = oed.navier_stokes(mesh, 0.01, wall), fem.functionspace(mesh, ("Lagrange", 2))


def residual(u, u_t, m, v):
    transport = 1e-3 * ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.dot(wind, ufl.grad(u)) * v
    return (u_t * v + transport) * ufl.dx


sites = points_in("candidates.csv", (1, 2))
first, second = points_in("near_building1.csv"), points_in("near_building2.csv")
problem = oed.Problem(
    oed.TransientModel(residual, V, V, initial=lambda m: m, time_step=0.1),
    oed.BiLaplacianPrior(gamma=1.0, delta=8.0, mean=0.25),
    oed.PointSensors(sites, times=[0.4, 0.6, 0.8], noise_std=NOISE),
    oed.PointGoal(np.vstack([first, second]), time=1.0),
)
both = oed.reduce(problem)

# The six goals are linear combinations of that one.
everything = np.eye(len(first) + len(second))
picks = [everything[: len(first)], everything[len(first) :], everything]
vectors = {f"Pv{k}": both.combining(pick) for k, pick in enumerate(picks)}
scalars = {f"Ps{k}": both.combining(pick.mean(axis=0)) for k, pick in enumerate(picks)}
goals, walls = vectors | scalars, ["first building", "second building", "both buildings"]
gallery.table(
    "table-01",
    ["near the walls of", "concentration", "its average"],
    zip(walls, vectors, scalars, strict=True),
)
gallery.table(
    "table-02",
    ["operator", "prediction time", "points"],
    [(name, 1.0, len(pick)) for name, pick in zip(vectors, picks, strict=True)],
)


def relaxed(name, penalty=None, criterion="A"):
    return oed.select(goals[name], BUDGET, criterion=criterion, method="l1", penalty=penalty)


def town(axes, title):
    for building in BUILDINGS:
        axes.add_patch(plt.Rectangle(*building, color="#9db9d3", zorder=2))
    axes.set(xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], aspect="equal", title=title)


def draw_design(axes, title, design):
    town(axes, title)
    axes.plot(*sites.T, ".", color="0.6")
    axes.plot(*design.positions.T, "o", color="C3", ms=9)


def draw_weights(axes, title, design):
    """As in the paper, the weights are scaled to add up to 1. Here a dot's area shows one."""
    shares = design.details["relaxed_weights"] / design.details["relaxed_weights"].sum()
    town(axes, title)
    axes.plot(*sites.T, ".", color="0.6")
    axes.scatter(*sites.T, s=1200 * shares, color="C3", alpha=0.8, zorder=3)
    for site, share in zip(sites[shares > 0.03], shares[shares > 0.03], strict=True):
        axes.annotate(f"{share:.2f}", site, (-10, -19), textcoords="offset points", fontsize=9)


def panels(number, *rows):
    """Each panel is a function that draws, a title and what to draw."""
    size = PAGE_WIDTH, 2.9 * len(rows)
    figure, grid = plt.subplots(len(rows), len(rows[0]), figsize=size, squeeze=False)
    for axes, (draw, *content) in zip(grid.flat, itertools.chain(*rows), strict=True):
        draw(axes, *content)
    keys = {
        text: key
        for axes in grid.flat
        for key, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if keys:
        figure.legend(keys.values(), keys, loc="outside upper center", ncols=3, frameon=False)
    gallery.figure(f"figure-{number:02}", figure)


def row(draw, designs):
    def title(name, design):
        penalty = design.details.get("penalty")
        return name if penalty is None else f"{name}, penalty {penalty:.2g}"

    return [(draw, title(*pair), pair[1]) for pair in designs.items()]


# Figure 2: the domain and the wind.
figure, (left, right) = plt.subplots(1, 2, figsize=(7, 3.5))
town(left, "candidates and goal points")
left.plot(*sites.T, "o", color="C3")
left.plot(*np.vstack([first, second]).T, ".", color="C0", ms=2)
town(right, "wind")
nodes, velocity = wind.function_space.tabulate_dof_coordinates()[:, :2], wind.x.array.reshape(-1, 2)
shown = np.unique((nodes * 22).round() @ [1, 100], return_index=True)[1]
right.tricontourf(*nodes.T, np.linalg.norm(velocity, axis=1), 20, cmap="Oranges")
right.quiver(*nodes[shown].T, *velocity[shown].T, scale=12, width=0.003)
gallery.figure("figure-02", figure)

# Figures 1 and 3 to 6: the relaxed problem at the paper's penalties, and its five largest weights.
strong, weak = ({name: relaxed(name, alpha) for name in scalars} for alpha in (1e-4, 5e-5))
panels(1, [(draw_design, wall, d) for wall, d in zip(walls, strong.values(), strict=True)])
panels(3, row(draw_weights, strong), row(draw_weights, weak))
panels(4, row(draw_design, strong), row(draw_design, weak))
for number, criterion, alpha in ((5, "A", 1e-4), (6, "D", 0.15)):
    designs = {name: relaxed(name, alpha, criterion) for name in vectors}
    panels(number, row(draw_weights, designs), row(draw_design, designs))

# Figures 7 and 11: the best of all 26,334 subsets.
best = {name: oed.select(model, BUDGET, method="enumerate") for name, model in goals.items()}
panels(7, row(draw_design, {name: best[name] for name in scalars}))
panels(11, row(draw_design, {name: best[name] for name in vectors}))


def every_value(model):
    """The A value of each subset, by plain dense algebra."""
    G, Q = model.G.reshape(-1, model.G.shape[2]) / NOISE, model.target.Q
    subsets = np.array(list(itertools.combinations(range(len(sites)), BUDGET)))
    rows = (3 * subsets[:, :, None] + np.arange(3)).reshape(len(subsets), -1)
    blocks = rows[:, :, None], rows[:, None, :]
    gains = np.linalg.solve((np.eye(len(G)) + G @ G.T)[blocks], (G @ Q.T @ Q @ G.T)[blocks])
    return np.sum(Q**2) + np.trace(model.target.unseen) - np.trace(gains, axis1=1, axis2=2)


def draw_l_curve(axes, name):
    def place(design):
        point = design.details["l_curve"][0]
        return point["total_weight"], point["value"]

    axes.plot(*np.transpose([place(design) for design in sweeps[name]]), ".-", ms=4)
    axes.plot(*place(nearest[name]), "o", color="C3", label="the penalty with the best design")
    corner = relaxed(name, automatic[name].details["penalty"])
    axes.plot(*place(corner), "s", mfc="none", color="k", ms=9, label="the corner")
    axes.set(xlabel="total weight", ylabel="relaxed criterion", title=name, xscale="log")
    axes.ticklabel_format(axis="y", scilimits=(-3, 3))


def draw_histogram(axes, name):
    ratios = values[name] / best[name].value
    axes.hist(ratios, np.geomspace(1, ratios.max(), 50), color="0.6")
    axes.axvline(
        nearest[name].value / best[name].value,
        color="C3",
        ls="--",
        label="the best design of any penalty",
    )
    axes.set(xscale="log", xlabel="value / best value", ylabel="subsets", title=name)
    ticks = [tick for tick in (1, 2, 5, 10, 30, 100, 300) if tick < 1.1 * ratios.max()]
    axes.set_xticks(ticks, map(str, ticks))
    axes.minorticks_off()


# Figures 8 to 10, 12 and 13: a pool of penalties, and the one whose design comes nearest the best.
pools = dict.fromkeys(scalars, np.linspace(1e-7, 1e-3, sized(50, 2)))
pools |= dict.fromkeys(vectors, np.linspace(1e-7, 0.2, sized(75, 2)))
sweeps = {name: [relaxed(name, alpha) for alpha in pool] for name, pool in pools.items()}
nearest = {name: min(sweep, key=lambda design: design.value) for name, sweep in sweeps.items()}
automatic = {name: relaxed(name) for name in goals}
values = {name: every_value(model) for name, model in goals.items()}
panels(8, row(draw_design, {name: nearest[name] for name in scalars}))
panels(9, [(draw_l_curve, name) for name in scalars])
panels(10, [(draw_histogram, name) for name in scalars])
panels(12, *([(draw, name) for name in ("Pv0", "Pv1")] for draw in (draw_l_curve, draw_histogram)))
panels(13, [(draw_l_curve, "Pv2"), (draw_histogram, "Pv2")])

gallery.table(
    "l1-against-the-best",
    [
        "goal",
        "best value",
        "best penalty",
        "its design",
        "L-curve",
        "worst penalty",
        "median subset",
    ],
    [
        (
            name,
            best[name].value,
            f"{nearest[name].details['penalty']:.2g}",
            *(
                f"{value / best[name].value:.2f}"
                for value in (
                    nearest[name].value,
                    automatic[name].value,
                    max(design.value for design in sweeps[name]),
                    np.median(values[name]),
                )
            ),
        )
        for name in goals
    ],
)

# Algorithms 1 and 2 solve with the Hessian at every call, by PETSc's conjugate gradients and a
# preconditioner from SLEPc. The reduced model must give the same values and gradients.
weights, rows = np.random.default_rng(0).random(len(sites)), []
cases = {"Pv1": oed.PointGoal(second, time=1.0), "the initial field": oed.UnknownGoal()}
for name, goal in sized(cases, {"two points": oed.PointGoal(second[[0, -1]], time=1.0)}).items():
    models = [oed.reduce(problem.with_goal(goal), route=r) for r in ("matrix-free", "exact")]
    for algorithm, criterion in enumerate("AD", 1):
        found, seconds = [], []
        for model in models:
            began = time.process_time()
            found.append(oed.value_and_gradient(model, weights, criterion))
            seconds.append(f"{time.process_time() - began:.2g}")
        errors = (np.abs(a - b).max() / np.abs(b).max() for a, b in zip(*found, strict=True))
        rows.append([name, algorithm, found[0][0], *(f"{e:.0e}" for e in errors), *seconds])
header = ["goal", "algorithm", "value", "its error", "the gradient's", "seconds", "reduced"]
gallery.table("algorithms", header, rows)
