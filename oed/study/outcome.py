"""What `design` and `evaluate` have in common: a judge of the model, and what comes of it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from oed.arrays import Array
from oed.candidates import Candidates
from oed.design.reduced import ReducedModel
from oed.design.result import Design
from oed.design.subset.rules import Rules
from oed.geometry.cells import Cells
from oed.geometry.scene import Scene


class Judge(Protocol):
    """Turns a model into a design, by choosing one or by scoring a given one."""

    kind: str
    criterion: str

    def budget(self, candidates: Candidates) -> int | None: ...

    def rivals(self, reduced: ReducedModel, design: Design, region: Cells | None) -> Rules: ...

    def __call__(self, model: Any, region: Cells | None) -> Design: ...


@dataclass(frozen=True, eq=False)
class Outcome:
    """A model and its design. The rest is as in `Stored`, and may be on the first rank alone.

    Attributes:
        modes: the file that has them, if any does.
    """

    model: Any
    scene: Scene | None
    point: Array
    prior_variance: Array | None = None
    modes: Path | None = None
    design: Design | None = None
