"""Figures 1 to 5 of Mäkinen, Duncan and Helin: sensors placed by a flow of particles.

Every figure is from the flow alone, with no final descent. See docs/gradient-flow.md.
"""

import matplotlib.pyplot as plt
import numpy as np
from drawing import PAGE_WIDTH, Gallery, sized
from flow_problems import poisson, schroedinger

import oed

gallery, rng = Gallery("gradient_flow"), np.random.default_rng(0)
KERNELS = ["gaussian", "matern", "inverse-multiquadric", "rational-quadratic", "wendland"]
rod = oed.reduce(poisson(sized(800, 100)))


def particles(reduced, budget, **settings):
    """The design from a flow, and its particles: (step, sensor, particle, coordinate)."""
    flow = oed.Flow(polish=False, **settings)
    design = oed.place(reduced, budget, method="flow", flow=flow, time_limit=600)
    return design, design.details["particles"]


def side_by_side(budget, count):
    """Each ensemble starts on its own stretch of the rod."""
    return (np.arange(budget)[:, None, None] + rng.random((budget, count, 1))) / budget


# The converged optima, by the default search and by the flow alone.
plates = {shape: oed.reduce(schroedinger(sized(64, 8), shape)) for shape in ("square", "cross")}
cases = [("rod", rod, 2), ("rod", rod, 8), *((shape, plates[shape], 4) for shape in plates)]
rows = []
for name, reduced, budget in sized(cases, cases[:1]):
    found = {"auto": oed.place(reduced, budget), "flow": particles(reduced, budget)[0]}
    for method, design in found.items():
        a = 0.5 - np.abs(design.positions - 0.5)  # from the nearer side, for each coordinate
        gap = f"{design.value - design.bound:.0e}"
        rows.append([name, budget, method, a.min(), a.max(), f"{design.value:.6f}", gap])
gallery.table("optima", ["case", "B", "method", "least a", "largest a", "trace", "gap"], rows)

# Figure 1: the utility of two sensors, which is the fall in the trace, and the flow's answer.
start = rng.random((2, 60, 1))
design, path = particles(rod, 2, start=start, variance=0.008, steps=500, step=4e-3)
shown = slice(0, None, sized(16, 8))
x, G = rod.candidates.positions[shown, 0], rod.G[shown, 0] / 0.1
pairs = np.stack(np.broadcast_arrays(G[:, None], G), axis=2)
seen = pairs @ rod.target.Q.T
utility = np.linalg.trace(np.linalg.solve(np.eye(2) + pairs @ pairs.mT, seen @ seen.mT))
best = oed.place(rod, 2).positions[:, 0]
figure, axes = plt.subplots(figsize=(4.8, 3.9))
figure.colorbar(axes.contourf(x, x, utility, 20), label="utility")
axes.plot(best, best[::-1], "ro", label="optima")
axes.plot(*design.positions, "kx", markersize=10, label="flow")
axes.set(xlabel="first sensor", ylabel="second sensor", aspect="equal")
axes.legend(loc="center")
gallery.figure("figure-1", figure)
gallery.table(
    "figure-1",
    ["found by", "first", "second"],
    [["the paper's flow", *design.positions[:, 0]], ["auto", *best]],
)

# Figure 2. Each ensemble splits over both optima, so its mean is no place for a sensor.
figure, (left, right) = plt.subplots(1, 2, figsize=(7.5, 3.2))
for sensor in range(2):
    left.plot(path[:, sensor, :, 0], color=f"C{sensor}", linewidth=0.5)
right.hist(path[-1, :, :, 0].T, np.linspace(0, 1, 61), stacked=True, label=["first", "second"])
left.set(xlabel="step", ylabel="position")
right.set(xlabel="position", ylabel="particles")
right.legend(title="ensemble")
gallery.figure("figure-2", figure)

# Figure 3: the utility of one sensor, and the paths of four ensembles.
figure, panels = plt.subplots(2, 2, figsize=(7, 6))
for (shape, plate), (left, right) in zip(plates.items(), panels, strict=True):
    start = rng.random((4, 25, 2))
    design, path = particles(plate, 4, start=start, variance=5e-4, steps=sized(2000, 3), step=8e-3)
    G = plate.G[:, 0] / 0.1
    utility = ((G @ plate.target.Q.T) ** 2).sum(axis=1) / (1 + (G**2).sum(axis=1))
    figure.colorbar(left.tricontourf(*plate.candidates.positions.T, utility, 14), shrink=0.8)
    left.plot(*design.positions.T, "kx")
    for sensor in range(4):
        right.plot(*path[:, sensor].transpose(2, 0, 1), color=f"C{sensor}", linewidth=0.5)
    right.plot(*path[-1].reshape(-1, 2).T, "k.", markersize=4)
    left.set(aspect="equal", title=f"{shape}: utility of one sensor")
    right.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", title="2,000 steps")
gallery.figure("figure-3", figure)

# Figures 4 and 5 move many particles, so they use a rod as coarse as the paper's grid.
coarse = oed.reduce(poisson(50))

# Figure 4: in so short a time the particles move only by the variance term, if that is large.
figure, (left, right) = plt.subplots(1, 2, figsize=(7.5, 3.2))
start = side_by_side(3, sized(300, 5))
for alpha in [10, 100, 300, 1000]:
    path = particles(coarse, 3, start=start, variance=alpha, steps=sized(300, 20), step=1e-5)[1]
    left.semilogy(path.var(axis=2).sum(axis=(1, 2)), label=f"alpha = {alpha}")
    right.hist(path[-1].ravel(), np.linspace(0, 1, 101), histtype="step", log=True)
left.set(xlabel="step", ylabel="sum of the ensembles' variances")
right.set(xlabel="position", ylabel="particles")
left.legend()
gallery.figure("figure-4", figure)

# Figure 5: repulsion keeps eight ensembles from collapsing onto the two optimal places.
figure, grid = plt.subplot_mosaic("dd;lr", figsize=(PAGE_WIDTH, 5.6))
settings = {"start": side_by_side(8, sized(75, 4)), "variance": 0.05, "step": 4e-3}
settings |= {"steps": sized(1000, 150), "repulsion_length": 0.009}
for beta in [1e-4, 1e-2]:
    path = particles(coarse, 8, repulsion=beta, **settings)[1]
    for side, centre in (("l", 0.125), ("r", 0.875)):
        bins = centre + np.linspace(-0.04, 0.04, 41)
        grid[side].hist(path[-1].ravel(), bins, alpha=0.8, label=f"beta = {beta:g}")
        grid[side].set(xlabel=f"position, near {centre}", ylabel="particles")
means = path.mean(axis=2)[..., 0]
grid["d"].loglog(np.diff(means) ** 2, label=[f"{j} and {j + 1}" for j in range(1, 8)])
grid["d"].set(xlabel="step", ylabel="squared distance of means", title=f"beta = {beta:g}")
grid["d"].legend(title="ensembles", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
figure.legend(*grid["l"].get_legend_handles_labels(), loc="outside lower center", ncols=2)
gallery.figure("figure-5", figure)

# The same with each kernel, on smaller ensembles.
settings["start"], rows = settings["start"][:, :10], []
for kernel in sized(KERNELS, ["gaussian"]):
    for beta in [1e-4, 1e-2]:
        design = particles(coarse, 8, repulsion=beta, kernel=kernel, **settings)[0]
        least = np.diff(design.positions[:, 0]).min()
        rows.append([kernel, beta, round(least, 4), round(design.prior_value - design.value, 4)])
gallery.table("repulsion", ["kernel", "beta", "least distance of sensors", "utility"], rows)
