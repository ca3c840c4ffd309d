"""The matrix-free route: Algorithms 1 and 2 of Attia, Alexanderian and Saibaba.

The Hessian is taken in z, I + L' J' W J L, which is the paper's preconditioned by the prior.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from oed.arrays import Array, chunks
from oed.design.criteria import DEFAULT_RESOLUTION, WEIGHTS_NEED_INDEPENDENCE, scale_by_noise
from oed.design.result import Design
from oed.design.terms import Root, flatten
from oed.errors import InputError, one_of
from oed.linalg.solvers import conjugate_gradients
from oed.progress import bar
from oed.reduction.latent import combine
from oed.reduction.linearized import Linearized
from oed.reduction.sketch import Sketch

PRECONDITIONERS = ("low-rank", "prior")
PRECONDITIONER_RANK = 256


class MatrixFree:
    """A criterion's value and gradient by solves with the weighted Hessian."""

    route = "matrix-free"

    def __init__(self, linearized: Linearized, tolerance: float, preconditioner: str) -> None:
        problem = linearized.problem
        one_of("preconditioner", preconditioner, PRECONDITIONERS)
        if not (linearized.goal and problem.has_prior):
            raise InputError(
                "the matrix-free route needs a prior and a goal of finitely many components, as "
                "it solves for each; use the exact route"
            )
        if problem.candidates.correlation.length:
            raise InputError(WEIGHTS_NEED_INDEPENDENCE)
        self.candidates, self._linearized = problem.candidates, linearized
        self._workers, self._tolerance = (
            linearized.workers,
            float(np.clip(tolerance / 100, 1e-12, 1e-4)),
        )
        self._sketch = sketch = Sketch(linearized)
        self._low_rank = preconditioner == "low-rank"
        while self._low_rank and sketch.grown < min(sketch.most, PRECONDITIONER_RANK):
            sketch.grow(128)
        self._goal = linearized.rows(sketch.factor, linearized.goal, "goal")
        self._target = linearized.target(np.zeros((self._goal.shape[1], 0)), None).weighted(
            problem.goal.weights, problem.goal.resolution
        )
        self._scales = (
            np.ones(self._goal.shape[1]) if self._target.weights is None else self._target.weights
        )
        self._steps = 1 if problem.times is None else len(problem.times)

    def _whitened(self, readings: Array) -> Array:
        """(n, T, k): the candidates' part of a block of readings, at unit noise."""
        own = readings[: self._linearized.offered_count].reshape(
            len(self.candidates), self._steps, -1
        )
        return scale_by_noise(
            own,
            self.candidates.noise_std,
            self.candidates.correlation,
            self._linearized.problem.times,
        )

    @cached_property
    def _mixing(self) -> Array:
        """(n, T, T): the matrices that `_whitened` applies."""
        return self._whitened(np.tile(np.eye(self._steps), (len(self.candidates), 1)))

    def _past(self, readings: Array) -> Array:
        taken, own = self._linearized.taken, readings[self._linearized.offered_count :]
        return own if taken is None else own[taken.places]

    def _hessian(self, weights: Array) -> Callable[[Array], Array]:
        sketch, taken = self._sketch, self._linearized.taken
        jacobian, factor, split = sketch.jacobian, sketch.factor, self._linearized.offered_count

        def misfit(z: Array) -> Array:
            readings = jacobian.space.gather(jacobian.push(factor.push(z)))
            weighted = np.zeros_like(readings)
            weighted[:split] = flatten(
                self._mixing.mT @ (weights[:, None, None] * self._whitened(readings))
            )
            if taken is not None:
                np.add.at(weighted[split:], taken.places, taken.noise.weigh(self._past(readings)))
            return factor.pull(jacobian.pull(weighted[jacobian.space.ids]))

        return lambda tall: tall + self._workers.apply(misfit, factor.latent, tall, factor.latent)

    def _preconditioner(self, weights: Array) -> Callable[[Array], Array] | None:
        sketch, taken = self._sketch, self._linearized.taken
        if not self._low_rank:
            return None
        rows = flatten((np.sqrt(weights)[:, None, None] * self._whitened(sketch.seen))[weights > 0])
        if taken is not None:
            rows = np.vstack([rows, taken.noise.whiten(self._past(sketch.seen))])
        root = Root(rows)

        def precondition(tall: Array) -> Array:
            inside = self._workers.inner(sketch.basis, tall)
            return tall + combine(sketch.basis, root.covariance(inside.T).T - inside)

        return precondition

    def _solve(self, weights: Array, loads: Array) -> Array:
        """The Hessian's inverse on each column; the groups share the columns of every product."""
        workers, result = self._workers, np.array(loads, order="F")
        if not weights.any() and self._linearized.taken is None:
            return result
        hessian, precondition = self._hessian(weights), self._preconditioner(weights)
        sizes = np.sqrt(np.maximum(np.diag(workers.inner(loads, loads)), 1e-300))
        with bar("Hessian solves", len(sizes), "columns") as progress:
            for part in chunks(len(sizes), 1, workers.width * workers.groups.count):
                block = loads[:, part] / sizes[part]
                solved = conjugate_gradients(
                    workers.world, hessian, block, self._tolerance, precondition
                )
                result[:, part] = solved * sizes[part]
                progress.update(part.stop - part.start)
        return result

    def _read(self, tall: Array) -> Array:
        return self._linearized.respond(self._sketch.factor, self._sketch.jacobian, tall, None)

    @cached_property
    def _resolved(self) -> tuple[Array, Array]:
        """For D: goal columns of unit prior variance, once the resolution's share is added."""
        scales = self._scales
        prior = self._workers.inner(self._goal, self._goal)
        if self._target.kind != "points":
            scales = (scales > 0) / np.sqrt(np.maximum(np.diag(prior), 1e-300))
        values, vectors = np.linalg.eigh(prior * np.outer(scales, scales))
        floor = (self._target.resolution or DEFAULT_RESOLUTION * np.sqrt(values[-1])) ** 2
        raised = np.maximum(values, 1e-14 * values[-1] if self._target.kind == "unknown" else floor)
        return combine(self._goal, scales[:, None] * vectors / np.sqrt(raised)), 1 - values / raised

    def _algorithm_1(self, weights: Array) -> tuple[Array, Array]:
        """The variance of each goal component, and the Hessian's inverse on its column."""
        solved = self._solve(weights, self._goal)
        return np.diag(self._workers.inner(self._goal, solved)), solved

    @cached_property
    def _readings_by_z(self) -> Array:
        """A tall matrix with the derivative of each whitened reading of the candidates."""
        raw = self._linearized.rows(self._sketch.factor, self._linearized.offered, "sensors")
        return flatten(self._whitened(raw.T)).T if len(raw) else raw

    def _algorithm_2(self, weights: Array, form: int | None) -> tuple[float, Array]:
        goal, blur = self._resolved
        if form is None:  # the second form takes a Hessian solve for each reading instead
            fewer = self._linearized.offered_count < goal.shape[1]
            form = 2 if fewer and self._linearized.taken is None else 1
        if form == 1 or self._linearized.taken is not None:
            solved = self._solve(weights, goal)
            posterior = self._workers.inner(goal, solved) + np.diag(blur)
        if form == 1:
            effects = flatten(self._whitened(self._read(solved))).T
        else:
            effects = self._workers.inner(goal, self._solve(weights, self._readings_by_z))
            if self._linearized.taken is None:
                links = self._workers.inner(self._readings_by_z, goal)
                posterior = np.eye(len(blur)) - (effects * np.repeat(weights, self._steps)) @ links
        lower = np.linalg.cholesky((posterior + posterior.T) / 2)
        gains = (np.linalg.solve(lower, effects) ** 2).sum(axis=0)
        return 2 * float(np.log(np.diag(lower)).sum()), -gains.reshape(-1, self._steps).sum(axis=1)

    def value_and_gradient(
        self, weights: Array, criterion: str = "A", form: int | None = None
    ) -> tuple[float, Array]:
        """`form` picks the first or the second form of the D gradient; by default the cheaper."""
        if one_of("criterion", criterion, "AD") == "D":
            return self._algorithm_2(weights, form)
        variances, solved = self._algorithm_1(weights)
        effects = self._whitened(self._read(solved)) * self._scales
        return float(variances @ self._scales**2), -(effects**2).sum(axis=(1, 2))

    def goal_mean(self) -> Array | None:
        linearized, taken, sketch = self._linearized, self._linearized.taken, self._sketch
        if taken is None or linearized.solution.unknown is not linearized.problem.mean:
            return linearized.goal_mean
        responses = self._past(self._read(self._solve(np.zeros(len(self.candidates)), self._goal)))
        misfit = taken.values - self._past(sketch.jacobian.values())
        return linearized.goal_mean + taken.noise.weigh(misfit) @ responses

    def describe(self, chosen: Array, weights: Array | None, criterion: str) -> Design:
        amounts = np.ones(len(chosen)) if weights is None else weights
        spread = np.bincount(chosen, amounts, len(self.candidates)).astype(float)
        variances = self._algorithm_1(spread)[0]
        if one_of("criterion", criterion, "AD") == "A":
            before = self._algorithm_1(0 * spread)[0]
            value, prior_value = (float(v @ self._scales**2) for v in (variances, before))
        else:
            value, prior_value = (self._algorithm_2(w, None)[0] for w in (spread, 0 * spread))
        positions = self.candidates.positions
        return Design(
            names=tuple(self.candidates.names[index] for index in chosen),
            positions=None if positions is None else positions[chosen],
            weights=amounts,
            indices=chosen,
            criterion=criterion,
            method="evaluate",
            value=value,
            prior_value=prior_value,
            objective=value,
            goal_std=np.sqrt(np.maximum(variances, 0)),
        )
