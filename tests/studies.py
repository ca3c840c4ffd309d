"""Problem files as text, run through the library; and textbook algebra to compare them with."""

import itertools
from pathlib import Path

import numpy as np
from mpi4py import MPI

import oed

FAULTS = Path(__file__).parent / "study/faults"

# u = m[0] everywhere, so a goal's mean is the integral of what multiplies u.
CONSTANT = """
mesh = { box = [[0, 0], [2, 1]], cells = [4, 4] }
unknown = { value = [1.0] }
model = { residual = "(u - m[0])*v*dx" }
prior = { kind = "normal", std = 1.0 }
sensors = { grid = 2, noise_std = 0.1 }
design = { budget = 1 }
"""


def written(folder, text, **files):
    for name, content in files.items():
        (folder / f"{name}.csv").write_text(content)
    (folder / "problem.toml").write_text(text)
    return folder / "problem.toml"


def designed(path, *overrides, **options):
    return oed.run(path, overrides, **{"out": None, "report": False, "verify": False} | options)


def loaded(path, *overrides):
    return oed.load_problem(path, MPI.COMM_SELF, overrides)


def outputs(problem, unknown=None):
    own = problem.mean if unknown is None else unknown[problem.model.unknown.ids]
    return problem.outputs(own)


def differences(problem, step=1e-5):
    """The derivatives of the readings and of the goal, by central differences."""
    at = problem.model.unknown.gather(problem.mean)
    pairs = [
        [np.concatenate(outputs(problem, at + s * d)) for s in (step, -step)]
        for d in np.eye(len(at))
    ]
    jacobian = np.transpose([ahead - behind for ahead, behind in pairs]) / (2 * step)
    return np.split(jacobian, [problem.schedule.size])


def posterior(rows, noise, covariance):
    white = rows / noise[:, None]
    gain = covariance @ white.T
    return covariance - gain @ np.linalg.solve(np.eye(len(white)) + white @ gain, gain.T)


def subsets(items, most):
    return (c for count in range(most + 1) for c in itertools.combinations(items, count))
