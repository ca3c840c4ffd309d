import itertools
from dataclasses import replace

import numpy as np
import pytest
from dense import TREES, Dense, force_branching
from hypothesis import given, settings
from hypothesis import strategies as st

import oed
from oed.design.criteria import Criterion
from oed.design.effort import Alone, Deadline
from oed.design.subset import search
from oed.design.subset.branch import Proof
from oed.design.subset.gram import Gram
from oed.design.subset.incumbent import Subset
from oed.design.subset.neighbours import Additions, swaps
from oed.design.subset.rules import Rules

seeds = st.integers(0, 10**6)
criteria = st.sampled_from("AD")


@st.composite
def problems(draw):
    dense = Dense.random(
        draw(seeds),
        n=8,
        times=draw(st.integers(1, 3)),
        size=draw(st.sampled_from([3, 6, 30])),
        goal=draw(st.sampled_from([0, 1, 3])),
        noise=draw(st.sampled_from([0.02, 0.5, 5.0])),
        length=draw(st.sampled_from([0, 0, 0.5])),
        lag=draw(st.sampled_from([0, 2.0])),
    )
    if draw(st.booleans()):
        dense.forward[1], dense.noise[1] = dense.forward[0], dense.noise[0]
    if draw(st.booleans()):
        dense.forward[[2, 5]] = 0
    return dense


some_sensors = st.lists(st.integers(0, 7), max_size=2, unique=True)
rule_sets = st.fixed_dictionaries(
    {"budget": st.integers(1, 6)},
    optional={
        "max_cost": st.integers(0, 10),
        "required": some_sensors,
        "forbidden": some_sensors,
        "min_distance": st.sampled_from([0.15, 0.35]),
    },
) | st.fixed_dictionaries({"max_cost": st.integers(1, 8)})


@settings(max_examples=250)
@given(problems(), criteria, rule_sets, st.sampled_from(["auto", "greedy", "swap", "l1"]))
def test_every_method_honours_the_rules_and_never_claims_too_much(dense, name, rules, method):
    best = dense.best(name, **rules)
    if best is None or (method == "l1" and dense.length):
        with pytest.raises(oed.InputError):
            oed.select(dense.reduced(), criterion=name, method=method, **rules)
        return
    design = oed.select(dense.reduced(), criterion=name, method=method, **rules)
    slack = 1e-8 * abs(best) + 1e-12
    assert dense.allows(design.indices, **rules)
    assert design.value == pytest.approx(dense.value(name, design.indices), abs=slack, rel=1e-8)
    assert design.bound is None or design.bound <= best + slack
    assert design.proven or method != "auto"
    assert design.value <= best + slack or not design.proven


@settings(max_examples=150)
@given(problems(), criteria, rule_sets, st.sampled_from(TREES))
def test_the_tree_alone_finds_the_optimum_with_every_bound_in_play(dense, name, rules, way):
    best = dense.best(name, **rules)
    if best is None:
        return
    reduced = dense.reduced()
    criterion, allowed = (
        Criterion.of(reduced, name),
        Rules.of(reduced.candidates, **{"budget": None, **rules}),
    )
    start = Subset.scored(criterion, allowed.required)
    with pytest.MonkeyPatch.context() as patch:
        force_branching(patch, way)
        found, bound = Proof(criterion, allowed, Alone(), Deadline(np.inf)).run(
            start, Deadline(np.inf)
        )
        stopped = Proof(criterion, allowed, Alone(), Deadline(np.inf)).run(start, Deadline(0))[1]
    assert dense.allows(found.sensors, **rules)
    assert (found.value, bound) == pytest.approx((best, best), rel=1e-8, abs=1e-12)
    assert stopped <= best + 1e-8 * abs(best) + 1e-12


@given(problems(), criteria)
def test_neighbourhoods_match_dense_algebra(dense, name):
    criterion, chosen = Criterion.of(dense.reduced(), name), [0, 3, 6]
    additions = Additions(criterion, [0])
    additions.add(3)
    additions.add(6)
    exchanged = swaps(criterion, chosen)
    for new in (1, 2, 4, 7):
        assert additions.values()[new] == pytest.approx(dense.value(name, [*chosen, new]), rel=1e-7)
        if exchanged is not None:
            assert exchanged[1, new] == pytest.approx(dense.value(name, [0, 6, new]), rel=1e-6)


