"""The chosen sensors as GeoJSON, which a GIS opens in the right place."""

from pathlib import Path

import numpy as np

from oed import storage
from oed.design.result import Design
from oed.geometry.drawing import points_text
from oed.geometry.maps import LONGITUDE_LATITUDE, transform


def write_sensor_map(folder: Path, design: Design, crs: str | None) -> list[str]:
    """Write sensors.geojson in longitude and latitude, if the sensors have a place on the map.

    Args:
        folder: the output folder. An earlier file of that name is removed in any case.
        design: the sensors.
        crs: the coordinate system of their positions, if the problem has one.

    Returns:
        The names of the files written.
    """
    (path := folder / "sensors.geojson").unlink(missing_ok=True)
    positions = design.positions
    if crs is None or positions is None or positions.shape[1] < 2 or not design.names:
        return []
    properties = [
        {"name": name, "weight": float(weight), **dict(zip("xyz", point, strict=False))}
        for name, weight, point in zip(
            design.names, design.weights, positions.tolist(), strict=True
        )
    ]
    degrees = np.round(transform(positions, crs, LONGITUDE_LATITUDE), 10)
    storage.write_text(path, points_text(degrees, properties))
    return [path.name]
