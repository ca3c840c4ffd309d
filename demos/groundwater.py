"""Design, measure, infer, and design again: how much groundwater reaches a river?

The aquifer's log-conductivity m is unknown, and the head u depends on it nonlinearly. Each round
drills four wells where they best reduce the variance of the flux into a stretch of the river, at
the current estimate. See docs/inference.md.
"""

# isort: off
from mpi4py import MPI

# isort: on
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from drawing import Gallery
from ufl import dot, ds, dx, exp, grad

import oed

gallery = Gallery("groundwater")
ROUNDS, WELLS = 5, 4

# Water enters at a known rate on the left and as rain, and leaves by the river on the right,
# where the head is 0. Heads then tell the level of the conductivity, and not only its contrasts.
domain = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (2, 1)], (40, 20))
V, M = (fem.functionspace(domain, ("Lagrange", degree)) for degree in (2, 1))
x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
inflow = ufl.conditional(x[0] < 1e-9, 1.0, 0.0)
stretch = ufl.conditional(ufl.And(x[0] > 2 - 1e-9, x[1] < 0.4), 1.0, 0.0)
model = oed.SteadyModel(
    lambda u, m, v: exp(m) * dot(grad(u), grad(v)) * dx - 0.2 * v * dx - inflow * v * ds,
    V,
    M,
    dirichlet=[oed.Dirichlet(lambda x: x[0] > 2 - 1e-9, 0.0)],
)
sites = np.array([(a, b) for a in np.linspace(0.1, 1.9, 19) for b in np.linspace(0.05, 0.95, 10)])
problem = oed.Problem(
    model,
    oed.BiLaplacianPrior(std=0.8, correlation_length=0.8),
    oed.PointSensors(sites, noise_std=0.005),
    oed.IntegralGoal(lambda u, m: -stretch * exp(m) * dot(grad(u), n) * ds),
)

# A rehearsal: the truth is a draw from the prior, and only simulated readings reveal it.
truth = oed.draw_truth(problem, seed=0)
true_flux = oed.reduce(problem, at=truth).goal_mean()[0]

reduced, readings, rounds = oed.reduce(problem), None, []
fluxes = [(reduced.goal_mean()[0], oed.evaluate(reduced, []).goal_std[0])]
for number in range(1, ROUNDS + 1):
    drilled = [] if readings is None else readings.sensors
    design = oed.select(reduced, WELLS, forbidden=drilled, method="swap")
    new = oed.simulate(problem, truth, design.names, seed=number)
    readings = new if readings is None else readings + new
    posterior = oed.infer(problem, readings)
    reduced = oed.next_survey(problem, readings)
    rounds.append((design, posterior))
    fluxes.append((posterior.goal_mean[0], posterior.goal_std[0]))

# The same number of wells at random places, for comparison.
by_chance = []
for seed in range(10):
    wells = np.random.default_rng(seed).choice(len(sites), ROUNDS * WELLS, replace=False)
    by_chance.append(oed.infer(problem, oed.simulate(problem, truth, wells, seed=seed)).goal_std[0])

promised = ["", *(f"{design.goal_std[0]:.4f}" for design, _ in rounds)]
gallery.table(
    "rounds",
    ["wells", "flux", "standard deviation", "as the design promised", "error"],
    [
        [WELLS * k, f"{mean:.4f}", f"{std:.4f}", promised[k], f"{mean - true_flux:+.4f}"]
        for k, (mean, std) in enumerate(fluxes)
    ],
)
print(f"true flux {true_flux:.4f}; median std with random wells {np.median(by_chance):.4f}")

nodes, limit = oed.node_coordinates(M), np.abs(truth).max()
signed = {"levels": np.linspace(-limit, limit, 17), "cmap": "RdBu_r", "extend": "both"}
figure, grid = plt.subplots(3, 2, figsize=(8, 5.8))
panels = [("true log-conductivity", truth, 0)]
panels += [(f"estimate after round {k}", rounds[k - 1][1].mean, k) for k in (1, 3, ROUNDS)]
for axes, (title, field, done) in zip(grid.flat, panels, strict=False):
    image = axes.tricontourf(*nodes.T, field, **signed)
    for k, (design, _) in enumerate(rounds[:done], 1):
        axes.plot(*design.positions.T, "o", color="k", mfc="w" if k < done else "k", markersize=4)
    axes.plot([2, 2], [0, 0.4], color="tab:green", linewidth=4, clip_on=False)
    axes.set(title=title, aspect="equal")
figure.colorbar(image, ax=grid[:2], shrink=0.6, format="%.1f")
left, right = grid[2]
figure.colorbar(left.tricontourf(*nodes.T, posterior.std, 12), ax=left, shrink=0.8)
left.set(title="its standard deviation", aspect="equal")
means, stds = np.transpose(fluxes)
right.errorbar(WELLS * np.arange(ROUNDS + 1), means, 1.96 * stds, fmt="o", label="95% interval")
right.axhline(true_flux, color="k", linewidth=0.8, label="truth")
right.set(title="flux into the green stretch", xlabel="wells", xticks=WELLS * np.arange(ROUNDS + 1))
right.legend(ncols=2)
gallery.figure("rounds", figure)
