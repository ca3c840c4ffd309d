"""The A and D criteria. In each scenario, a criterion is a constant plus terms.

A is one trace. D rests on the symmetry of information: what the readings tell of the goal is
their entropy less their entropy given the goal. That is a difference of two log determinants,
neither of which involves the goal's nearly singular covariance.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from oed import limits
from oed.arrays import EPSILON, Array
from oed.design import goal
from oed.design.blocks import Indices
from oed.design.goal import DEFAULT_RESOLUTION as DEFAULT_RESOLUTION
from oed.design.no_prior import wide_prior
from oed.design.reduced import ReducedModel
from oed.design.removal import Removal
from oed.design.scenarios import Model, Scenarios
from oed.design.terms import Root, Term, is_strong
from oed.design.whitening import scale_by_noise as scale_by_noise
from oed.design.whitening import whitened
from oed.errors import InputError, one_of, whole

WORTH_SKETCHING, SKETCH_ROWS = 3e7, 200  # entries of the rows, and how many span the sketch
FEW_UNKNOWNS = 64  # up to here D's terms are nested, which the compiled relaxation needs
MOST_LOSSES = 200_000  # ways for the failures to fall
WEIGHTS_NEED_INDEPENDENCE = (
    "noise that is correlated between sensors serves only subsets, chosen by search on a reduced "
    "model; drop noise_correlation.length, or change the kind, the method or the route"
)


@dataclass(frozen=True, eq=False)
class Criterion:
    """A design criterion as a function of the sensors' weights. Lower is better.

    Attributes:
        name: "A" or "D".
        terms: of all the S scenarios.
        constants: (S,).
        probabilities: (S,).
        sharpness: how the scenarios' values v combine: 0 for their mean, infinity for the worst,
            and between them log(mean(exp(sharpness v))) / sharpness, which is smooth.
        failures: a scenario's value is that after the worst loss of so many sensors. The methods
            that take roots count no loss.
    """

    name: str
    terms: tuple[Term, ...]
    constants: Array
    probabilities: Array
    sharpness: float = 0.0
    failures: int = 0

    @classmethod
    def of(
        cls,
        model: Model,
        name: str,
        over: str = "mean",
        failures: int = 0,
        *,
        typical: Indices | None = None,
        interpolable: bool = False,
    ) -> "Criterion":
        """The criterion `name` of a model, counting its past readings and existing sensors.

        Args:
            model: a reduced model, or scenarios.
            name: "A" or "D".
            over: "mean" or "worst", of the scenarios.
            failures: how many sensors may be lost.
            typical: with no prior, the candidates beside which the stand-in must be wide.
            interpolable: keep the candidates' rows fit to be interpolated between nodes.
        """
        one_of("criterion", name, "AD")
        scenarios, terms, constants = Scenarios.of(model), list[Term](), []
        for number, reduced in enumerate(scenarios.models):
            own, constant = _terms_of(reduced, name, typical, interpolable)
            terms += [replace(term, scenario=number) for term in own]
            constants.append(constant)
        worst = one_of("over", over, ("mean", "worst")) == "worst" and len(scenarios) > 1
        return cls(
            name,
            tuple(terms),
            np.array(constants),
            scenarios.probabilities,
            np.inf if worst else 0.0,
            whole("failures", failures, 0),
        )

    def __len__(self) -> int:
        return len(self.terms[0].rows)

    @property
    def readings(self) -> int:
        """The number of rows of all candidates together, in the scenario that has most."""
        return max(len(term.rows.flat) for term in self.terms)

    @property
    def tallest(self) -> int:
        """The most rows that any one candidate has."""
        return max(term.rows.layout.tallest for term in self.terms)

    @property
    def rank(self) -> int:
        return max(term.rows.width for term in self.terms)

    @property
    def is_correlated(self) -> bool:
        return any(term.noise is not None for term in self.terms)

    @property
    def constant(self) -> float:
        return float(self.combine(self.constants))

    @property
    def floor(self) -> float:
        """What no sensors, however many, can remove."""
        return self.constant if self.name == "A" else -np.inf

    @cached_property
    def intact(self) -> "Criterion":
        """The criterion when no sensor is lost."""
        return replace(self, failures=0) if self.failures else self

    @cached_property
    def scenarios(self) -> list["Criterion"]:
        """The criterion of each scenario by itself, when no sensor is lost."""
        return [
            Criterion(
                self.name,
                tuple(replace(t, scenario=0) for t in terms),
                self.constants[[k]],
                np.ones(1),
            )
            for k, terms in itertools.groupby(self.terms, lambda term: term.scenario)
        ]

    def total(self, by_term: Iterable[Any]) -> Array:
        """(S, ...), each scenario's constant plus a number or an array for each of its terms."""
        sums = list(self.constants)
        for term, values in zip(self.terms, by_term, strict=True):
            sums[term.scenario] = sums[term.scenario] + values
        return np.array(sums)

    def combine(self, values: Array) -> Array:
        """The mean or the worst of the scenarios' values, which are along the first axis."""
        if len(values) == 1:
            return values[0]
        if not self.sharpness:
            likely = self.probabilities > 0
            return np.tensordot(self.probabilities[likely], values[likely], axes=1)
        worst = values.max(axis=0)
        if np.isinf(self.sharpness):
            return worst
        spread = np.tensordot(self.probabilities, np.exp(self.sharpness * (values - worst)), axes=1)
        return worst + np.log(spread) / self.sharpness

    def shares(self, roots: list[Root]) -> Array:
        """(S,), the derivative of the combined value by each scenario's. They add up to 1."""
        if not self.sharpness:
            return self.probabilities
        values = self.values_at(roots)
        if np.isinf(self.sharpness):
            return np.eye(len(values))[values.argmax()]
        shares = self.probabilities * np.exp(self.sharpness * (values - values.max()))
        return shares / shares.sum()

    def mixed(self, shares: Array) -> "Criterion":
        """The mean with these probabilities. It is nowhere above the worst."""
        return replace(self, probabilities=shares, sharpness=0.0)

    def roots(self, chosen: Indices, weights: Array | None = None) -> list[Root]:
        return [Root(term.stack(chosen, weights)) for term in self.terms]

    def values_at(self, roots: list[Root]) -> Array:
        return self.total(term.value(root) for term, root in zip(self.terms, roots, strict=True))

    def value_at(self, roots: list[Root]) -> float:
        return float(self.combine(self.values_at(roots)))

    def gradient_at(self, roots: list[Root]) -> Array:
        return self.gradient_and_rounding(roots)[0]

    def gradient_and_rounding(self, roots: list[Root]) -> tuple[Array, Array]:
        """The gradient in the weights, and how far D's two terms may have cancelled in it."""
        shares, (gradient, sizes) = self.shares(roots), np.zeros((2, len(self)))
        for term, root in zip(self.terms, roots, strict=True):
            if shares[term.scenario]:
                part = shares[term.scenario] * term.gradient(root)
                gradient += part
                sizes += np.maximum(part, 0)
        return gradient, 32 * EPSILON * sizes

    def hessian_at(self, roots: list[Root]) -> Array:
        shares, pairs = self.shares(roots), zip(self.terms, roots, strict=True)
        hessian = sum(shares[term.scenario] * term.hessian(root) for term, root in pairs)
        spread = self._spread_of_gradients(roots)
        return np.asarray(hessian + spread.T @ spread)

    def curvature_at(self, roots: list[Root], change: Array) -> Array:
        """The Hessian times a `change` of the weights."""
        shares, pairs = self.shares(roots), zip(self.terms, roots, strict=True)
        product = sum(shares[term.scenario] * term.curvature(root, change) for term, root in pairs)
        spread = self._spread_of_gradients(roots)
        return np.asarray(product + spread.T @ (spread @ change))

    def _spread_of_gradients(self, roots: list[Root]) -> Array:
        """A factor of the curvature that smoothing the worst case adds."""
        if not 0 < self.sharpness < np.inf:
            return np.zeros((0, len(self)))
        shares, gradients = self.shares(roots), np.zeros((len(self.constants), len(self)))
        for term, root in zip(self.terms, roots, strict=True):
            gradients[term.scenario] += term.gradient(root)
        return np.sqrt(self.sharpness * shares)[:, None] * (gradients - shares @ gradients)

    def value(self, chosen: Indices, weights: Array | None = None) -> float:
        """The value with the sensors `chosen`, at weight 1 unless `weights` are given."""
        return float(self.combine(self.values(chosen, weights)))

    def values(self, chosen: Indices, weights: Array | None = None) -> Array:
        """(S,), that value in each scenario."""
        if not self.failures:
            return self.values_at(self.roots(chosen, weights))
        return self.without(chosen, self.losses(len(chosen)), weights).max(axis=1)

    def losses(self, count: int) -> Array:
        """(B, f): every way for the failures to fall among `count` sensors."""
        return self.ways_to_lose(count, self.failures)

    @staticmethod
    def ways_to_lose(count: int, failures: int) -> Array:
        lost = min(failures, count)
        cure = "lower failures or the budget"
        limits.at_most("ways to lose sensors", math.comb(count, lost), MOST_LOSSES, cure)
        ways = list(itertools.combinations(range(count), lost))
        return np.array(ways, dtype=int).reshape(len(ways), lost)

    def without(self, chosen: Indices, losses: Array, weights: Array | None = None) -> Array:
        """(S, B): the values after each of `losses`, (B, f), which are places in `chosen`."""
        if losses.size and self._removes_accurately(chosen, weights):
            return self.total(Removal(t, chosen, weights).without(losses) for t in self.terms)
        each = [
            self.intact.values(
                np.delete(chosen, lost), None if weights is None else np.delete(weights, lost)
            )
            for lost in losses
        ]
        return np.reshape(each, (len(losses), len(self.constants))).T

    def prefixes(self, order: Indices, weights: Array | None = None) -> Array:
        """The value with the first 0, 1, ..., k sensors of `order`."""
        if len(order) and not self.failures and self._removes_accurately(order, weights):
            return self.combine(
                self.total(Removal(t, order, weights).prefixes() for t in self.terms)
            )
        ends = range(len(order) + 1)
        return np.array(
            [self.value(order[:k], None if weights is None else weights[:k]) for k in ends]
        )

    def _removes_accurately(self, chosen: Indices, weights: Array | None) -> bool:
        return not any(is_strong(term.stack(chosen, weights)) for term in self.terms)

    def at_least(self, subsets: Array) -> Array:
        """(S, B): the values of many `subsets`, (B, k), with no loss, less their rounding."""
        return self.total(np.subtract(*term.after(subsets)) for term in self.terms)

    def value_and_gradient(self, weights: Array) -> tuple[float, Array]:
        """At one weight for each candidate."""
        roots = self.roots_of_weights(weights)
        return self.value_at(roots), self.gradient_at(roots)

    def roots_of_weights(self, weights: Array) -> list[Root]:
        if self.is_correlated:
            raise InputError(WEIGHTS_NEED_INDEPENDENCE)
        support = np.flatnonzero(weights)
        return self.roots(support, weights[support])

    def restricted(self, kept: Indices) -> "Criterion":
        """The same criterion on the candidates `kept`."""
        return replace(self, terms=tuple(term.restricted(kept) for term in self.terms))

    def compressed(self) -> "Criterion":
        return self._with([term.compressed() for term in self.terms])

    def sketched(self) -> "Criterion":
        """Nearly the same, in few coordinates, if that is much cheaper. For finding starts."""
        large = self.readings * self.rank > WORTH_SKETCHING and self.rank > 4 * SKETCH_ROWS
        return self._with([term.sketched(SKETCH_ROWS) for term in self.terms]) if large else self

    def given(self, roots: list[Root]) -> "Criterion":
        """The criterion for more sensors, beside the independent ones behind `roots`."""
        return self._with([t.given(root) for t, root in zip(self.terms, roots, strict=True)])

    def _with(self, pairs: list[tuple[Term, float]]) -> "Criterion":
        constants = self.total(shift for _, shift in pairs)
        return replace(self, terms=tuple(term for term, _ in pairs), constants=constants)


