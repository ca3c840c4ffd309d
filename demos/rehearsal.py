"""Are the errors as large as a design predicts? Draw truths, simulate readings, and infer.

Each design is compared with as many evenly spread sensors, and with new random ones for each truth.
With names, such as `python demos/rehearsal.py waves`, it runs those demos alone.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from drawing import PAGE_WIDTH, Gallery, sized
from mpi4py import MPI
from scipy.cluster.vq import kmeans2

import oed

# The number of truths, and changes to the problem file that make so many estimates affordable.
DEMOS = {
    "monitoring": (
        sized(40, 1),
        ["mesh.cells=[20, 12]", "model.time_step=50", "instruments.piezometer.times=[50]"],
    ),
    "structure": (sized(100, 2), ["mesh.cells=[24, 2]"]),
    "waves": (sized(400, 30), ["mesh.cells=[20, 12]", "model.time_step=10"]),
}


def alike(candidates, design, pick):
    """As many sensors of each instrument as the design has, from `pick(candidates, count)`."""
    kinds, counts = np.unique(candidates.instrument[design.indices], return_counts=True)
    offered = [np.flatnonzero((candidates.instrument == k) & ~candidates.existing) for k in kinds]
    return np.concatenate(list(map(pick, offered, counts))).tolist()


def evenly(positions):
    def pick(offered, count):
        centres = kmeans2(positions[offered], count, iter=100, minit="++", seed=0)[0]
        return offered[np.linalg.norm(positions[offered, None] - centres, axis=2).argmin(axis=0)]

    return pick


def rehearse(name, truths, overrides):
    """For each way to place sensors, the predicted and the actual squared error of each truth."""
    path, rng = Path(__file__).parent / name, np.random.default_rng(0)
    problem = oed.load_problem(path, MPI.COMM_SELF, overrides)
    limit = f"design.time_limit={sized(60, 2)}"
    result = oed.run(path, [*overrides, limit], out=None, report=False, verify=False)
    design, reduced, candidates = result.design, result.reduced, problem.candidates
    found = {"designed": [], "evenly spread": [], "random": []}
    for seed in range(truths):
        truth = oed.draw_truth(problem, seed)
        goal = problem.outputs(truth[problem.model.unknown.ids])[1]
        rivals = evenly(candidates.positions), lambda own, k: rng.choice(own, k, replace=False)
        designs = [design.indices.tolist(), *(alike(candidates, design, pick) for pick in rivals)]
        for errors, sensors in zip(found.values(), designs[: sized(3, 1)], strict=False):
            readings = oed.simulate(problem, truth, sensors, seed=seed)
            if problem.affine:  # then the reduced model is exact, and no PDE need be solved
                estimate = reduced.given(readings).goal_mean()
            else:
                estimate = oed.infer(problem, readings, samples=0).goal_mean
            errors.append([oed.evaluate(reduced, sensors).value, np.sum((estimate - goal) ** 2)])
    return design, {way: np.array(errors) for way, errors in found.items() if errors}


def summary(errors):
    """The predicted and the actual root mean square error, and the latter's standard error."""
    predicted, actual = np.sqrt(errors.mean(axis=0))
    return predicted, actual, errors[:, 1].std() / np.sqrt(len(errors)) / (2 * actual)


def layout(name):
    """The map of the design, for the problem file as it stands."""
    overrides = sized([], [*DEMOS[name][1], "design.time_limit=1"])
    options = {"out": None, "report": False, "verify": False}
    figure = oed.run(Path(__file__).parent / name, overrides, **options).plot()
    axes, *others = figure.axes
    for other in others:
        other.remove()
    axes.set_subplotspec(figure.add_gridspec()[0])
    aspect = np.ptp(axes.get_xlim()) / np.ptp(axes.get_ylim())
    width = min(PAGE_WIDTH, 3.8 * aspect)
    figure.set_size_inches(width, 1.1 + 0.875 * width / aspect)
    return figure


gallery = Gallery("rehearsal")
for name in [word for word in sys.argv[1:] if word in DEMOS] or DEMOS:
    gallery.figure(f"{name}-design", layout(name))
    design, found = rehearse(name, *DEMOS[name])
    rows = [[way, *summary(errors)] for way, errors in found.items()]
    header = ["sensors", "predicted error", "actual error", "its standard error"]
    gallery.table(name, header, [["none", np.sqrt(design.prior_value), "", ""], *rows])
    figure, axes = plt.subplots(figsize=(0.7 * PAGE_WIDTH, 2.4))
    ways, predicted, actual, spread = zip(*rows, strict=True)
    places = np.arange(len(ways))
    axes.barh(places - 0.2, predicted, 0.38, color="#98a2ad", label="predicted")
    axes.barh(places + 0.2, actual, 0.38, xerr=spread, color="#d1492e", label="actual")
    axes.set(yticks=places, yticklabels=ways, xlabel="root mean square error of the goal")
    axes.invert_yaxis()
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    gallery.figure(name, figure)
