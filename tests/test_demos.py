"""The small form of each demo gives a known number, and its figures fit the page."""

import logging
import runpy

import drawing
import figures
import numpy as np
import pytest
from commandline import ROOT

import oed


@pytest.fixture
def tables(request, tmp_path, monkeypatch):
    """Those of the demo that the test is named after."""
    demo = request.node.name.removeprefix("test_")
    monkeypatch.setenv("OED_FIGURES", str(tmp_path))
    monkeypatch.setattr("sys.argv", [demo, "--small"])
    level = logging.getLogger("oed").level
    gallery = runpy.run_path(str(ROOT / "demos" / f"{demo}.py"))["gallery"]
    logging.getLogger("oed").setLevel(level)
    assert max(gallery.widths.values()) <= drawing.PAGE_WIDTH + 1e-9
    for figure, name in figures.SHOWN[demo].items():
        assert figure in gallery.widths
        assert (ROOT / "docs/images" / f"{name}.png").exists()
    return gallery.tables


def test_goode(tables):
    best = {row[0]: row[1] for row in tables["l1-against-the-best"]}
    assert (best["Pv2"], best["Ps2"]) == pytest.approx((0.215351, 7.2477e-5), rel=1e-5)
    assert np.array([row[3:5] for row in tables["algorithms"]], float).max() < 1e-6


def test_gradient_flow(tables):
    for row in tables["optima"]:
        assert row[3:5] == pytest.approx([0.158274] * 2, abs=1e-3)
    assert tables["figure-1"][0][1:] == pytest.approx([0.158274, 0.841726], abs=5e-3)
    weak, strong = (row[2] for row in tables["repulsion"])
    assert weak < 0.005 < strong


def test_thesis_convection(tables):
    assert tables["levels"][-1][:2] == [6, "1179.4059"]


def test_thesis_convergence(tables):
    assert [6, "213.43106", 2] in tables["levels"]
    assert float(tables["orders"][0][2]) == pytest.approx(2, abs=0.1)


def test_thesis_source(tables):
    """The thesis has 86.1 on a mesh that is eight times as fine."""
    assert float(tables["modes"][-1][2]) == pytest.approx(86.0826, rel=1e-3)


def test_thesis_diffusion(tables):
    assert float(tables["designs"][-1][2]) == pytest.approx(131.3141, rel=2e-3)
    assert tables["designs"][-1][3] == 26


def test_tomography(tables):
    for dynamics in ("exact", "noisy"):
        adaptive, _, random = tables[dynamics]
        assert adaptive[1] > 0.6 > random[1]  # the share of rays that cross the tracer
        assert adaptive[5] < adaptive[3] < 1  # the last errors, by total variation and linear


def test_rehearsal(tables):
    _, (_, predicted, actual, error) = tables["waves"]
    assert actual == pytest.approx(predicted, abs=3 * error)
    for name in ("monitoring", "structure"):
        (_, without, *_), (_, predicted, actual, _) = tables[name]
        assert max(predicted, actual) < without / 2


@pytest.mark.parametrize(
    ("name", "sensors", "value"),
    [
        (
            "monitoring",
            "piezometer:W22 piezometer:W24 sampler:W7 sampler:W21 sampler:W22",
            1.6018e-3,
        ),
        (
            "structure",
            "gauge:P5 gauge:P6 gauge:P9 gauge:P16 gauge:P19 gauge:P20 deflection:P11",
            8.4019e-4,
        ),
        ("waves", "31 32 33 34 35 36", 1.58525e-2),
    ],
)
def test_the_designs_that_the_manual_shows(name, sensors, value):
    found = oed.run(ROOT / "demos" / name, sensors=sensors.split(), out=None, report=False)
    assert (found["value"], found.warnings) == (pytest.approx(value, rel=1e-4), [])
