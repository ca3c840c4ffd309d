"""Finer forms of a study, with the same sensors, and what they will cost."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oed import limits
from oed.design.result import Design
from oed.study.read.settings import Settings
from oed.study.read.sites import Sites
from oed.study.read.study import Listing, Study
from oed.study.reduce.request import Reduced
from oed.study.reduce.store import Discretisation

_MOST_KERNEL_NODES = 3000


@dataclass(frozen=True)
class Refinement:
    """A change of the settings.

    Attributes:
        cure: says what setting would bring the error within the tolerance, from their ratio.
        size, steps: the factors by which the state's size and the number of steps grow.
    """

    apply: Callable[[Settings], Settings]
    words: str
    cure: Callable[[float], str]
    size: float = 1.0
    steps: float = 1.0


def _halvings(ratio: float, order: int) -> int:
    """A check sees about three quarters of the error, which falls with this order."""
    return min(max(math.ceil(math.log2(max(ratio, 1) / 0.75) / order), 1), 5)


def finer_mesh(settings: Settings, sizes: Discretisation) -> Refinement:
    """Halve the cells where that is possible and leaves the prior as it is; else raise degrees."""
    fields = [table["prior"]["kind"] for table in settings.unknowns.values() if "degree" in table]
    growth, degree = 2**sizes.dimension, min(s.get("degree", 1) for s in settings.states.values())
    lasting = {"bilaplacian", *["kernel"] * (sizes.unknown_size * growth <= _MOST_KERNEL_NODES)}

    def cure(ratio: float) -> str:
        rounds, mesh = _halvings(ratio, 2), settings["mesh"]
        if "cells" in mesh:
            text = f"Set mesh.cells = {[n * 2**rounds for n in mesh['cells']]} or more"
        elif sizes.refinable:
            text = f"Set mesh.refine = {mesh.get('refine', 0) + rounds} or more"
        else:
            text = f"Make the cells {2**rounds} times smaller, or raise the degree to {degree + 1}"
        if sizes.peclet > 2 and settings["model"].get("stabilisation") != "supg":
            text += (
                f". The cell Péclet number is {sizes.peclet:.3g}, so advection makes the solution "
                'oscillate; model.stabilisation = "supg" may do in place of a finer mesh'
            )
        return text + "."

    if sizes.refinable and lasting.issuperset(fields):
        return Refinement(_refined, "on a mesh with cells of half the size", cure, growth)
    growth = ((degree + 1) / degree) ** sizes.dimension

    def raised(own: Settings) -> Settings:
        return _of_higher_degree(own, lasting)

    return Refinement(raised, "with elements of the next higher degree", cure, 1.5 * growth)


def _refined(settings: Settings) -> Settings:
    return settings.changed(mesh={"refine": settings["mesh"].get("refine", 0) + 1})


def _of_higher_degree(settings: Settings, lasting: Collection[str]) -> Settings:
    def higher(table: dict[str, Any]) -> dict[str, Any]:
        return table | {"degree": table.get("degree", 1) + 1}

    fields = {
        name: higher(table)
        for name, table in settings.unknowns.items()
        if table.get("degree") and table["prior"]["kind"] in lasting
    }
    states = {name: higher(table) for name, table in settings.states.items()}
    changes = {"states": states} if settings["states"] else {"model": states["u"]}
    if fields:
        changes |= (
            {"unknowns": fields}
            if settings["unknowns"]
            else {"unknown": {"degree": fields["m"]["degree"]}}
        )
    return settings.changed(**changes)


def shorter_steps(settings: Settings) -> Refinement:
    """By a factor that removes about three quarters of the error."""
    model = settings["model"]
    waves = any(settings.order_of(name) == 2 for name in settings.states)
    order = 1 if model.get("scheme", "midpoint" if waves else "euler") == "euler" else 2
    factor = 4 // order

    def apply(own: Settings) -> Settings:
        return own.changed(model={"time_step": own["model"]["time_step"] / factor})

    def cure(ratio: float) -> str:
        step = model["time_step"] / 2 ** _halvings(ratio, order)
        better = f', or model.scheme = "{"midpoint" if waves else "bdf2"}"' * (order == 1)
        return f"Set model.time_step = {step:.10g} or less{better}."

    share = "a quarter" if factor == 4 else "half"
    return Refinement(apply, f"with {share} of the time step", cure, steps=factor)


def pinned(study: Study, listings: Sequence[Listing], design: Design) -> Study:
    """The study with its candidates as lists of points, which then stay when the mesh changes.

    If the design's sensors are not on candidates, they are the candidates.
    """
    sites, tables = dict(study.sites), {}
    for (name, table), listing in zip(study.settings.instruments.items(), listings, strict=True):
        dropped = {"grid", "nodes", "where"}
        if design.indices is None and table.get("existing") is not True:
            sites[name], dropped = _placed(study, name, design), {*dropped, "budget"}
        elif sites[name] is None:
            sites[name] = _listed(list(map(str, listing.kept + 1)), listing.points)
        else:
            dropped = set()
        tables[name] = dropped

    def pin(own: Study) -> Study:
        kept = {
            name: {key: value for key, value in table.items() if key not in tables[name]}
            for name, table in own.settings.instruments.items()
        }
        changed = {"instruments": kept} if own.settings["instruments"] else {"sensors": kept[""]}
        settings = replace(own.settings, tables=own.settings.tables | changed)
        return replace(own, settings=settings, sites=sites, free=False, wanted=None)

    return study.each(pin)


def _listed(names: list[str], points: np.ndarray) -> Sites:
    return Sites("the design", points, names, *np.full((2, len(names)), np.nan))


def _placed(study: Study, instrument: str, design: Design) -> Sites:
    """The design's sensors of one instrument, and then the existing ones."""
    assert design.positions is not None
    prefix = f"{instrument}:" * bool(instrument)
    own = [k for k, name in enumerate(design.names) if name.startswith(prefix)]
    new = _listed([design.names[k].removeprefix(prefix) for k in own], design.positions[own])
    if (old := study.sites[instrument]) is None:
        return new
    kept = np.flatnonzero(study.in_place(instrument))
    joined: dict[str, Any] = {
        key: np.concatenate([getattr(new, key), np.asarray(getattr(old, key))[kept]])
        for key in ("names", "noise_std", "costs", "groups", "times")
    }
    points = np.vstack([new.points, old.points[kept, : new.points.shape[1]]])
    return replace(
        new, points=points, **joined | {k: joined[k].tolist() for k in ("names", "groups")}
    )


