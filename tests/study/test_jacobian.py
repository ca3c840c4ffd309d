"""Problem files that name a Jacobian, against dense algebra and against pyEMU's numbers."""

import shutil
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pest_case
import pytest
from meshing import damaged
from scipy import io, sparse

import oed
from oed.study.read.jacobian import jacobian_model, jacobian_settings
from oed.study.starting import new_problem
from oed.tables.matrices import read_matrix
from oed.tables.options import Options

WRITTEN_BY_PYEMU = Path(__file__).parent / "pest"
J = np.random.default_rng(0).standard_normal((5, 7))
ROWS, COLUMNS = ["w1", "w2", "w3", "w4", "total"], list("abcdefg")
PLAIN = {"prior": {"kind": "normal", "std": 0.5}, "sensors": {"noise_std": 0.1}}


def model(folder, jacobian="case.jco", data=None, keys=None, **tables):
    tables["model"] = {"jacobian": jacobian, **(keys or {})}
    return jacobian_model(jacobian_settings(folder / "problem.toml", tables), data)


def variance(rows, covariance, noise=0.1, goal=J[4]):
    white = J[rows] / np.reshape(noise, (-1, 1))
    return goal @ np.linalg.inv(np.linalg.inv(covariance) + white.T @ white) @ goal


def write(path):
    named = {"obs_names": np.array(ROWS), "par_names": np.array(COLUMNS)}
    match path.name:
        case "j.npy":
            np.save(path, J)
        case "j.npz":
            np.savez_compressed(path, sensitivities=J, **named)
        case "sparse.npz":
            sparse.save_npz(path, sparse.csc_array(J))
        case "j.mat":
            io.savemat(
                path, {"J": sparse.csc_array(J), "C": np.eye(7), "rows": np.array(ROWS, object)}
            )
        case "j.csv":
            lines = [
                ["", *COLUMNS],
                *([name, *map(repr, row)] for name, row in zip(ROWS, J.tolist(), strict=True)),
            ]
            path.write_text("".join(",".join(line) + "\n" for line in lines))
        case _:
            pest_case.write_jco(path, J, ROWS, COLUMNS)
    return path


FILES = ["j.npy", "j.npz", "sparse.npz", "j.mat", "j.csv", "case.jco"]


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_design(name, tmp_path):
    write(tmp_path / name)
    numbered = name in ("j.npy", "sparse.npz")
    reduced = model(tmp_path, name, goal={"forecasts": [5 if numbered else "Total"]}, **PLAIN)
    pairs = {(i, j): variance([i, j], np.eye(7) / 4) for i in range(4) for j in range(i + 1, 4)}
    best, design = min(pairs, key=pairs.get), oed.select(reduced, 2)
    assert sorted(design.names) == [str(k + 1) if numbered else ROWS[k] for k in best]
    assert design.value == pytest.approx(pairs[best], rel=1e-10)


@pytest.mark.parametrize("name", ["plain.jco", "coo.jcb", "dense.bin", "text.mat"])
def test_the_matrices_that_pyemu_writes(name):
    matrix = read_matrix(WRITTEN_BY_PYEMU / name, Options())
    assert (matrix.rows, matrix.columns) == (["h1", "flux"], ["a", "b", "c"])
    assert sparse.csr_array(matrix.values).toarray().tolist() == [[1, 0, 2], [0, 3, 4]]


def test_variances_are_those_of_pyemu(tmp_path, caplog):
    """The numbers are from pyEMU 1.7's Schur on the same files."""
    pest_case.write_case(tmp_path)
    known = {"rise": (0.6031374528, 0.3454502868), "travel_time": (10.2358828876, 2.6531382339)}
    for forecast, expected in known.items():
        reduced = model(tmp_path, goal={"forecasts": forecast})
        design = oed.evaluate(reduced, pest_case.HEADS)
        assert (design.prior_value, design.value) == pytest.approx(expected, rel=1e-7)
    best = oed.select(reduced, 3)
    assert (sorted(best.names), best.proven) == (["h02", "h04", "h10"], True)
    assert best.value == pytest.approx(2.77196902246, rel=1e-7)
    assert not caplog.records


