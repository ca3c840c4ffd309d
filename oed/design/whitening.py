"""From a model's readings to as few rows as carry the same information, with unit noise."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from oed.arrays import Array, flatten, labels, ranges
from oed.candidates import Candidates, Noise, NoiseCorrelation, Schedule
from oed.candidates.noise import Chains
from oed.design.blocks import Blocks, Indices, Layout
from oed.design.correlated import Correlated
from oed.design.reduced import ReducedModel
from oed.errors import InputError

SHORT_RECORD = 8  # so few rows are not worth compressing
ONE_BY_ONE = 500  # more records than this are compressed together, which is quicker
# Rows are dropped if together they are this small, beside the prior and beside the other rows.
# The information that is lost is of the order of the square.
NEGLIGIBLE, NEGLIGIBLE_SHARE = 1e-7, 1e-9


@dataclass(frozen=True, eq=False)
class Whitened:
    """What each candidate reads of z, with noise of variance 1.

    Attributes:
        rows: a block for each candidate. That of an existing sensor is a row of zeros.
        noise: its correlation between rows, or None if there is none.
        existing: (e, r), what the existing sensors read, with independent noise.
    """

    rows: Blocks
    noise: Correlated | None
    existing: Array


def stack(rows: Blocks, noise: Correlated | None, chosen: Indices, weights: Array | None) -> Array:
    """The rows that the sensors `chosen` read, with independent unit noise."""
    places = rows.layout.rows_of(chosen)
    picked = rows.flat[places]
    if weights is not None:
        picked *= np.repeat(np.sqrt(weights), rows.layout.take(chosen).heights)[:, None]
    return picked if noise is None or not len(places) else noise.whiten(places, picked)


def candidate_noise(candidates: Candidates, schedule: Schedule) -> Noise:
    """The noise of all the readings on offer, but for any correlation between different sites."""
    parts = []
    for kind, instrument in enumerate(candidates.instruments):
        if (times := _times(schedule, instrument.correlation)) is not None:
            own = np.flatnonzero(candidates.instrument[schedule.owners] == kind)
            parts.append(Chains(own, schedule.chains[own], times[own], instrument.correlation.time))
    return Noise(schedule.noise_std(candidates), tuple(parts))


def _times(schedule: Schedule, model: NoiseCorrelation) -> Array | None:
    """The reading times, if the noise depends on them."""
    unexplained = schedule.channels is None and schedule.size > len(schedule.counts)
    if model.time and schedule.times is None and unexplained:
        raise InputError("noise_correlation.time needs the reading times; give them")
    return schedule.times if model.time else None


def scale_by_noise(
    G: Array, noise_std: Array, model: NoiseCorrelation, times: Array | None
) -> Array:
    """(n, T, r) rows whose noise is of size 1 and independent from one time to the next."""
    candidates = Candidates(("",) * len(G), noise_std, noise_std, correlation=model)
    noise = candidate_noise(candidates, Schedule.uniform(len(G), G.shape[1], times))
    return noise.whiten(flatten(G)).reshape(G.shape)


_COMPRESSED: WeakKeyDictionary[ReducedModel, Whitened] = WeakKeyDictionary()


def whitened(reduced: ReducedModel, interpolable: bool = False) -> Whitened:
    """The candidates' readings with unit noise, compressed to their rank.

    Args:
        reduced: the model.
        interpolable: mix the rows of all of an instrument's candidates alike, so that they can
            still be interpolated between nodes.
    """
    if not interpolable and reduced in _COMPRESSED:
        return _COMPRESSED[reduced]
    model, candidates = _without_past_of_existing(reduced), reduced.candidates
    # Existing sensors stand apart from the nodes, whose schedule they need not share.
    groups = 2 * candidates.instrument + (candidates.existing & interpolable)
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    if len(members) <= 1:
        rows, noise = _one_instrument(model, interpolable)
    else:
        rows, noise = _joined(
            [_one_instrument(model.take(m), interpolable) for m in members], members
        )
    result = _with_existing(rows, noise, candidates.existing, model.candidates.existing)
    if not interpolable and 2 * len(rows.flat) < reduced.schedule.size:
        _COMPRESSED[reduced] = result
    return result


def _without_past_of_existing(reduced: ReducedModel) -> ReducedModel:
    """Without those readings of existing sensors that are among the past readings already."""
    schedule, existing = reduced.schedule, reduced.candidates.existing
    if reduced.past_rows is None or not existing.any():
        return reduced
    kept = ~(np.isin(np.arange(schedule.size), reduced.past_rows) & existing[schedule.owners])
    has_more = np.bincount(schedule.owners, kept) > 0
    kept[schedule.offsets[:-1][~has_more]] = True
    left = Schedule(
        np.append(0, np.cumsum(kept)[schedule.offsets[1:] - 1]),
        None if schedule.times is None else schedule.times[kept],
        schedule.channels and tuple(np.array(schedule.channels)[kept]),
        None if schedule.noise_scale is None else schedule.noise_scale[kept],
        None if schedule.positions is None else schedule.positions[kept],
    )
    candidates = replace(reduced.candidates, existing=existing & has_more)
    return ReducedModel.of_rows(
        reduced.rows[kept],
        np.zeros(left.size),
        left,
        reduced.target,
        candidates,
        has_prior=reduced.has_prior,
    )


def _one_instrument(reduced: ReducedModel, interpolable: bool) -> tuple[Blocks, Correlated | None]:
    schedule, candidates = reduced.schedule, reduced.candidates
    if not len(schedule.counts):
        return Blocks(reduced.rows, Layout(schedule.counts)), None
    if (model := candidates.instruments[candidates.instrument[0]].correlation).length:
        return _correlated(reduced, model)
    white = candidate_noise(candidates, schedule).whiten(reduced.rows)
    rows = Blocks(white, Layout(schedule.counts))
    if not interpolable:
        return _each_compressed(rows, reduced.has_prior), None
    if rows.layout.is_even:
        rows = Blocks.even(_compressed_alike(rows.array, reduced.has_prior))
    return rows, None


def _correlated(reduced: ReducedModel, model: NoiseCorrelation) -> tuple[Blocks, Correlated]:
    """Where all sites are read at the same times, the correlation separates into space and time."""
    schedule, candidates = reduced.schedule, reduced.candidates
    places = schedule.places(candidates)
    assert places is not None
    points, rows = (
        (places - places[0]) / model.length,
        reduced.rows / schedule.noise_std(candidates)[:, None],
    )
    times = _times(schedule, model)
    sites = labels(schedule.owners, *places.T)
    order, lengths = np.lexsort((schedule.moments, schedule.components, sites)), np.bincount(sites)
    pattern = labels(schedule.components, schedule.moments)
    if np.ptp(lengths) or np.ptp(pattern[order].reshape(len(lengths), -1), axis=0).any():
        lags = np.zeros(len(rows)) if times is None else (times - times[0]) / model.time
        noise = Correlated(
            points, lags, pattern if times is None else schedule.components, rows[:, :0]
        )
        return Blocks(rows, Layout(schedule.counts)), noise
    if times is not None:
        chains = labels(sites, schedule.components)
        Chains(np.arange(len(rows)), chains, times, model.time).apply(rows)
    by_site = rows[order].reshape(len(lengths), lengths[0], reduced.rank)
    by_site = _compressed_alike(by_site, reduced.has_prior)
    first, height = order[:: lengths[0]], by_site.shape[1]
    rows, series = flatten(by_site), np.tile(np.arange(height), len(first))
    noise = Correlated(
        points[first].repeat(height, axis=0), np.zeros(len(rows)), series, rows[:, :0]
    )
    return Blocks(rows, Layout(height * np.bincount(schedule.owners[first]))), noise


def _joined(
    parts: list[tuple[Blocks, Correlated | None]], members: list[Array]
) -> tuple[Blocks, Correlated | None]:
    """The instruments' blocks in the order of the candidates, whose indices are `members`."""
    layout = Layout(np.concatenate([rows.layout.heights for rows, _ in parts]))
    order = np.argsort(np.concatenate(members))
    places = layout.rows_of(order)
    joined = Blocks(np.vstack([rows.flat for rows, _ in parts])[places], layout.take(order))
    noises = [noise for _, noise in parts if noise is not None]
    if not noises:
        return joined, None
    size, start = len(places), 0
    points, times, series = (
        np.zeros((size, noises[0].points.shape[1])),
        np.zeros(size),
        np.arange(size),
    )
    for rows, noise in parts:
        own = slice(start, start + len(rows.flat))
        if noise is not None:
            points[own], times[own], series[own] = noise.points, noise.times, start + noise.series
        start = own.stop
    return joined, Correlated(points, times, series, np.zeros((size, 0))).take(places)


