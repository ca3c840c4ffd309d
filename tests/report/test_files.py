"""design.csv reads back, and problems with several instruments and unknowns get their report."""

import csv

import meshio
import numpy as np
import pytest
from commandline import STEADY, TRANSIENT, names, run

WELLS = """name,group,x,y,time,noise_std
top,B1,0.2,0.8,,0.1
bottom,B1,0.2,0.3,,
a,boat,0.5,0.5,0.1,
b,boat,0.7,0.6,0.3,
=1+1,,0.9,0.1,,
far,,0.95,0.95,0.3,
"""


def with_instruments(file):
    kinds = (
        f'{k}={{file="{file}", times=[0.1, 0.3], noise_std={std}}}'
        for k, std in (("p", 0.05), ("q", 0.08))
    )
    return f"instruments={{{', '.join(kinds)}}}"


@pytest.mark.parametrize("several", [False, True])
def test_design_csv_reads_back_as_a_design_and_as_candidates(several, tmp_path):

    (tmp_path / "wells.csv").write_text(WELLS)
    (tmp_path / "problem.toml").write_text(
        STEADY.replace("[sensors]\ngrid = [3, 3]\nnoise_std = 0.05", "")
    )

    def problem(file):
        own = f'sensors={{file="{file}", times=[0.1, 0.3], noise_std=0.05}}'
        return (
            TRANSIENT[0],
            with_instruments(file) if several else own,
            "design={budget=7, repeats=2}",
        )

    first = run(tmp_path, *problem("wells.csv"), report=True)
    assert len(set(names(first))) < 7 == len(names(first))
    with open(tmp_path / "results/design.csv") as file:
        assert {"group", "time", "repeats"} <= set(next(csv.reader(file)))
    more = ["--sensors", tmp_path / "results/design.csv", "--out", tmp_path / "again"]
    for file in ("wells.csv", "results/design.csv"):
        scored = run(tmp_path, *problem(file), command="evaluate", more=more)
        assert sorted(names(scored)) == sorted(names(first))
        assert scored["value"] == pytest.approx(first["value"], rel=1e-9)
    assert names(run(tmp_path, *problem("results/design.csv"), more=more[2:])) == names(first)


SEVERAL = """
mesh = { box = [[0], [1]], cells = [12] }
sensors = { grid = [6], times = [0.2, 0.4], noise_std = 0.02 }
design = { budget = 2 }
[unknowns]
start = { degree = 1, prior = { kind = "normal", std = 0.5 } }
patch = { degree = 0, prior = { kind = "normal", std = 0.3 } }
rate = { prior = { kind = "normal", std = 0.2 } }
pulse = { knots = [0, 0.2, 0.4], prior = { kind = "normal", std = 1 } }
[model]
residual = "(u_t*v + 0.1*dot(grad(u), grad(v)) - (patch + rate*x + pulse)*v) * dx"
initial = "start"
time_step = 0.1
"""


def test_each_unknown_is_shown_in_its_own_way(tmp_path):
    (tmp_path / "problem.toml").write_text(SEVERAL)
    run(tmp_path, report=True)
    page = (tmp_path / "results/report.html").read_text()
    assert "<td>rate</td><td>0.200</td>" in page
    assert "The standard deviation of pulse before and after" in page
    for name, std in (("start", 0.5), ("patch", 0.3)):
        assert f"The standard deviation of {name} that remains" in page
        written = meshio.read(tmp_path / f"results/fields-{name}.vtu")
        np.testing.assert_allclose((written.point_data or written.cell_data)["prior_std"], std)
    run(tmp_path, command="simulate")
    result = run(tmp_path, command="infer", more=[tmp_path / "results/readings.csv"], report=True)
    page = (tmp_path / "results/report.html").read_text()
    assert all(f"The estimate of {name}" in page for name in ("start", "patch", "pulse"))
    assert f"<td>{result['unknowns']['pulse']['std'][1]:.3g}" in page.split("pulse at 0.2")[1][:40]
