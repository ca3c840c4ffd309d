"""What is asked of the reduction, and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from oed.candidates import Candidates, Readings
from oed.design.reduced import ReducedModel
from oed.design.result import Design
from oed.study.read.keys import model_key
from oed.study.read.readings import Sheet
from oed.study.read.settings import fingerprint, pick
from oed.study.read.study import Study
from oed.study.reduce.store import Stored


@dataclass(frozen=True, eq=False)
class Request:
    """A study to reduce.

    Attributes:
        data: readings that were taken already: a `Sheet`, `Readings`, or beside a Jacobian a path.
        check: refuses candidates that the design's rules do not fit, before any solve.
        trial: gives the design on which a growing low-rank model must meet the tolerance.
        with_fields: whether to keep what pictures of the unknown need.
    """

    study: Study
    data: Any
    check: Callable[[Candidates], Any]
    trial: Callable[[ReducedModel, Any], Design] | None = None
    with_fields: bool = True

    @property
    def route(self) -> str:
        return str(self.study.settings["solver"].get("route", "auto"))

    @property
    def tolerance(self) -> float:
        return float(self.study.settings["solver"].get("tolerance", 1e-8))

    @property
    def monitored(self) -> bool:
        return self.data is not None and "monitor" in self.study.settings["inference"]

    def readings(self, candidates: Candidates, plane: tuple[float, ...]) -> Readings | None:
        if isinstance(self.data, Sheet):
            return self.data.readings(
                candidates, plane, not self.study.free or any(candidates.existing)
            )
        return self.data if isinstance(self.data, Readings) else None

    def can_add(self, readings: Readings, reduced: ReducedModel) -> bool:
        """Whether a model made without the readings is all that counting them needs."""
        table = self.study.settings["inference"]
        plain = not (self.monitored or "dynamics_std" in table or table.get("cooling"))
        exact = reduced.affine and reduced.route == "exact"
        return (
            plain
            and exact
            and bool((reduced.schedule.find(reduced.candidates, readings) >= 0).all())
        )

    def keys(self) -> tuple[str, str]:
        """The fingerprints of the model without the readings, and with them."""
        study, settings = self.study, self.study.settings
        key = model_key(study)
        if study.wanted is not None:
            existing = [table.get("existing") for table in settings.instruments.values()]
            names = [sites and sites.names for sites in study.sites.values()]
            key = fingerprint(key, sorted(study.wanted), existing, names)
        if self.data is None:
            return key, key
        noise = [pick(t, "noise_std", "noise_correlation") for t in settings.instruments.values()]
        sites = [each and [each.names, each.noise_std] for each in study.sites.values()]
        source = self.data.path if isinstance(self.data, Sheet) else vars(self.data)
        inputs: list[Any] = [source, *noise, *sites, settings["inference"]]
        inputs += [self.monitored and settings["design"].get("seed")]
        how = settings["readings"] | pick(settings["mesh"], "crs", "unit")
        inputs += [how] * bool(how)
        return key, fingerprint(key, inputs)


@dataclass(frozen=True, eq=False)
class Reduced:
    """A model that is ready for a design, and what was stored with it.

    Attributes:
        model: a `ReducedModel`, or the matrix-free route's stand-in for one.
        stored: its `scene` and fields may be on the first rank alone.
        path: the file with the modes, if there is one.
    """

    model: Any
    stored: Stored
    path: Path | None = None
    reused: bool = False
