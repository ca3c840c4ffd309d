"""The Wasserstein gradient flow of particles (Mäkinen, Duncan and Helin, Algorithms 1 and 2)."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from oed import limits
from oed.arrays import Array, distances, finite
from oed.design.effort import Deadline
from oed.design.positions.descent import descend
from oed.design.positions.field import Landscape
from oed.design.positions.region import Region
from oed.errors import InputError, positive, whole
from oed.geometry.cells import Located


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
            kernel = np.exp(-(np.minimum(distances(points, points) / width, 30) ** 2) / 2)
            kernel *= (owners[:, None] != owners) * self.repulsion / particles
            value += float(kernel.sum()) / particles
            pulls = kernel @ points - kernel.sum(axis=1)[:, None] * points
            velocity += (2 * pulls / width**2).reshape(ensembles.shape)
        return value, velocity

    def run(
        self,
        landscape: Landscape,
        region: Region,
        sites: Array,
        budget: int,
        rng: np.random.Generator,
        deadline: Deadline,
    ) -> Array:
        """The particles at each step: (steps + 1, sensors, particles, dimension).

        `sites` are points in the region, to start from.
        """
        shape, size = (budget, self.particles, sites.shape[1]), region.cells.diameter
        if self.start is None:
            limits.at_most("particles", budget * self.particles, limits.PARTICLES, "use fewer")
            anchors = sites[rng.integers(len(sites), size=budget * self.particles)]
            points = anchors + region.cells.radii.mean() * rng.uniform(-0.5, 0.5, anchors.shape)
        else:
            points = finite("start", self.start)
            if points.ndim != 3 or points.shape[::2] != shape[::2]:
                raise InputError("start must have the shape (budget, particles, dimension)")
            shape, points = points.shape, points.reshape(-1, shape[2])
            anchors = sites[[distances(point[None], sites).argmin() for point in points]]
        particles = shape[1]

        def energy(found: Located) -> tuple[float, Array]:
            """Scaled so that its gradient is the paper's velocity, where B weighs the utility."""
            value, gradient = landscape(found, 1 / particles)
            extra, velocity = self.regularisers(found.position.reshape(shape), size)
            scale = budget * particles
            return scale * value + particles * extra, scale * gradient + velocity.reshape(
                points.shape
            )

        path = []
        moves = descend(energy, region.project, region.project(points, anchors), size, self.step)
        for found, _ in itertools.islice(moves, self.steps + 1):
            path.append(found.position.reshape(shape))
            if deadline.passed:
                break
        return np.array(path)


def gather(particles: Array, budget: int) -> Array:
    """`budget` positions that stand for a cloud: Ward clusters, with sensors in proportion.

    An ensemble often splits over several optima, so its own mean is no position for a sensor.
    """
    from scipy.cluster.hierarchy import fcluster, ward

    if len(particles) == 1:
        return particles
    labels = fcluster(ward(particles), budget, "maxclust")
    members = [particles[labels == label] for label in np.unique(labels)]
    centres = np.array([np.median(cluster, axis=0) for cluster in members])
    shares = np.array([len(cluster) for cluster in members]) / len(particles)
    return centres[apportion(shares, budget)]


def apportion(shares: Array, count: int) -> Array:
    """`count` indices, each about as often as its share says (largest remainders)."""
    quotas = count * shares / shares.sum()
    seats = np.floor(quotas).astype(int)
    seats[np.argsort(seats - quotas, kind="stable")[: count - seats.sum()]] += 1
    return np.repeat(np.arange(len(shares)), seats)
