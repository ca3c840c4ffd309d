"""Choosing free positions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oed import limits
from oed.arrays import Array
from oed.candidates import Candidates
from oed.design.criteria import WEIGHTS_NEED_INDEPENDENCE, Criterion
from oed.design.effort import Deadline
from oed.design.evaluation import Unreduced, need_models
from oed.design.positions.bound import Choices, tangent_bound
from oed.design.positions.descent import polish
from oed.design.positions.field import Landscape, free, kinds_of, nodes_of, placed
from oed.design.positions.flow import Flow, Particles
from oed.design.positions.region import Condition, Region
from oed.design.positions.relaxation import Relaxation
from oed.design.positions.starts import Start, Starts
from oed.design.result import Design, describe
from oed.design.scenarios import Model, Scenarios
from oed.design.weights.weigh import may_be_singular
from oed.errors import InputError, one_of, positive, whole
from oed.geometry.cells import Cells
from oed.progress import log

METHODS = ("auto", "flow")
RANDOM_STARTS = 3
# Gains that count as none, as shares of the sensors' worth: to rank starts, to end the flow, and
# for the answer.
ROUGH, SETTLED, FINE = 1e-3, 1e-6, 1e-7


def place(
    model: Model | Unreduced,
    budget: int | None = None,
    *,
    criterion: str = "A",
    method: str = "auto",
    over: str = "mean",
    where: Condition | Cells | None = None,
    min_distance: float = 0.0,
    flow: Flow | None = None,
    time_limit: float = 60.0,
    seed: int = 0,
) -> Design:
    """Put sensors anywhere in the domain, and not only on a list of candidates.

    The model's candidates must be all the nodes, as `NodeSensors` makes them. Readings between the
    nodes are then interpolated, so no PDE is solved. With several instruments it also chooses how
    many sensors of each to use, within their budgets. Existing sensors count as read.

    Args:
        model: a reduced model, or scenarios.
        budget: the number of sensors. It may be left out if every instrument has a budget. Fewer
            are placed, with a warning, only where `min_distance` leaves no room.
        criterion: "A" or "D".
        method: "auto" descends from the best designs on the nodes. "flow" moves particles, and
            gathers them into sensors.
        over: "mean" or "worst", of the scenarios' values.
        where: a function that takes coordinates x, (dimension, points), and gives for each point
            whether a sensor may go there.
        min_distance: between any two sensors of one instrument, existing ones included.
        flow: settings for the method "flow".
        time_limit: in seconds.
        seed: of the random starts.

    Returns:
        The design. It is a local optimum, and its `bound` says how much better any other can be.

    Example:
        >>> from mpi4py import MPI
        >>> rod = oed.load_problem("demos/poisson1d/problem.toml", MPI.COMM_SELF)
        >>> oed.place(oed.reduce(rod), 2).positions.round(2)
        array([[0.16],
               [0.84]])
    """
    model = need_models(model, "a design of free positions")
    if one_of("method", method, METHODS) != "flow" and flow is not None:
        raise InputError("settings of the flow need method = 'flow'; set it, or drop them")
    deadline = Deadline.after(positive("time_limit", time_limit))
    rng, candidates = np.random.default_rng(whole("seed", seed, 0)), model.candidates
    starts = _starts(model, budget, where, positive("min_distance", min_distance, or_zero=True))
    at_nodes = Criterion.of(model, criterion, over, interpolable=True)
    if at_nodes.is_correlated:
        raise InputError(WEIGHTS_NEED_INDEPENDENCE)
    if candidates.existing.any():
        at_nodes = at_nodes.restricted(np.flatnonzero(~candidates.existing))
    choices = starts.choices
    relaxation = Relaxation(
        at_nodes, choices, starts.places, model.has_prior, may_be_singular(model)
    )
    bound, weights = relaxation.solve(deadline.share(0.25))
    search = _Search(Landscape(at_nodes, choices.nodes), starts, bound, rng, deadline)
    details: dict[str, Any] = {}
    if method == "flow":
        best, path = search.by_flow(flow or Flow(), weights)
        details = {"steps": len(path) - 1, "particles": path}
    else:
        best = search.by_descent(weights, model.has_prior)
    if len(best.kinds) < choices.budget:
        log.warning(
            f"found room for only {len(best.kinds)} of the {choices.budget} sensors at "
            f"min_distance = {min_distance:g}; lower it to place them all"
        )
    order = np.lexsort((*best.found.position.T[::-1], best.kinds))
    used = "polish" if method == "auto" else method
    design = _described(model, best.found.position[order], best.kinds[order], criterion, over, used)
    design = replace(design, details=design.details | details)
    return _bounded(model, design, search.tightened(best), "all" if where is None else "nodes")


def rescored(model: Model, design: Design) -> Design:
    """The same free positions, on a low-rank model that has grown since they were chosen."""
    assert design.positions is not None
    kinds, over = kinds_of(model.candidates, design), design.details.get("over", "mean")
    new = _described(model, design.positions, kinds, design.criterion, over, design.method)
    new = replace(new, details=design.details | new.details)
    return _bounded(model, new, design.bound, design.details.get("bound_covers", "estimated"))


def _bounded(model: Model, design: Design, bound: float | None, scope: str) -> Design:
    """What a low-rank model leaves out is noise to the goal, so its bound holds without error."""
    finite = all(reduced.target.kind != "field" for reduced in Scenarios.of(model).models)
    if not (design.error and finite):
        return design.bounded(bound, scope)
    design = replace(design, details=design.details | {"bound_covers": scope})
    known = design.error <= 1e-10 * abs(design.value or 0)
    bounded = replace(design, error=0.0).bounded(bound, scope if known else "estimated")
    return replace(bounded, error=design.error)


def _starts(model: Model, budget: int | None, where: Any, spacing: float) -> Starts:
    """Check the rules, and find the nodes that they allow."""
    if not (where is None or callable(where) or isinstance(where, Cells)):
        raise InputError("where must be a function of the coordinates, such as lambda x: x[0] < 1")
    nodes, candidates = nodes_of(model), model.candidates
    budget, quotas = _budgets(candidates, budget)
    assert candidates.positions is not None
    movable = free(candidates)
    fixed = candidates.existing & np.isin(candidates.instrument, movable)
    existing = candidates.positions[fixed], np.searchsorted(movable, candidates.instrument[fixed])
    part, condition = (where, None) if isinstance(where, Cells) else (None, where)
    region = Region(nodes.cells, condition, part, spacing, existing=existing)
    places = candidates.positions[~candidates.existing]
    sites = np.flatnonzero(region.holds(places) & (quotas > 0).repeat(len(places) // len(quotas)))
    if not len(sites):
        raise InputError("where holds at no node of the mesh; widen it, or refine the mesh")
    # With linear elements the gain peaks at a node. With others it may peak between them.
    between = where is None and nodes.basis.degree > 1
    starts = Starts(region, places[sites], Choices(nodes, sites, budget, quotas, between))
    if not starts.has_room():
        raise InputError("every node is too near an existing sensor; lower min_distance")
    return starts


def _budgets(candidates: Candidates, budget: int | None) -> tuple[int, Array]:
    """The number of sensors to place, and the most of each kind."""
    own = [candidates.instruments[k].budget for k in free(candidates)]
    if budget is None and None in own:
        raise InputError("give a budget, which is the number of sensors")
    most = sum(quota or 0 for quota in own) if budget is None else whole("budget", budget)
    quotas = np.array([most if quota is None else min(quota, most) for quota in own])
    if not quotas.any():
        raise InputError("every instrument has a budget of 0; raise one")
    most = min(most, int(quotas.sum()))
    limits.at_most("budget", most, limits.FREE_SENSORS, "use weights")
    return most, quotas


@dataclass(frozen=True, eq=False)
class _Search:
    landscape: Landscape
    starts: Starts
    bound: float
    rng: np.random.Generator
    deadline: Deadline

    def _value(self, start: Start) -> float:
        return replace(self.landscape, kinds=start.kinds)(start.found)[0]

    def tightened(self, start: Start) -> float:
        """The bound, which a design that is about as good as the convex one may raise."""
        landscape, ones = replace(self.landscape, kinds=start.kinds), np.ones(len(start.kinds))
        if self._value(start) > self.bound + 1e-2 * landscape.worth(start.found):
            return self.bound
        return max(self.bound, tangent_bound(landscape, start.found, ones, self.starts.choices))

    def _polished(self, start: Start, share: float, deadline: Deadline, flow: Flow | None) -> Start:
        """A local minimum, to about this `share` of the sensors' worth."""
        exact, found = replace(self.landscape, kinds=start.kinds), start.found
        region, worth = replace(self.starts.region, kinds=start.kinds), exact.worth(start.found)
        # A worst case has corners, so it is approached through ever sharper smooth ones.
        widths = np.geomspace(0.03, 100 * share, 1 + 3 * (share < ROUGH))
        for width in widths if exact.criterion.sharpness else widths[:1]:
            smooth = exact.smoothed(width * worth)
            energy = smooth if flow is None else Particles(flow).energy(smooth, len(start.kinds), 1)
            found = polish(energy, region, found, share * worth, self.rng, deadline)[0]
        return Start(found, start.kinds)

    def _finished(self, trials: list[Start], flow: Flow | None = None) -> Start:
        if all(len(start.kinds) < self.starts.choices.budget for start in trials):
            trials = [*trials, self.starts.packed()]
        best = min(trials, key=lambda start: (-len(start.kinds), self._value(start)))
        return self._polished(best, FINE, self.deadline, flow) if not flow or flow.polish else best

    def by_descent(self, weights: Array, has_prior: bool) -> Start:
        trials = []
        for start in self._trials(weights, has_prior):
            if len(start.kinds):
                trials.append(start := self._polished(start, ROUGH, self.deadline.share(0.2), None))
                if (value := self._value(start)) - self.tightened(start) <= 1e-9 * abs(value):
                    break
        return self._finished(trials)

    def _trials(self, weights: Array, has_prior: bool) -> Iterator[Start]:
        """The convex design's `weights` rounded, the best designs on the nodes, and random ones."""
        starts, criterion = self.starts, self.landscape.criterion
        if weights.any():
            yield starts.gathered(starts.places, weights, starts.kinds, starts.shared_out(weights))
        if len(starts.places) < len(criterion):
            criterion = criterion.restricted(starts.choices.sites)
        yield from starts.on_nodes(
            criterion.sketched() if has_prior else criterion, self.rng, self.deadline
        )
        for _ in range(RANDOM_STARTS):
            if not self.deadline.passed:
                yield starts.random(self.rng)

    def by_flow(self, flow: Flow, weights: Array) -> tuple[Start, Array]:
        """The sensors, and the particles at each step."""
        starts, criterion, kinds = (
            self.starts,
            self.landscape.criterion,
            self.starts.shared_out(weights),
        )
        spread = np.bincount(starts.choices.sites, weights, len(criterion))
        gains = -criterion.value_and_gradient(spread)[1][starts.choices.sites]
        # A particle that reads nothing, as on a Dirichlet boundary, would never move.
        live, worth = starts.places[gains >= 1e-6 * gains.max()], float(gains @ weights)
        landscape = replace(self.landscape, kinds=kinds).smoothed(0.01 * worth)
        path = Particles(flow).run(
            landscape, starts.region, live, len(kinds), SETTLED * worth, self.rng,
            self.deadline.share(0.7),
        )  # fmt: skip
        cloud, owners = np.vstack(path[-1]), kinds.repeat(path.shape[2])
        start = starts.gathered(cloud, np.ones(len(cloud)), owners, kinds)
        if flow.polish and len(start.kinds):
            start = self._polished(start, ROUGH, self.deadline.share(0.2), flow)
        return self._finished([start] * bool(len(start.kinds)), flow), path


def _described(
    model: Model, points: Array, kinds: Array, criterion: str, over: str, method: str
) -> Design:
    own = placed(model, points, kinds)
    design = describe(own, Criterion.of(own, criterion, over), range(len(points)), None, method)
    if design.value is None:
        raise InputError(
            f"with no prior, {len(points)} sensors do not determine the goal; raise the budget, "
            "or give a prior"
        )
    return replace(design, indices=None)
