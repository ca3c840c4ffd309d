"""Whether a field has the standard deviation and the correlation length that were asked for."""

import numpy as np

from oed.arrays import Array
from oed.fem.spaces import FieldSpace
from oed.geometry.correlation import matern
from oed.linalg.matrices import summed
from oed.priors.factors import Factor
from oed.progress import log

MANY_NODES = 50_000  # beyond which three probes take the place of five, at two solves each
STD_TOLERANCE, CORRELATION_TOLERANCE = 0.2, 0.2
_RUN = 4096


def warn_unless_matern(factor: Factor, std: float, length: float) -> None:
    """Measure both at a few typical nodes, from exact columns of the covariance."""
    space = factor.unknown
    assert isinstance(space, FieldSpace)
    smoothness = 2 - space.function_space.mesh.topology.dim / 2
    probes = space.units(_typical_nodes(factor, space))
    columns = factor.push(factor.pull(probes))
    variances = summed(space.comm, (probes * columns).sum(axis=0))
    places = summed(space.comm, probes.T @ space.coordinates)
    gaps = np.linalg.norm(space.coordinates[:, None] - places, axis=2) / length
    # The correlation is compared over the nodes at a tenth to a half of the length.
    ring, expected = (gaps >= 0.1) & (gaps <= 0.5) & (columns != 0), matern(gaps, smoothness)
    sums = summed(
        space.comm, np.array([(ring * v).sum(axis=0) for v in (1, columns / variances, expected)])
    )
    has, wants = np.median(sums[1:] / np.maximum(sums[0], 1), axis=1)
    found = float(np.sqrt(np.median(variances)))
    if abs(found / std - 1) <= STD_TOLERANCE and abs(has - wants) <= CORRELATION_TOLERANCE:
        return
    nearby = f", and a correlation of {has:.2f} where {wants:.2f} is due" * bool(wants)
    log.warning(
        f"the bilaplacian prior has a typical std of {found:.3g} in place of {std:g}{nearby}. It "
        "has its std and correlation_length only on cells that are much smaller than that length, "
        'in a domain that is wider. For exactly those, use the kind "kernel" with covariance = '
        f'"{std:g}**2 * matern(r/{length:g}, {smoothness:g})"'
    )


def _typical_nodes(factor: Factor, space: FieldSpace) -> Array:
    """Nodes near points that are spread evenly through the volume, the same on any ranks."""
    sizes = np.abs(factor.metric(np.ones((space.local, 1)))[:, 0])
    probes = np.arange(3 if space.size > MANY_NODES else 5)
    shares = (probes + 0.5) / len(probes) + 0.05 * np.sin(7.0 * probes)
    # The volume is summed over runs of nodes, and then within one, so that no rank holds it all.
    run, place = np.divmod(space.ids, _RUN)
    before = np.cumsum(
        summed(space.comm, 1.0 * np.bincount(run + 1, sizes, space.size // _RUN + 2))
    )
    nodes = []
    for wanted in (0.2 + 0.6 * shares) * before[-1]:
        own = run == (found := np.searchsorted(before, wanted) - 1)
        within = np.cumsum(summed(space.comm, 1.0 * np.bincount(place[own], sizes[own], _RUN)))
        nodes.append(found * _RUN + np.searchsorted(before[found] + within[:-1], wanted))
    return np.unique(nodes)
