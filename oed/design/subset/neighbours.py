"""The value of every subset that is one addition or one swap away, by low-rank updates.

A candidate of T rows is summed up by two T by T matrices: K, the covariance of its readings, and
N, which says how they bear on the goal. Nothing is ever of size candidates by candidates.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from oed.arrays import EPSILON, Array, chunks, flatten
from oed.design.criteria import Criterion
from oed.design.removal import Removal
from oed.design.subset import packed
from oed.design.terms import Root, Term

LOSSES_IN_VIEW = 6  # under failures, only the worst losses of the sensors so far are followed
TALLEST_FOR_SWAPS = 12


class _Group:
    """Packed K, less the noise, and N of some candidates whose `rows` are (m, T, r)."""

    def __init__(self, members: Array, rows: Array, root: Root, goal: Array | None) -> None:
        count, height, width = rows.shape
        self.members, self.rows, self.height = members, rows, height
        self.K = np.empty((height * (height + 1) // 2, count))
        self.N = None if goal is None else np.empty_like(self.K)
        for part in chunks(count, height * width, 2**18):
            half = root(rows[part])
            self.K[:, part] = packed.products(half, half)
            if self.N is not None:
                response = (flatten(half) @ goal).reshape(len(half), height, -1)
                self.N[:, part] = packed.products(response, response)

    def subtract(self, vectors: Array, count: int) -> None:
        """Take x x' from K and x y' + y x' from N, where `vectors` are `count` each for x and y."""
        both = (flatten(self.rows) @ vectors.T).reshape(*self.rows.shape[:2], len(vectors))
        x, y = both[..., :count], both[..., count:]
        self.K -= packed.products(x, x)
        if self.N is not None:
            self.N -= packed.products(np.dstack([x, y]), np.dstack([y, x]))


def _groups(term: Term, root: Root) -> list[_Group]:
    goal = None if term.Q is None else root(term.Q).T
    return [_Group(members, rows, root, goal) for members, rows in term.rows.groups()]


class _TermAdditions:
    def __init__(self, term: Term, root: Root) -> None:
        self.term, self.root, self.groups = term, root, _groups(term, root)
        self.initial = self._sizes()

    def _sizes(self) -> Array:
        value = 1.0 if self.term.Q is None else self.term.value(self.root)
        return np.array([1 + max(group.K.max() for group in self.groups), value])

    def add(self, index: int, root: Root) -> "_TermAdditions":
        """Count one more sensor, with a single pass over the candidates."""
        term, old = self.term, self.root
        _, values, right = np.linalg.svd(old(term.stack([index])), full_matrices=False)
        lost = old(right * (values / np.sqrt(1 + values**2))[:, None], transposed=True)
        vectors = lost
        if term.Q is not None:
            effect = lost @ term.Q.T
            pulled = old.covariance(effect @ term.Q) - 0.5 * (effect @ effect.T) @ lost
            vectors = np.vstack([lost, pulled])
        for group in self.groups:
            group.subtract(vectors, len(lost))
        self.root = root
        # Updates subtract, so start afresh before they have cancelled many digits.
        return self if (self._sizes() > 1e-3 * self.initial).all() else _TermAdditions(term, root)

    def values(self) -> Array:
        term, current = self.term, self.term.value(self.root)
        values, error = np.empty((2, len(term.rows)))
        for group in self.groups:
            K = group.K + packed.identity(group.height)
            error[group.members] = EPSILON * (K.max(axis=0) if group.height > 1 else 1.0)
            gains = packed.gains(K, None if group.N is None else group.N.copy())
            values[group.members] = current - term.sign * gains
        error *= 1.0 if term.Q is None else current
        unsure = np.flatnonzero(~(error <= 1e-11 * (np.abs(values) + (term.Q is None))))
        if len(unsure):
            rest, shift = term.restricted(unsure).given(self.root)
            values[unsure] = shift + rest.after(np.arange(len(unsure))[:, None])[0]
        return values


def _innovations(term: Term, chosen: Sequence[int]) -> Term:
    """Each candidate's readings, less what the sensors `chosen` reveal of its noise."""
    if term.noise is None:
        return term
    rows = term.noise.innovations(term.rows, term.rows.layout.rows_of(chosen))
    return replace(term, rows=rows, noise=None)


def _worst_losses(criterion: Criterion, chosen: Sequence[int]) -> Array:
    losses = criterion.losses(len(chosen))
    if len(losses) <= LOSSES_IN_VIEW:
        return losses
    return losses[
        np.argsort(-criterion.combine(criterion.without(chosen, losses)))[:LOSSES_IN_VIEW]
    ]


