"""Positive definite kernels by which ensembles of particles repel each other.

Each takes distances d in units of its length, and gives q(d) and -q'(d) / d. All are 1 at d = 0 and
curve there like exp(-d² / 2), so one length means the same for all.
"""

from collections.abc import Callable

import numpy as np

from oed.arrays import Array

Kernel = Callable[[Array], tuple[Array, Array]]


def gaussian(d: Array) -> tuple[Array, Array]:
    q = np.exp(-(np.minimum(d, 30) ** 2) / 2)
    return q, q


def matern(d: Array) -> tuple[Array, Array]:
    """Of smoothness 3/2, the roughest that is differentiable."""
    decay = np.exp(-np.minimum(d, 450))
    return (1 + d) * decay, decay


def inverse_multiquadric(d: Array) -> tuple[Array, Array]:
    q = 1 / np.sqrt(1 + d**2)
    return q, q**3


def rational_quadratic(d: Array) -> tuple[Array, Array]:
    q = 1 / (1 + d**2 / 2)
    return q, q**2


def wendland(d: Array) -> tuple[Array, Array]:
    """Zero beyond sqrt(20) lengths."""
    left = np.maximum(1 - d / np.sqrt(20), 0)
    return left**4 * (5 - 4 * left), left**3


KERNELS: dict[str, Kernel] = {
    kernel.__name__.replace("_", "-"): kernel
    for kernel in (gaussian, matern, inverse_multiquadric, rational_quadratic, wendland)
}