@pytest.mark.parametrize("times", [1, 3, 10])
@pytest.mark.parametrize("name", "AD")
def test_batched_triples_match_dense_algebra(name, times):
    dense = Dense.random(5, times=times, size=12, length=0.3)
    gram = Gram.of(Criterion.of(dense.reduced(), name)).given([6], np.arange(6))
    subsets = np.array(list(itertools.combinations(range(6), 3)))
    expected = [dense.value(name, [6, *subset]) for subset in subsets]
    assert gram.values(subsets) + gram.rounding == pytest.approx(expected, rel=1e-7)
    assert (gram.values(subsets) <= expected).all()


@given(seeds, criteria, st.sampled_from([0, 2]))
@settings(max_examples=25)
def test_subsets_with_no_prior(seed, name, goal):
    dense = Dense.random(seed, n=9, times=1, size=3, goal=goal, prior=False)
    design = oed.select(dense.reduced(), 4, criterion=name)
    assert design.proven
    assert design.value == pytest.approx(dense.best(name, budget=4), rel=1e-8)


def test_two_sensors_that_are_useless_alone_are_found():
    # The second sensor reads only the nuisance that blinds the first: no diminishing returns.
    forward = [[1, 30, 0], [0, 30, 0], [0.5, 0, 1], [0.4, 0, -0.1]]
    reduced = oed.ReducedModel.from_arrays(
        forward, noise_std=[0.1, 0.1, 1, 1], prior_root=np.eye(3), goal=[[1, 0, 0]]
    )
    assert oed.select(reduced, 2, method="greedy").indices.tolist() == [2, 3]
    assert oed.select(reduced, 2, method="branch-and-bound").indices.tolist() == [0, 1]


def test_pools_find_the_optimum_of_many_candidates(monkeypatch):
    reduced = Dense.random(2, n=300, times=1, size=6).reduced()
    best = oed.select(reduced, 3, method="enumerate")
    monkeypatch.setattr(search, "POOL", 120)
    monkeypatch.setattr("oed.design.subset.strategy._automatic", lambda *_: "swap")
    found = oed.select(reduced, 3)
    assert best.proven
    assert found.method == "swap"
    assert found.bound <= best.value <= found.value <= 1.5 * best.value


def test_the_worth_of_each_sensor_and_of_each_budget():
    dense = Dense.random(4, n=8)
    design = oed.select(dense.reduced(), 4)
    curve = [step["value"] for step in design.details["budgets"]]
    assert curve == pytest.approx([dense.best("A", budget=k) for k in (1, 2, 3, 4)])
    contributions = design.details["contributions"]
    assert sum(c["adds"] for c in contributions) == pytest.approx(design.prior_value - design.value)
    for entry in contributions:
        others = [index for index in design.indices if index != int(entry["name"]) - 1]
        assert entry["lost_if_it_fails"] == pytest.approx(dense.value("A", others) - design.value)


def test_a_distance_equal_to_the_minimum_is_allowed():
    reduced = oed.ReducedModel.from_arrays(
        np.eye(2), noise_std=1, prior_root=np.eye(2), positions=[0.1, 0.3]
    )
    assert len(oed.select(reduced, 2, min_distance=0.2).names) == 2


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"required": ["1"], "forbidden": ["1"]}, "'1' is both required and forbidden"),
        ({"required": ["1", "2", "3"]}, "3 sensors are required, but budget = 2"),
        ({"required": ["1", "2"], "min_distance": 5}, "'1' and '2' are .* apart"),
        ({"required": ["1", "2"], "max_cost": 3}, "cost 4, more than max_cost = 3"),
        ({"max_cost": 1}, "cheapest allowed sensor costs 2"),
        ({"required": ["77"]}, "required: no candidate is named '77'"),
    ],
)
def test_conflicts_are_named(rules, message):
    dense = Dense.random(0)
    dense.costs[:] = 2
    with pytest.raises(oed.InputError, match=message):
        oed.select(dense.reduced(), 2, **rules)


def test_l1_solves_the_relaxed_problem_and_keeps_the_largest_weights():
    reduced = Dense.random(1, n=12).reduced()
    design = oed.select(reduced, 3, method="l1", penalty=0.05)
    weights = design.details["relaxed_weights"]
    slopes = oed.value_and_gradient(reduced, weights)[1] + 0.05
    assert weights == pytest.approx(np.clip(weights - slopes, 0, 1), abs=1e-5)
    assert set(design.indices) == set(np.argsort(-weights)[:3])


def test_d_of_a_field_under_correlated_noise_is_screened_without_the_noise_itself():
    dense = Dense.random(0, n=10, times=1, size=6, goal=0, noise=8.0, length=2.0)
    reduced = dense.reduced()
    field = replace(reduced, target=replace(reduced.target, kind="field", mean=None))
    design = oed.select(field, 3, criterion="D")
    assert (design.value, design.proven) == (pytest.approx(dense.best("D", budget=3)), True)
