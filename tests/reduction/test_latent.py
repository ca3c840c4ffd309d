"""Bases for the sensitivities lose no direction, in any units and for records of any length."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import oed
from oed.linalg.space import Space
from oed.priors.factors import Diagonal
from oed.reduction.groups import Groups
from oed.reduction.latent import Latent
from oed.reduction.workers import Workers


@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6),
    size=st.sampled_from([3, 40, 700]),
    count=st.sampled_from([2, 30, 600, 1500]),
    rank=st.integers(1, 60),
    unit=st.sampled_from([1.0, 1e7, 1e15]),
)
def test_every_row_is_kept_to_rounding(seed, size, count, rank, unit):
    rng, space = np.random.default_rng(seed), Space(MPI.COMM_SELF, size)
    rows = rng.normal(size=(size, rank)) * np.logspace(0, -9, rank) @ rng.normal(size=(rank, count))
    rows[rng.integers(size)] *= unit
    latent = Latent(Workers(Groups(MPI.COMM_SELF)), Diagonal(space, np.ones(size)))
    basis, coordinates = latent.orthonormalise(np.array(rows, order="F"))
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-12)
    errors = np.linalg.norm(basis @ coordinates - rows, axis=1) / np.linalg.norm(rows, axis=1)
    assert errors.max() < 1e-10
    if size > 512 and count > 512 and unit == 1:
        assert basis.shape[1] <= rank


@pytest.mark.parametrize("idle", [0, 20])
def test_a_line_in_unix_time_is_best_read_at_its_ends(idle):
    times, std, noise = 1.7e9 + 60.0 * np.arange(11), 1e5, 0.01
    ratio, ends = (std / noise) ** 2, times[[0, -1]]
    right = -np.log(1 + ratio * (2 + ends @ ends) + ratio**2 * 600.0**2)
    forward = np.column_stack([np.ones(11), times, np.zeros((11, idle))])
    sensors = oed.MatrixSensors(forward, times=[0], noise_std=noise)
    model = oed.MatrixModel(2 + idle, np.eye(2 + idle))
    reduced = oed.reduce(oed.Problem(model, oed.NormalPrior(std=std), sensors))
    design = oed.select(reduced, 2, criterion="D")
    assert (design.indices.tolist(), design.value) == ([0, 10], pytest.approx(right, abs=1e-3))


def test_a_small_unseen_variance_is_not_lost_beside_a_large_seen_one():
    sensors = oed.MatrixSensors(np.eye(30)[:2], times=[0], noise_std=1e-3)
    prior = oed.NormalPrior(std=[1e9, 1e9, *[1e-2] * 28])
    reduced = oed.reduce(oed.Problem(oed.MatrixModel(30, np.eye(30)), prior, sensors))
    assert oed.evaluate(reduced, [0, 1]).value == pytest.approx(2e-6 + 28e-4, rel=1e-6)
