"""Choosing the strength of the regularisation by the discrepancy principle."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from oed.arrays import Array
from oed.candidates import Readings
from oed.errors import ComputationError, InputError, positive, whole
from oed.inference.estimate import minimise
from oed.inference.noisy import Dynamics
from oed.inference.posterior import prepared
from oed.inference.total_variation import TotalVariation, Variation
from oed.observations.functionals import Jacobian
from oed.priors.factors import Factor
from oed.problem import Problem
from oed.progress import log


@dataclass(frozen=True, eq=False)
class Cooling:
    """The regularisation at which the estimate first fits the readings to their noise.

    Attributes:
        alpha: the factor on the prior's precision, or on the weight of total variation.
        alphas: all the factors that were tried, from the first to `alpha`.
        misfits: for each of them, the mean square of the residuals in units of their noise.
        problem: the problem, with its prior so scaled unless there is a regulariser.
        regulariser: total variation with its weight so scaled, or None.
    """

    alpha: float
    alphas: Array
    misfits: Array
    problem: Problem = field(repr=False)
    regulariser: TotalVariation | None


def cool(
    problem: Problem,
    readings: Readings,
    *,
    regulariser: TotalVariation | None = None,
    dynamics_std: Dynamics = None,
    misfit: float = 1.0,
    start: float = 1024.0,
    ratio: float = 2.0,
    steps: int = 40,
) -> Cooling:
    """Weaken the regularisation step by step, until the estimate fits the readings to their noise.

    This is the cooling in section 5.3 of Fohring and Haber. Use it when the size of the prior is
    a guess. Pass the result's `problem` and `regulariser` on to `infer` or `next_survey`.

    Args:
        problem: the problem, whose prior's precision is scaled.
        readings: those to fit.
        regulariser: total variation, whose weight is then scaled in place of the prior.
        dynamics_std: the noise of the dynamics, as for `infer`. It is not scaled.
        misfit: the mean square of the residuals, in units of their noise, that counts as a fit.
        start: the first factor.
        ratio: each factor is so many times smaller than the last.
        steps: the most factors to try.

    Returns:
        The first factor at which the readings fit, and the way there.

    Example:
        >>> import oed
        >>> sensor = oed.MatrixSensors([[1.0]], times=[1], noise_std=1.0)
        >>> problem = oed.Problem(oed.MatrixModel(1, [[1.0]]), oed.NormalPrior(std=1.0), sensor)
        >>> oed.cool(problem, oed.Readings([6.0], [0], [1])).alpha
        0.125
    """
    if positive("ratio", ratio) <= 1:
        raise InputError("ratio must be above 1, such as 2")
    if regulariser is None and not problem.has_prior:
        raise InputError("with no prior there is no regularisation to cool; give a prior")
    alphas, misfits = positive("start", start) / ratio ** np.arange(whole("steps", steps)), []
    for alpha in alphas.tolist():
        scaled = regulariser and replace(regulariser, weight=alpha * regulariser.weight)
        factor = _Scaled(problem.factor, alpha**-0.5)
        cooled = problem if regulariser else problem.varied(factor=factor, visible=factor)
        misfits.append(_misfit(cooled, readings, scaled, dynamics_std))
        if misfits[-1] <= positive("misfit", misfit):
            log.info(f"cooling ended at {alpha:.3g} times the given regularisation")
            return Cooling(alpha, alphas[: len(misfits)], np.array(misfits), cooled, scaled)
    raise ComputationError(
        f"even at {alphas[-1]:.3g} times the regularisation, the residuals are "
        f"{np.sqrt(misfits[-1]):.3g} times their noise; check the readings, noise_std and the model"
    )


def _misfit(
    problem: Problem, readings: Readings, regulariser: TotalVariation | None, dynamics: Dynamics
) -> float:
    problem, taken = prepared(problem, readings, dynamics)
    best = minimise(problem, taken, Variation(problem, regulariser) if regulariser else None)
    with problem.model.linearize(best.unknown, taken.steps) as solution:
        fitted = Jacobian(solution, taken.sets).values()[taken.places]
    return float(np.mean(taken.noise.whiten(fitted - taken.values) ** 2))


class _Scaled(Factor):
    """A prior with `scale` times the standard deviation."""

    def __init__(self, base: Factor, scale: float) -> None:
        self._base, self._scale, self.unknown, self.latent = base, scale, base.unknown, base.latent
        self.euclidean, self.drawable = base.euclidean, base.drawable

    def push(self, z: Array) -> Array:
        return self._scale * self._base.push(z)

    def pull(self, functionals: Array) -> Array:
        return self._scale * self._base.pull(functionals)

    def metric(self, z: Array) -> Array:
        return self._base.metric(z)

    def white(self, normal: Array) -> Array:
        return self._base.white(normal)

    def colour(self, z: Array) -> Array:
        return self._base.colour(z)

    def aimed_at(self, names: Sequence[str] | None) -> Factor:
        return _Scaled(self._base.aimed_at(names), self._scale)

    def goal_norm(self, block: Array) -> Array:
        return self._base.goal_norm(block)

    @property
    def has_nuisance(self) -> bool:
        return self._base.has_nuisance

    def nuisance(self, z: Array) -> Array:
        return self._base.nuisance(z)

    def explicit(self) -> Array | None:
        rows = self._base.explicit()
        return None if rows is None else self._scale * rows

    def variances(self) -> Array | None:
        known = self._base.variances()
        return None if known is None else self._scale**2 * known
