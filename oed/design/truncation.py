"""How far a low-rank model's value of a design may be from the exact one."""

from dataclasses import replace

import numpy as np

from oed.arrays import Array, flatten
from oed.design.criteria import Criterion
from oed.design.reduced import ReducedModel
from oed.design.spread import with_existing


def truncation_error(
    reduced: ReducedModel, name: str, chosen: Array, weights: Array | None = None, failures: int = 0
) -> float:
    """A cautious estimate of that error.

    Four batches of probes each stand in for the directions left out. Three times the root mean
    square of the changes that they make covers the error but for a chance of about 1e-4.
    """
    if reduced.truncation is None or not (len(chosen) or reduced.candidates.existing.any()):
        return 0.0
    small, changes = _in_few_coordinates(with_existing(reduced, chosen)), []
    for batch in np.array_split(np.arange(reduced.truncation.readings.shape[-1]), 4):
        with_probes, without = (
            Criterion.of(_widened(small, batch, seen), name, failures=failures).value(
                np.arange(len(chosen)), weights
            )
            for seen in (1.0, 0.0)
        )
        changes.append(with_probes - without)
    return max(3 * float(np.sqrt(np.mean(np.square(changes)))), 1e-13 * abs(without))


def _widened(reduced: ReducedModel, probes: Array, seen: float) -> ReducedModel:
    """With some `probes` as further entries of z, which the sensors see with the factor `seen`."""
    left_out, target, scale = reduced.truncation, reduced.target, 1 / np.sqrt(len(probes))
    assert left_out is not None
    more, none = (0, len(probes)), (0, 0)
    extra = seen * scale * flatten(left_out.readings)[:, probes]
    return replace(
        reduced,
        G=np.hstack([reduced.rows, extra]).reshape(*reduced.G.shape[:-1], -1),
        target=replace(
            target,
            Q=np.hstack([target.Q, scale * left_out.goal[:, probes]]),
            nuisance=None if target.nuisance is None else np.pad(target.nuisance, (more, none)),
        ),
        past=None if reduced.past is None else np.pad(reduced.past, (none, more)),
    )


def _in_few_coordinates(reduced: ReducedModel) -> ReducedModel:
    """The same model on the span of its rows and its goal."""
    past, target = [] if reduced.past is None else [reduced.past], reduced.target
    spanning = np.vstack([reduced.rows, target.Q, *past])
    if len(spanning) >= spanning.shape[1]:
        return reduced
    basis = np.linalg.qr(spanning.T)[0]
    nuisance = None if target.nuisance is None else basis.T @ target.nuisance
    target = replace(target, Q=target.Q @ basis, nuisance=nuisance)
    return replace(
        reduced, G=reduced.G @ basis, target=target, past=past[0] @ basis if past else None
    )
