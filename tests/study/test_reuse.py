"""A stored model is reused only if it is right for the inputs."""

import json
import shutil

import h5py
import pytest
from studies import FAULTS, designed

import oed

RELEASED = FAULTS.parent / "format-1"


def after_release(name, folder, *overrides):
    shutil.copytree(RELEASED / name, folder, dirs_exist_ok=True)
    return designed(FAULTS / name, *overrides, out=folder)


@pytest.mark.parametrize(
    ("fault", "right"), [("time-switch", 0.3), ("whole-numbers", 0.0625), ("interior-values", 1)]
)
def test_a_faulty_model_of_format_1_is_not_reused(fault, right, tmp_path):
    assert after_release(fault, tmp_path)["goal_mean"][0] == pytest.approx(right)


def test_a_doubtful_model_of_format_1_gets_its_warning(tmp_path):
    assert "jumps" in after_release("moving-edge", tmp_path).warnings[0]


def test_a_sound_model_of_format_1_is_confirmed_once_and_kept(tmp_path):
    released = json.loads((RELEASED / "wind/result.json").read_text())
    with h5py.File(RELEASED / "wind/reduced.h5") as file:
        modes = file["modes"][()]
    first, second = after_release("wind", tmp_path), designed(FAULTS / "wind", out=tmp_path)
    assert 0 < first["solves"] <= 10
    assert second["solves"] == 0
    assert released.keys() <= {"format", *first.summary}
    for key in ("value", "prior_value", "goal_mean", "goal_std"):
        assert first[key] == second[key] == pytest.approx(released[key], rel=1e-9)
    with h5py.File(tmp_path / "reduced.h5") as file:
        assert (file["modes"][()] == modes).all()
    assert oed.select(oed.ReducedModel.load(tmp_path / "reduced.h5"), 2).names == first.design.names


def test_a_low_rank_model_is_not_reused_for_other_noise(tmp_path):
    designed(FAULTS / "reused-low-rank", out=tmp_path)
    result = designed(FAULTS / "reused-low-rank", "sensors.file=good.csv", out=tmp_path)
    assert result["value"] == pytest.approx(3.6979, rel=1e-3)
    assert result["bound"] <= 3.698


@pytest.mark.parametrize(
    "change",
    ["sensors.reads=2*u", "goal.reads=2*u", "model.scheme=bdf2", "experiments.a.w=[1, 0]"],
)
def test_each_new_key_is_in_the_fingerprint(change, tmp_path):
    before, after = (
        designed(FAULTS / "wind", out=tmp_path),
        designed(FAULTS / "wind", change, out=tmp_path),
    )
    assert after["solves"] > 0
    assert after["value"] != pytest.approx(before["value"], rel=1e-3)
