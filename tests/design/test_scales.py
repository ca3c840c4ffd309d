"""Types, units and origins do not change a design, and bad scaling gives no false proof."""

import itertools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from dense import TREES, Dense, force_branching
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import oed

build = oed.ReducedModel.from_arrays
seeds, criteria = st.integers(0, 10**6), st.sampled_from("AD")


def solve_exactly(matrix, right):
    """The determinant of a positive semi-definite matrix of fractions, and matrix^-1 `right`."""
    both, determinant = np.hstack([matrix, right]), Fraction(1)
    for k in range(len(matrix)):
        determinant *= both[k, k]
        if not determinant:
            return 0, None
        both[k] /= both[k, k]
        others = np.arange(len(matrix)) != k
        both[others] -= np.outer(both[others, k], both[k])
    return determinant, both[:, len(matrix) :]


def exact_value(rows, goal, has_prior, name):
    """The criterion for a standard normal prior or none, in rational arithmetic."""
    rows, goal = (np.vectorize(Fraction, otypes=[object])(matrix) for matrix in (rows, goal))
    determinant, spread = solve_exactly(
        rows.T @ rows + has_prior * np.eye(rows.shape[1], dtype=int), goal.T
    )
    if not determinant:
        return np.inf
    if name == "A":
        return float(np.trace(goal @ spread))
    ratio = solve_exactly(goal @ spread, goal)[0] / (
        solve_exactly(goal @ goal.T, goal)[0] if has_prior else 1
    )
    return math.log(ratio.numerator) - math.log(ratio.denominator)


@settings(max_examples=80)
@given(
    seeds,
    criteria,
    st.booleans(),
    st.sampled_from([(0, 0, 0), (0, 0, 6), (5, 0, 0), (0, 5, 0), (3, 3, 3), (0, 0, -5), (8, 0, 0)]),
    st.sampled_from(["auto", "greedy", *TREES]),
)
def test_ill_scaled_problems_get_true_bounds(seed, name, has_prior, decades, way):
    rng, size = np.random.default_rng(seed), 3
    times, budget = rng.choice([1, 1, 2]), rng.integers(2 + (not has_prior), 5)
    by_sensor, by_unknown = (
        10 ** rng.uniform(-d, d, n) for d, n in zip(decades, (7, size), strict=False)
    )
    forward = (
        rng.normal(size=(7, times, size))
        * by_sensor[:, None, None]
        * by_unknown
        * 10.0 ** decades[2]
    )
    goal = rng.normal(size=(rng.integers(1, size + 1), size))
    model = build(forward, noise_std=1.0, prior_root=np.eye(size) if has_prior else None, goal=goal)
    values = {
        subset: exact_value(forward[list(subset)].reshape(-1, size), goal, has_prior, name)
        for subset in itertools.combinations(range(7), budget)
    }
    with pytest.MonkeyPatch.context() as patch:
        if way in TREES:
            force_branching(patch, way)
        design = oed.select(
            model, budget, criterion=name, method="branch-and-bound" if way in TREES else way
        )
    best = min(values.values())
    slack = 1e-6 * (abs(best) + (name == "D"))
    assert design.value == pytest.approx(values[tuple(design.indices)], rel=1e-6, abs=slack)
    assert design.bound is None or design.bound <= best + slack
    assert design.proven or way == "greedy"


