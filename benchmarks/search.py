"""Search and proof of subsets. Name some of the parts at the end to run only those.

Seconds are CPU seconds of one core, but for the ranks. The part `solver` needs PySCIPOpt.
"""

import itertools
import math
import sys
import time
from functools import cache
from importlib.util import find_spec

import numpy as np
import timing
from timing import BUILDINGS, table

import oed

BEST_KNOWN = {
    ("all points", 5): 0.1283489144,
    ("all points", 10): 0.01555249371,
    ("their average", 5): 4.421454682e-5,
    ("their average", 10): 3.370256182e-6,
}


SOLVER_SECONDS = 20
# The criterion, candidates, unknowns, whether there is a prior, and the budget.
SOLVER_CASES = (
    ("A", 50, 5, False, 7),
    ("D", 50, 5, False, 7),
    ("D", 50, 12, True, 15),
    ("A", 50, 12, True, 15),
)


def select(model, budget, **options):
    began = time.process_time()
    return oed.select(model, budget, **options), time.process_time() - began


def outcome(value, bound, seconds):
    gap = value - bound
    return (
        f"proven in {seconds:.2g} s"
        if gap <= 1e-6 * abs(value)
        else f"gap {gap:.2g} after {seconds:.0f} s"
    )


def batched_enumeration(model, budget):
    """The least value of all subsets, by `numpy.linalg.solve`, and the time that took."""
    began, Q = time.process_time(), model.target.Q
    G = model.G.reshape(-1, Q.shape[1]) / model.candidates.noise_std[0]
    readings, explained = np.eye(len(G)) + G @ G.T, G @ Q.T @ Q @ G.T
    subsets, most = itertools.combinations(range(len(model.G)), budget), 0.0
    while len(batch := np.fromiter(itertools.islice(subsets, 2000), (int, budget))):
        rows = (3 * batch[:, :, None] + np.arange(3)).reshape(len(batch), -1)
        blocks = rows[:, :, None], rows[:, None, :]
        gains = np.linalg.solve(readings[blocks], explained[blocks])
        most = max(most, np.trace(gains, axis1=1, axis2=2).max())
    return np.sum(Q**2) + np.trace(model.target.unseen) - most, time.process_time() - began


@cache
def buildings_models():
    from mpi4py import MPI

    problem = oed.load_problem(BUILDINGS, MPI.COMM_SELF, ["sensors.file=candidates75.csv"])
    points = oed.reduce(problem)
    return {"all points": points, "their average": points.combining(np.full(302, 1 / 302))}


def starts():
    """How near a short search comes to the best known designs."""
    rows = []
    for (goal, budget), known in BEST_KNOWN.items():
        model = buildings_models()[goal]
        designs = [select(model, budget, time_limit=10, seed=seed)[0] for seed in range(3)]
        worst, greedy = max(d.value for d in designs), designs[0].details["greedy_value"]
        rows.append((goal, budget, f"{worst / known:.6f}", greedy / known))
    table(["goal", "budget", "worst of 3 seeds / best known", "greedy / best known"], rows)


def buildings():
    """Proofs on the buildings problem with 75 candidates."""
    points, rows = buildings_models()["all points"], []
    for budget in (5, 10):
        design, seconds = select(points, budget, time_limit=200)
        rows.append((budget, f"{design.value:.10g}", outcome(design.value, design.bound, seconds)))
    table(["budget", "value", "outcome"], rows)


def enumeration():
    """The proof of 5 of 75 beside plain enumeration, and on two ranks."""
    points = buildings_models()["all points"]
    (proof, quick), (least, slow) = select(points, 5), batched_enumeration(points, 5)
    assert proof.proven
    assert math.isclose(proof.value, least, rel_tol=1e-8)
    table(["5 of 75: seconds to prove", "to enumerate", "ratio"], [(quick, slow, slow / quick)])
    line = "sensors.file=candidates75.csv", "design.budget=8", "design.time_limit=600"
    alone, shared = (timing.oed(*line, ranks=n).result["seconds"]["design"] for n in (1, 2))
    table(["8 of 75 on 1 rank", "on 2", "ratio"], [(alone, shared, alone / shared)])


def regression(candidates, unknowns, has_prior, seed):
    """The random problems of Hendrych, Besançon and Pokutta: rows, and a root of the precision."""
    rng = np.random.default_rng(seed)
    forward = rng.random((candidates, unknowns))
    return forward, rng.random((2 * unknowns, unknowns)) if has_prior else np.zeros((0, unknowns))


def model_of(forward, known):
    covariance = np.linalg.inv(known.T @ known) if len(known) else None
    return oed.ReducedModel.from_arrays(forward, noise_std=1.0, prior_covariance=covariance)