def _with_existing(
    rows: Blocks, noise: Correlated | None, existing: Array, read: Array
) -> Whitened:
    """Count the sensors `read`, and leave a row of zeros for each of those `existing`."""
    if not existing.any():
        return Whitened(rows, noise, rows.flat[:0])
    taken, white = (
        rows.layout.rows_of(np.flatnonzero(read)),
        stack(rows, noise, np.flatnonzero(read), None),
    )
    layout = Layout(np.where(existing, 1, rows.layout.heights))
    kept = ranges(rows.layout.starts, layout.heights)
    flat, blank = rows.flat[kept], layout.starts[existing]
    if noise is not None:
        known = noise.whiten(taken, noise.between(taken, kept)).T if len(taken) else flat[:, :0]
        flat, noise = flat - known @ white, replace(noise.take(kept), known=known.copy())
        noise.known[blank], noise.series[blank] = 0.0, -1 - blank
    flat[blank] = 0.0
    return Whitened(Blocks(flat, layout), noise, _compressed(white, False))


def _each_compressed(rows: Blocks, truncate: bool) -> Blocks:
    if rows.layout.tallest <= min(SHORT_RECORD, max(rows.width, 1)):
        return rows
    parts, members = list[Blocks](), []
    for which, blocks in rows.groups():
        members.append(which)
        if blocks.shape[1] > SHORT_RECORD and len(which) <= ONE_BY_ONE:
            short = [_compressed(block, truncate) for block in blocks]
            parts.append(Blocks(np.vstack(short), Layout(np.array(list(map(len, short))))))
        else:
            blocks = _compressed_alike(blocks, truncate)
            tall = blocks.shape[1] > rows.width > 0
            parts.append(Blocks.even(np.linalg.qr(blocks, mode="r") if tall else blocks))
    return parts[0] if len(parts) == 1 else _joined([(part, None) for part in parts], members)[0]


