"""The unknown field as the goal, and its variance outside the directions that sensors see."""

from dataclasses import replace

import numpy as np

from oed.arrays import EPSILON, Array, chunks, gram_factor
from oed.design.reduced import Target
from oed.linalg.matrices import summed
from oed.linalg.space import Space
from oed.priors.factors import Factor
from oed.priors.independent import BlockDiagonal
from oed.reduction.latent import Latent, gram
from oed.reduction.linearized import Reduction
from oed.reduction.workers import Operator, Workers

# An exact trace or variance costs a solve or two per node. Larger fields get random estimates.
EXACT_NODES = 10_000
TRACE_PROBES = 64
VARIANCE_PROBES = 256
CANCELLED = 1e-6  # a difference below this share of its terms has lost too many digits


class Field:
    """The unknown's L2 norm, and its spread under the prior `factor`."""

    def __init__(self, workers: Workers, factor: Factor) -> None:
        self.workers, self.factor, self.space = workers, factor, factor.unknown
        self._mass: Operator = factor.goal_norm
        self._total: float | None = None

    def modes(self, latent: Latent, basis: Array, label: str | None = None) -> Array:
        return self.workers.apply(latent.factor.push, latent.space, basis, self.space, label)

    def norm_factor(self, modes: Array) -> Array:
        """Q such that |Q z| is the L2 norm of `modes` z."""
        return gram_factor(gram(self.workers, self.space, self._mass, modes))

    def _by_node(self, operator: Operator, label: str) -> Array:
        """One number for each node, which `operator` sums over the rows of a block."""
        one = Space(self.space.comm, 1)

        def run(nodes: Array) -> Array:
            return summed(one.comm, operator(self.space.units(nodes)).sum(axis=0))[None][one.ids]

        return self.workers.layout(one).whole(
            self.workers.generate(run, self.space.size, one, label)
        )[0]

    def _exact_trace(self) -> float | None:
        factor, rows = self.factor, self.factor.explicit()
        if self._total is None and rows is not None:
            self._total = self.space.dot(rows, self._mass(rows))
        elif self._total is None and self.space.size <= EXACT_NODES:
            diagonal = self._by_node(
                lambda e: factor.metric(factor.pull(e)) * factor.pull(self._mass(e)), "prior trace"
            )
            self._total = float(diagonal.sum())
        return self._total

    def target(self, latent: Latent, basis: Array | None, Q: Array) -> Target:
        """The goal whose seen part has the norm factor `Q`. Without a `basis`, all of z is seen."""
        target = Target("field", Q) if basis is None else self._with_unseen(latent, basis, Q)
        if not self.factor.has_nuisance:
            return target
        factor, space = latent.factor, latent.space
        if basis is None:
            others = space.gather(factor.nuisance(np.ones((space.local, 1))))[:, 0] > 0
            return replace(target, nuisance=np.eye(space.size)[:, others])
        shares = gram(self.workers, space, lambda z: factor.nuisance(factor.metric(z)), basis)
        values, vectors = np.linalg.eigh(shares)
        kept = values > len(values) * EPSILON
        return replace(target, nuisance=vectors[:, kept] * np.sqrt(values[kept]))

    def _with_unseen(self, latent: Latent, basis: Array, Q: Array) -> Target:
        if basis.shape[1] == latent.space.size:
            return Target("field", Q)
        total = self._exact_trace()
        if total is not None and (difference := total - float(np.sum(Q**2))) > CANCELLED * total:
            return Target("field", Q, unseen_trace=difference)

        def unseen(tall: Array, *known: Array) -> Array:
            for directions in known:
                latent.project_out(tall, directions)
            return tall

        def squares(tall: Array) -> Array:
            return np.diag(gram(self.workers, self.space, self._mass, self.modes(latent, tall)))

        if total is not None and self.factor.drawable and latent.space.size <= EXACT_NODES:
            parts = chunks(latent.space.size, 1, 256)
            exact = sum(squares(unseen(latent.units(part), basis, basis)).sum() for part in parts)
            return Target("field", Q, unseen_trace=float(exact))

        # Hutch++ (Meyer and others, 2021): the leading directions exactly, the rest by probes.
        def spread(z: Array) -> Array:
            return latent.factor.pull(self._mass(latent.factor.push(z)))

        sketch = unseen(latent.layout.random(TRACE_PROBES, 1), basis)
        sketch = unseen(
            self.workers.apply(spread, latent.space, sketch, latent.space), basis, basis
        )
        leading = latent.orthonormalise(sketch)[0]
        rest = squares(unseen(latent.random(TRACE_PROBES, 2), basis, leading))
        trace, error = squares(leading).sum() + rest.mean(), rest.std(ddof=1) / np.sqrt(len(rest))
        return Target("field", Q, unseen_trace=float(trace), trace_error=float(error))

    def unseen_draws(self, latent: Latent, basis: Array, count: int, *seed: int) -> Array:
        draws = latent.random(count, *seed)
        latent.project_out(draws, basis)
        return self.modes(latent, draws)

    def unseen_variances(self, latent: Latent, basis: Array, modes: Array) -> tuple[Array, float]:
        """The variance at each node outside `basis`, and its relative standard error."""
        factor, layout = self.factor, self.workers.layout(self.space)
        if (known := factor.variances()) is not None:
            prior = self.space.gather(known)
        elif self.space.size <= EXACT_NODES:
            prior = self._by_node(
                lambda e: factor.metric(z := factor.pull(e)) * z, "prior variance"
            )
        else:
            batches = (
                self.unseen_draws(latent, basis, 64, 3, k) for k in range(VARIANCE_PROBES // 64)
            )
            squares = np.sum([(draws**2).sum(axis=1) for draws in batches], axis=0)
            return squares / VARIANCE_PROBES, float(np.sqrt(2 / VARIANCE_PROBES))
        return np.maximum(prior[layout.rows] - np.einsum("ij,ij->i", modes, modes), 0), 0.0


def prior_variance(workers: Workers, reduction: Reduction) -> Array | None:
    """A tall matrix of the unknown's prior variance, if it is the goal or costs no solve."""
    reduced, modes, factor = reduction.reduced, reduction.modes, reduction.factor
    if not reduced.has_prior:
        return None
    if reduction.basis is not None and reduced.target.kind != "field":
        return _of_numbers(workers, factor)
    seen = np.einsum("ij,ij->i", modes, modes)
    if reduction.basis is None:
        return seen
    latent = Latent(workers, factor)
    return seen + Field(workers, factor).unseen_variances(latent, reduction.basis, modes)[0]


def _of_numbers(workers: Workers, factor: Factor) -> Array | None:
    """Of several unknowns, those that are no fields have a known variance. The rest get NaN."""
    if not isinstance(factor, BlockDiagonal):
        return None
    known = [
        (each.variances() if each.unknown.function_space is None else None, each.unknown.local)
        for each in factor.factors.values()
    ]
    if all(own is None for own, _ in known):
        return None
    own = np.concatenate([np.full(size, np.nan) if own is None else own for own, size in known])
    return factor.unknown.gather(own)[workers.layout(factor.unknown).rows]
