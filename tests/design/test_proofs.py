"""Proofs of known optima, the bounds behind them, time limits and checkpoints."""

import itertools
import time

import numpy as np
import pytest
from dense import Dense, Site
from hypothesis import given, settings
from hypothesis import strategies as st

import oed
from oed.design.criteria import Criterion
from oed.design.subset import checkpoint, factorisation
from oed.design.subset.gram import Gram
from oed.design.subset.tree import Tree


def regression(unknowns, has_prior, candidates=50):
    rng = np.random.default_rng(1)
    forward, known = rng.random((candidates, unknowns)), rng.random((2 * unknowns, unknowns))
    covariance = np.linalg.inv(known.T @ known) if has_prior else None
    return oed.ReducedModel.from_arrays(forward, noise_std=1.0, prior_covariance=covariance)


@pytest.mark.parametrize(
    ("name", "unknowns", "has_prior", "budget", "optimum"),
    [
        ("A", 5, False, 7, 5.9033312),
        ("D", 12, True, 15, -9.7605592),
        ("A", 12, True, 15, 3.7486976),
    ],
)
def test_exact_designs_meet_an_independent_branch_and_bound(
    name, unknowns, has_prior, budget, optimum
):
    design = oed.select(regression(unknowns, has_prior), budget, criterion=name)
    assert (design.value, design.proven) == (pytest.approx(optimum, abs=1e-7), True)


def test_a_proof_needs_no_compiler(monkeypatch):
    monkeypatch.setattr("oed.design.subset.tree.in_time", lambda *_: False)
    monkeypatch.setattr("oed.design.subset.leaves.in_time", lambda *_: False)
    design = oed.select(regression(5, False), 7, time_limit=600)
    assert (design.value, design.proven) == (pytest.approx(5.9033312, abs=1e-7), True)


@settings(max_examples=30)
@given(
    st.integers(0, 10**6),
    st.sampled_from("AD"),
    st.sampled_from([0, 0.4]),
    st.sampled_from([0.01, 1]),
)
def test_every_factorisation_plane_lies_below_every_subset(seed, name, length, noise):
    site = Site.random(seed, length, existing=False, size=30, noise=noise)
    gram = Gram.of(Criterion.of(site.reduced(), name)).given([10], np.arange(8))
    subsets = [list(s) for k in (1, 2, 3) for s in itertools.combinations(range(8), k)]
    values = np.array([site.value(name, [10, *subset]) for subset in subsets])
    for offset, gains, _ in itertools.islice(factorisation.planes(gram, 3, np.zeros(8)), 0, 20, 4):
        assert (offset - np.array([gains[s].sum() for s in subsets]) <= values + 1e-9).all()


def test_the_bound_for_a_field_is_no_weaker_than_that_of_li_and_xie():
    sites, budget = np.random.default_rng(0).random((60, 2)), 15
    covariance = np.exp(-np.linalg.norm(sites[:, None] - sites, axis=2) / 0.3)
    factor, weights = np.linalg.cholesky(np.eye(60) + covariance / 0.05**2), np.full(60, 0.25)
    for step in range(300):  # by Frank and Wolfe; any iterate is on the weak side of their bound
        values, vectors = (a[..., ::-1] for a in np.linalg.eigh((factor.T * weights) @ factor))
        top = next(k for k in range(budget) if values[k:].sum() / (budget - k) >= values[k])
        values[top:] = values[top:].sum() / (budget - top)
        best = np.argsort(-((factor @ vectors) ** 2 @ (1 / values)))[:budget]
        weights += (np.isin(range(60), best) - weights) * 2 / (step + 3)
    model = oed.ReducedModel.from_arrays(np.eye(60), noise_std=0.05, prior_covariance=covariance)
    gram = Gram.of(Criterion.of(model, "D"))
    planes = itertools.islice(factorisation.planes(gram, budget, np.zeros(60)), 100)
    bound = max(offset - np.sort(gains)[-budget:].sum() for offset, gains, _ in planes)
    assert bound >= -np.log(values[:budget]).sum()


@pytest.fixture
def clock(monkeypatch):
    """Time passes only as nodes are expanded, a second each, so that limits fall alike anywhere."""
    now, expand = [0.0], Tree.expand

    def ticking(tree, node):
        now[0] += 1
        return expand(tree, node)

    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(Tree, "expand", ticking)
    monkeypatch.setattr("oed.design.subset.tree.DIVE", 0.0)
    monkeypatch.setattr("oed.design.subset.strategy.multistart", lambda c, r, best, *a, **k: best)
    monkeypatch.setattr("oed.design.subset.worth._search", lambda c, r, start, d: start)
    return now


def test_a_search_that_is_cut_short_resumes_with_its_bound(tmp_path, clock, caplog):
    model, path = regression(8, False, 30), tmp_path / "search.npz"
    whole, designs = oed.select(model, 12, time_limit=1e6), []
    while not (designs and designs[-1].proven):
        began = clock[0]
        designs.append(oed.select(model, 12, time_limit=25, checkpoint=path))
        assert clock[0] - began <= 26
        assert len(designs) < 30
    bounds = [design.bound for design in designs]
    assert len(bounds) > 2
    assert bounds == sorted(bounds)
    assert bounds[0] < bounds[1] <= whole.value
    assert designs[-1].names == whole.names
    assert oed.select(model, 12, time_limit=0.5, checkpoint=path).proven
    assert not caplog.records


def test_a_checkpoint_serves_only_its_own_inputs(tmp_path, caplog):
    path, dense = tmp_path / "search.npz", Dense.random(0, n=9)
    oed.select(dense.reduced(), 3, checkpoint=path)
    for change in (lambda: dense.noise.__setitem__(slice(4), 0.01), lambda: dense.goal.sort()):
        change()
        design = oed.select(dense.reduced(), 3, checkpoint=path)
        assert design.value == pytest.approx(dense.best("A", budget=3))
    assert (
        oed.select(dense.reduced(), 3, forbidden=design.indices, checkpoint=path).value
        > design.value
    )
    assert not caplog.records
    path.write_bytes(path.read_bytes()[:300])
    assert oed.select(dense.reduced(), 3, checkpoint=path).names == design.names
    assert "damaged" in caplog.text
    assert oed.select(dense.reduced(), 3, checkpoint=tmp_path / "no" / "folder").proven


def test_a_tree_too_large_to_save_keeps_its_bound(tmp_path, clock, monkeypatch):
    monkeypatch.setattr(checkpoint, "MOST_ENTRIES", 1)
    model, path = regression(8, False, 30), tmp_path / "search.npz"
    first = oed.select(model, 12, time_limit=20, checkpoint=path)
    assert oed.select(model, 12, time_limit=1, checkpoint=path).bound >= first.bound
    resumed = oed.select(model, 12, time_limit=1e6, checkpoint=path)
    assert (resumed.names, resumed.proven) == (oed.select(model, 12, time_limit=1e6).names, True)
