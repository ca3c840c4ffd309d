"""The reduced model: all that choosing sensors needs to know about a problem."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oed.arrays import Array, finite, one_each, square_root
from oed.candidates import Candidates, NoiseCorrelation, Readings
from oed.errors import InputError, positive
from oed.geometry.cells import Nodes


@dataclass(frozen=True, eq=False)
class Target:
    """The goal in reduced coordinates: `mean` + `Q` z + a part that no sensor sees.

    Attributes:
        kind: "points", "integrals" or "unknown" for q components. For "field", `Q` is any
            matrix with the field's L2 norm, and only the trace of the unseen part is known.
        Q: (q, r).
        unseen: (q, q), the covariance of the unseen part; None where there is no such part.
        trace_error: the standard error of `unseen_trace`, where that is an estimate.
    """

    kind: str
    Q: Array
    unseen: Array | None = None
    mean: Array | None = None
    unseen_trace: float = 0.0
    trace_error: float = 0.0
    weights: Array | None = None
    resolution: float | None = None

    def weighted(self, weights: ArrayLike | None, resolution: float | None) -> "Target":
        """The same goal with other `weights` and another `resolution`."""
        if weights is not None:
            if self.kind == "field":
                raise InputError("weights need a goal with finitely many components; drop them")
            weights = one_each("weights", weights, len(self.Q))
            if weights.min() < 0 or not weights.any():
                raise InputError("weights must be zero or more, and not all zero")
        if resolution is not None:
            positive("resolution", resolution)
        return replace(self, weights=weights, resolution=resolution)


@dataclass(frozen=True, eq=False)
class Truncation:
    """What a low-rank model leaves out, as its response to p random draws of the rest of z.

    Attributes:
        spectrum: leading eigenvalues of the prior-preconditioned misfit Hessian.
        readings: (n, T, p).
        goal: (q, p).
    """

    spectrum: Array
    readings: Array
    goal: Array


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """Sensor i reads `predicted[i] + G[i] z` plus noise, where z is standard normal.

    Attributes:
        G: (n, T, r) for n candidates and T reading times, without the noise scaling.
        predicted: (n, T).
        times: (T,), or None for a steady model.
        has_prior: False if nothing is known of z beforehand.
        past: (p, r), rows of the readings already taken, scaled to unit noise.
        past_misfit: (p,), what those readings show, scaled alike.
        affine: whether the readings and the goal are exactly, not just nearly, affine in z.
        nodes: where the candidates are the nodes of a Lagrange space, that space.
    """

    G: Array
    target: Target
    candidates: Candidates
    predicted: Array
    times: Array | None = None
    has_prior: bool = True
    past: Array | None = None
    past_misfit: Array | None = None
    affine: bool = True
    nodes: Nodes | None = None
    truncation: Truncation | None = None
    route: str = "exact"
    solves: int = field(default=0, compare=False)

    @classmethod
    def from_arrays(
        cls,
        forward: Any,
        *,
        noise_std: ArrayLike,
        prior_root: Any = None,
        prior_covariance: ArrayLike | None = None,
        goal: Any = None,
        times: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        costs: ArrayLike = 1.0,
        noise_correlation: NoiseCorrelation | None = None,
    ) -> "ReducedModel":
        """Reduce a linear model from any simulator, with an unknown of N entries and mean zero.

        Matrices may be NumPy arrays, SciPy sparse matrices or SciPy linear operators.

        Args:
            forward: (n, N); with T `times`, (n, T, N) or (n T, N), a sensor's rows together.
            prior_root: (N, k), a factor L of the prior covariance L L'. With neither this nor
                `prior_covariance`, there is no prior.
            goal: (q, N). By default, the unknown itself.
        """
        moments = None if times is None else finite("times", times).reshape(-1)
        per_sensor = 1 if moments is None else len(moments)
        if getattr(forward, "ndim", 2) == 3:
            per_sensor, forward = forward.shape[1], forward.reshape(-1, forward.shape[2])
        if prior_covariance is not None:
            if prior_root is not None:
                raise InputError("give prior_root or prior_covariance, not both")
            prior_root = square_root("prior_covariance", prior_covariance)
        G = _times_root("forward", forward, prior_root)
        if len(G) % per_sensor or (moments is not None and len(moments) != per_sensor):
            raise InputError("forward must have one row for each sensor and reading time")
        if goal is None and prior_root is None:
            target = Target("unknown", np.eye(G.shape[1]))
        elif goal is None:
            G, target = _whole_unknown(G, prior_root)
        else:
            target = Target("points", _times_root("goal", goal, prior_root))
        if target.Q.shape[1] != G.shape[1]:
            raise InputError("goal and forward must have the same number of columns")
        if target.kind != "field":
            target = replace(target, mean=np.zeros(len(target.Q)))
        G = G.reshape(-1, per_sensor, G.shape[1])
        candidates = Candidates.describe(
            len(G), noise_std, positions, names, costs, noise_correlation
        )
        return cls(G, target, candidates, np.zeros(G.shape[:2]), moments, prior_root is not None)

    def combining(self, matrix: ArrayLike) -> "ReducedModel":
        """The same model with `matrix` times the goal as its goal, which costs no PDE solve."""
        old, mix = self.target, np.atleast_2d(finite("matrix", matrix))
        if old.mean is None or mix.shape[1] != len(old.mean):
            raise InputError("the matrix needs one column for each component of the goal")
        unseen = None if old.unseen is None else mix @ old.unseen @ mix.T
        target = Target(old.kind, mix @ old.Q, unseen, mix @ old.mean, resolution=old.resolution)
        left_out = self.truncation and replace(self.truncation, goal=mix @ self.truncation.goal)
        return replace(self, target=target, truncation=left_out)

    def slots(self, readings: Readings) -> tuple[Array, Array] | None:
        """The candidate and reading time of each of `readings`, if all have one."""
        sensors = readings.indices(self.candidates)
        if (sensors < 0).any() or (self.times is None) != (readings.times is None):
            return None
        if self.times is None or readings.times is None:
            return sensors, np.zeros_like(sensors)
        same = np.isclose(readings.times[:, None], self.times, rtol=1e-9, atol=0)
        return (sensors, same.argmax(axis=1)) if same.any(axis=1).all() else None

    def given(self, readings: Readings) -> "ReducedModel":
        """The same model with `readings` counted as taken. They must be candidates' readings."""
        slots = self.slots(readings)
        if slots is None:
            raise InputError(
                "a reduced model knows only its candidates' readings; for others, pass the "
                "readings to reduce"
            )
        noise = readings.noise(self.candidates)
        rows = noise.whiten(self.G[slots])
        misfit = noise.whiten(readings.values - self.predicted[slots])
        if self.past is not None and self.past_misfit is not None:
            rows, misfit = np.vstack([self.past, rows]), np.append(self.past_misfit, misfit)
        return replace(self, past=rows, past_misfit=misfit)

    def estimate(self) -> Array:
        """The mean of z given the past readings."""
        if self.past is None or self.past_misfit is None:
            return np.zeros(self.G.shape[2])
        if not self.has_prior:
            sizes = np.linalg.norm(self.past, axis=0)
            sizes[sizes == 0] = 1.0
            return np.linalg.lstsq(self.past / sizes, self.past_misfit)[0] / sizes
        left, values, right = np.linalg.svd(self.past, full_matrices=False)
        return right.T @ (values / (1 + values**2) * (left.T @ self.past_misfit))

    def goal_mean(self) -> Array | None:
        """The goal's mean given the past readings, if it has finitely many components."""
        mean = self.target.mean
        if mean is None or not self.affine:  # then the mean was taken at the MAP point
            return mean
        return mean + self.target.Q @ self.estimate()


