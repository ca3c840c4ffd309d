"""Priors, as the map m = mean + L z from standard normal z."""

from abc import ABC, abstractmethod
from collections.abc import Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oed import limits
from oed.arrays import Array, one_each, square_root
from oed.errors import InputError, positive, whole
from oed.fem.interpolation import nodal_values
from oed.linalg.space import Space
from oed.priors.factors import Columns, Diagonal, Factor, Uniform
from oed.priors.modes import leading_modes
from oed.progress import log


@dataclass(frozen=True, eq=False, kw_only=True)
class Prior(ABC):
    """What is known of the unknown beforehand.

    Attributes:
        mean: also the point of linearisation. A number, an array in the order of
            `node_coordinates`, a UFL expression, or a function of the coordinates x, which
            have the shape (dimension, points). For a function of time, x[0] is the time.
        modes: keep only so many leading Karhunen-Loève modes of a field.
    """

    mean: Any = 0.0
    modes: int | None = None

    @property
    def informative(self) -> bool:
        """False if it says nothing, so that the design is for least squares."""
        return True

    @abstractmethod
    def _factor(self, space: Space) -> Factor: ...

    def mean_on(self, space: Space) -> Array:
        """This rank's entries of the mean.

        Args:
            space: that of the unknown.
        """
        return nodal_values("the mean", space, self.mean)

    def factor(self, space: Space) -> Factor:
        """A square root L of the covariance L L', as an operator.

        Args:
            space: that of the unknown.
        """
        if self.modes is None:
            return self._factor(space)
        count = whole("modes", self.modes)
        if space.function_space is None or not self.informative:
            raise InputError("modes truncates the prior of a field; drop it")
        limits.must_fit("the modes", 32 * count * space.local, "ask for fewer")
        return leading_modes(self._factor(space), count)


@dataclass(frozen=True, eq=False, kw_only=True)
class NormalPrior(Prior):
    """A normal prior on the N entries of the unknown. Give one of its two attributes.

    Attributes:
        std: of independent entries, in any form that `mean` takes.
        covariance: (N, N).
    """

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
class UniformPrior(Prior):
    """Independent numbers, each equally likely to be anywhere in its range.

    A linearised design takes the normal prior of the same mean and variance. Draws are uniform.

    Attributes:
        low: one number, or one for each entry.
        high: likewise.
    """

    low: ArrayLike
    high: ArrayLike
    mean: Any = None

    def _ends(self, space: Space) -> tuple[Array, Array]:
        if space.function_space is not None:
            raise InputError("a uniform prior is for numbers; give a field a Gaussian one")
        low, high = (one_each(name, getattr(self, name), space.size) for name in ("low", "high"))
        if not (low < high).all():
            raise InputError("low must be below high; correct them")
        return low[space.ids], high[space.ids]

    def mean_on(self, space: Space) -> Array:
        low, high = self._ends(space)
        middle = (low + high) / 2
        given = middle if self.mean is None else super().mean_on(space)
        if space.comm.allreduce(int((np.abs(given - middle) > 1e-9 * (high - low)).any())):
            log.warning(
                "the value of an unknown with a uniform prior is not the middle of its range, "
                "which is the mean and is used in its place; make the two agree"
            )
        return middle

    def _factor(self, space: Space) -> Factor:
        low, high = self._ends(space)
        return Uniform(space, (high - low) / np.sqrt(12))


@dataclass(frozen=True, eq=False, kw_only=True)
class NoPrior(Prior):
    """Nothing is known: the design is for least squares, linearised at `mean`."""

    @property
    def informative(self) -> bool:
        """It never is."""
        return False

    def _factor(self, space: Space) -> Factor:
        limits.at_most(
            "unknowns with no prior", space.size, 5000, "give a prior, or basis functions"
        )
        return Diagonal(space, np.ones(space.local))


@dataclass(frozen=True, eq=False)
class BasisPrior(Prior):
    """The mean plus a combination of `functions`, each given in any form that `mean` takes.

    Attributes:
        functions: k fields.
        variances: (k,), of the independent coefficients. Without them, there is no prior.
    """

    functions: Sequence[Any]
    variances: ArrayLike | None = None

    @property
    def informative(self) -> bool:
        """Whether the functions have variances."""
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
