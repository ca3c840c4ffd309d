"""The reduced model: all that choosing sensors needs to know about a problem."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oed.arrays import Array, finite, flatten, one_each
from oed.candidates import Candidates, NoiseCorrelation, Readings, Schedule
from oed.candidates.sensors import Sensors
from oed.design import operators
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
        mean: (q,), the goal where z is zero; None for a field.
        unseen_trace: for a field, the trace of the unseen part's covariance.
        trace_error: the standard error of `unseen_trace`, where that is an estimate.
        weights: (q,), factors on the components before a criterion is taken; None for 1.
        resolution: the smallest standard deviation that criterion D tells from zero.
        mixed_units: whether the components of "points" may have different units.
        nuisance: (r, h), for a field beside other unknowns: S such that z has the covariance S S'
            once the field is known. None if the field is all of z.
    """

    kind: str
    Q: Array
    unseen: Array | None = None
    mean: Array | None = None
    unseen_trace: float = 0.0
    trace_error: float = 0.0
    weights: Array | None = None
    resolution: float | None = None
    mixed_units: bool = False
    nuisance: Array | None = None

    def weighted(self, weights: ArrayLike | None, resolution: float | None = None) -> "Target":
        """The same goal with other `weights`, (q,), and another `resolution`."""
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
        readings: (n, T, p) or (N, p), in the order of the model's rows.
        goal: (q, p).
    """

    spectrum: Array
    readings: Array
    goal: Array


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """A linear model of n candidate sensors and a goal, in a standard normal z of r entries.

    Candidate i reads `predicted[i] + G[i] z` plus noise. `oed.reduce` makes one from a PDE
    problem, and `from_arrays` from the matrices of any simulator.

    Attributes:
        G: (n, T, r) where each candidate has T readings, and otherwise (N, r) for the N readings
            of `schedule`. It is not scaled by the noise. `rows` is always (N, r).
        target: the goal.
        candidates: the sensors' names, noise, costs and positions.
        predicted: (n, T) or (N,), the readings where z is zero.
        times: the reading times, or None for a steady model. `schedule` has each reading's own.
        has_prior: False if nothing is known of z beforehand.
        past: (p, r), rows of the readings already taken, scaled to unit noise.
        past_misfit: (p,), what those readings show, scaled alike.
        affine: whether the readings and the goal are exactly, not just nearly, affine in z.
        nodes: where the candidates are the nodes of a Lagrange space, that space.
        truncation: what a low-rank model leaves out.
        route: how it was computed: "exact" or "low-rank".
        solves: the number of PDE solves that this took.
        layout: the schedule, unless it is just the same `times` for every candidate.
        past_rows: (p,), each past reading's index in `schedule`, or -1. A reading of an existing
            sensor that is among them counts once.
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
    layout: Schedule | None = None
    past_rows: Array | None = None

    @classmethod
    def of_rows(
        cls,
        rows: Array,
        predicted: Array,
        schedule: Schedule,
        target: Target,
        candidates: Candidates,
        **rest: Any,
    ) -> "ReducedModel":
        """A model from one row for each reading.

        Args:
            rows: (N, r), the derivative of each reading by z.
            predicted: (N,), the readings where z is zero.
            schedule: whose reading each one is, and when it is taken.
            target: the goal.
            candidates: the n sensors of the schedule.
            **rest: other attributes of the model.

        Returns:
            The model, with a `G` of three axes if all candidates have equally many readings.
        """
        counts, times = schedule.counts, schedule.times
        even = not len(counts) or bool((counts == counts[0]).all())
        each = int(counts.max(initial=1))
        shape = (len(counts), each) if even else (schedule.size,)
        shared = even
        if times is not None:
            shared = even and len(times) > 0 and bool((times.reshape(shape) == times[:each]).all())
            times = times[:each] if shared else np.unique(times)
        details = schedule.channels, schedule.noise_scale, schedule.positions
        layout = None if shared and all(part is None for part in details) else schedule
        G = np.ascontiguousarray(rows).reshape(*shape, rows.shape[1])
        rest = {"times": times, **rest, "layout": layout}
        return cls(G, target, candidates, predicted.reshape(shape), **rest)

    @classmethod
    def from_arrays(
        cls,
        forward: Any,
        *,
        noise_std: ArrayLike,
        prior_root: Any = None,
        prior_covariance: Any = None,
        goal: Any = None,
        times: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        costs: ArrayLike = 1.0,
        noise_correlation: NoiseCorrelation | None = None,
        existing: Sensors | bool = False,
        counts: Sequence[int] | Array | None = None,
    ) -> "ReducedModel":
        """Reduce a linear model from any simulator, with an unknown of M entries and mean zero.

        Matrices may be NumPy arrays, SciPy sparse matrices or SciPy linear operators.

        Args:
            forward: the derivatives of the readings by the unknown. It is (n, M) for n sensors;
                with T readings each, (n, T, M) or (n T, M); with `counts`, (N, M). A sensor's rows
                stand together.
            noise_std: the standard deviation of the noise, one for all sensors or (n,).
            prior_root: (M, k), a factor L of the prior covariance L L'. With neither this nor
                `prior_covariance`, there is no prior.
            prior_covariance: (M, M).
            goal: (q, M), the derivatives of what is to be predicted. By default, the unknown.
            times: (T,), the reading times; with `counts`, (N,).
            positions: (n, dimension).
            names: n names. By default the sensors are numbered from 1.
            costs: one for all sensors, or (n,).
            noise_correlation: by default the noise is independent.
            existing: names or indices of the sensors that are in place already.
            counts: (n,), the number of readings of each sensor, if they differ.

        Returns:
            The reduced model.

        Example:
            >>> ReducedModel.from_arrays([[1, 0], [1, 1]], noise_std=0.1, prior_root=np.eye(2))
            ReducedModel(2 candidates, 2 readings, rank 2, goal of 2 components)
        """
        forward, each = operators.as_rows(forward)
        root = operators.prior_factor(prior_root, prior_covariance)
        G = operators.times_root("forward", forward, root)
        if goal is not None:
            target = Target("points", operators.times_root("goal", goal, root), mixed_units=True)
        elif root is None:
            target = Target("unknown", np.eye(G.shape[1]))
        elif operators.is_small(root, len(G)):
            target = Target("unknown", operators.dense("prior_root", root))
        else:
            G, Q, unseen = operators.seen_part(G, root)
            target = Target("field", Q, unseen_trace=unseen)
        if target.Q.shape[1] != G.shape[1]:
            raise InputError("goal and forward must have the same number of columns")
        if not target.Q.any() and not target.unseen_trace:
            raise InputError("the goal has no uncertainty to reduce; check goal and the prior")
        if target.kind != "field":
            target = replace(target, mean=np.zeros(len(target.Q)))
        schedule = _schedule(len(G), each, counts, times)
        candidates = Candidates.describe(
            len(schedule.counts), noise_std, positions, names, costs, noise_correlation, existing
        )
        rest = {"has_prior": root is not None}
        return cls.of_rows(G, np.zeros(len(G)), schedule, target, candidates, **rest)

    @property
    def rows(self) -> Array:
        """(N, r), the derivative by z of each reading of `schedule`."""
        return flatten(self.G)

    @property
    def rank(self) -> int:
        """The number r of entries of z."""
        return self.G.shape[-1]

    @cached_property
    def schedule(self) -> Schedule:
        """Whose reading each row is, and when it is taken."""
        return self.layout or Schedule.uniform(len(self.G), self.G.shape[1], self.times)

    def __repr__(self) -> str:
        field_goal = self.target.kind == "field"
        goal = "a field as goal" if field_goal else f"goal of {len(self.target.Q)} components"
        parts = [f"{len(self.schedule.counts)} candidates", f"{self.schedule.size} readings"]
        parts += [f"rank {self.rank}", goal, *["no prior"] * (not self.has_prior)]
        parts += [] if self.past is None else [f"{len(self.past)} readings taken"]
        return f"ReducedModel({', '.join(parts)})"

    def table(self) -> Any:
        """A row for each candidate, as a dict of columns that prints aligned and feeds pandas."""
        return display().model_table(self)

    def plot(self) -> Any:
        """Draw what each candidate would gain alone, and the spectrum of the readings.

        Returns:
            A Matplotlib figure.
        """
        return display().model_plot(self)

    def _repr_html_(self) -> str:
        return str(display().model_html(self))

    def save(self, path: str | Path) -> None:
        """Write the model to an HDF5 file, which `load` opens. It needs no DOLFINx.

        Args:
            path: of the file. An earlier one is replaced.
        """
        from oed.design import saving

        saving.save(self, Path(path))

    @classmethod
    def load(cls, path: str | Path) -> "ReducedModel":
        """Open a file that `save` wrote, or the `reduced.h5` in the folder of a run.

        Args:
            path: of the file, or of that folder.
        """
        from oed.design import saving

        return saving.load(Path(path))

    def combining(self, matrix: ArrayLike) -> "ReducedModel":
        """The same model with linear combinations of the goal as its goal. It costs no PDE solve.

        Args:
            matrix: (k, q), or (q,) for one combination, such as an average.

        Returns:
            A model whose goal is `matrix` times this one's, without weights.

        Example:
            >>> both = ReducedModel.from_arrays(np.eye(2), noise_std=1, prior_root=np.eye(2))
            >>> both.combining([0.5, 0.5]).target.Q
            array([[0.5, 0.5]])
        """
        old, mix = self.target, np.atleast_2d(finite("matrix", matrix))
        if old.mean is None or mix.ndim != 2 or mix.shape[1] != len(old.mean) or not mix.any():
            raise InputError(
                "the matrix needs one column for each component of the goal, and must not be zero"
            )
        unseen = None if old.unseen is None else mix @ old.unseen @ mix.T
        target = replace(old, Q=mix @ old.Q, unseen=unseen, mean=mix @ old.mean, weights=None)
        left_out = self.truncation and replace(self.truncation, goal=mix @ self.truncation.goal)
        return replace(self, target=target, truncation=left_out)

    def weighted(
        self, weights: ArrayLike | None, resolution: float | None = None
    ) -> "ReducedModel":
        """The same model with weights on the goal's components. It costs no PDE solve.

        Args:
            weights: (q,). Criterion A is then the sum of (weight * standard deviation) squared. A
                weight of zero leaves a component out. None removes all weights.
            resolution: the smallest standard deviation that criterion D tells from zero. By
                default it stays as it is.

        Returns:
            The weighted model.
        """
        resolution = self.target.resolution if resolution is None else resolution
        return replace(self, target=self.target.weighted(weights, resolution))

    def slots(self, readings: Readings) -> tuple[Array, ...] | None:
        """The index into `G` of each of `readings`, if the candidates offer them all.

        Args:
            readings: p readings. None comes back if any is not on offer.
        """
        rows = self.schedule.find(self.candidates, readings)
        return None if (rows < 0).any() else np.unravel_index(rows, self.G.shape[:-1])

    def given(self, readings: Readings) -> "ReducedModel":
        """The same model with some readings counted as taken. It costs no PDE solve.

        Args:
            readings: each must be one that a candidate offers. Their noise is independent of that
                of earlier and later readings.

        Returns:
            A model whose designs add to these readings, and whose `goal_mean` follows them.

        Example:
            >>> model = ReducedModel.from_arrays(np.eye(2), noise_std=1, prior_root=np.eye(2))
            >>> model.given(Readings([4.0], ["1"])).goal_mean()
            array([2., 0.])
        """
        found = self.schedule.find(self.candidates, readings)
        if (found < 0).any():
            raise InputError(
                "a reduced model knows only its candidates' readings; for others, pass the "
                "readings to reduce"
            )
        noise = readings.noise(self.candidates, self.schedule)
        rows = noise.whiten(self.rows[found])
        misfit = noise.whiten(readings.values - self.predicted.reshape(-1)[found])
        if self.past is not None and self.past_misfit is not None:
            earlier = np.full(len(self.past), -1) if self.past_rows is None else self.past_rows
            rows, misfit = np.vstack([self.past, rows]), np.append(self.past_misfit, misfit)
            found = np.append(earlier, found)
        return replace(self, past=rows, past_misfit=misfit, past_rows=found)

    def take(self, kept: Sequence[int] | Array) -> "ReducedModel":
        """The same model with just the candidates that have the indices `kept`, in that order.

        Args:
            kept: the indices of the candidates to keep.
        """
        rows, left_out = self.schedule.rows_of(kept), self.truncation
        places = np.full(self.schedule.size + 1, -1)
        places[rows] = np.arange(len(rows))
        return ReducedModel.of_rows(
            self.rows[rows],
            self.predicted.reshape(-1)[rows],
            self.schedule.take(kept),
            self.target,
            self.candidates.take(kept),
            has_prior=self.has_prior,
            past=self.past,
            past_misfit=self.past_misfit,
            past_rows=None if self.past_rows is None else places[self.past_rows],
            affine=self.affine,
            truncation=left_out and replace(left_out, readings=flatten(left_out.readings)[rows]),
            route=self.route,
        )

    def estimate(self) -> Array:
        """(r,), the mean of z given the past readings."""
        if self.past is None or self.past_misfit is None:
            return np.zeros(self.rank)
        rows, misfit = self.past, self.past_misfit
        if self.has_prior and (self.rank > 1000 or np.abs(rows).max(initial=0) < 1e5):
            left, values, right = np.linalg.svd(rows, full_matrices=False)
            return right.T @ (values / (1 + values**2) * (left.T @ misfit))
        if self.has_prior:
            rows, misfit = np.vstack([rows, np.eye(self.rank)]), np.pad(misfit, (0, self.rank))
        sizes = np.linalg.norm(rows, axis=0)  # so that the units of z do not matter
        sizes[sizes == 0] = 1.0
        if self.has_prior:
            order = np.argsort(-np.abs(rows).max(axis=1, initial=0))
            basis, triangle = np.linalg.qr(rows[order] / sizes)
            return np.linalg.solve(triangle, basis.T @ misfit[order]) / sizes
        return np.linalg.lstsq(rows / sizes, misfit, rcond=1e-14)[0] / sizes

    def goal_mean(self) -> Array | None:
        """(q,), the goal's mean given the past readings; None if the goal is a field.

        With no prior, a component that those readings do not determine is NaN.
        """
        mean = self.target.mean
        if mean is None or not self.affine:  # then the mean was taken at the MAP point
            return mean
        mean = mean + self.target.Q @ self.estimate()
        if not self.has_prior and self.past is not None:
            from oed.design.no_prior import LeastSquares

            mean[np.isnan(LeastSquares(self.past).of(self.target.Q)).any(axis=1)] = np.nan
        return mean


def display() -> Any:
    """The module that draws results. It lies in a higher layer, and loads only when it is used."""
    return import_module("oed.report.display")


def _schedule(size: int, each: int | None, counts: Any, times: ArrayLike | None) -> Schedule:
    """The schedule of `size` rows, from what `from_arrays` was told of them."""
    moments = None if times is None else finite("times", times).reshape(-1)
    if counts is not None:
        numbers = finite("counts", counts).reshape(-1)
        if numbers.sum() != size or (numbers % 1).any():
            raise InputError(f"counts must be whole numbers that add up to forward's {size} rows")
        return Schedule(np.append(0, np.cumsum(numbers)), moments)
    each = each or (1 if moments is None else len(moments))
    if not each or size % each or (moments is not None and len(moments) != each):
        raise InputError("forward must have one row for each sensor and reading time")
    return Schedule.uniform(size // each, each, moments)
