"""Candidates with any readings, instruments and existing sensors, against dense algebra."""

import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from dense import Site
from hypothesis import given, settings
from hypothesis import strategies as st

import oed
from oed.design import comparison
from oed.design.criteria import Criterion
from oed.design.subset.neighbours import Additions, swaps

seeds, criteria = st.integers(0, 10**6), st.sampled_from("AD")
lengths, lags = st.sampled_from([0, 0.4]), st.sampled_from([0, 2.0])
CHOSEN = [0, 3, 7, 10]


def all_readings(site, rows, values=None):
    schedule = site.schedule
    channels = [schedule.channels[row] for row in rows]
    values = np.zeros(len(rows)) if values is None else values
    return oed.Readings(values, schedule.owners[rows], schedule.times[rows], channels=channels)


@given(seeds, criteria, lengths, lags, st.booleans())
def test_values_neighbours_and_losses(seed, name, length, lag, existing):
    site = Site.random(seed, length, lag, existing)
    design = oed.evaluate(site.reduced(), CHOSEN, criterion=name)
    assert design.value == pytest.approx(site.value(name, CHOSEN), rel=1e-8)
    assert design.prior_value == pytest.approx(site.value(name, []), rel=1e-8, abs=1e-12)
    assert np.sum(design.goal_std**2) == pytest.approx(site.value("A", CHOSEN), rel=1e-8)
    criterion = Criterion.of(site.reduced(), name)
    additions, exchanged = Additions(criterion, CHOSEN[:3]), swaps(criterion, CHOSEN)
    additions.add(CHOSEN[3])
    assert (exchanged is None) == bool(length)
    for new in (2, 5, 9):
        assert additions.values()[new] == pytest.approx(site.value(name, [*CHOSEN, new]), rel=1e-7)
        if exchanged is not None:
            assert exchanged[1, new] == pytest.approx(site.value(name, [0, new, 7, 10]), rel=1e-6)
    steps = [site.value(name, CHOSEN[:count]) for count in range(5)]
    assert criterion.prefixes(CHOSEN) == pytest.approx(steps, rel=1e-7, abs=1e-9)
    for entry in comparison.own_worth(site.reduced(), design)["contributions"]:
        left = [k for k in CHOSEN if site.candidates.names[k] != entry["name"]]
        lost = site.value(name, left) - design.value
        assert entry["lost_if_it_fails"] == pytest.approx(lost, rel=1e-6, abs=1e-10)


@given(seeds, lengths, lags)
def test_the_noise_of_readings_with_gaps_in_any_order(seed, length, lag):
    site, rng = Site.random(seed, length, lag), np.random.default_rng(seed)
    rows = rng.permutation(site.schedule.size)[:20]
    noise, units = all_readings(site, rows).noise(site.candidates, site.schedule), np.eye(20)
    covariance = site.noise[np.ix_(rows, rows)]
    assert noise.weigh(covariance) == pytest.approx(units, abs=1e-9)
    assert noise.whiten(noise.whiten(covariance).T) == pytest.approx(units, abs=1e-9)
    drawn = noise.draw(np.random.default_rng(0))
    assert noise.whiten(drawn) == pytest.approx(np.random.default_rng(0).standard_normal(20))


@given(seeds, criteria, lags)
@settings(max_examples=15)
def test_weights_are_optimal_beside_existing_sensors(seed, name, lag):
    site = Site.random(seed, lag=lag)
    design = oed.weigh(site.reduced(), total_weight=3, criterion=name)
    assert design.proven
    assert not site.candidates.existing[design.indices].any()
    assert design.value == pytest.approx(site.value(name, design.indices, design.weights))
    for new in np.flatnonzero(~site.candidates.existing):
        moved = site.value(name, [*design.indices, new], [*(0.999 * design.weights), 0.003])
        assert moved >= design.value - 1e-9


def test_a_reading_of_an_existing_sensor_counts_once():
    site = Site.random(0)
    rows = site.schedule.rows_of([1, 4])[:-1]
    after = site.reduced().given(all_readings(site, rows))
    assert oed.evaluate(after, CHOSEN).value == pytest.approx(site.value("A", CHOSEN))


def test_readings_of_one_sensor_and_time_are_taken_in_order():
    model = oed.ReducedModel.from_arrays(np.eye(2)[None], prior_root=np.eye(2), noise_std=1.0)
    after = model.given(oed.Readings([2.0, 6.0], [0, 0]))
    assert oed.evaluate(after, []).value == pytest.approx(1)
    assert after.goal_mean() == pytest.approx([1, 3])
    with pytest.raises(oed.InputError, match="name the channel"):
        model.given(oed.Readings([2.0, 6.0, 1.0], [0, 0, 0]))