@settings(max_examples=40)
@given(seeds, criteria, st.booleans(), st.sampled_from([0, 0.4]), st.sampled_from([0, 1.5]))
def test_units_and_origins_leave_the_design_as_it_is(seed, name, has_prior, length, lag):
    plain, rng = (
        Dense.random(seed, prior=has_prior, length=length, lag=lag),
        np.random.default_rng(seed),
    )
    unknowns, readings, goal = (10 ** rng.uniform(-8, 8, count) for count in (5, 7, 2))
    goal = goal if name == "D" else goal[[0, 0]]  # A adds up the components
    scaled = replace(
        plain,
        forward=plain.forward * readings[:, None, None] / unknowns,
        prior=plain.prior * np.outer(unknowns, unknowns) if has_prior else None,
        goal=plain.goal * goal[:, None] / unknowns,
        noise=plain.noise * readings,
        positions=1e3 * plain.positions + [5e5, 6e6],
        costs=plain.costs * 0.1,
        length=1e3 * length,
    ).reduced()
    scaled = replace(scaled, times=scaled.times + 1.7e9)
    before = oed.select(plain.reduced(), 4, criterion=name, min_distance=0.01, max_cost=14)
    after = oed.select(scaled, 4, criterion=name, min_distance=10, max_cost=1.4)
    assert (after.names, after.proven) == (before.names, True)
    shift = 0 if has_prior else 2 * np.log(goal).sum()
    assert after.value == pytest.approx(
        before.value * goal[0] ** 2 if name == "A" else before.value + shift, rel=1e-7, abs=0
    )
    if not length:
        a, b = (
            oed.weigh(model, total_weight=3, criterion=name) for model in (plain.reduced(), scaled)
        )
        weights = [np.bincount(d.indices, d.weights, 7) for d in (a, b)]
        assert weights[1] == pytest.approx(weights[0], abs=1e-3)


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(bool),
        lambda a: a.astype(np.uint8),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(complex),
        lambda a: a.tolist(),
        np.ma.masked_invalid,
        lambda a: sparse.csr_matrix(a.astype(bool)),
        lambda a: sparse.dok_array(a.astype(np.int8)),
        aslinearoperator,
        lambda a: LinearOperator(a.shape, matvec=lambda v: a @ v),
    ],
)
def test_the_type_of_a_matrix_does_not_matter(convert):
    forward, root = np.array([[1.0, 1, 0], [1, 1, 1]]), np.tri(3)
    rows = forward @ root
    expected = np.trace(root @ np.linalg.inv(np.eye(3) + rows.T @ rows) @ root.T)
    model = build(convert(forward), noise_std=1, prior_root=convert(root), goal=convert(np.eye(3)))
    assert oed.evaluate(model, [0, 1]).value == pytest.approx(expected, rel=1e-12)
    model = build(forward, noise_std=1, prior_covariance=convert(np.diag([1.0, 0, 1])))
    assert oed.evaluate(model, [0]).value == pytest.approx(1.5)


@pytest.mark.parametrize("rounded", [np.float32, np.vectorize(lambda x: float(f"{x:.6g}"))])
def test_a_rounded_covariance_is_taken_as_it_was_meant(rounded):
    exact = np.cov(np.random.default_rng(0).standard_normal((30, 10)))
    values = [
        oed.evaluate(build(np.eye(30)[::4], noise_std=0.1, prior_covariance=prior), range(8)).value
        for prior in (exact, rounded(exact))
    ]
    assert values[1] == pytest.approx(values[0], rel=1e-4)


def test_masks_mean_the_sensors_that_they_mark_and_gaps_in_readings():
    model = build(np.diag([1.0, 2, 3]), noise_std=1.0, prior_root=np.eye(3))
    assert oed.select(model, 1, forbidden=np.array([False, False, True])).names == ("2",)
    assert oed.select(model, 1, required=0).names == ("1",)
    readings = oed.Readings(np.ma.masked_equal([2.0, -9999.0, 10.0], -9999.0), [0, 1, 2])
    assert model.given(readings).goal_mean() == pytest.approx([1, 0, 3])


def test_time_stamps_a_second_apart_are_distinct():
    times = 1.7e9 + np.arange(3.0)
    model = build(np.eye(3)[None], times=times, noise_std=1.0, prior_root=np.eye(3))
    assert model.given(
        oed.Readings([6.0, 2.0], [0, 0], times[[2, 0]])
    ).goal_mean() == pytest.approx([1, 0, 3])
    with pytest.raises(oed.InputError, match="only its candidates' readings"):
        model.given(oed.Readings([1.0], [0], times[2] + 0.5))


def test_a_cubic_in_calendar_years_has_the_design_of_one_in_centred_years():
    years = np.arange(2000.0, 2021.0, 2)
    a, b = (
        oed.select(build(np.vander(x, 4), noise_std=1.0), 4, criterion="D")
        for x in (years, years - 2010)
    )
    assert (a.value, a.proven) == (pytest.approx(b.value, abs=1e-5), True)


@pytest.mark.parametrize("precise", [[0], [0, 4, 5, 6]])
@pytest.mark.parametrize("rule", ["forbidden", "max_cost"])
def test_with_no_prior_precise_sensors_out_of_reach_change_nothing(precise, rule):
    forward = [[1.0, 0], [1, 0], [0, 1], [1, 1], [1, -1], [1, 2], [2, 1]][: max(precise[-1], 3) + 1]
    is_precise = np.isin(range(len(forward)), precise)
    model = build(forward, noise_std=np.where(is_precise, 1e-10, 1), costs=1 + 9 * is_precise)
    design = oed.select(model, 2, **{rule: precise if rule == "forbidden" else 2})
    assert (design.names, design.value, design.proven) == (("2", "3"), pytest.approx(2), True)


