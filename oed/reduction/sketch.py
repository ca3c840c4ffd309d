"""A growing basis for the leading eigenvectors of the prior-preconditioned misfit Hessian.

Each round is SLEPc's randomized SVD of the whitened Jacobian, less what the basis already holds,
so no solve is ever repeated.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from oed.arrays import Array
from oed.errors import ComputationError, InputError
from oed.fem import compat
from oed.priors.factors import Factor
from oed.reduction.latent import Latent, combine
from oed.reduction.linearized import Linearized
from oed.reduction.workers import Operator


class Independent(Factor):
    """A factor in the coordinates in which z has independent entries."""

    def __init__(self, factor: Factor) -> None:
        self.unknown, self.latent, self._factor = factor.unknown, factor.latent, factor

    def push(self, z: Array) -> Array:
        return self._factor.root(z)

    def pull(self, functionals: Array) -> Array:
        return self._factor.root_transposed(functionals)

    def goal_norm(self, block: Array) -> Array:
        return self._factor.goal_norm(block)

    @property
    def has_nuisance(self) -> bool:
        return self._factor.has_nuisance

    def nuisance(self, z: Array) -> Array:
        return self._factor.nuisance(z)


class _BlockShell:
    """A PETSc shell matrix whose products with dense matrices go a block at a time."""

    def __init__(self, forward: Operator, backward: Operator) -> None:
        self.operators = {"AB": forward, "AtB": backward}
        self.failure: Exception | None = None

    def productSetFromOptions(self, _: Any, kind: str, *operands: Any) -> bool:
        return kind in self.operators

    def productSymbolic(self, _: Any, product: Any, kind: str, *operands: Any) -> None:
        """SLEPc supplies the result's storage."""

    def productNumeric(self, _: Any, product: Any, kind: str, a: Any, b: Any, c: Any) -> None:
        try:
            result = self.operators[kind](np.array(b.getDenseArray(readonly=True), order="F"))
        except (InputError, ComputationError) as failure:
            self.failure = failure
            raise
        product.getDenseArray()[:] = result


class Sketch:
    """An orthonormal tall matrix `basis`, and `seen`: how each reading moves along its columns."""

    def __init__(self, linearized: Linearized) -> None:
        self.linearized, self.workers = linearized, linearized.workers
        self.factor = Independent(linearized.problem.factor)
        self.latent = Latent(self.workers, self.factor)
        self.jacobian = linearized.jacobian(linearized.seen)
        self.readings = self.workers.layout(self.jacobian.space)
        self.basis, self.seen = self.latent.empty(), np.zeros((self.readings.size, 0))
        self.most = min(linearized.offered_count, self.latent.space.size)
        self.grown = self._rounds = 0
        noise = linearized.problem.schedule.noise_std(linearized.problem.candidates)
        self._precision = np.zeros((self.readings.size, 1))
        self._precision[: len(noise), 0] = 1 / noise

    def respond(self, tall: Array, label: str | None) -> Array:
        return self.linearized.respond(self.factor, self.jacobian, tall, label)

    def start_from(self, tall: Array) -> Array:
        """Begin with the span of `tall`, and give its coordinates."""
        self.basis, coordinates = self.latent.orthonormalise(tall)
        self.seen = self.respond(self.basis, "known directions")
        self.most = min(self.most, self.latent.space.size - self.basis.shape[1])
        return coordinates

    def include(self, numbers: Array) -> None:
        """Add the directions that the readings with these `numbers` see, which makes them exact."""
        space, latent = self.jacobian.space, self.latent
        tall = self.workers.generate(
            lambda k: self.factor.pull(self.jacobian.pull(space.units(numbers[k]))),
            len(numbers), latent.space, None,
        )  # fmt: skip
        for _ in range(2):  # what is left of them is small, so rounding must be removed again
            latent.project_out(tall, self.basis)
            tall = latent.orthonormalise(tall)[0]
        self._append(tall, self.respond(tall, None))

    def spectrum(self) -> Array:
        whitened = self._precision * self.seen
        return np.maximum(np.linalg.eigvalsh(whitened.T @ whitened)[::-1], 0)

    def grow(self, count: int) -> None:
        """Add up to `count` directions."""
        self._rounds += 1
        count = min(count, self.most - self.grown)
        self.grown += count
        self._append(*self._leading(count))

    def _append(self, directions: Array, moved: Array) -> None:
        # Where the Jacobian has no more rank, the new directions are arbitrary and may overlap.
        for _ in range(2):
            moved = moved - self.seen @ self.latent.project_out(directions, self.basis)
            values, vectors = np.linalg.eigh(self.latent.gram(directions))
            mix = vectors[:, values > 1e-6] / np.sqrt(values[values > 1e-6])
            directions, moved = combine(directions, mix), moved @ mix
        self.basis = np.vstack([self.basis.T, directions.T]).T
        self.seen = np.hstack([self.seen, moved])

    def _leading(self, count: int) -> tuple[Array, Array]:
        """Leading right singular vectors outside the basis, and how the readings move with them."""
        world, readings, height = self.workers.world, self.readings, self.latent.layout.height
        label, space = f"rank {self.grown}", self.jacobian.space
        # SLEPc samples the shorter side. It must be the readings, so pad z with zeros if need be.
        padding = max(readings.size - self.latent.space.size, 0) * (world.rank == 0)
        tried: list[Array] = []

        def pull(weights: Array) -> Array:
            tall = self.workers.apply(
                lambda block: self.factor.pull(self.jacobian.pull(block)),
                space,
                self._precision[readings.rows] * weights,
                self.latent.space,
                f"{label} adjoint",
            )
            self.latent.project_out(tall, self.basis)
            self.latent.project_out(tall, self.basis)
            return np.pad(tall, ((0, padding), (0, 0)))

        def push(tall: Array) -> Array:
            tried[:] = tall[:height], self.respond(tall[:height], f"{label} forward")
            return (self._precision * tried[1])[readings.rows]

        shell = _BlockShell(pull, push)
        sizes = (height + padding, PETSc.DECIDE), (readings.height, readings.size)
        mat = PETSc.Mat().createPython(sizes, shell, comm=world)
        mat.setUp()
        starts = [mat.createVecRight() for _ in range(count)]
        for start, column in zip(starts, readings.random(count, 4, self._rounds).T, strict=True):
            start.array[:] = column
        svd, left = SLEPc.SVD().create(world), mat.createVecLeft()
        try:
            svd.setOperators(mat)
            svd.setType(SLEPc.SVD.Type.RANDOMIZED)
            svd.setImplicitTranspose(True)
            svd.setDimensions(count, count)
            svd.setTolerances(max_it=1)
            svd.setConvergenceTest(SLEPc.SVD.Conv.MAXIT)
            compat.start_svd(svd, starts)
            svd.solve()
            directions = np.empty((height, count), order="F")
            for index in range(count):
                svd.getSingularTriplet(index, left)
                directions[:, index] = left.array_r[:height]
        except PETSc.Error as error:
            raise shell.failure or ComputationError(f"the randomized SVD failed: {error}") from None
        finally:
            for held in (svd, mat, left, *starts):
                held.destroy()
        sampled, moved = tried
        rotation = np.linalg.lstsq(
            self.latent.gram(sampled), self.workers.inner(sampled, directions)
        )[0]
        return combine(sampled, rotation), moved @ rotation
