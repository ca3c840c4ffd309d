"""The joint prior of several unknowns that are independent of one another."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from oed.arrays import Array
from oed.errors import InputError, at, brief, one_of
from oed.fem.unknowns import Unknowns
from oed.linalg.space import Space
from oed.priors.factors import Factor
from oed.priors.gaussian import Prior


def joint_prior(
    prior: Prior | Mapping[str, Prior], unknowns: Unknowns
) -> tuple[Array, Factor, bool]:
    """This rank's entries of the mean, the factor, and whether there is a prior at all."""
    priors = prior if isinstance(prior, Mapping) else dict.fromkeys(unknowns.spaces, prior)
    if not isinstance(prior, Mapping) and len(priors) > 1:
        raise InputError("there are several unknowns; give a dictionary with a prior for each")
    for name in priors:
        one_of("the unknown of a prior", name, unknowns.spaces)
    means, factors = [], {}
    for name, space in unknowns.spaces.items():
        with at(f"unknowns.{name}.prior" if name else "prior"):
            if name not in priors:
                raise InputError("it is missing; give each unknown a prior")
            means.append(priors[name].mean_on(space))
            factors[name] = priors[name].factor(space)
    vague = [name for name, each in priors.items() if not each.informative]
    if 0 < len(vague) < len(priors):
        raise InputError(
            f"the unknown {brief(vague[0])} has no prior, and others have one; give it a normal "
            "prior that is wide enough to say nothing"
        )
    (first, *others) = factors.values()
    factor = BlockDiagonal(unknowns.space, factors, tuple(factors)) if others else first
    return np.concatenate(means), factor, not vague


class BlockDiagonal(Factor):
    """The `factors` of the unknowns side by side, for a design whose goal is those in `goal`."""

    def __init__(self, space: Space, factors: Mapping[str, Factor], goal: Sequence[str]) -> None:
        self.unknown, self.factors, self._goal = space, factors, goal
        self.latent = Space.stack([factor.latent for factor in factors.values()])
        self.euclidean = all(factor.euclidean for factor in factors.values())
        self.drawable = all(factor.drawable for factor in factors.values())

    def agree(self, world: Any) -> None:
        for factor in self.factors.values():
            factor.agree(world)
        latents = [factor.latent for factor in self.factors.values()]
        if sum(latent.size for latent in latents) != self.latent.size:
            self.latent = Space.stack(latents)

    def aimed_at(self, names: Sequence[str] | None) -> Factor:
        return BlockDiagonal(self.unknown, self.factors, names or tuple(self.factors))

    def _each(self, side: str, block: Array, work: Callable[[Factor, Array], Array]) -> Array:
        """`work` on each factor's rows of a block, which lives in its space `side`."""
        factors = list(self.factors.values())
        ends = np.cumsum([getattr(factor, side).local for factor in factors])
        return np.vstack(list(map(work, factors, np.split(block, ends[:-1]))))

    def push(self, z: Array) -> Array:
        return self._each("latent", z, lambda factor, own: factor.push(own))

    def pull(self, functionals: Array) -> Array:
        return self._each("unknown", functionals, lambda factor, own: factor.pull(own))

    def metric(self, z: Array) -> Array:
        return self._each("latent", z, lambda factor, own: factor.metric(own))

    def white(self, normal: Array) -> Array:
        return self._each("latent", normal, lambda factor, own: factor.white(own))

    def colour(self, z: Array) -> Array:
        return self._each("latent", z, lambda factor, own: factor.colour(own))

    def root(self, normal: Array) -> Array:
        return self._each("latent", normal, lambda factor, own: factor.root(own))

    def draw(self, normal: Array) -> Array:
        return self._each("latent", normal, lambda factor, own: factor.draw(own))

    def explicit(self) -> Array | None:
        rows = [factor.explicit() for factor in self.factors.values()]
        return None if any(each is None for each in rows) else block_diag(*rows)

    def variances(self) -> Array | None:
        known = [factor.variances() for factor in self.factors.values()]
        return None if any(each is None for each in known) else np.concatenate(known)  # type: ignore[arg-type]

    @cached_property
    def _wanted(self) -> set[Factor]:
        return {self.factors[name] for name in self._goal}

    def goal_norm(self, block: Array) -> Array:
        return self._each(
            "unknown", block, lambda f, own: f.goal_norm(own) if f in self._wanted else 0 * own
        )

    @property
    def has_nuisance(self) -> bool:
        return len(self._goal) < len(self.factors)

    def nuisance(self, z: Array) -> Array:
        return self._each("latent", z, lambda factor, own: own * (factor not in self._wanted))
