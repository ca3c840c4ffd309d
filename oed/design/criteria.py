"""The A and D criteria, as a constant plus terms.

A is one trace. D rests on the symmetry of information: what the readings tell of the goal is
their entropy less their entropy given the goal. That is a difference of two log determinants,
neither of which involves the goal's nearly singular covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from oed.arrays import EPSILON, Array, gram_factor
from oed.candidates import NoiseCorrelation
from oed.design.reduced import ReducedModel, Target
from oed.design.terms import Root, Term, flatten
from oed.errors import InputError, one_of

Indices = Sequence[int] | Array

# No prior is a prior this many times wider than an average sensor resolves. The criterion then
# differs from its limit by about the inverse square, which is rounding.
NO_PRIOR_WIDTH = 1e8
# Correlated sensors keep this share of noise of their own, so that two may share a place.
NUGGET = 1e-12
WORTH_SKETCHING, SKETCH_ROWS = 3e7, 200  # entries of the rows, and how many span the sketch
DEFAULT_RESOLUTION = 1e-4  # of the goal's largest principal standard deviation
WEIGHTS_NEED_INDEPENDENCE = (
    "noise that is correlated between sensors serves only subsets, chosen by search on a reduced "
    "model; drop noise_correlation.length, or change the kind, the method or the route"
)


@dataclass(frozen=True, eq=False)
class Correlated:
    """Noise that is correlated between the candidates at `positions`."""

    model: NoiseCorrelation
    positions: Array

    def between(self, a: Indices | slice, b: Indices | slice) -> Array:
        first, second = (self.positions[i if isinstance(i, slice) else list(i)] for i in (a, b))
        return (1 - NUGGET) * self.model.in_space(first, second)

    def among(self, chosen: Indices | slice) -> Array:
        correlation = self.between(chosen, chosen)
        np.fill_diagonal(correlation, 1.0)
        return correlation

    def decorrelate(self, chosen: Indices) -> Array:
        return np.linalg.inv(np.linalg.cholesky(self.among(chosen)))


@dataclass(frozen=True, eq=False)
class Criterion:
    """A design criterion as a function of the sensors' weights. Lower is better."""

    name: str
    terms: tuple[Term, ...]
    constant: float
    correlated: Correlated | None = None

    @classmethod
    def of(cls, reduced: ReducedModel, name: str) -> "Criterion":
        """The criterion `name` of a reduced model, counting its past readings."""
        one_of("criterion", name, "AD")
        rows, past, target = whitened(reduced)
        Q, unseen = _weighted(target)
        constant = 0.0
        if name == "A":
            constant = target.unseen_trace + (0.0 if unseen is None else float(np.trace(unseen)))
            parts = [(Term(rows, Q), past)]
        else:
            parts = [(Term(rows), past)]
            if not reduced.has_prior:
                constant = _log_det_of_goal(Q)
            if target.kind != "field":
                hidden = _spread_given_goal(Q, unseen, target, reduced.has_prior)
                rows = (flatten(rows) @ hidden).reshape(*rows.shape[:2], hidden.shape[1])
                parts.append((Term(rows, sign=-1.0), past @ hidden))
        terms = []
        for term, taken in parts:
            term, shift = term.given(Root(taken)) if len(taken) else (term, 0.0)
            term, rest = term.compressed()
            terms.append(term)
            constant += shift + rest
        return cls(name, tuple(terms), constant, correlation_of(reduced))

    def __len__(self) -> int:
        return len(self.terms[0].rows)

    @property
    def times(self) -> int:
        return self.terms[0].rows.shape[1]

    @property
    def rank(self) -> int:
        return self.terms[0].rows.shape[2]

    @property
    def floor(self) -> float:
        """What no sensors, however many, can remove."""
        return self.constant if self.name == "A" else -np.inf

    def roots(self, chosen: Indices, weights: Array | None = None) -> list[Root]:
        return [Root(stack(term.rows, chosen, weights, self.correlated)) for term in self.terms]

    def value_at(self, roots: list[Root]) -> float:
        return self.constant + sum(t.value(root) for t, root in zip(self.terms, roots, strict=True))

    def gradient_at(self, roots: list[Root]) -> Array:
        return np.sum([t.gradient(root) for t, root in zip(self.terms, roots, strict=True)], axis=0)

    def hessian_at(self, roots: list[Root]) -> Array:
        return np.sum([t.hessian(root) for t, root in zip(self.terms, roots, strict=True)], axis=0)

    def value(self, chosen: Indices, weights: Array | None = None) -> float:
        """The value with the sensors `chosen`, at weight 1 unless `weights` are given."""
        return self.value_at(self.roots(chosen, weights))

    def value_and_gradient(self, weights: Array) -> tuple[float, Array]:
        """At one weight for each candidate."""
        if self.correlated is not None:
            raise InputError(WEIGHTS_NEED_INDEPENDENCE)
        support = np.flatnonzero(weights)
        roots = self.roots(support, weights[support])
        return self.value_at(roots), self.gradient_at(roots)

    def restricted(self, kept: Indices) -> "Criterion":
        """The same criterion on the candidates `kept`."""
        kept = np.asarray(kept, dtype=int)
        noise = self.correlated and replace(
            self.correlated, positions=self.correlated.positions[kept]
        )
        terms = tuple(replace(term, rows=term.rows[kept]) for term in self.terms)
        return replace(self, terms=terms, correlated=noise)

    def compressed(self) -> "Criterion":
        return self._with([term.compressed() for term in self.terms])

    def sketched(self) -> "Criterion":
        """Nearly the same, in few coordinates, if that is much cheaper. For finding starts."""
        large = self.terms[0].rows.size > WORTH_SKETCHING and self.rank > 4 * SKETCH_ROWS
        return self._with([term.sketched(SKETCH_ROWS) for term in self.terms]) if large else self

    def given(self, roots: list[Root]) -> "Criterion":
        """The criterion for more sensors, beside the independent ones behind `roots`."""
        return self._with([t.given(root) for t, root in zip(self.terms, roots, strict=True)])

    def _with(self, pairs: list[tuple[Term, float]]) -> "Criterion":
        constant = self.constant + sum(shift for _, shift in pairs)
        return replace(self, terms=tuple(term for term, _ in pairs), constant=constant)