def test_budgets_of_instruments_need_no_other():
    site = Site.random(1, budgets={"well": 1, "logger": 2, "borehole": 0})
    kinds = [name.partition(":")[0] for name in oed.select(site.reduced()).names]
    assert kinds == ["well", "logger", "logger"]
    with pytest.raises(oed.InputError, match="'well' are required than its budget = 1"):
        oed.select(site.reduced(), required=["well:1", "well:3"])


def test_one_long_record_does_not_pad_the_others():
    rng = np.random.default_rng(0)
    counts = [3000, *[1] * 600]
    forward = rng.standard_normal((3600, 40)) * np.repeat([0.005, 1], [3000, 600])[:, None]
    model = oed.ReducedModel.from_arrays(forward, counts=counts, noise_std=1, prior_root=np.eye(40))
    tracemalloc.start()
    design = oed.select(model, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    read = forward[model.schedule.rows_of(design.indices)]
    assert design.proven
    assert design.value == pytest.approx(np.trace(np.linalg.inv(np.eye(40) + read.T @ read)))
    assert peak < 601 * 3000 * 40 * 8 / 10


@pytest.mark.parametrize("length", [0, 0.3])
def test_long_records_compress_to_their_rank_and_keep_their_value(length):
    x, times = np.linspace(0.1, 0.9, 4), np.linspace(0, 1, 300)
    modes = np.arange(1, 61)
    forward = np.sin(np.pi * x[:, None, None] * modes) * np.exp(-times[:, None] * modes**2)
    model = oed.ReducedModel.from_arrays(
        forward, times=times, positions=x, noise_std=0.01, prior_root=np.eye(60),
        noise_correlation=oed.NoiseCorrelation(length, 0.05),
    )  # fmt: skip
    assert Criterion.of(model, "A").tallest < 50
    between = np.exp(-abs(x[0] - x[2]) / length) if length else 0
    noise = 1e-4 * np.kron(
        [[1, between], [between, 1]], np.exp(-abs(times[:, None] - times) / 0.05)
    )
    read = forward[[0, 2]].reshape(600, 60)
    expected = np.trace(np.linalg.inv(np.eye(60) + read.T @ np.linalg.solve(noise, read)))
    assert oed.evaluate(model, [0, 2]).value == pytest.approx(expected, rel=1e-8)


def test_a_field_beside_a_nuisance_has_the_d_value_of_its_own_entries():
    site = Site.random(2)
    site.goal = np.eye(5)[:3]
    field = replace(site.reduced().target, kind="field", mean=None, nuisance=np.eye(5)[:, 3:])
    design = oed.evaluate(replace(site.reduced(), target=field), CHOSEN, criterion="D")
    assert design.value == pytest.approx(site.value("D", CHOSEN))


def test_a_model_is_saved_and_loaded_whole(tmp_path):
    site = Site.random(3, 0.4, 2.0, budgets={"logger": 1})
    model = site.reduced().given(all_readings(site, [0, 3], [0.5, -1])).weighted([1, 3])
    model.save(tmp_path / "model.h5")
    loaded = oed.ReducedModel.load(tmp_path / "model.h5")
    before, after = (oed.select(each, 3, min_distance=0.1) for each in (model, loaded))
    assert (after.names, after.value) == (before.names, before.value)
    assert loaded.goal_mean() == pytest.approx(model.goal_mean())
    assert loaded.candidates.instruments == model.candidates.instruments
    (tmp_path / "cut.h5").write_bytes((tmp_path / "model.h5").read_bytes()[:2000])
    with pytest.raises(oed.InputError, match="damaged"):
        oed.ReducedModel.load(tmp_path / "cut.h5")


def test_the_model_of_a_run_of_the_first_release_opens():
    model = oed.ReducedModel.load(Path(__file__).parents[1] / "format-1.h5")
    rows, Q = model.rows / model.schedule.noise_std(model.candidates)[:, None], model.target.Q
    gain = np.trace(
        Q @ (np.eye(model.rank) - np.linalg.inv(np.eye(model.rank) + rows.T @ rows)) @ Q.T
    )
    design = oed.evaluate(model, model.candidates.names)
    assert design.prior_value - design.value == pytest.approx(gain)


def test_very_many_records_are_compressed_together():
    rng, shapes = np.random.default_rng(0), np.vander(np.linspace(0, 1, 12), 3)
    forward = shapes @ rng.standard_normal((600, 3, 10))
    model = oed.ReducedModel.from_arrays(forward, noise_std=1, prior_root=np.eye(10))
    read = forward[[5, 77]].reshape(24, 10)
    assert Criterion.of(model, "A").tallest == 3
    assert oed.evaluate(model, [5, 77]).value == pytest.approx(
        np.trace(np.linalg.inv(np.eye(10) + read.T @ read))
    )
