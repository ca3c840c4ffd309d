"""Search and proof on the buildings problem with 75 candidates, and on 100,000 made-up ones."""

import itertools
import math
import time

import numpy as np
import timing
from mpi4py import MPI
from timing import BUILDINGS, table

import oed

BEST_KNOWN = {
    ("all points", 5): 0.1283489144,
    ("all points", 10): 0.01555249371,
    ("their average", 5): 4.421454682e-5,
    ("their average", 10): 3.370256182e-6,
}


def select(model, budget, **options):
    began = time.perf_counter()
    return oed.select(model, budget, **options), time.perf_counter() - began


def batched_enumeration(model, budget):
    """The least value of all subsets, by `numpy.linalg.solve`, and the time that took."""
    began, Q = time.perf_counter(), model.target.Q
    G = model.G.reshape(-1, Q.shape[1]) / model.candidates.noise_std[0]
    readings, explained = np.eye(len(G)) + G @ G.T, G @ Q.T @ Q @ G.T
    subsets, most = itertools.combinations(range(len(model.G)), budget), 0.0
    while len(batch := np.fromiter(itertools.islice(subsets, 2000), (int, budget))):
        rows = (3 * batch[:, :, None] + np.arange(3)).reshape(len(batch), -1)
        blocks = rows[:, :, None], rows[:, None, :]
        gains = np.linalg.solve(readings[blocks], explained[blocks])
        most = max(most, np.trace(gains, axis1=1, axis2=2).max())
    return np.sum(Q**2) + np.trace(model.target.unseen) - most, time.perf_counter() - began


points = oed.reduce(oed.load_problem(BUILDINGS, MPI.COMM_SELF, ["sensors.file=candidates75.csv"]))
models = {"all points": points, "their average": points.combining(np.full(302, 1 / 302))}

rows = []
for (goal, budget), known in BEST_KNOWN.items():
    runs = [select(models[goal], budget, time_limit=10, seed=seed) for seed in range(5)]
    designs, seconds = zip(*runs, strict=True)
    worst, greedy = max(d.value for d in designs), designs[0].details["greedy_value"]
    proofs = sum(design.proven for design in designs)
    rows.append((goal, budget, f"{worst / known:.6f}", greedy / known, proofs, max(seconds)))
table(["goal", "budget", "worst of 5 seeds / best known", "greedy", "proofs", "seconds"], rows)

proof, quick = select(points, 5, time_limit=600)
least, slow = batched_enumeration(points, 5)
assert proof.proven
assert math.isclose(proof.value, least, rel_tol=1e-8)
table(["75 choose 5: seconds to prove", "to enumerate", "ratio"], [(quick, slow, slow / quick)])

line = "sensors.file=candidates75.csv", "design.time_limit=600"
alone, shared = (timing.oed(*line, ranks=n).result["seconds"]["design"] for n in (1, 2))
table(["the proof on 1 rank", "on 2", "ratio"], [(alone, shared, alone / shared)])

design, seconds = select(points, 10, time_limit=300)
gap = "proven" if design.proven else f"{1 - design.bound / design.value:.2%}"
table(
    ["75 choose 10: value", "bound", "gap", "seconds"], [(design.value, design.bound, gap, seconds)]
)

rng = np.random.default_rng(0)
sites, waves = rng.random((100_000, 2)), rng.normal(scale=12, size=(2, 300))
forward = np.cos(sites @ waves + rng.uniform(0, 2 * np.pi, 300))
many = oed.ReducedModel.from_arrays(forward, prior_root=np.eye(300), noise_std=1.0, positions=sites)
design, seconds = select(many, 200, time_limit=30, min_distance=0.01)
ratio = design.value / design.details["greedy_value"]
table(["100,000 choose 200 in 30 s: value / greedy", "seconds"], [(f"{ratio:.4f}", seconds)])