def _compressed_alike(blocks: Array, truncate: bool) -> Array:
    """(n, T, r) blocks with the same mixtures of the T rows in each."""
    count, height, width = blocks.shape
    if height <= SHORT_RECORD:
        return blocks
    side_by_side = _compressed(blocks.transpose(1, 0, 2).reshape(height, count * width), truncate)
    return np.ascontiguousarray(side_by_side.reshape(-1, count, width).transpose(1, 0, 2))


def _compressed(block: Array, truncate: bool) -> Array:
    """Fewer rows B with the same B'B. Only with a prior is there a scale on which to `truncate`."""
    height, width = block.shape
    if truncate and min(height, width) > SHORT_RECORD and block.any():
        allowed = min(NEGLIGIBLE, NEGLIGIBLE_SHARE * np.linalg.norm(block))
        if (basis := _leading_basis(block, allowed)) is not None:
            return basis.T @ block
    return np.linalg.qr(block, mode="r") if height > width > 0 else block


def _leading_basis(block: Array, allowed: float) -> Array | None:
    """Orthonormal columns that span the block's, but for a rest that is smaller than `allowed`."""
    rng, size, most = np.random.default_rng(0), 32, min(block.shape)
    if np.linalg.norm(block) > 1e14 * allowed:
        return None
    while True:
        sketch = block if size >= most else block @ rng.standard_normal((block.shape[1], size))
        basis = np.linalg.qr(sketch)[0]
        small = basis.T @ block
        if size >= most or np.linalg.norm(block - basis @ small) <= allowed / 2:
            break
        size *= 2
    left, values, _ = np.linalg.svd(np.linalg.qr(small.T, mode="r").T, full_matrices=False)
    rank = max(int((np.cumsum(values[::-1] ** 2) > allowed**2 / 2).sum()), 1)
    # Few distinct heights make large batches.
    step = 2 ** max(rank.bit_length() - 3, 0)
    rank = -(-rank // step) * step
    return basis @ left[:, :rank] if rank < most else None
