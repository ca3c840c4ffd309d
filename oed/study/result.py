"""What a run gives back."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from oed import storage
from oed.candidates import Readings
from oed.design.result import Design
from oed.errors import InputError
from oed.report.result import plain

if TYPE_CHECKING:
    from oed.inference.posterior import Posterior
    from oed.report.content import Content


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a run. `result["value"]` gives a key of result.json.

    Attributes:
        summary: the content of result.json.
        text: what the command prints.
        folder: where the files are; None if they were not kept.
        design: the sensors and their worth.
        reduced: the model on which they were chosen: a `ReducedModel`, or `Scenarios`.
        posterior: what the readings say, from `run_inference`.
        readings: the simulated ones, from `run_simulation`.
        content: what the pictures are made from.
    """

    summary: dict[str, Any]
    text: str
    folder: Path | None = None
    design: Design | None = None
    reduced: Any = None
    posterior: "Posterior | None" = None
    readings: Readings | None = None
    content: "Content | None" = field(default=None)

    def __getitem__(self, key: str) -> Any:
        return self.summary[key]

    @property
    def warnings(self) -> list[str]:
        """Every doubt about the inputs or the answer."""
        return list(self.summary.get("warnings", ()))

    @property
    def accuracy(self) -> dict[str, Any] | None:
        """What the checks on finer models found."""
        return self.summary.get("accuracy")

    def json(self) -> str:
        """The text of result.json."""
        return json_text(self.summary)

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        about = self.posterior or self.design or self.readings or self.text.partition("\n")[0]
        return f"Result({self.summary['command']}: {about!r}, {len(self.warnings)} warnings)"

    def _shown(self, view: str) -> Any:
        from oed.report import display

        if self.content is None:
            raise InputError(f"the result of {self.summary['command']} has no picture; print it")
        return getattr(display, view)(self.content)

    def plot(self) -> Any:
        """Draw the sensors on the mesh.

        Returns:
            A matplotlib figure.
        """
        return self._shown("plot")

    def table(self) -> Any:
        """List the sensors.

        Returns:
            A dictionary of columns, which prints as a table and which pandas takes.
        """
        return self._shown("table")

    def _repr_html_(self) -> str | None:
        return None if self.content is None else self._shown("html")


def json_text(result: dict[str, Any]) -> str:
    """One line for each key, so that long lists do not bury the answer."""
    entries = {"format": storage.FORMAT, **plain(result)}.items()
    return "{\n" + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries) + "\n}\n"
