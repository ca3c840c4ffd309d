"""A problem file with the tables that it names: all that is known before the mesh is built."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from oed.arrays import Array, one_each
from oed.candidates import Candidates, NoiseCorrelation
from oed.candidates.places import followed_by, grouped
from oed.errors import InputError, at, brief, one_of, suggest
from oed.progress import log
from oed.study.read.consistency import SOURCES
from oed.study.read.expressions import on_coordinates
from oed.study.read.problem_file import read_scenarios, read_settings, read_tables
from oed.study.read.schema import is_condition
from oed.study.read.settings import Settings, Table, place_of_instrument, which_of
from oed.study.read.sites import Sites, read_sites


@dataclass(frozen=True, eq=False)
class Listing:
    """The points of one instrument in use: their places in its list, and where they are."""

    kept: Array
    points: Array


@dataclass(frozen=True, eq=False)
class Study:
    """The settings, and the points that they list.

    Attributes:
        sites: of each instrument; None where the mesh gives them.
        free: whether sensors may go anywhere, so that every node is a candidate.
        scenarios: the probability and the study of each.
        wanted: the names of the only candidates that matter, if those are known.
    """

    settings: Settings
    sites: Mapping[str, Sites | None]
    goal: Sites | None
    free: bool
    scenarios: Mapping[str, tuple[float, "Study"]] = field(default_factory=dict)
    wanted: Collection[str] | None = None

    def tag(self, instrument: str) -> str | int | None:
        """The part of the mesh that the instrument's `where` names."""
        where = self.settings.instruments[instrument].get("where")
        return None if is_condition(where, self.settings["coefficients"]) else where

    def condition(self, instrument: str) -> Callable[..., Any] | None:
        where = self.settings.instruments[instrument].get("where")
        if where is None or self.tag(instrument) is not None:
            return None
        return on_coordinates(where, self.settings["coefficients"], "where")

    @property
    def last_time(self) -> float | None:
        """At which any candidate reads."""
        times = [t for table in self.settings.instruments.values() for t in table.get("times", [])]
        times += [t for s in self.sites.values() if s for t in s.times[~np.isnan(s.times)].tolist()]
        return max(times, default=None)

    def moves(self, instrument: str) -> bool:
        """Whether the instrument's new sensors may go anywhere."""
        return self.free and self.settings.instruments[instrument].get("existing") is not True

    def in_place(self, instrument: str) -> Array:
        """Which rows of the instrument's list are existing sensors."""
        existing, sites = (
            self.settings.instruments[instrument].get("existing"),
            self.sites[instrument],
        )
        names = (
            []
            if sites is None
            else [g or n for g, n in zip(sites.groups, sites.names, strict=True)]
        )
        if isinstance(existing, list) and sites is not None:
            for name in set(existing) - set(names):
                raise InputError(
                    f"{place_of_instrument(instrument)}.existing: no candidate is named "
                    f"{brief(name)}; {suggest(name, names)}"
                )
        return (
            np.isin(names, existing)
            if isinstance(existing, list)
            else np.full(len(names), bool(existing))
        )

    def describe(self, instrument: str, kept: Array, listed: bool = True) -> Table:
        """What `PointSensors` needs but the points, for those with these places in the list."""
        table, place = self.settings.instruments[instrument], place_of_instrument(instrument)
        sites = self.sites[instrument] if listed else None
        found: Table = {
            "names": [sites.names[k] for k in kept]
            if sites
            else list(map(str, (kept + 1).tolist())),
            "noise_correlation": NoiseCorrelation(**table.get("noise_correlation", {})),
            "existing": table.get("existing", False) if listed else False,
        }
        for key, column, default in (("noise_std", "noise_std", np.nan), ("cost", "costs", 1.0)):
            values = table.get(key, default)
            if isinstance(values, list):
                values = one_each(f"{place}.{key}", values, len(sites.names if sites else kept))
                values = values[kept] if sites else values
            own = getattr(sites, column)[kept] if sites else np.nan
            found[column] = np.broadcast_to(np.where(np.isnan(own), values, own), len(kept))
        if np.isnan(found["noise_std"]).any():
            raise InputError(
                f"{place}.noise_std is missing; give it, or a noise_std for every sensor"
            )
        if sites is not None and (any(sites.groups) or not np.isnan(sites.times).all()):
            found |= {"groups": [sites.groups[k] for k in kept], "point_times": sites.times[kept]}
        return found

    def beside(self, instrument: str, dimension: int, plane: tuple[float, ...]) -> Table | None:
        """The existing sensors of an instrument whose new ones may go anywhere."""
        sites, kept = self.sites[instrument], np.flatnonzero(self.in_place(instrument))
        if sites is None or not len(kept):
            return None
        return {"points": sites.on_mesh(dimension, plane)[kept], **self.describe(instrument, kept)}

    def candidates(self, listings: Sequence[Listing], plane: tuple[float, ...]) -> Candidates:
        """Those that these settings describe at the points that an earlier build found."""
        parts, tables = {}, self.settings.instruments
        for name, listing in zip(tables, listings, strict=True):
            described = self.describe(name, listing.kept, not self.moves(name))
            with at(place_of_instrument(name)):
                parts[name] = grouped(listing.points, **described)[0]
            if self.moves(name) and (others := self.beside(name, listing.points.shape[1], plane)):
                parts[name] = followed_by(parts[name], *grouped(**others))[0]
        budgets = {name: table["budget"] for name, table in tables.items() if "budget" in table}
        return Candidates.join(parts, budgets)

    def each(self, change: Callable[["Study"], "Study"]) -> "Study":
        """With a change made to this study and to each scenario."""
        scenarios = {name: (p, change(study)) for name, (p, study) in self.scenarios.items()}
        return replace(change(self), scenarios=scenarios)