CONTROL = """pcf version=2
* control data keyword
pestmode estimation
forecasts total
* parameter data external
parameters.csv
* observation data
W1 1.0 20 heads  # drilled in May
w2 1.0 0.0 heads
w3 1.0 0 heads
total 0 0 forecasts
* prior information
w4 1.0 * a + 2.0 * b
& = 3.0 1.0 regul
"""


def test_weights_bounds_and_existing_observations_of_a_control_file(tmp_path):
    write(tmp_path / "case.jco")
    (tmp_path / "case.pst").write_text(CONTROL)
    rows = [f"{name},none,-1,{k + 1}" for k, name in enumerate(COLUMNS[1:])]
    header = "parnme,partrans,parlbnd,parubnd\nheld,fixed,0,1\na,log,1.0D-2,1e2\n"
    (tmp_path / "parameters.csv").write_text(header + "\n".join(rows))
    reduced = model(tmp_path, sensors={"noise_std": 0.1, "existing": "weighted"})
    assert reduced.candidates.names == ("w1", "w2", "w3")
    prior, design = (
        np.diag(np.array([4, 2, 3, 4, 5, 6, 7]) ** 2 / 16),
        oed.evaluate(reduced, ["w3"]),
    )
    assert design.prior_value == pytest.approx(variance([0], prior, 0.05))
    assert design.value == pytest.approx(variance([0, 2], prior, [0.05, 0.1]))


UNCERTAINTIES = """START STANDARD_DEVIATION
 std_multiplier 2.0
 A 0.5
 b 1
 unused 3
 e 1
 f 1
 g 1.5d0
END STANDARD_DEVIATION
START COVARIANCE_MATRIX
 file "dc.cov"
 variance_multiplier 10
END COVARIANCE_MATRIX
"""


def test_priors_from_files_go_by_name(tmp_path):
    write(tmp_path / "case.jco")
    (tmp_path / "prior.unc").write_text(UNCERTAINTIES)
    (tmp_path / "dc.cov").write_text("2 2 1\n0.2 0.1\n0.1 0.3\n* row and column names\nd\nc\n")
    (tmp_path / "std.csv").write_text(
        "Parameter,SD\n" + "".join(f"{c},{7 - k}\n" for k, c in enumerate("gfedcba"))
    )
    blocks = np.diag([1.0, 4, 3, 2, 4, 4, 9])
    blocks[2, 3] = blocks[3, 2] = 1
    for prior, covariance in (
        ({"file": "prior.unc"}, blocks),
        ({"covariance": blocks.tolist()}, blocks),
        ({"std": "std.csv"}, np.diag(np.arange(1.0, 8) ** 2)),
    ):
        reduced = model(tmp_path, **PLAIN | {"prior": prior}, goal={"forecasts": "total"})
        assert oed.evaluate(reduced, ["w2"]).value == pytest.approx(variance([1], covariance))


