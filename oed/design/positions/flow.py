"""The Wasserstein gradient flow of particles (Mäkinen, Duncan and Helin, Algorithms 1 and 2)."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from oed import limits
from oed.arrays import Array, chunks, distances, finite
from oed.design.effort import Deadline
from oed.design.positions.descent import Energy, descend
from oed.design.positions.field import Landscape
from oed.design.positions.kernels import KERNELS, Kernel
from oed.design.positions.region import Region, nearest
from oed.errors import InputError, one_of, positive, whole
from oed.geometry.cells import Located
from oed.progress import log


@dataclass(frozen=True, eq=False)
class Flow:
    """Settings for `place(method="flow")`, in which each sensor is an ensemble of particles.

    The particles of an ensemble share one sensor's weight, and each moves uphill on what more
    weight would gain at its place. With no `variance` and no `repulsion` they are one cloud, which
    is Algorithm 1 of Mäkinen, Duncan and Helin. Otherwise this is their Algorithm 2.

    Attributes:
        particles: the number in each ensemble.
        steps: the most time steps to take.
        step: the time step. By default it sets itself, and the flow ends once it has settled.
        variance: alpha, which draws each ensemble together.
        repulsion: beta, which pushes different ensembles apart.
        repulsion_length: the length of the repulsion's kernel; by default 1% of the domain's
            diameter.
        start: the first particles, (sensors, particles, dimension). By default they are spread
            over the region at random.
        kernel: of the repulsion: "gaussian", "matern", "inverse-multiquadric",
            "rational-quadratic" or "wendland". Or a function that takes distances d in units of
            the length, and gives the arrays q(d) and -q'(d) / d.
        polish: whether the sensors that the particles gather into then descend to a local optimum.
            If not, each sensor is one of the flow's last particles.

    Example:
        >>> oed.Flow(particles=10, repulsion=0.01, kernel="matern", polish=False).steps
        2000
    """

    particles: int = 30
    steps: int = 2000
    step: float | None = None
    variance: float = 0.0
    repulsion: float = 0.0
    repulsion_length: float | None = None
    start: ArrayLike | None = None
    kernel: str | Kernel = "gaussian"
    polish: bool = True

    def __post_init__(self) -> None:
        whole("particles", self.particles)
        whole("steps", self.steps)
        if not callable(self.kernel):
            one_of("kernel", self.kernel, KERNELS)
        for name in ("variance", "repulsion"):
            positive(name, getattr(self, name), or_zero=True)
        for name in ("step", "repulsion_length"):
            if getattr(self, name) is not None:
                positive(name, getattr(self, name))


@dataclass(frozen=True, eq=False)
class Particles:
    """The flow with these settings."""

    flow: Flow

    def regularisers(self, ensembles: Array, size: float) -> tuple[float, Array]:
        """alpha R_v + beta R_r, and the gradient of its first variation at each particle."""
        sensors, particles, dimension = ensembles.shape
        offsets = ensembles - ensembles.mean(axis=1, keepdims=True)
        value = self.flow.variance * float(np.sum(offsets**2)) / particles
        velocity = 2 * self.flow.variance * offsets
        if self.flow.repulsion:
            width = self.flow.repulsion_length or 0.01 * size
            kernel = self.flow.kernel if callable(self.flow.kernel) else KERNELS[self.flow.kernel]
            points = ensembles.reshape(-1, dimension)
            owners = np.repeat(np.arange(sensors), particles)
            points, pulls = points - points.mean(axis=0), np.empty_like(points)
            for part in chunks(len(points), len(points), 2**15):
                strength = (owners[part, None] != owners) * (self.flow.repulsion / particles)
                heights, slopes = kernel(distances(points[part], points) / width)
                value += float(np.vdot(strength, heights)) / particles
                strength *= slopes
                pulls[part] = strength @ points - strength.sum(axis=1)[:, None] * points[part]
            velocity += (2 * pulls / width**2).reshape(ensembles.shape)
        return value, velocity

    def energy(self, landscape: Landscape, budget: int, particles: int) -> Energy:
        """Scaled so that its gradient is the paper's velocity, where B weighs the utility."""
        scale, size = budget * particles, landscape.nodes.cells.diameter
        landscape = replace(
            landscape, kinds=np.repeat(np.broadcast_to(landscape.kinds, budget), particles)
        )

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
        sites: list[Array],
        kinds: Array,
        slack: float,
        rng: np.random.Generator,
        deadline: Deadline,
    ) -> Array:
        """The particles at each step: (steps + 1, sensors, particles, dimension).

        The sensors' `kinds` are sorted, and each kind has `sites` in its region to start from. A
        gain in value under `slack` is none.
        """
        budget, size = len(kinds), region.cells.diameter
        shape = budget, self.flow.particles, region.cells.points.shape[1]
        if self.flow.start is None:
            limits.at_most("particles", budget * self.flow.particles, limits.PARTICLES, "use fewer")
            # One from each stretch of the sites, so that each optimum draws its fair share.
            pairs = zip(sites, np.bincount(kinds, minlength=len(sites)) * shape[1], strict=True)
            anchors = np.vstack(
                [rng.permutation(own[_stratified(len(own), int(n), rng)]) for own, n in pairs]
            )
            points = anchors + region.cells.radii.mean() * rng.uniform(-0.5, 0.5, anchors.shape)
        else:
            points = finite("start", self.flow.start)
            if points.ndim != 3 or points.shape[::2] != shape[::2] or not points.size:
                raise InputError(
                    f"start must have the shape ({budget}, particles, {shape[2]}): the budget, "
                    f"the particles of each sensor and the dimension, not {points.shape}"
                )
            shape, points = points.shape, points.reshape(-1, shape[2])
            anchors = nearest(sites, points, kinds.repeat(shape[1]))
        region = replace(region, kinds=kinds.repeat(shape[1]))
        path, energy = [], self.energy(landscape, budget, shape[1])
        start = region.project(points, anchors)
        moves = descend(energy, region.project, start, size, slack * len(points), self.flow.step)
        for found, _ in itertools.islice(moves, self.flow.steps + 1):
            path.append(found.position.reshape(shape))
            if deadline.passed and len(path) <= self.flow.steps:
                log.warning(f"the flow ran out of time at step {len(path) - 1}; raise time_limit")
                break
        return np.array(path)


def _stratified(size: int, count: int, rng: np.random.Generator) -> Array:
    """One index from each of `count` equal stretches of range(size)."""
    return ((np.arange(count) + rng.random(count)) * size / max(count, 1)).astype(int)


def gather(points: Array, weights: Array, budget: int) -> Array:
    """`budget` of the points, such that each cluster has about its share of the `weights`.

    An ensemble often splits over several optima, so its own mean is no position for a sensor.
    The leaves of Ward's tree list every cluster in one piece: take even quantiles along them.
    """
    from scipy.cluster.hierarchy import leaves_list, ward

    order = leaves_list(ward(points)) if len(points) > 1 else np.zeros(1, dtype=int)
    quantiles = (np.arange(budget) + 0.5) / budget * weights.sum()
    return points[order[np.searchsorted(np.cumsum(weights[order]), quantiles)]]