def stack(
    rows: Array, chosen: Indices, weights: Array | None, correlated: Correlated | None
) -> Array:
    """The rows that a design reads, with independent unit noise: (k T, r)."""
    picked = rows[np.asarray(chosen, dtype=int)]
    if weights is not None:
        picked = picked * np.sqrt(weights)[:, None, None]
    if correlated is not None and len(picked):
        picked = np.tensordot(correlated.decorrelate(chosen), picked, axes=1)
    return flatten(picked)


def correlation_of(reduced: ReducedModel) -> Correlated | None:
    model, positions = reduced.candidates.correlation, reduced.candidates.positions
    return Correlated(model, positions) if model.length and positions is not None else None


def scale_by_noise(
    G: Array, noise_std: Array, model: NoiseCorrelation, times: Array | None
) -> Array:
    """(n, T, r) rows whose noise is of size 1 and independent from one time to the next."""
    rows = G / noise_std[:, None, None]
    if not model.time or G.shape[1] == 1:
        return rows
    if times is None:
        raise InputError("noise_correlation.time needs the reading times; give them")
    return np.linalg.inv(np.linalg.cholesky(model.in_time(times))) @ rows


def whitened(reduced: ReducedModel) -> tuple[Array, Array, Target]:
    """The candidates' rows, the past rows and the goal, for unit noise and a unit prior."""
    candidates, target = reduced.candidates, reduced.target
    rows = scale_by_noise(reduced.G, candidates.noise_std, candidates.correlation, reduced.times)
    past = np.zeros((0, rows.shape[2])) if reduced.past is None else reduced.past
    if reduced.has_prior:
        return rows, past, target
    widen = wide_prior(flatten(rows) / np.sqrt(len(rows)), past)
    rows = (flatten(rows) @ widen).reshape(rows.shape)
    return rows, past @ widen, replace(target, Q=target.Q @ widen)


def wide_prior(*row_sets: Array) -> Array:
    """The square root of a prior that says nothing beside these rows, whatever their units."""
    information = sum(rows.T @ rows for rows in row_sets)
    sizes = np.sqrt(np.diag(information))
    sizes[sizes == 0] = 1.0
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    values[values < 1e3 * EPSILON] = 1.0
    return NO_PRIOR_WIDTH * vectors / np.sqrt(values) / sizes[:, None]


def is_determined(Q: Array, root: Root) -> Array:
    """With no prior: which rows of `Q` the readings pin down, rather than the wide stand-in."""
    spread = root(Q)
    from_prior = root(spread, transposed=True)
    return (from_prior**2).sum(axis=1) <= 1e-4 * (spread**2).sum(axis=1)


def _weighted(target: Target) -> tuple[Array, Array | None]:
    if target.weights is None:
        return target.Q, target.unseen
    kept = np.flatnonzero(target.weights)
    weights = target.weights[kept]
    Q = weights[:, None] * target.Q[kept]
    if target.unseen is None:
        return Q, None
    return Q, target.unseen[np.ix_(kept, kept)] * np.outer(weights, weights)


def _log_det_of_goal(Q: Array) -> float:
    sizes = np.linalg.norm(Q, axis=1)
    values = np.linalg.svd(Q / np.where(sizes > 0, sizes, 1)[:, None], compute_uv=False)
    if len(Q) > len(values) or values[-1] < 1e-13:
        raise InputError(
            "with no prior, criterion D needs a goal with independent components, and no more of "
            "them than the unknown has; use criterion A or a smaller goal"
        )
    return 2 * float(np.log(values).sum() + np.log(sizes).sum())


def _spread_given_goal(Q: Array, unseen: Array | None, target: Target, has_prior: bool) -> Array:
    """S such that z has the covariance S S' once the goal is known."""
    blur = np.zeros((len(Q), 0)) if unseen is None else gram_factor(unseen).T
    goal = np.hstack([Q, blur])
    blurred = has_prior and target.kind != "unknown"
    if target.kind == "integrals" or not blurred:
        sizes = np.linalg.norm(goal, axis=1, keepdims=True)
        goal = goal / np.where(sizes > 0, sizes, 1)
    size = Q.shape[1]
    _, values, right = np.linalg.svd(goal, full_matrices=False)
    seen = values > 1e-14 * values[0]
    values, right = values[seen], right[seen]
    resolution = 0.0
    if blurred:
        resolution = target.resolution or DEFAULT_RESOLUTION * values.max(initial=0)
    # A principal direction below the resolution is revealed only in part.
    hidden_share = np.sqrt(1 - (values / np.maximum(values, resolution)) ** 2)
    partly = hidden_share > 0
    free = np.linalg.qr(right.T, mode="complete")[0][:size, len(right) :]
    spread = np.hstack([free, right[partly, :size].T * hidden_share[partly]])
    return np.linalg.qr(spread.T, mode="r").T if spread.shape[1] > size else spread
