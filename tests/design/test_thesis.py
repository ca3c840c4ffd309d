"""Designs of weights on the thesis's problems, at coarse levels; the demos run the fine ones."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import thesis_problems as thesis

import oed


@cache
def convection(level):
    return oed.reduce(thesis.convection(level))


@cache
def diffusion():
    return oed.reduce(thesis.diffusion_field(4, 3, s=None))


def test_convection_meets_the_reference_and_the_optimality_condition():
    reduced = convection(6)
    design = oed.weigh(reduced, penalty=1)
    assert design.objective == pytest.approx(1179.4059, rel=3e-5)
    assert design.proven
    assert design.details["iterations"] <= 25
    rows = reduced.G[:, 0]
    covariance = np.linalg.inv((rows[design.indices].T * design.weights) @ rows[design.indices])
    gains = ((rows @ covariance) ** 2).sum(axis=1)
    assert gains[design.indices] == pytest.approx(1, abs=1e-9)
    assert gains.max() <= 1 + 1e-9


def test_merging_gives_the_four_sensors_of_figure_4_1():
    design = oed.weigh(convection(6), penalty=1, merge_distance=thesis.merge_distance(6))
    nodal = oed.weigh(convection(6), penalty=1)
    assert (len(nodal.names), len(design.names)) == (5, 4)
    assert design.weights.sum() == pytest.approx(nodal.weights.sum())
    assert design.weights @ design.positions == pytest.approx(nodal.weights @ nodal.positions)
    assert design.objective == pytest.approx(1179.4059, rel=1e-3)


@pytest.mark.parametrize(
    ("weights", "variances"),
    [(None, [0.01893, 5.62669, 5.95510]), ([1, 1, 4], [0.02271, 14.11855, 3.83127])],
)
def test_table_4_1_at_a_coarse_level(weights, variances):
    reduced = replace(convection(6), target=convection(6).target.weighted(weights, None))
    design = oed.weigh(reduced, total_weight=3e4)
    assert design.goal_std**2 == pytest.approx(variances, rel=2e-2)  # level 9


def test_two_sources_need_two_sensors():
    design = oed.weigh(oed.reduce(thesis.two_sources(6)), penalty=1)
    assert design.objective == pytest.approx(213.43106, rel=1e-6)
    assert len(design.names) == 2


@pytest.mark.parametrize(
    ("make", "penalty", "objective"),
    [(thesis.source_field, 0.01, 86.0826), (thesis.diffusion_field, 1, 131.3141)],
)
def test_field_problems_extrapolate_to_the_reference(make, penalty, objective):
    """The objective converges with order 2, so levels 6 and 7 predict level 8."""
    coarse, fine = (oed.weigh(oed.reduce(make(k, 5)), penalty=penalty).objective for k in (6, 7))
    assert fine + (fine - coarse) / 4 == pytest.approx(objective, rel=1e-4)


def test_scaling_the_modes_equals_reducing_with_their_prior():
    scaled, direct = thesis.with_prior(diffusion(), 2, 1.6), thesis.diffusion_field(4, 2, 1.6)
    objectives = [oed.weigh(m, penalty=1).objective for m in (scaled, oed.reduce(direct))]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-10)


@pytest.mark.parametrize("s", [None, 2])
@pytest.mark.parametrize("criterion", "AD")
def test_insertion_and_path_following_agree_on_a_field(s, criterion):
    reduced = thesis.with_prior(diffusion(), 3, s)
    many, one, path = (
        oed.weigh(reduced, penalty=1, criterion=criterion, **options)
        for options in ({}, {"points_per_step": 1}, {"method": "path-following"})
    )
    assert many.proven
    assert (one.objective, path.objective) == pytest.approx([many.objective] * 2, rel=1e-8)
    assert many.details["iterations"] < one.details["iterations"]


def test_sensitivity_to_the_point_of_linearisation():
    problem, step = thesis.convection(4), 1e-5
    reduced, moved = oed.reduce(problem), oed.reduce(problem, at=[3, 0.5 + step, 0.25])
    before, after = (oed.weigh(model, penalty=1) for model in (reduced, moved))
    found = oed.sensitivity(reduced, before, moved, step)
    assert found.objective == pytest.approx((after.objective - before.objective) / step, rel=1e-3)
    assert found.weights == pytest.approx((after.weights - before.weights) / step, rel=1e-3)
