"""Square roots L of covariances, so that m = mean + L z for standard normal z."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from oed.arrays import Array, chunks
from oed.errors import InputError
from oed.fem.compiling import compile_form
from oed.linalg.matrices import Matrix, summed
from oed.linalg.space import Space


class Factor(ABC):
    """L, acting on blocks.

    z lives in `latent`, whose inner product is a' metric(b), and is white noise in that product.
    This spares the exact route any square root of a matrix. `root` and `root_transposed` are the
    same factor for z with independent entries.
    """

    unknown: Space
    latent: Space
    euclidean = True
    drawable = True  # whether `white` and `colour` are known

    @abstractmethod
    def push(self, z: Array) -> Array: ...

    @abstractmethod
    def pull(self, functionals: Array) -> Array:
        """The adjoint of `push` in the inner product of `latent`."""

    def metric(self, z: Array) -> Array:
        return z

    def white(self, normal: Array) -> Array:
        """z from independent standard normal entries."""
        return normal

    def colour(self, z: Array) -> Array:
        """The inverse of `white`."""
        return z

    def root(self, normal: Array) -> Array:
        return self.push(self.white(normal))

    def root_transposed(self, functionals: Array) -> Array:
        return self.colour(self.pull(functionals))

    def draw(self, normal: Array) -> Array:
        """Draws of the true prior less its mean, which need not be Gaussian."""
        return self.root(normal)

    def agree(self, world: Any) -> None:
        """Make it the same square root on every group of ranks.

        One that was found by pivoting or iterating hangs on rounding, and so on the partition.
        """
        return

    def aimed_at(self, names: Sequence[str] | None) -> "Factor":
        """The same prior, for a design whose goal is the unknowns with these names."""
        return self

    @cached_property
    def _mass(self) -> Matrix | None:
        return mass_matrix(self.unknown)

    def goal_norm(self, block: Array) -> Array:
        """The matrix of the norm in which the unknown is measured as a goal, times a block."""
        return block if self._mass is None else self._mass @ block

    @property
    def has_nuisance(self) -> bool:
        """Whether the goal leaves some of the unknowns out."""
        return False

    def nuisance(self, z: Array) -> Array:
        """The part of z that gives those."""
        return 0 * z

    def explicit(self) -> Array | None:
        """This rank's rows of L, if they are at hand."""
        return None

    def variances(self) -> Array | None:
        """The variance of each of this rank's entries, if it costs no solve."""
        rows = self.explicit()
        return None if rows is None else np.einsum("ij,ij->i", rows, rows)


class Diagonal(Factor):
    def __init__(self, space: Space, std: Array) -> None:
        self.unknown, self.latent, self.std = space, space, std

    def push(self, z: Array) -> Array:
        return self.std[:, None] * z

    def pull(self, functionals: Array) -> Array:
        return self.push(functionals)

    def variances(self) -> Array:
        return self.std**2


class Uniform(Diagonal):
    """Independent uniform entries, which a linearisation treats as normal ones."""

    def draw(self, normal: Array) -> Array:
        from scipy.special import erf

        return self.push(np.sqrt(3) * erf(normal / np.sqrt(2)))


class Columns(Factor):
    _agreed = False

    def __init__(self, space: Space, columns: Array) -> None:
        if not columns.shape[1]:
            raise InputError("the prior has no variance at all, so there is nothing to learn")
        self.unknown, self.latent, self.columns = (
            space,
            Space(space.comm, columns.shape[1]),
            columns,
        )

    def push(self, z: Array) -> Array:
        z = self.latent.gather(z)
        used = np.flatnonzero(z.any(axis=1))  # few, for a block of unit vectors
        columns = self.columns if len(used) == len(z) else self.columns[:, used]
        return (z[used].T @ columns.T).T

    def pull(self, functionals: Array) -> Array:
        return summed(self.unknown.comm, self.columns.T @ functionals)[self.latent.ids]

    def explicit(self) -> Array:
        return self.columns

    def agree(self, world: Any) -> None:
        space = self.unknown
        if self._agreed or world.size == space.comm.size:
            return
        shared = np.empty((space.local, world.bcast(self.columns.shape[1])), order="F")
        is_first = space.comm.bcast(world.rank) == 0
        for part in chunks(shared.shape[1], space.size):
            whole = np.empty((space.size, part.stop - part.start))
            if is_first:
                whole = np.ascontiguousarray(space.gather(self.columns[:, part]))
            world.Bcast(whole)
            shared[:, part] = whole[space.ids]
        self.columns, self.latent, self._agreed = shared, Space(space.comm, shared.shape[1]), True


def mass_matrix(space: Space) -> Matrix | None:
    """The L2 inner product of a field; None for plain vectors."""
    if space.function_space is None:
        return None
    u, v = ufl.TrialFunction(space.function_space), ufl.TestFunction(space.function_space)
    return Matrix.assemble(compile_form(ufl.inner(u, v) * ufl.dx))