def read_study(path: Path, overrides: Sequence[str] = (), designing: bool = True) -> Study:
    """Unless `designing`, listed candidates count even where the design is of free positions."""
    return study_of(*read_tables(path, overrides), designing)


def study_of(path: Path, tables: Table, designing: bool) -> Study:
    """From the tables of the file at `path`, as TOML gives them."""
    settings = read_settings(path, tables)
    if settings.from_jacobian:
        plain = Study(settings, {"": None}, None, False)
        others = read_scenarios(settings, tables).items()
        return replace(
            plain, scenarios={n: (p, replace(plain, settings=s)) for n, (p, s) in others}
        )
    with at(path):
        positions = settings["design"].get("kind") == "positions"
        listed = [
            which_of(table, place_of_instrument(name), *SOURCES, needed=designing and not positions)
            for name, table in settings.instruments.items()
        ]
    free, sites = not all(listed) or (positions and designing), {}
    for name, table in settings.instruments.items():
        needed = not free or table.get("existing")
        sites[name] = read_sites(settings, table, place_of_instrument(name)) if needed else None
        if free and table.get("existing") and sites[name] is None:
            raise InputError(
                f"{path}: {place_of_instrument(name)}.existing needs a file or points that say "
                "where those sensors are; give one"
            )
    study = Study(settings, sites, read_sites(settings, "goal"), free)
    with at(path):
        for name in sites:
            study.in_place(name)
    scenarios = {
        name: (
            p,
            replace(
                study,
                settings=own,
                goal=study.goal if own["goal"] == settings["goal"] else read_sites(own, "goal"),
            ),
        )
        for name, (p, own) in read_scenarios(settings, tables).items()
    }
    return replace(study, scenarios=scenarios)


def study_in(path: Path, overrides: Sequence[str], scenario: str | None) -> Study:
    """The study under which readings are taken: the file's own, or one of its scenarios."""
    study = read_study(path, overrides, designing=False)
    if scenario is not None:
        with at(study.settings.path):
            return study.scenarios[one_of("the scenario", scenario, study.scenarios)][1]
    if study.scenarios:
        log.warning(
            f"{study.settings.path} has scenarios, and its own tables are used; name the one that "
            "held with --scenario"
        )
    return study
