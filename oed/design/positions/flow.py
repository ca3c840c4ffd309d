"""The Wasserstein gradient flow of particles (Mäkinen, Duncan and Helin, Algorithms 1 and 2)."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from oed import limits
from oed.arrays import Array, chunks, distances, finite
from oed.design.effort import Deadline
from oed.design.positions.descent import Energy, descend
from oed.design.positions.field import Landscape
from oed.design.positions.region import Region, nearest
from oed.errors import InputError, positive, whole
from oed.geometry.cells import Located
from oed.progress import log


@dataclass(frozen=True, eq=False)
class Flow:
    """Settings of the flow. Each sensor is an ensemble of particles that share its weight.

    With no `variance` and no `repulsion`, the ensembles are one cloud: that is Algorithm 1.

    Attributes:
        particles: in each ensemble.
        step: the time step. By default it sets itself, and the flow ends once it has settled.
        variance: alpha, which draws each ensemble together.
        repulsion: beta, which pushes ensembles apart, with a Gaussian kernel of standard
            deviation `repulsion_length`; by default a hundredth of the domain.
        start: (sensors, particles, dimension); by default spread over the region at random.
    """

    particles: int = 30
    steps: int = 2000
    step: float | None = None
    variance: float = 0.0
    repulsion: float = 0.0
    repulsion_length: float | None = None
    start: ArrayLike | None = None

    def __post_init__(self) -> None:
        whole("particles", self.particles)
        whole("steps", self.steps)
        for name in ("variance", "repulsion"):
            positive(name, getattr(self, name), or_zero=True)
        for name in ("step", "repulsion_length"):
            if getattr(self, name) is not None:
                positive(name, getattr(self, name))

    def regularisers(self, ensembles: Array, size: float) -> tuple[float, Array]:
        """alpha R_v + beta R_r, and the gradient of its first variation at each particle."""
        sensors, particles, dimension = ensembles.shape
        offsets = ensembles - ensembles.mean(axis=1, keepdims=True)
        value = self.variance * float(np.sum(offsets**2)) / particles
        velocity = 2 * self.variance * offsets
        if self.repulsion:
            width = self.repulsion_length or 0.01 * size
            points = ensembles.reshape(-1, dimension)
            owners = np.repeat(np.arange(sensors), particles)
            points, pulls = points - points.mean(axis=0), np.empty_like(points)
            for part in chunks(len(points), len(points), 2**15):
                kernel = np.exp(-(np.minimum(distances(points[part], points) / width, 30) ** 2) / 2)
                kernel *= (owners[part, None] != owners) * (self.repulsion / particles)
                value += float(kernel.sum()) / particles
                pulls[part] = kernel @ points - kernel.sum(axis=1)[:, None] * points[part]
            velocity += (2 * pulls / width**2).reshape(ensembles.shape)
        return value, velocity

    def energy(self, landscape: Landscape, budget: int, particles: int) -> Energy:
        """Scaled so that its gradient is the paper's velocity, where B weighs the utility."""
        scale, size = budget * particles, landscape.nodes.cells.diameter

        def energy(found: Located) -> tuple[float, Array]:
            value, gradient = landscape(found, 1 / particles)
            ensembles = found.position.reshape(-1, particles, gradient.shape[1])
            extra, velocity = self.regularisers(ensembles, size)
            gradient = scale * gradient + velocity.reshape(gradient.shape)
            return scale * value + particles * extra, gradient

        return energy

    def run(
        self,
        landscape: Landscape,
        region: Region,
        sites: Array,
        budget: int,
        slack: float,
        rng: np.random.Generator,
        deadline: Deadline,
    ) -> Array:
        """The particles at each step: (steps + 1, sensors, particles, dimension).

        `sites` are points in the region, to start from. A gain in value under `slack` is none.
        """
        shape, size = (budget, self.particles, sites.shape[1]), region.cells.diameter
        if self.start is None:
            limits.at_most("particles", budget * self.particles, limits.PARTICLES, "use fewer")
            # One from each stretch of the sites, so that each optimum draws its fair share.
            anchors = rng.permutation(sites[_stratified(len(sites), budget * self.particles, rng)])
            points = anchors + region.cells.radii.mean() * rng.uniform(-0.5, 0.5, anchors.shape)
        else:
            points = finite("start", self.start)
            if points.ndim != 3 or points.shape[::2] != shape[::2] or not points.size:
                raise InputError(
                    f"start must have the shape ({budget}, particles, {shape[2]}): the budget, "
                    f"the particles of each sensor and the dimension, not {points.shape}"
                )
            shape, points = points.shape, points.reshape(-1, shape[2])
            anchors = nearest(sites, points)
        path, energy = [], self.energy(landscape, budget, shape[1])
        start = region.project(points, anchors)
        moves = descend(energy, region.project, start, size, slack * len(points), self.step)
        for found, _ in itertools.islice(moves, self.steps + 1):
            path.append(found.position.reshape(shape))
            if deadline.passed and len(path) <= self.steps:
                log.warning(f"the flow ran out of time at step {len(path) - 1}; raise time_limit")
                break
        return np.array(path)


def _stratified(size: int, count: int, rng: np.random.Generator) -> Array:
    """One index from each of `count` equal stretches of range(size)."""
    return ((np.arange(count) + rng.random(count)) * size / count).astype(int)


def gather(points: Array, weights: Array, budget: int) -> Array:
    """`budget` of the points, such that each cluster has about its share of the `weights`.

    An ensemble often splits over several optima, so its own mean is no position for a sensor.
    The leaves of Ward's tree list every cluster in one piece: take even quantiles along them.
    """
    from scipy.cluster.hierarchy import leaves_list, ward

    order = leaves_list(ward(points)) if len(points) > 1 else np.zeros(1, dtype=int)
    quantiles = (np.arange(budget) + 0.5) / budget * weights.sum()
    return points[order[np.searchsorted(np.cumsum(weights[order]), quantiles)]]