def test_with_no_prior_greedy_choice_claims_no_more_than_it_knows():
    model = build([[1.0, 1], [1, 0], [0, 1]], noise_std=1.0, positions=[1.0, 0.2, 1.8])
    assert oed.select(model, 2, criterion="D", min_distance=1.0).names == ("2", "3")
    with pytest.raises(oed.InputError, match="the method greedy found"):
        oed.select(model, 2, criterion="D", min_distance=1.0, method="greedy")
    forward = [[-1.0, -1], [-1, -1], [-2, 2], [0, 1], [-2, 1], [0, -1], [1, -1]]
    design = oed.select(
        build(forward, noise_std=1.0, goal=[1, -1]), 2, criterion="D", method="greedy"
    )
    assert design.bound is None or design.bound <= np.log(1 / 5) + 1e-9


def test_weights_under_a_vague_prior_are_those_with_none(caplog):
    forward, goal = np.vander(np.linspace(-1, 1, 11), 3, increasing=True), np.eye(3)[1:]
    for root in (None, 1e3 * np.eye(3)):
        model = build(forward, noise_std=0.01, prior_root=root, goal=goal)
        assert oed.weigh(model, total_weight=3, criterion="D").weights == pytest.approx(
            [1, 1, 1], abs=1e-5
        )
    extrapolation = oed.weigh(build(forward, noise_std=1.0, goal=[1, 2, 4]), total_weight=7)
    assert extrapolation.weights == pytest.approx([1, 3, 3])
    assert not caplog.records


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"forward": [[0.1 + 5j, 0], [1, 0]]}, "forward is complex"),
        ({"forward": sparse.eye_array(2) * 1j}, "forward is complex"),
        ({"forward": np.ma.masked_equal(np.eye(2), 0)}, "forward has masked entries"),
        ({"forward": np.zeros((0, 2))}, "at least one row"),
        ({"forward": np.ones((2, 1, 1, 2))}, "must be a matrix"),
        ({"prior_covariance": np.zeros((2, 2))}, "nothing to learn"),
        ({"prior_covariance": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"prior_covariance": [[1e-20, 1e-21], [1e-21, 0]]}, "positive semi-definite"),
        ({"goal": [[1e-200, 0]]}, "too large or too small"),
        ({"noise_std": 1e-200}, "too large or too small"),
        ({"goal": [[0, 0]]}, "no uncertainty"),
        ({"times": np.array(["2020-01-01"], dtype="datetime64[D]")}, "times holds dates"),
        ({"noise_correlation": 0.5}, "must be an oed.NoiseCorrelation"),
        ({"counts": [1, 2]}, "add up to forward's 2 rows"),
        ({"existing": True}, "none is left to choose"),
        ({"existing": [0.5]}, "0.5 is no sensor"),
    ],
)
def test_slips_are_named(changes, message):
    with pytest.raises(oed.InputError, match=message):
        oed.select(
            build(
                **{"forward": np.eye(2), "noise_std": 1, "prior_covariance": np.eye(2)} | changes
            ),
            1,
        )


def test_with_no_prior_what_is_undetermined_is_no_number():
    model = build([[1.0, 1, 0], [0, 0, 2]], noise_std=1.0)
    after = model.given(oed.Readings([1.0, 4.0], [0, 1]))
    assert after.goal_mean() == pytest.approx([np.nan, np.nan, 2], nan_ok=True)
    assert oed.value_and_gradient(model, [1, 1])[0] == np.inf


def test_a_line_in_unix_time_is_estimated_under_a_wide_prior():
    times = 1.7e9 + 60.0 * np.arange(11)
    model = build(np.vander(times, 2), noise_std=0.01, prior_root=np.diag([1e5, 1e12]))
    slope = model.given(oed.Readings(0.5 * (times - times[0]), range(11))).goal_mean()[0]
    assert slope == pytest.approx(0.5, rel=1e-6)


def test_very_weak_sensors_are_still_told_apart():
    model = build([[1.0, 0], [0, 3], [2, 0], [1, 1]], noise_std=1e10, prior_root=np.eye(2))
    design = oed.select(model, 2, criterion="D")
    assert (design.names, design.value * 1e20) == (("2", "3"), pytest.approx(-13))
