"""Sensors for a model from another simulator. This needs NumPy and SciPy, but no DOLFINx.

The model is a rod with an unknown heat source, by finite differences. The goal is the
temperature of its middle third, where no sensor can go.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu

import oed

count = 300
x = np.linspace(0, 1, count + 2)[1:-1]
laplacian = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(count, count))
solve = splu(sparse.csc_array(laplacian * (count + 1) ** 2)).solve


def temperatures_at(nodes):
    """From the source to these temperatures, and back: all that oed asks of a simulator."""
    pick = sparse.eye_array(count, format="csr")[nodes]
    return LinearOperator(
        pick.shape, matvec=lambda source: pick @ solve(source), rmatvec=lambda w: solve(pick.T @ w)
    )


middle = np.abs(x - 0.5) < 1 / 6
sites = np.flatnonzero(~middle)[2::5]
reduced = oed.ReducedModel.from_arrays(
    temperatures_at(sites),
    prior_covariance=100 * np.exp(-np.abs(x[:, None] - x) / 0.2),
    goal=temperatures_at(np.flatnonzero(middle)),
    noise_std=0.01,
    positions=x[sites],
    costs=1 + 2 * x[sites],
    noise_correlation=oed.NoiseCorrelation(length=0.05),
)
design = oed.select(reduced, budget=5, max_cost=9, min_distance=0.05)

print("sensors at", design.positions.ravel().round(3))
print(f"variance {design.value:.4f}, from {design.prior_value:.4f}; proven best: {design.proven}")
for entry in design.details["budgets"]:
    print(f"  {entry['budget']} sensors: {entry['value']:.4f}")