def _terms_of(
    reduced: ReducedModel, name: str, typical: Indices | None, interpolable: bool
) -> tuple[list[Term], float]:
    """The terms and the constant of one scenario."""
    white, target = whitened(reduced, interpolable), reduced.target
    term = Term(white.rows, noise=white.noise)
    past = white.existing if reduced.past is None else np.vstack([reduced.past, white.existing])
    constant = 0.0
    if not reduced.has_prior:
        usual = white.rows if typical is None else white.rows.take(typical)
        widen = wide_prior(np.vstack([usual.flat / np.sqrt(max(len(usual), 1)), past]))
        term, past = term.with_rows(white.rows.flat @ widen), past @ widen
        target = replace(target, Q=target.Q @ widen)
        if name == "D":
            goal.check_independent(goal.weighted(reduced.target)[0])
            constant = goal.log_det(goal.weighted(target)[0])
    _check_range(term.rows.flat, target.Q)
    if name == "A":
        Q, unseen = goal.weighted(target)
        constant = target.unseen_trace + (0.0 if unseen is None else float(np.trace(unseen)))
        parts = [(replace(term, Q=Q), past)]
    else:
        parts = _log_determinants(term, past, goal.spread_given_goal(target, reduced.has_prior))
    terms = []
    for term, taken in parts:
        term, shift = (
            term.given(Root(taken, term.rows.width <= FEW_UNKNOWNS)) if len(taken) else (term, 0.0)
        )
        term, rest = term.compressed()
        terms.append(term)
        constant += shift + rest
    return terms, constant


def _check_range(rows: Array, Q: Array) -> None:
    """Squares and their products must neither overflow nor vanish."""
    largest = np.abs(Q).max(initial=0)
    if not np.vdot(rows, rows) < 1e120 or not largest < 1e75 or 0 < largest < 1e-75:
        raise InputError(
            "the readings beside their noise, or the goal, are too large or too small to compute "
            "with; choose other units, or check noise_std and the prior"
        )


def _log_determinants(term: Term, past: Array, hidden: Array | None) -> list[tuple[Term, Array]]:
    """D's terms and their past rows, if z keeps the spread `hidden` once the goal is known.

    With few unknowns, the second term's columns are the first columns of the first term.
    """
    if hidden is None:
        return [(term, past)]
    flat = term.rows.flat
    second = replace(term.with_rows(flat @ hidden), sign=-1.0), past @ hidden
    if len(hidden) > FEW_UNKNOWNS:
        return [(term, past), second]
    left, shares, _ = np.linalg.svd(hidden)
    shown = np.pad(1 - shares**2, (0, len(left) - len(shares)), constant_values=1)
    both = np.hstack([hidden, left[:, shown > 1e-14] * np.sqrt(shown[shown > 1e-14])])
    return [(term.with_rows(flat @ both), past @ both), second]
