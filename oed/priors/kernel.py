"""A prior given by the covariance of the nodal values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy.linalg.lapack import dpstrf

from oed.arrays import Array, chunks
from oed.errors import InputError
from oed.fem.entities import own_cells
from oed.fem.spaces import FieldSpace
from oed.fem.unknowns import TimeSpace
from oed.linalg.space import Space
from oed.priors.factors import Columns, Factor
from oed.priors.gaussian import Prior

# Any kernel is factored on up to DENSE_NODES nodes, and a smooth one, of low rank, on more.
DENSE_NODES = 12_000
LOW_RANK_ENTRIES = 250_000_000
NEGLIGIBLE = 1e-13
_SAMPLE = 2500


@dataclass(frozen=True, eq=False)
class KernelPrior(Prior):
    """A Gaussian prior on a field or a function of time, given by its covariance function.

    Attributes:
        covariance: of the values at two points. It takes two arrays of coordinates, whose first
            axis is the dimension and whose other axes broadcast. For a function of time, the one
            coordinate is the time.
    """

    covariance: Callable[[Array, Array], Array]

    def _between(self, a: Array, b: Array) -> Array:
        values = np.empty((len(a), len(b)))
        for part in chunks(len(a), 4 * len(b)):
            block = self.covariance(a.T[:, part, None], b.T[:, None, :])
            if np.ndim(block) > 2 and len(block) > 1:
                raise InputError(
                    "covariance must give one number for each pair of points; sum over the first "
                    "axis, which is the dimension"
                )
            values[part] = block
        if not np.isfinite(values).all():
            raise InputError("covariance is NaN or infinite for some pairs of nodes, such as r = 0")
        return values

    def _factor(self, space: Space) -> Factor:
        V = space.function_space
        if not isinstance(space, FieldSpace | TimeSpace) or (V is not None and V.value_shape):
            raise InputError(
                "a kernel prior needs a scalar field or a function of time; use a normal prior"
            )
        if not callable(self.covariance):
            raise InputError("covariance must be a function; for a matrix, use a normal prior")
        points = space.times[:, None] if isinstance(space, TimeSpace) else _exact_nodes(space)
        sample = points[np.sort(np.random.default_rng(0).permutation(len(points))[:_SAMPLE])]
        columns = self._dense(sample)
        if len(points) == len(sample):
            return Columns(space, columns[space.ids])
        most = min(LOW_RANK_ENTRIES // len(points), int(0.8 * _SAMPLE))
        found = self._low_rank(space, points, most) if columns.shape[1] <= most else None
        if found is None and len(points) > DENSE_NODES:
            raise InputError(
                f"this kernel is too large to hold on {len(points):,} nodes, even with modes; "
                f"use a bilaplacian prior, a smoother kernel, or at most {DENSE_NODES:,} nodes "
                "(a coarser mesh or a lower degree of the unknown)"
            )
        return Columns(space, self._dense(points)[space.ids] if found is None else found)

    def _dense(self, points: Array) -> Array:
        """A pivoted Cholesky factor, without the columns that are only rounding."""
        matrix = self._between(points, points)
        scale, probes = (
            np.abs(np.diag(matrix)).max(),
            np.linspace(0, len(points) - 1, 200).astype(int),
        )
        expected = matrix[probes]
        lower, order, rank, _ = dpstrf(matrix.T, NEGLIGIBLE * scale, lower=1, overwrite_a=1)
        columns = np.tril(lower[:, :rank])[np.argsort(order)]
        if np.abs(columns[probes] @ columns.T - expected).max() > 1e-6 * scale:
            raise InputError(
                "covariance must be symmetric in the two points and positive semi-definite, such "
                "as exp(-r**2 / 0.1)"
            )
        return columns

    def _low_rank(self, space: FieldSpace | TimeSpace, points: Array, most: int) -> Array | None:
        """The same, a column at a time and with the rows spread over the ranks."""
        own, rows = space.coordinates, np.empty((most, space.local))
        left = np.broadcast_to(self.covariance(own.T, own.T), len(own)).astype(float)
        scale = max(space.comm.allgather(left.max(initial=0)))
        for rank in range(most):
            # Rounded, so that the pivots and with them the random draws are those of any partition.
            sizes = np.round(np.log2(np.maximum(left / scale, 1e-300)) + 0.3)
            offer: tuple[float, int, float, Array] = (-np.inf, 0, 0.0, rows[:0, :0])
            if len(own):
                best = np.where(sizes == sizes.max(), space.ids, space.size).argmin()
                offer = (sizes[best], -space.ids[best], left[best], rows[:rank, best])
            _, node, variance, row = max(space.comm.allgather(offer), key=lambda o: o[:2])
            if variance <= 10 * NEGLIGIBLE * scale:
                return rows[:rank].copy().T
            column = np.broadcast_to(self.covariance(own.T, points[-node][:, None]), len(own))
            rows[rank] = (column - row @ rows[:rank]) / np.sqrt(variance)
            left -= rows[rank] ** 2
        return None


def _exact_nodes(space: FieldSpace) -> Array:
    """The nodes' coordinates, the same to the last bit on any ranks, since ties decide pivots."""
    V, cells = space.function_space, own_cells(space.function_space.mesh)
    weights = cells.basis.values(V.element.basix_element.points)
    corners = cells.points[cells.connectivity]
    places = sum(weights[:, k, None] * corners[:, None, k] for k in range(weights.shape[1]))
    least = np.full((space.size, corners.shape[2]), np.inf)
    np.minimum.at(least, space.with_ghosts[V.dofmap.list[: len(cells)]], places)
    space.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    return least[space.numbers]