def family(sizes=((50, 5), (50, 12), (60, 6), (80, 8), (100, 10), (120, 12)), seeds=(1, 2)):
    """Exact designs with a budget of 1.5 times the unknowns: A and D, with and without a prior."""
    rows = []
    for candidates, unknowns in sizes:
        cases, budget = itertools.product((False, True), seeds, "AD"), int(1.5 * unknowns)
        runs = [
            select(model_of(*regression(candidates, unknowns, prior, seed)), budget, criterion=name)
            for prior, seed, name in cases
        ]
        proven, seconds = sum(design.proven for design, _ in runs), [s for _, s in runs]
        rows.append(
            (
                candidates,
                unknowns,
                budget,
                f"{proven} of {len(runs)}",
                float(np.median(seconds)),
                max(seconds),
            )
        )
    table(["candidates", "unknowns", "budget", "proven in 60 s", "median seconds", "most"], rows)


def field():
    """110 sites that read a correlated field directly."""
    sites, rows = np.random.default_rng(0).random((110, 2)), []
    covariance = np.exp(-np.linalg.norm(sites[:, None] - sites, axis=2) / 0.3)
    model = oed.ReducedModel.from_arrays(np.eye(110), noise_std=0.05, prior_covariance=covariance)
    for name, budget in itertools.product("DA", (15, 40)):
        design, seconds = select(model, budget, criterion=name, time_limit=10)
        rows.append(
            (name, budget, f"{design.value:.3f}", outcome(design.value, design.bound, seconds))
        )
    table(["criterion", "budget", "value", "outcome"], rows)


def by_scip(forward, known, budget, name):
    """The value and outcome of SCIP on the second-order cone form of Sagnol and Harman.

    Column j of the identity (A), or of a triangle J (D), is a sum of the rows times coefficients z,
    each of which costs z^2 / weight.
    """
    from pyscipopt import Model, log, quicksum

    began, scip, rows = time.process_time(), Model(), np.vstack([forward, known])
    scip.hideOutput()
    scip.setParams({"limits/time": SOLVER_SECONDS, "limits/gap": 1e-6, "timing/clocktype": 1})
    size, costs = forward.shape[1], []
    taken = [scip.addVar(vtype="B") for _ in forward]
    scip.addCons(quicksum(taken) == budget)
    for j in range(size):
        z, t = ([scip.addVar(lb=low) for _ in rows] for low in (None, 0))
        for k, weight in enumerate([*taken, *[1] * len(known)]):
            scip.addCons(z[k] * z[k] <= t[k] * weight)
        diagonal = 1 if name == "A" else scip.addVar(lb=1e-6)
        for i in range(size if name == "A" else j + 1):
            entry = quicksum(row[i] * share for row, share in zip(rows, z, strict=True))
            scip.addCons(entry == (diagonal if i == j else 0))
        costs.append(quicksum(t) if name == "A" else scip.addVar(lb=None))
        if name == "D":
            scip.addCons(quicksum(t) <= diagonal)
            scip.addCons(costs[-1] >= -log(diagonal))
    scip.setObjective(quicksum(costs))
    scip.optimize()
    shift = np.linalg.slogdet(known.T @ known)[1] if name == "D" and len(known) else 0.0
    seconds = time.process_time() - began
    if not scip.getNSols():
        return "none", f"bound {scip.getDualbound() + shift:.4g} after {seconds:.0f} s"
    # Its own value is a little too low, by its tolerance on the cones.
    chosen = [k for k, weight in enumerate(taken) if scip.getVal(weight) > 0.5]
    value = oed.evaluate(model_of(forward, known), chosen, criterion=name).value
    bound = value if scip.getStatus() != "timelimit" else scip.getDualbound() + shift
    return f"{value:.6f}", outcome(value, bound, seconds)


def solver(cases=SOLVER_CASES):
    """The same exact designs by `oed` and by SCIP."""
    if find_spec("pyscipopt") is None:
        return print("\nThe comparison with SCIP needs PySCIPOpt: pip install pyscipopt")
    rows = []
    for name, candidates, unknowns, prior, budget in cases:
        problem = regression(candidates, unknowns, prior, 1)
        design, seconds = select(model_of(*problem), budget, criterion=name)
        ours = f"{design.value:.6f}", outcome(design.value, design.bound, seconds)
        case = (
            f"{name}, {budget} of {candidates}, {unknowns} unknowns, {'a' if prior else 'no'} prior"
        )
        rows.append((case, *ours, *by_scip(*problem, budget, name)))
    return table(["problem", "value", "oed", "SCIP's value", "SCIP"], rows)


def many():
    """The time limit among 100,000 made-up candidates."""
    rng, rows = np.random.default_rng(0), []
    sites, waves = rng.random((100_000, 2)), rng.normal(scale=12, size=(2, 300))
    forward = np.cos(sites @ waves + rng.uniform(0, 2 * np.pi, 300))
    model = oed.ReducedModel.from_arrays(
        forward, prior_root=np.eye(300), noise_std=1.0, positions=sites
    )
    for limit in (2, 5):
        began = time.perf_counter()
        design = oed.select(model, 200, time_limit=limit, min_distance=0.01)
        rows.append(
            (limit, time.perf_counter() - began, f"{design.value:.2f}", f"{design.bound:.2f}")
        )
    table(["200 of 100,000: time limit", "seconds on the clock", "value", "bound"], rows)


if __name__ == "__main__":
    PARTS = starts, buildings, enumeration, family, field, solver, many
    for part in PARTS:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