def _operator(name: str, matrix: Any) -> Any:
    return (
        matrix if hasattr(matrix, "T") and matrix.ndim == 2 else np.atleast_2d(finite(name, matrix))
    )


def _dense(matrix: Any) -> Array:
    """The entries of an operator, by products on its shorter side."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix)
    rows, columns = matrix.shape
    return (matrix.T @ np.eye(rows)).T if rows < columns else matrix @ np.eye(columns)


def _times_root(name: str, matrix: Any, root: Any) -> Array:
    matrix = _operator(name, matrix)
    if root is None:
        return finite(name, _dense(matrix))
    root = _operator("prior_root", root)
    if matrix.shape[1] != root.shape[0]:
        raise InputError(f"{name} has {matrix.shape[1]} columns, the prior {root.shape[0]} rows")
    if matrix.shape[0] < root.shape[1]:
        return finite(name, np.ascontiguousarray((root.T @ _dense(matrix).T).T))
    return finite(name, matrix @ _dense(root))


def _whole_unknown(G: Array, root: Any) -> tuple[Array, Target]:
    """G and the goal L z, where a large L is never held whole."""
    root = _operator("prior_root", root)
    size = root.shape[1]
    if root.shape[0] * size <= 2**24 or len(G) >= size:
        return G, Target("unknown", finite("prior_root", _dense(root)))
    basis, triangle = np.linalg.qr(G.T)
    unseen = 0.0
    for start in range(0, size, 256):
        units = np.eye(size, min(256, size - start), -start)
        unseen += float(np.sum((root @ (units - basis @ basis[start : start + 256].T)) ** 2))
    return triangle.T, Target("field", np.linalg.qr(root @ basis, mode="r"), unseen_trace=unseen)
