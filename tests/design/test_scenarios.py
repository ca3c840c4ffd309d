"""Scenarios, failures and repeats under every rule, against enumeration."""

import numpy as np
import pytest
from dense import TREES, Dense, Site, force_branching, robust_value
from hypothesis import given, settings
from hypothesis import strategies as st

import oed
from oed.design.scenarios import Scenarios

seeds, criteria = st.integers(0, 10**6), st.sampled_from("AD")
some_sensors = st.lists(st.sampled_from([0, 2, 3, 5, 7, 9]), max_size=1)
rule_sets = st.fixed_dictionaries(
    {"budget": st.integers(2, 4)},
    optional={
        "max_cost": st.integers(5, 9),
        "required": some_sensors,
        "forbidden": some_sensors,
        "min_distance": st.just(0.25),
        "repeats": st.integers(2, 3),
    },
)
risks = st.fixed_dictionaries(
    {"over": st.sampled_from(["mean", "worst"]), "failures": st.sampled_from([0, 0, 1, 2])}
)
# Each makes the search take another way through its bounds.
ways = st.sampled_from(["auto", "greedy", "swap", "enumerate", *TREES])


@st.composite
def scenario_sets(draw):
    seed = draw(seeds)
    site = Site.random(
        seed,
        length=draw(st.sampled_from([0, 0, 0.4])),
        lag=draw(st.sampled_from([0, 2.0])),
        existing=draw(st.booleans()),
        budgets=draw(st.sampled_from([None, {"logger": 1}, {"borehole": 1, "logger": 2}])),
        size=draw(st.sampled_from([3, 6, 40])),
        noise=draw(st.sampled_from([0.03, 0.5, 5.0])),
    )
    count = draw(st.integers(1, 3))
    sites = [site, *(site.other(seed + k) for k in range(1, count))]
    return sites, np.random.default_rng(seed).dirichlet(np.ones(count))


def select(model, way, **options):
    with pytest.MonkeyPatch.context() as patch:
        if way in TREES:
            force_branching(patch, way)
        return oed.select(model, method="branch-and-bound" if way in TREES else way, **options)


@settings(max_examples=80)
@given(scenario_sets(), criteria, rule_sets, risks, ways)
def test_bounds_and_proofs_are_true(scenarios, name, rules, risk, way):
    sites, shares = scenarios
    if sites[0].candidates.correlated_in_space:
        rules.pop("repeats", None)
    model, allowed = (
        Scenarios([s.reduced() for s in sites], shares),
        list(sites[0].allowed(**rules)),
    )
    try:
        design = select(model, way, criterion=name, **rules, **risk)
    except oed.InputError:
        assert max(map(len, allowed), default=0) <= risk["failures"]
        return
    best = min(robust_value(sites, name, subset, shares, **risk) for subset in allowed)
    slack, chosen = 1e-8 * abs(best) + 1e-10, tuple(design.indices.tolist())
    assert chosen in allowed
    assert design.value == pytest.approx(
        robust_value(sites, name, chosen, shares, **risk), abs=slack, rel=1e-8
    )
    assert design.bound is None or design.bound <= best + slack
    assert design.value <= best + slack or not design.proven
    assert design.proven or way in ("greedy", "swap")
    each = [robust_value([site], name, chosen, failures=risk["failures"]) for site in sites]
    assert [entry["value"] for entry in design.details["scenarios"]] == pytest.approx(
        each, abs=1e-9
    )


@given(
    seeds,
    criteria,
    st.sampled_from(["mean", "worst"]),
    st.sampled_from(["penalty", "total_weight"]),
)
@settings(max_examples=20)
def test_weights_over_scenarios_close_their_gap(seed, name, over, form):
    site = Site.random(seed, existing=False)
    sites = [site, site.other(seed), site.other(seed + 1)]
    model = Scenarios([each.reduced() for each in sites])
    design = oed.weigh(model, criterion=name, over=over, **{form: 0.3})

    def objective(chosen, weights):
        values = [each.value(name, chosen, weights) for each in sites]
        return {"mean": np.mean, "worst": max}[over](values) + 0.3 * sum(weights) * (
            form == "penalty"
        )

    assert design.objective == pytest.approx(objective(design.indices, design.weights))
    assert design.proven
    for others in np.random.default_rng(seed).dirichlet(np.ones(11), 10):
        weights = np.append(0.99 * design.weights, 0.01 * design.weights.sum() * others)
        assert objective([*design.indices, *range(11)], weights) >= design.bound - 1e-9


def test_repeats_give_the_exact_design_of_a_quadratic():
    x = np.linspace(-1, 1, 21)
    model = oed.ReducedModel.from_arrays(np.vander(x, 3), noise_std=1.0, positions=x)
    design = oed.select(model, 12, criterion="D", repeats=12)
    assert design.proven
    assert design.positions.ravel().round(9).tolist() == [-1] * 4 + [0] * 4 + [1] * 4
    assert oed.evaluate(model, design.names, criterion="D", repeats=4).value == pytest.approx(
        design.value
    )


def test_with_no_prior_a_design_must_survive_its_failures():
    dense = Dense.random(1, n=8, times=1, size=3, prior=False)
    design = oed.select(dense.reduced(), 5, failures=1)
    assert design.proven
    assert design.value == pytest.approx(robust_value([dense], "A", design.indices, failures=1))
    with pytest.raises(oed.InputError, match="the rules allow do not determine"):
        oed.select(dense.reduced(), 3, failures=1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda a: Scenarios([a, a], [0.3, 0.6]), "add up to 1, not 0.9"),
        (lambda a: Scenarios({"dry": a, "wet": a.take([0, 1])}), "'wet' has other candidates"),
        (lambda a: oed.select(a, 2, failures=2), "would take all of the 2 sensors"),
        (lambda a: oed.select(a, 2, over="best"), "over cannot be 'best'"),
        (lambda a: oed.select(a, 2, failures=1, method="l1"), "l1 cannot count failures"),
    ],
)
def test_slips_are_named(make, message):
    with pytest.raises(oed.InputError, match=message):
        make(Dense.random(0).reduced())