class Additions:
    """The value after adding each candidate to `chosen`, kept up to date as that grows.

    Under failures it counts only some of the losses, so the true values can be higher.
    """

    def __init__(self, criterion: Criterion, chosen: Sequence[int]) -> None:
        self.criterion, self.chosen = criterion, list(chosen)
        self._start()

    def _start(self) -> None:
        criterion, self._cases = self.criterion, []
        for lost in _worst_losses(criterion, self.chosen):
            left = np.delete(np.array(self.chosen, dtype=int), lost).tolist()
            pairs = zip(criterion.terms, criterion.roots(left), strict=True)
            self._cases.append([_TermAdditions(_innovations(t, left), root) for t, root in pairs])

    def add(self, index: int) -> None:
        self.chosen.append(index)
        if self.criterion.is_correlated or self.criterion.failures:
            self._start()
        else:
            pairs = zip(self._cases[0], self.criterion.roots(self.chosen), strict=True)
            self._cases = [[term.add(index, root) for term, root in pairs]]

    def _worst(self, cases: list[Array]) -> Array:
        return self.criterion.combine(np.max(cases, axis=0))

    @property
    def current(self) -> float:
        values = [self.criterion.values_at([term.root for term in case]) for case in self._cases]
        return float(self._worst(values))

    def values(self) -> Array:
        return self._worst([self.criterion.total(t.values() for t in case) for case in self._cases])


def swaps(criterion: Criterion, chosen: Sequence[int]) -> Array | None:
    """(k, n): the value after each of `chosen` gives way to each candidate.

    Under failures it counts only some of the losses. It is None where the update formulas do not
    hold or have lost their accuracy.
    """
    if criterion.is_correlated or criterion.tallest > TALLEST_FOR_SWAPS:
        return None
    sensors, places = np.array(chosen), np.arange(len(chosen))
    worst = np.full((len(criterion.constants), len(chosen), len(criterion)), -np.inf)
    losses = [lost for lost in _worst_losses(criterion, chosen) if 0 < len(lost) < len(chosen)]
    for lost in [places[:0], *losses]:
        left = np.delete(places, lost)
        values = _intact_swaps(criterion.intact, sensors[left].tolist())
        if values is None:
            return None
        worst[:, left] = np.maximum(worst[:, left], values)
    if criterion.failures:  # the newcomer may be among those lost
        for place in places:
            others = np.delete(sensors, place)
            losses_left = criterion.ways_to_lose(len(others), criterion.failures - 1)
            worst[:, place] = np.maximum(
                worst[:, place], criterion.without(others, losses_left).max(axis=1)[:, None]
            )
    return criterion.combine(worst)


def _intact_swaps(criterion: Criterion, chosen: list[int]) -> Array | None:
    try:
        values = criterion.total(_term_swaps(term, chosen) for term in criterion.terms)
    except np.linalg.LinAlgError:
        return None
    # Swapping a sensor for itself changes nothing, which tests the formulas.
    unchanged, true = values[:, np.arange(len(chosen)), chosen], criterion.values(chosen)[:, None]
    accurate = (np.abs(unchanged - true) <= 1e-8 * (np.abs(true) + (criterion.name == "D"))).all()
    return values if accurate and np.isfinite(values).all() else None


def _term_swaps(term: Term, chosen: list[int]) -> Array:
    # Without sensor j the covariance is P + back_j' back_j.
    removal = Removal(term, chosen)
    back = np.zeros((len(chosen), removal.layout.tallest, term.rows.width))
    values = np.full((len(chosen), len(term.rows)), removal.value)
    for which, rows in removal.layout.batches(np.arange(len(chosen))[:, None]):
        back[which, : rows.shape[1]], losses = removal.factors(rows)
        values[which] += losses.sum(axis=1, keepdims=True)
    pulled = None
    if term.Q is not None:
        effect = back @ term.Q.T
        pulled = removal.root.covariance(effect @ term.Q) + 0.5 * (effect @ effect.mT) @ back
    for group in _groups(term, removal.root):
        values[:, group.members] -= term.sign * _gains_after(group, back, pulled)
    return values


def _gains_after(group: _Group, back: Array, pulled: Array | None) -> Array:
    """(k, m): what each of a group's candidates gains once each sensor has gone."""
    K, N = group.K + packed.identity(group.height), group.N
    rows, columns = packed.triangle(group.height)
    gained = np.empty((len(back), len(group.members)))
    for part in chunks(len(group.members), back[..., :1].size * group.height**2, 2**18):
        x = _couplings(back, group.rows[part])
        wider_K, wider_N = K[:, None, part] + (x[rows] * x[columns]).sum(axis=1), None
        if N is not None and pulled is not None:
            y = _couplings(pulled, group.rows[part])
            wider_N = N[:, None, part] + (x[rows] * y[columns] + y[rows] * x[columns]).sum(axis=1)
        gained[:, part] = packed.gains(wider_K, wider_N)
    return gained


def _couplings(vectors: Array, rows: Array) -> Array:
    """[t, s, j, i] = row t of candidate i times vector s of sensor j."""
    products = (flatten(vectors) @ flatten(rows).T).reshape(*vectors.shape[:2], *rows.shape[:2])
    return np.ascontiguousarray(products.transpose(3, 1, 0, 2))
