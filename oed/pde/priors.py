"""Priors, as the map m = mean + L z from standard normal z."""

from abc import ABC, abstractmethod
from collections.abc import Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike

from oed import limits
from oed.arrays import Array, one_each, square_root
from oed.errors import InputError, positive, whole
from oed.pde.compiling import compile_form
from oed.pde.interpolation import nodal_values
from oed.pde.matrices import Matrix, summed
from oed.pde.spaces import Space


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


class Columns(Factor):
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


def mass_matrix(space: Space) -> Matrix | None:
    """The L2 inner product of a field; None for plain vectors."""
    if space.function_space is None:
        return None
    u, v = ufl.TrialFunction(space.function_space), ufl.TestFunction(space.function_space)
    return Matrix.assemble(compile_form(ufl.inner(u, v) * ufl.dx))


@dataclass(frozen=True, eq=False, kw_only=True)
class Prior(ABC):
    """What is known of the unknown beforehand.

    Attributes:
        mean: also the point of linearisation. A number, an array in the order of
            `node_coordinates`, a UFL expression, or a function of the coordinates x.
        modes: keep only so many leading Karhunen-Loève modes of a field.
    """

    mean: Any = 0.0
    modes: int | None = None

    @property
    def informative(self) -> bool:
        return True

    @abstractmethod
    def _factor(self, space: Space) -> Factor: ...

    def factor(self, space: Space) -> Factor:
        if self.modes is None:
            return self._factor(space)
        from oed.pde.modes import leading_modes

        count = whole("modes", self.modes)
        if space.function_space is None or not self.informative:
            raise InputError("modes truncates the prior of a field; drop it")
        limits.must_fit("the modes", 32 * count * space.local, "ask for fewer")
        return leading_modes(self._factor(space), count)


@dataclass(frozen=True, eq=False, kw_only=True)
class NormalPrior(Prior):
    """Independent entries with this `std`, or entries with this `covariance` matrix."""

    std: Any = None
    covariance: ArrayLike | None = None

    def _factor(self, space: Space) -> Factor:
        if (self.std is None) == (self.covariance is None):
            raise InputError("a normal prior needs either std or covariance; give exactly one")
        if self.covariance is None:
            std = nodal_values("std", space, self.std)
            positive("std", min(space.comm.allgather(float(std.min(initial=np.inf)))))
            return Diagonal(space, std)
        root = square_root("covariance", self.covariance)
        if len(root) != space.size:
            raise InputError(f"covariance must be {space.size} by {space.size}, like the unknown")
        return Columns(space, root[space.ids])


@dataclass(frozen=True, eq=False, kw_only=True)
class NoPrior(Prior):
    """Nothing is known: the design is for least squares, linearised at `mean`."""

    @property
    def informative(self) -> bool:
        return False

    def _factor(self, space: Space) -> Factor:
        limits.at_most(
            "unknowns with no prior", space.size, 5000, "give a prior, or basis functions"
        )
        return Diagonal(space, np.ones(space.local))


@dataclass(frozen=True, eq=False)
class BasisPrior(Prior):
    """The mean plus a combination of `functions`, each given in any form that `mean` takes.

    The coefficients are independent with these `variances`; without them, they have no prior.
    """

    functions: Sequence[Any]
    variances: ArrayLike | None = None

    @property
    def informative(self) -> bool:
        return self.variances is not None

    def _factor(self, space: Space) -> Factor:
        count = len(self.functions) if isinstance(self.functions, Sized) else 0
        if not count:
            raise InputError("a basis prior needs a list of at least one function; give one")
        limits.must_fit("the basis", 8 * count * space.local, "use fewer functions")
        variances = one_each("variances", 1.0 if self.variances is None else self.variances, count)
        positive("variances", float(variances.min(initial=1)))
        columns = np.empty((space.local, count), order="F")
        for column, function, variance in zip(columns.T, self.functions, variances, strict=True):
            column[:] = np.sqrt(variance) * nodal_values("a basis function", space, function)
        return Columns(space, columns)
