"""What ten times the size costs along each axis, and how well `oed check` foresees it.

python benchmarks/growth.py [words]    runs the cases whose names hold one of the words
"""

import copy
import json
import sys
import tempfile
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from timing import ROOT, Timed, oed, table

Tables = dict[str, Any]
LOGGER = tomllib.loads((ROOT / "benchmarks/logger.toml").read_text())
SOURCE = "(u_t*v + k*dot(grad(u), grad(v)) - {}*v) * dx"


def record(steps: int, times: int, **more: Any) -> Tables:
    problem = copy.deepcopy(LOGGER) | more
    problem["model"]["time_step"] = 1 / steps
    problem["sensors"]["times"] = {"start": 1 / times, "stop": 1, "step": 1 / times}
    return problem


def with_source(problem: Tables, source: str) -> Tables:
    problem["model"]["residual"] = SOURCE.format(source)
    return problem


def numbers(count: int, steps: int, times: int) -> Tables:
    """The source and the diffusivity depend on `count` numbers, so the model is nonlinear."""
    prior = {"kind": "normal", "std": 0.1}
    problem = record(steps, times, unknown={"value": [1.0] * count}, prior=prior)
    waves = " + ".join(f"m[{k}]*cos({k}*x + y + {k}*t)" for k in range(1, count))
    problem["coefficients"]["k"] = "0.05*m[0]"
    problem["mesh"]["cells"] = [8, 8]
    problem["model"]["residual"] = SOURCE.format(f"({waves})") + "(degree=2)"
    return problem


def history(knots: int, steps: int, times: int, field: bool) -> Tables:
    """A release whose rate is a function of time, perhaps beside an unknown field."""
    problem = record(steps, times)
    rate = {"knots": {"start": 0, "stop": 1, "step": 1 / knots}, "value": 1}
    unknowns = {"rate": rate | {"prior": {"kind": "kernel", "covariance": "exp(-r/0.2)"}}}
    steady = problem.pop("unknown") | {"degree": 1, "prior": problem.pop("prior")}
    problem["unknowns"] = unknowns | ({"m": steady} if field else {})
    return with_source(problem, f"(rate*delta(0.2, 0.3){' + m' * field})")


def points(count: int) -> list[list[float]]:
    return np.random.default_rng(count).uniform(0.05, 0.95, (count, 2)).round(4).tolist()


def finer(**more: Any) -> Tables:
    return record(20, 2, mesh=LOGGER["mesh"] | {"cells": [64, 64]}, **more)


def candidates(count: int) -> Tables:
    sensors = {"points": points(count), "times": [0.5, 1], "noise_std": 0.02}
    return finer(design={"budget": 3, "method": "greedy"}) | {"sensors": sensors}


def instruments(count: int) -> Tables:
    problem = finer(design={"budget": 3, "method": "greedy"})
    sensors = problem.pop("sensors")
    return problem | {
        "instruments": {f"i{k}": sensors | {"noise_std": 1 / (k + 9)} for k in range(count)}
    }


def variants(kind: str, count: int, name: str) -> Tables:
    problem = with_source(finer(), "(1 + f*x)*m")
    problem["coefficients"]["f"] = 0.5
    each = {f"v{k}": {"coefficients": {name: 0.05 + 0.01 * k}} for k in range(count)}
    return problem | {kind: each}


CASES: dict[str, Callable[[int], Tables]] = {
    "steps, 1,000": lambda n: record(1000 * n, 2),
    "readings of a field, 200": lambda n: record(2000, 200 * n),
    "readings of a field, 20 and 2,000": lambda n: record(2000, 20 * n * n),
    "steps and readings of a field, 200": lambda n: record(200 * n, 200 * n),
    "steps and readings of six numbers, 200": lambda n: numbers(6, 200 * n, 200 * n),
    "steps and readings of a field and a rate, 200": lambda n: history(10, 200 * n, 200 * n, True),
    "candidates, 100": lambda n: candidates(100 * n),
    "goal points, 100": lambda n: finer(goal={"points": points(100 * n)}),
    "scenarios, 3": lambda n: variants("scenarios", 3 * n, "k"),
    "instruments, 3": lambda n: instruments(3 * n),
    "unknown numbers, 6": lambda n: numbers(6 * n, 100, 10),
    "knots, 20": lambda n: history(20 * n, 400, 20, False),
    "experiments, 1 and 4": lambda n: variants("experiments", min(n, 4), "f"),
}
INFERRED = ("steps and readings of a field, 200", "steps and readings of six numbers, 200")


def as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


def measured(name: str, size: int) -> tuple[Timed, dict[str, Any], Timed | None]:
    """A design, its forecast, and perhaps an inference from all its readings."""
    with tempfile.TemporaryDirectory() as scratch:
        path, inferred = Path(scratch) / "problem.toml", None
        path.write_text("".join(f"{k} = {as_toml(v)}\n" for k, v in CASES[name](size).items()))
        estimate = oed(command=("check", path)).result["estimate"]  # it also compiles the forms
        run = oed(command=("design", path, "--no-verify"))
        if name in INFERRED:
            oed(command=("simulate", path), out=Path(scratch))
            inferred = oed(command=("infer", path, Path(scratch) / "readings.csv"))
        return run, estimate, inferred


def row(name: str, small: Timed, large: Timed) -> tuple[Any, ...]:
    ratios = large.cpu / small.cpu, large.gigabytes / small.gigabytes
    return name, small.cpu, large.cpu, ratios[0], large.gigabytes, ratios[1]


rows = []
for name in CASES:
    if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
        continue
    (small, _, first), (large, estimate, second) = measured(name, 1), measured(name, 10)
    foreseen = estimate["seconds"] / large.cpu, estimate["bytes_per_rank"] / 2**30 / large.gigabytes
    rows.append((*row(name, small, large), *foreseen))
    if first and second:
        rows.append((*row(f"oed infer: {name}", first, second), "", ""))
    print(*rows[-1 - bool(first) :], sep="\n", file=sys.stderr)  # the table is minutes away
header = ["axis, and its size", "seconds", "at ten times", "ratio", "GB", "ratio"]
table([*header, "time foreseen / true", "memory foreseen / true"], rows)
