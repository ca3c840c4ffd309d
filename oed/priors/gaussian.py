"""Priors, as the map m = mean + L z from standard normal z."""

from abc import ABC, abstractmethod
from collections.abc import Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oed import limits
from oed.arrays import one_each, square_root
from oed.errors import InputError, positive, whole
from oed.fem.interpolation import nodal_values
from oed.linalg.space import Space
from oed.priors.factors import Columns, Diagonal, Factor
from oed.priors.modes import leading_modes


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
