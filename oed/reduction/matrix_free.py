"""The matrix-free route: Algorithms 1 and 2 of Attia, Alexanderian and Saibaba.

The Hessian is taken in z, I + L' J' W J L, which is the paper's preconditioned by the prior. A goal
of finitely many components takes one solve with it for each. A field has too many, and takes one
for each reading instead, as in the paper's second form of the gradient.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from oed.arrays import Array, chunks
from oed.design.criteria import DEFAULT_RESOLUTION, WEIGHTS_NEED_INDEPENDENCE
from oed.design.result import Design
from oed.design.terms import Root
from oed.design.whitening import candidate_noise
from oed.errors import InputError, one_of
from oed.linalg.solvers import conjugate_gradients
from oed.progress import bar
from oed.reduction.fields import Field
from oed.reduction.latent import Latent, combine
from oed.reduction.linearized import Linearized
from oed.reduction.sketch import Independent, Sketch

PRECONDITIONERS = ("low-rank", "prior")
PRECONDITIONER_RANK = 256


class Hessian:
    """Solves with the Hessian by PETSc's conjugate gradients.

    Its whitened readings are those of the schedule and then the past ones, and it takes a weight
    for each of them.
    """

    def __init__(self, linearized: Linearized, tolerance: float, preconditioner: str) -> None:
        problem, self._taken, self._tolerance = linearized.problem, linearized.taken, tolerance
        self._linearized, self._workers = linearized, linearized.workers
        self._noise, self._split = (
            candidate_noise(problem.candidates, problem.schedule),
            problem.schedule.size,
        )
        self.sketch = sketch = Sketch(linearized)
        self._low_rank = one_of("preconditioner", preconditioner, PRECONDITIONERS) == "low-rank"
        while self._low_rank and sketch.grown < min(sketch.most, PRECONDITIONER_RANK):
            sketch.grow(128)

    def whiten(self, readings: Array) -> Array:
        """From a block of the values that the linearised problem sees."""
        own, past = np.split(readings, [self._split])
        if self._taken is not None:
            past = self._taken.noise.whiten(past[self._taken.places])
        return np.vstack([self._noise.whiten(own), past])

    def read(self, tall: Array) -> Array:
        """The whitened readings of each column of z."""
        sketch = self.sketch
        return self.whiten(self._linearized.respond(sketch.factor, sketch.jacobian, tall, None))

    @cached_property
    def rows(self) -> Array:
        """A tall matrix with the derivative of each whitened reading."""
        raw = self._linearized.rows(self.sketch.factor, self._linearized.seen, "sensors")
        return np.asfortranarray(self.whiten(raw.T).T)

    def _product(self, weights: Array) -> Callable[[Array], Array]:
        jacobian, factor, taken, split = (
            self.sketch.jacobian,
            self.sketch.factor,
            self._taken,
            self._split,
        )

        def misfit(z: Array) -> Array:
            readings = jacobian.space.gather(jacobian.push(factor.push(z)))
            weighted = np.zeros_like(readings)
            weighted[:split] = weights[:split, None] * self._noise.weigh(readings[:split])
            if taken is not None:
                past = taken.noise.weigh(readings[split:][taken.places])
                np.add.at(weighted[split:], taken.places, past)
            return factor.pull(jacobian.pull(weighted[jacobian.space.ids]))

        return lambda tall: tall + self._workers.apply(misfit, factor.latent, tall, factor.latent)

    def _preconditioner(self, weights: Array) -> Callable[[Array], Array] | None:
        if not self._low_rank:
            return None
        basis = self.sketch.basis
        root = Root((np.sqrt(weights)[:, None] * self.whiten(self.sketch.seen))[weights > 0])

        def precondition(tall: Array) -> Array:
            inside = self._workers.inner(basis, tall)
            return tall + combine(basis, root.covariance(inside.T).T - inside)

        return precondition

    def solve(self, weights: Array, loads: Array) -> Array:
        """The inverse on each column. The groups share the columns of every product."""
        workers, result = self._workers, np.array(loads, order="F")
        if not weights.any():
            return result
        product, precondition = self._product(weights), self._preconditioner(weights)
        sizes = np.sqrt(np.maximum(np.diag(workers.inner(loads, loads)), 1e-300))
        with bar("Hessian solves", len(sizes), "columns") as progress:
            for part in chunks(len(sizes), 1, workers.width * workers.groups.count):
                block = loads[:, part] / sizes[part]
                solved = conjugate_gradients(
                    workers.world, product, block, self._tolerance, precondition
                )
                result[:, part] = solved * sizes[part]
                progress.update(part.stop - part.start)
        return result


class _Components:
    """A goal of finitely many components. Each method gives a value, and each reading's gain."""

    def __init__(self, linearized: Linearized, hessian: Hessian) -> None:
        self._hessian, self._inner, goal = (
            hessian,
            linearized.workers.inner,
            linearized.problem.goal,
        )
        self.columns = linearized.rows(hessian.sketch.factor, linearized.goal, "goal")
        count = self.columns.shape[1]
        self._target = linearized.target(np.zeros((count, 0)), None).weighted(
            goal.weights, goal.resolution
        )
        self.scales = np.ones(count) if self._target.weights is None else self._target.weights

    def variances(self, weights: Array) -> tuple[Array, Array]:
        """Of each component, and the Hessian's inverse on its column."""
        solved = self._hessian.solve(weights, self.columns)
        return np.diag(self._inner(self.columns, solved)), solved

    def algorithm_1(self, weights: Array) -> tuple[float, Array]:
        variances, solved = self.variances(weights)
        effects = self._hessian.read(solved) * self.scales
        return float(variances @ self.scales**2), (effects**2).sum(axis=1)

    @cached_property
    def _resolved(self) -> tuple[Array, Array]:
        """For D: goal columns of unit prior variance, once the resolution's share is added."""
        scales, prior, kind = (
            self.scales,
            self._inner(self.columns, self.columns),
            self._target.kind,
        )
        if kind != "points":
            scales = (scales > 0) / np.sqrt(np.maximum(np.diag(prior), 1e-300))
        values, vectors = np.linalg.eigh(prior * np.outer(scales, scales))
        floor = (self._target.resolution or DEFAULT_RESOLUTION * np.sqrt(values[-1])) ** 2
        raised = np.maximum(values, 1e-14 * values[-1] if kind == "unknown" else floor)
        return combine(
            self.columns, scales[:, None] * vectors / np.sqrt(raised)
        ), 1 - values / raised

    def algorithm_2(self, weights: Array, form: int | None) -> tuple[float, Array]:
        (goal, blur), hessian = self._resolved, self._hessian
        if (form or 1 + (len(weights) < len(blur))) == 1:
            solved = hessian.solve(weights, goal)
            posterior, effects = self._inner(goal, solved) + np.diag(blur), hessian.read(solved).T
        else:
            effects = self._inner(goal, hessian.solve(weights, hessian.rows))
            posterior = np.eye(len(blur)) - (effects * weights) @ self._inner(hessian.rows, goal)
        lower = np.linalg.cholesky((posterior + posterior.T) / 2)
        gains = (np.linalg.solve(lower, effects) ** 2).sum(axis=0)
        return 2 * float(np.log(np.diag(lower)).sum()), gains