def test_coordinates_groups_and_readings(tmp_path, caplog):
    write(tmp_path / "case.jco")
    (tmp_path / "wells.csv").write_text(
        "Well,group,x,y,noise_std\nw4,B,1,2,\nw2,,3,4,\nW1,B,1,2,0.3\n"
    )
    (tmp_path / "run.csv").write_text("name,value\nw1,10\nw2,20\nw4,40\ntotal,7\n")
    (data := tmp_path / "readings.csv").write_text("name,value\nw1,10.5\n")
    tables = PLAIN | {
        "sensors": {"file": "wells.csv", "noise_std": 0.1},
        "goal": {"forecasts": "total"},
    }
    reduced = model(tmp_path, **tables)
    assert reduced.candidates.positions.tolist() == [[1, 2], [3, 4]]
    assert oed.evaluate(reduced, ["B"]).value == pytest.approx(
        variance([3, 0], np.eye(7) / 4, [0.1, 0.3])
    )
    after = model(tmp_path, data=data, keys={"predicted": "run.csv"}, **tables)
    assert after.goal_mean() == pytest.approx(7 + 0.5 * J[4] @ J[0] / (J[0] @ J[0] + 4 * 0.09))
    assert not caplog.records
    model(tmp_path, data=data, **tables)
    assert "model.predicted" in caplog.text


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"goal": {"forecasts": "totl"}}, "no row 'totl'; did you mean 'total'"),
        ({"prior": {}}, "needs a PEST control file.*prior.std"),
        ({"prior": {"std": {"a": 1}}}, "'b' needs exactly one entry"),
        ({"sensors": {}}, "sensors.noise_std is missing"),
        ({"design": {"kind": "positions"}}, "not free positions"),
        ({"unknown": {"value": 1}}, "no meaning beside model.jacobian"),
    ],
)
def test_slips_are_named(tables, message, tmp_path):
    write(tmp_path / "case.jco")
    with pytest.raises(oed.InputError, match=message):
        model(tmp_path, **PLAIN | tables)


def test_pickles_and_failed_runs_are_refused(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}], object))
    with pytest.raises(oed.InputError, match="pickles are not read"):
        model(tmp_path, "objects.npy", **PLAIN)
    pest_case.write_jco(tmp_path / "case.jco", np.where(J[1, 2] == J, np.nan, J), ROWS, COLUMNS)
    with pytest.raises(oed.InputError, match=r"case\.jco: row 'w2', column 'c' is nan"):
        model(tmp_path, **PLAIN)


def test_a_starting_file_runs_as_it_stands(tmp_path):
    pest_case.write_case(tmp_path)
    path = new_problem(tmp_path / "start", jacobian=tmp_path / "case.jco")
    reduced = jacobian_model(jacobian_settings(path, tomllib.loads(path.read_text())))
    assert reduced.candidates.names == tuple(pest_case.HEADS)


def test_damage_gives_a_model_or_a_message(tmp_path):
    random = np.random.default_rng(0)
    shutil.copytree(WRITTEN_BY_PYEMU, tmp_path, dirs_exist_ok=True)
    cases = [(name, name, PLAIN) for name in (*FILES[:-1], "coo.jcb", "dense.bin", "text.mat")]
    cases += [
        (name, "case.jco", {"keys": {"predicted": "case.rei"}})
        for name in ("case.jco", "case.pst", "case.rei")
    ]
    for name in FILES:
        write(tmp_path / name)
    pest_case.write_case(tmp_path)
    for name, jacobian, tables in cases:
        content = (tmp_path / name).read_bytes()
        for _ in range(3 if name == "j.mat" else 15):
            (tmp_path / name).write_bytes(damaged(content, random))
            with suppress(oed.InputError):
                assert np.isfinite(model(tmp_path, jacobian, **tables).rows).all()
        (tmp_path / name).write_bytes(content)


def test_readings_of_a_jacobian_give_the_posterior_of_its_forecast(tmp_path):
    rows, values = np.array([[1.0, 2.0], [0.0, 1.0]]), np.array([0.3, -0.2])
    (tmp_path / "case.csv").write_text("name,k,s\nup,1,2\ndown,0,1\nflux,1,-1\n")
    (tmp_path / "read.csv").write_text("name,value\nup,0.3\ndown,-0.2\n")
    (tmp_path / "problem.toml").write_text(
        "model.jacobian = 'case.csv'\nprior.std = 1\nsensors.noise_std = 0.1\n"
        "goal.forecasts = ['flux']\n"
    )
    found = oed.run_inference(tmp_path, tmp_path / "read.csv", out=tmp_path / "results")
    covariance, flux = np.linalg.inv(np.eye(2) + rows.T @ rows / 0.01), np.array([1, -1])
    assert found["goal_mean"] == pytest.approx([flux @ covariance @ rows.T @ values / 0.01])
    assert found["goal_std"] == pytest.approx([np.sqrt(flux @ covariance @ flux)])
    assert found["goal_names"] == ["flux"]
