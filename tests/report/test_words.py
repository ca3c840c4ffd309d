"""What the terminal and the report say, and with how many digits."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oed
from oed.report import words
from oed.report.digits import at_most, beside, digits_of, figure
from oed.report.result import result_of

REDUCED = oed.ReducedModel.from_arrays(
    [[2.0, 0], [0, 3], [1, 1]], prior_root=np.eye(2), noise_std=1.0, names=["a", "b", "c"]
)


def said(**changes):
    result = result_of(oed.select(REDUCED, 2), REDUCED, value=0.215351, objective=0.215351)
    return words.summary(result | changes, Path("out"), ["result.json"])


@pytest.mark.parametrize(
    ("changes", "shown"),
    [
        ({}, "0.2154"),
        ({"accuracy": {"mesh": 0.015, "time_step": -0.08, "trusted": False}}, "0.22"),
        ({"accuracy": {"mesh": 2e-3, "time_step": None, "trusted": True}}, "0.2154"),
        ({"accuracy": {"mesh": 0.0, "trusted": True}}, "0.215351"),
        ({"accuracy": {"linearisation": 30.0, "trusted": False}}, "0.2"),
        ({"value_error": 0.004, "samples": 100, "nonlinear": "averaged"}, "0.215"),
    ],
)
def test_the_value_ends_at_the_first_digit_that_its_error_moves(changes, shown):
    assert re.search(r"\(A\) is ([\d.]+),", said(**changes))[1] == shown


@settings(derandomize=True, deadline=None)
@given(st.floats(1e-30, 1e30), st.floats(1e-5, 0.5), st.sampled_from([-1, 1]))
def test_rounding_costs_less_than_the_error(size, change, sign):
    digits = digits_of({"value": sign * size, "accuracy": {"mesh": change}})
    text = figure(sign * size, digits)
    assert abs(float(text) - sign * size) <= max(change, 1e-5) * size
    assert len(text.split("e")[0].replace(".", "").strip("-0")) <= digits


@settings(derandomize=True, deadline=None)
@given(st.floats(1e-9, 1e9), st.sampled_from([-1, 1]), st.integers(1, 6))
def test_a_bound_is_never_rounded_up(size, sign, digits):
    assert (
        sign * size - 10.0 ** (1 - digits) * size
        <= float(at_most(sign * size, digits))
        <= sign * size
    )


def test_a_mean_is_rounded_by_its_spread():
    pairs = [(1013.2547, 0.12), (1e-17, 0.3), (-52345.0, 2500.0), (2.5, None), (None, 1.0)]
    assert [beside(*pair) for pair in pairs] == ["1013.25", "0", "-5.23e+04", "2.500", "undefined"]


def test_one_sentence_says_what_a_proof_covers():
    scenarios = [{"name": n, "probability": 0.5, "value": 1.0, "prior_value": 2.0} for n in "xy"]
    assert "the discrete model, under the conditions given, with no sensor lost." in said()
    text = said(linear=False, scenarios=scenarios, failures=1, over="worst")
    assert "discrete model, linearised, in these 2 scenarios, with up to 1 sensor lost." in text
    assert "in the worst of 2 scenarios, after the worst loss of 1 sensor, is" in text


def test_doubts_come_before_the_proof():
    accuracy = {"mesh": 0.3, "trusted": False, "same_sensors": False, "advice": ["Refine."]}
    lines = said(accuracy=accuracy, warnings=["a \x1b[2Jcell is twisted"]).splitlines()
    assert lines[1] == "Do not trust these numbers. The results move by 30% with a finer mesh."
    assert lines[2:4] == ["Other sensors win on the finer model.", "Refine."]
    assert "proven best" in lines[4]
    assert lines[5] == "Warning: a  [2Jcell is twisted"
    assert "not checked" in said(accuracy={"trusted": None})
