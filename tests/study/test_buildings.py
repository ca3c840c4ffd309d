"""The buildings problem, against values from hIPPYlib and full enumeration."""

import json

import numpy as np
import pytest
from commandline import ROOT, cli, names
from problems import MPI

import oed

PROBLEM = ROOT / "demos/buildings/reference.toml"
ROWS = json.loads((ROOT / "tests/buildings_expected.json").read_text())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("buildings")


def design(folder, settings):
    line = ["design", str(PROBLEM), "--out", str(folder), "--no-report", "--no-verify"]
    assert cli.main([*line, *(part for key in settings for part in ("--set", key))]) == 0
    return json.loads((folder / "result.json").read_text())


@pytest.mark.parametrize("row", ROWS, ids=lambda row: " ".join(row["set"]))
def test_the_reference_designs(row, folder):
    result = design(folder, row["set"])
    assert names(result) == row["sensors"]
    assert result["proven"]
    if "reduction" in row:
        assert result["prior_value"] - result["value"] == pytest.approx(row["reduction"], rel=1e-6)
    else:
        assert result["value"] == pytest.approx(row["value"], rel=1e-6)
    if "prior_value" in row:
        assert result["prior_value"] == pytest.approx(row["prior_value"], rel=1e-6)


def test_five_of_75_is_proven_and_as_good_as_the_best_known(folder):
    result = design(folder, ['sensors.file="candidates75.csv"', "design.time_limit=300"])
    assert result["proven"]
    assert result["value"] <= 0.1283489144 * (1 + 1e-8)


def test_the_three_routes_agree():
    points = np.loadtxt(PROBLEM.with_name("near_both.csv"), delimiter=",", skiprows=1)[::30]
    problem = oed.load_problem(PROBLEM, MPI.COMM_SELF).with_goal(oed.PointGoal(points, time=1.0))
    weights = np.random.default_rng(0).uniform(0, 1, 22)
    routes = ("exact", "low-rank", "matrix-free")
    exact, *others = (oed.reduce(problem, route=route, tolerance=1e-10) for route in routes)
    for criterion in "AD":
        value, gradient = oed.value_and_gradient(exact, weights, criterion)
        for other in others:
            found = oed.value_and_gradient(other, weights, criterion)
            assert found[0] == pytest.approx(value, rel=1e-7)
            np.testing.assert_allclose(found[1], gradient, rtol=1e-5)


WINDS = [
    "scenarios.given={}",
    'scenarios.reversed.coefficients.wind.wall=["0", "(x > 1 - 1e-9) - (x < 1e-9)"]',
    'scenarios.across.coefficients.wind.wall=["(y < 1e-9) - (y > 1 - 1e-9)", "0"]',
]


@pytest.mark.parametrize(
    ("settings", "sensors", "value"),
    [
        (["design.failures=1"], "s03 s06 s10 s12 s21", 0.4370725859),
        (["design.failures=1", "goal.average=true"], "s02 s10 s12 s16 s17", 2.777260812e-4),
        (WINDS, "s02 s10 s12 s16 s21", 0.2342805138),
        ([*WINDS, "design.over=worst"], "s03 s06 s11 s12 s21", 0.2592203525),
    ],
)
def test_the_reference_designs_for_failures_and_three_winds(settings, sensors, value, folder):
    result = design(folder, settings)
    assert (names(result), result["proven"]) == (sensors.split(), True)
    assert result["value"] == pytest.approx(value, rel=1e-7)
