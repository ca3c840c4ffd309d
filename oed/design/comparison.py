"""A design beside simpler ones: its own parts, random ones and an evenly spread one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from oed.arrays import Array, distances
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.positions.field import kinds_of, sensors_at
from oed.design.reduced import ReducedModel
from oed.design.result import Design, defined, describe
from oed.design.scenarios import Model, Scenarios
from oed.design.spread import with_existing
from oed.design.subset.incumbent import Subset
from oed.design.subset.neighbours import Additions
from oed.design.subset.rules import Rules
from oed.design.subset.search import fill
from oed.design.subset.worth import worth

RANDOM_DESIGNS = 200


def criterion_of(model: Model, design: Design) -> Criterion:
    """The criterion by which a design was scored, on this model."""
    over, failures = design.details.get("over", "mean"), design.details.get("failures", 0)
    return Criterion.of(model, design.criterion, over, failures)


def own_sensors(model: Model, design: Design) -> Model:
    """The model whose candidates are the design's sensors, and after them the existing ones."""

    def own(reduced: ReducedModel) -> ReducedModel:
        if design.indices is not None:
            return with_existing(reduced, design.indices)
        assert design.positions is not None
        moved = sensors_at(reduced, design.positions, kinds_of(reduced.candidates, design))
        names = (*design.names, *moved.candidates.names[len(design.names) :])
        return replace(moved, candidates=replace(moved.candidates, names=names))

    return model.map(own) if isinstance(model, Scenarios) else own(model)


def own_worth(model: Model, design: Design) -> dict[str, Any]:
    """The value as the design's own sensors join one by one, and what each is worth."""

    def weighted(reduced: ReducedModel) -> ReducedModel:
        noise = reduced.candidates.noise_std.copy()
        noise[:count] /= np.sqrt(np.maximum(design.weights, 1e-200))
        return replace(reduced, candidates=replace(reduced.candidates, noise_std=noise))

    own, count = Scenarios.of(own_sensors(model, design)), len(design.names)
    own = own.map(weighted)
    criterion, new = criterion_of(own, design), ~own.candidates.existing
    rules = Rules(count, new, own.candidates.costs)
    return worth(own, criterion, rules, Subset.scored(criterion, range(count)), [], None)


def design_of(model: Model, design: Design, names: Sequence[str]) -> Design:
    """The design made of `names`, scored like `design`.

    They are candidates; or, if `design` has weights or free positions, some of its own sensors.
    """
    if design.indices is not None and (design.weights == 1).all():
        indices: Array | None = np.array(model.candidates.find(names), dtype=int)
        own, weights = own_sensors(model, replace(design, indices=indices)), None
        chosen = np.arange(len(names))
    else:
        own, chosen = (
            own_sensors(model, design),
            np.array([design.names.index(n) for n in names], int),
        )
        indices, weights = (
            None if design.indices is None else design.indices[chosen],
            design.weights[chosen],
        )
    weights = None if weights is None or (weights == 1).all() else weights
    return replace(
        describe(own, criterion_of(own, design), chosen, weights, design.method), indices=indices
    )


def gains(model: Model, design: Design) -> Array:
    """(n,), the fall in the value if each candidate were added at weight 1 and none were lost.

    It is NaN for existing sensors, and where the design's value is undefined.
    """
    criterion = criterion_of(model, design).intact
    if design.value is None or design.indices is None:
        return np.full(len(criterion), np.nan)
    chosen = design.indices.tolist()
    if not criterion.is_correlated:
        criterion, chosen = criterion.given(criterion.roots(chosen, design.weights)), []
    additions = Additions(criterion, chosen)
    falls = np.maximum(additions.current - additions.values(), 0)
    return np.where(model.candidates.existing, np.nan, falls)


def baselines(model: Model, design: Design, rules: Rules | None = None) -> dict[str, Any]:
    """Values of designs under the same `rules`, with the same total weight in equal shares."""
    criterion, rng = criterion_of(model, design), np.random.default_rng(0)
    rules = rules or Rules.of(
        model.candidates, len(design.names), repeats=design.details.get("repeats", 1)
    )
    share = float(design.weights.mean())

    def value(chosen: list[int]) -> float | None:
        reached = criterion.value(chosen, np.full(len(chosen), share))
        return defined(model, reached, chosen, criterion.failures)

    values, deadline = list[float | None](), Deadline.after(3.0)
    while len(values) < RANDOM_DESIGNS and (len(values) < 5 or not deadline.passed):
        values.append(value(fill(rules, rules.required, rng.random(len(criterion)))))
    even = None if rules.positions is None else value(_evenly(rules, rng))
    return {"random": values, "even": even}


def _evenly(rules: Rules, rng: np.random.Generator) -> list[int]:
    """The allowed candidates nearest to the centres of equal clusters, by Lloyd's algorithm."""
    assert rules.positions is not None
    points = rules.positions[rng.permutation(np.flatnonzero(rules.usable))[:5000]]
    fixed = len(rules.required)
    centres: Array = rules.positions[list(rules.required)] if fixed else points[:1]
    while len(centres) < rules.budget:
        centres = np.vstack([centres, points[distances(points, centres).min(axis=1).argmax()]])
    for _ in range(30):
        nearest = distances(points, centres).argmin(axis=1)
        for cluster in np.unique(nearest[nearest >= fixed]):
            centres[cluster] = points[nearest == cluster].mean(axis=0)
    chosen = list(rules.required)
    for centre in centres[fixed:]:
        if (allowed := np.flatnonzero(rules.open(chosen))).size:
            chosen.append(int(allowed[distances(centre[None], rules.positions[allowed]).argmin()]))
    return chosen