def seconds_to_reduce(part: Reduced, change: Refinement, wanted: Collection[str] | None) -> float:
    """A rough prediction for one core, from the sizes alone, so that it is the same on any run."""
    sizes, model = part.stored.discretisation, part.stored.reduced
    assert sizes is not None
    size, steps = sizes.state_size * change.size, sizes.steps * change.steps
    if steps > limits.TIME_STEPS:
        return math.inf
    candidates = len(model.candidates)
    mean = model.goal_mean() if part.path is not None else None
    goal = 0 if mean is None else len(mean)
    readings = model.schedule.size / candidates if part.path is not None else 1.0
    sensors = candidates if wanted is None else len(wanted) + model.candidates.existing.sum()
    rows = sensors * readings
    columns = min(goal + (rows if sizes.reassembles else sensors), sizes.unknown_size * change.size)
    fill = (size / 1e4) ** (0.4 if sizes.dimension == 3 else 0.1) * (
        4 if sizes.dimension == 3 else 1
    )
    factorisation, solve = 1e-3 + 6e-6 * size * fill, 4e-8 * size * fill
    each_step = 4e-4 + 1e-6 * size + 4 * factorisation * sizes.reassembles + columns * solve
    unknowns = sizes.unknown_size * change.size
    algebra = 1e-9 * unknowns * min(rows + goal, unknowns) ** 2
    if getattr(getattr(model, "target", None), "kind", "") == "field" and unknowns <= 10_000:
        algebra += 1e-7 * unknowns**2
    return float(0.1 + (3 + 20 * sizes.flows) * factorisation + steps * each_step + algebra)
