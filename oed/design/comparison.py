"""A design beside simpler ones: its own parts, random ones and an evenly spread one."""

from dataclasses import replace
from typing import Any

import numpy as np

from oed.arrays import Array, distances
from oed.design.criteria import Criterion
from oed.design.effort import Deadline
from oed.design.positions.field import sensors_at
from oed.design.reduced import ReducedModel
from oed.design.result import Design, defined, only
from oed.design.subset.incumbent import Subset
from oed.design.subset.rules import Rules
from oed.design.subset.search import fill
from oed.design.subset.worth import worth

RANDOM_DESIGNS = 200


def own_worth(reduced: ReducedModel, design: Design) -> dict[str, Any]:
    """The value as the design's own sensors join one by one, and what each is worth."""
    if design.indices is not None:
        own = only(reduced, design.indices)
    else:
        assert design.positions is not None
        own = sensors_at(reduced, design.positions)
    noise = own.candidates.noise_std / np.sqrt(np.maximum(design.weights, 1e-200))
    own = replace(own, candidates=replace(own.candidates, names=design.names, noise_std=noise))
    criterion, count = Criterion.of(own, design.criterion), len(design.names)
    everyone = Subset.scored(criterion, range(count))
    return worth(own, criterion, Rules.of(own.candidates, count), everyone, [], None)


def baselines(reduced: ReducedModel, design: Design, rules: Rules) -> dict[str, Any]:
    """Values of designs under the same `rules`, with the same total weight in equal shares."""
    criterion, rng = Criterion.of(reduced, design.criterion), np.random.default_rng(0)
    share = float(design.weights.mean())

    def value(chosen: list[int]) -> float | None:
        return defined(reduced, criterion.value(chosen, np.full(len(chosen), share)), chosen)

    values, deadline = list[float | None](), Deadline.after(3.0)
    while len(values) < RANDOM_DESIGNS and (len(values) < 5 or not deadline.passed):
        values.append(value(fill(rules, rules.required, rng.random(len(criterion)))))
    return {"random": values, "even": value(_evenly(rules, rng))}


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