class _WholeField:
    """The unknown field as the goal, with the same methods.

    With the readings' rows G, the inverse of the Hessian is I - H^-1 G' W G.
    """

    def __init__(self, linearized: Linearized, hessian: Hessian) -> None:
        self._hessian, self._workers, self._visible = (
            hessian,
            linearized.workers,
            linearized.problem.visible,
        )
        self._field = Field(self._workers, self._visible)
        self._latent = Latent(self._workers, Independent(self._visible))

    @cached_property
    def _prior_trace(self) -> float:
        return self._field.target(self._latent, self._latent.empty(), np.zeros((0, 0))).unseen_trace

    def algorithm_1(self, weights: Array) -> tuple[float, Array]:
        rows = self._hessian.rows
        both = np.hstack([self._hessian.solve(weights, rows), rows])
        sizes = np.sqrt(np.maximum(np.diag(self._workers.inner(both, both)), 1e-300))
        norms = self._field.norm_factor(self._field.modes(self._latent, both / sizes)) * sizes
        after, before = np.hsplit(norms, 2)
        return self._prior_trace - float(np.sum(after * before * weights)), (after**2).sum(axis=0)

    def algorithm_2(self, weights: Array, form: int | None) -> tuple[float, Array]:
        rows, inner, roots = self._hessian.rows, self._workers.inner, np.sqrt(weights)

        def information(covariance: Array) -> Array:
            return np.eye(len(roots)) + covariance * np.outer(roots, roots)

        gains = np.diag(inner(rows, self._hessian.solve(weights, rows)))
        value = -np.linalg.slogdet(information(inner(rows, rows)))[1]
        if self._visible.has_nuisance:  # what the readings tell of the other unknowns is no gain
            space = self._latent.space
            hidden = inner(rows, self._workers.apply(self._visible.nuisance, space, rows, space))
            known = roots[:, None] * hidden
            gains = gains - np.diag(hidden - known.T @ np.linalg.solve(information(hidden), known))
            value += np.linalg.slogdet(information(hidden))[1]
        return float(value), gains


