"""The program that `triangulation.py` runs: arrays on standard input, and a mesh on its output."""

import io
import os
import resource
import sys

import numpy as np

_GRADING = 0.3  # by how much of its distance from a small cell a cell may be larger


def main() -> int:
    """Mesh one region. The status is 3 if Netgen does not load."""
    request, output = io.BytesIO(sys.stdin.buffer.read()), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Netgen prints to standard output
    corners, segments, inner, sizes, (size, seconds) = (np.load(request).tolist() for _ in range(5))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if resource.getrlimit(resource.RLIMIT_CPU)[1] == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_CPU, (int(seconds), int(seconds)))
    try:
        from netgen import geom2d, meshing
    except (ImportError, OSError) as error:
        print(error, file=sys.stderr)
        return 3
    region = geom2d.SplineGeometry()
    numbers = [region.AppendPoint(*corner) for corner in corners]
    for (start, end), both in zip(segments, inner, strict=True):
        region.Append(["line", numbers[start], numbers[end]], leftdomain=1, rightdomain=int(both))
    options = meshing.MeshingParameters(maxh=size, grading=_GRADING)
    for x, y, small in sizes:
        options.RestrictH(x=x, y=y, z=0, h=small)
    mesh, answer = region.GenerateMesh(mp=options), io.BytesIO()
    np.save(answer, np.array(mesh.Coordinates())[:, :2])
    np.save(answer, mesh.Elements2D().NumPy()["nodes"][:, :3].astype(int) - 1)
    with output:
        output.write(answer.getvalue())
    return 0


if __name__ == "__main__":
    sys.exit(main())
