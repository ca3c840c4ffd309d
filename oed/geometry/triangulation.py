"""Netgen's mesher for plane regions, behind plain arrays.

It runs in a process of its own, as on an extreme outline it can loop without end.
"""

import io
import os
import subprocess
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

import numpy as np

from oed.arrays import Array
from oed.geometry.extras import missing

_LEEWAY = 1.25  # by about this factor, Netgen's cells exceed a size that is set at points
_NO_NETGEN = 3  # the status with which netgen_process.py says so


def triangulate(
    corners: Array,
    segments: Array,
    inner: Array,
    size: float,
    finer: Sequence[tuple[Array, float, float]],
    expected: float,
) -> tuple[Array, Array]:
    """Fill a region with triangles.

    Args:
        corners: (c, 2), near the origin.
        segments: (s, 2), pairs of corners that do not cross, with the region on their left.
        inner: (s,), which of them have it on both sides.
        size: the usual length of a side.
        finer: points, the size at them, and the radius within which that holds.
        expected: about how many nodes there will be, from which the time limit follows.

    Returns:
        The nodes and the triangles, counterclockwise. There are none if the mesher fails.
    """
    unit = 2.0 ** np.frexp(np.abs(corners).max())[1]  # scaling by it changes no digit
    sizes = [np.zeros((0, 3))]
    for points, wanted, radius in finer:
        small = min(wanted / _LEEWAY, size)
        places = (points[:, None] + _disc(radius + small, small)).reshape(-1, 2)
        sizes.append(np.column_stack([places, np.full(len(places), small)]))
    seconds = 10 + 2e-3 * (expected + 10 * len(corners) + sum(map(len, sizes)))
    request = io.BytesIO()
    arrays = corners / unit, segments, inner, np.vstack(sizes) / unit
    for array in (*arrays, np.array([min(size / unit, 2.0), seconds])):
        np.save(request, array)
    done = subprocess.run(
        [sys.executable, "-P", str(Path(__file__).with_name("netgen_process.py"))],
        input=request.getvalue(),
        capture_output=True,
        # Debian's Netgen imports mpi4py, and this process is no rank of the job.
        env=os.environ | {"MPI4PY_RC_INITIALIZE": "0"},
    )
    if done.returncode == _NO_NETGEN:
        raise missing("netgen", "an outline", done.stderr.decode(errors="replace").strip()[-200:])
    if done.returncode:
        return np.zeros((0, 2)), np.zeros((0, 3), dtype=int)
    answer = io.BytesIO(done.stdout)
    points, triangles = np.load(answer), np.load(answer)
    used, triangles = np.unique(triangles, return_inverse=True)
    return points[used] * unit, triangles.reshape(-1, 3)


def _disc(radius: float, spacing: float) -> Array:
    steps = spacing * np.arange(-(count := int(radius / spacing)), count + 1)
    lattice = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    return lattice[np.linalg.norm(lattice, axis=1) <= radius]


def mesher_version() -> str:
    """The version of Netgen, as another may give another mesh; or "" if it does not say."""
    return next((found.version for found in metadata.distributions(name="netgen-mesher")), "")
