"""What a report is made from."""

from dataclasses import dataclass
from typing import Any

from oed.arrays import Array
from oed.geometry.scene import Scene


@dataclass(frozen=True, eq=False)
class Content:
    """`result` is that of result.json, with the comparisons. `fields` are on `scene.unknown`."""

    result: dict[str, Any]
    scene: Scene
    fields: dict[str, Array]
    inputs: dict[str, Any]
    candidates: Array | None = None