class MatrixFree:
    """A problem that gives a criterion's value and gradient by PDE solves at every call.

    Attributes:
        accuracy: the relative error that these may have.
    """

    route = "matrix-free"

    def __init__(self, linearized: Linearized, tolerance: float, preconditioner: str) -> None:
        problem, self._linearized = linearized.problem, linearized
        self.candidates, self.schedule = problem.candidates, problem.schedule
        if not problem.has_prior:
            raise InputError("the matrix-free route needs a prior; use the exact route")
        if self.candidates.correlated_in_space:
            raise InputError(WEIGHTS_NEED_INDEPENDENCE)
        self._fixed, tolerance = self._already_read(), float(np.clip(tolerance / 100, 1e-12, 1e-4))
        self.accuracy, self._hessian = (
            1e3 * tolerance,
            Hessian(linearized, tolerance, preconditioner),
        )
        self._goal = (_Components if linearized.goal else _WholeField)(linearized, self._hessian)

    def _already_read(self) -> Array:
        """The weight of each whitened reading in a design of no sensors."""
        existing, taken = self.candidates.existing[self.schedule.owners], self._linearized.taken
        if taken is None:
            return 1.0 * existing
        twice = existing & np.isin(np.arange(len(existing)), taken.offered)
        if twice.any() and any(kind.correlation.time for kind in self.candidates.instruments):
            raise InputError(
                "the matrix-free route cannot count readings of existing sensors whose noise is "
                "correlated in time; use the exact route"
            )
        return np.append(existing & ~twice, np.ones(len(taken.places)))

    def _by_reading(self, weights: Array) -> Array:
        new = (weights * ~self.candidates.existing)[self.schedule.owners]
        return self._fixed + np.pad(new, (0, len(self._fixed) - len(new)))

    def value_and_gradient(
        self, weights: Array, criterion: str = "A", form: int | None = None
    ) -> tuple[float, Array]:
        """`form` picks the first or the second form of the D gradient; by default the cheaper."""
        if one_of("criterion", criterion, "AD") == "D":
            value, gains = self._goal.algorithm_2(self._by_reading(weights), form)
        else:
            value, gains = self._goal.algorithm_1(self._by_reading(weights))
        gains = np.add.reduceat(gains[: self.schedule.size], self.schedule.offsets[:-1])
        return value, -gains * ~self.candidates.existing

    def goal_mean(self) -> Array | None:
        linearized, taken, hessian = self._linearized, self._linearized.taken, self._hessian
        at_mean = linearized.solution.unknown is linearized.problem.mean
        if taken is None or not at_mean or not isinstance(self._goal, _Components):
            return linearized.goal_mean
        split = self.schedule.size
        past = 1.0 * (np.arange(len(self._fixed)) >= split)
        responses = hessian.read(hessian.solve(past, self._goal.columns))[split:]
        misfit = taken.values - hessian.sketch.jacobian.values()[split:][taken.places]
        return linearized.goal_mean + taken.noise.whiten(misfit) @ responses

    def describe(self, chosen: Array, weights: Array | None, criterion: str) -> Design:
        amounts, goal, std = np.ones(len(chosen)) if weights is None else weights, self._goal, None
        spread = np.bincount(chosen, amounts, len(self.candidates)).astype(float)
        if isinstance(goal, _Components):
            variances = goal.variances(self._by_reading(spread))[0]
            std = np.sqrt(np.maximum(variances, 0))
        if isinstance(goal, _Components) and criterion == "A":
            value, before = (
                float(v @ goal.scales**2) for v in (variances, goal.variances(self._fixed)[0])
            )
        else:
            value, before = (self.value_and_gradient(w, criterion)[0] for w in (spread, 0 * spread))
        positions = self.candidates.positions
        return Design(
            names=tuple(self.candidates.names[index] for index in chosen),
            positions=None if positions is None else positions[chosen],
            weights=amounts,
            indices=chosen,
            criterion=criterion,
            method="evaluate",
            value=value,
            prior_value=before,
            objective=value,
            goal_std=std,
        )
