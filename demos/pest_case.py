"""A small groundwater model as PEST would leave it: a Jacobian, a control file and residuals.

    python demos/pest_case.py FOLDER    writes the files, and a problem file for them
    oed design FOLDER

Water flows through a strip of 12 zones between a river and a lake, and rain adds to it. The
parameters are the zones' conductivities and the rain. The observations are the heads between the
zones. With --pyemu, the design is compared with that of pyEMU, which must be installed.
"""

import argparse
from pathlib import Path

import numpy as np

ZONES, WIDTH, RIVER, LAKE = 12, 100.0, 20.0, 10.0
PARAMETERS = [*(f"k{zone:02}" for zone in range(1, ZONES + 1)), "rain"]
HEADS = [f"h{node:02}" for node in range(1, ZONES)]
FORECASTS = ["rise", "travel_time"]
BEST_GUESS = np.array([*(10.0 + 5 * np.sin(np.arange(ZONES))), 1e-3])
SPREAD = np.array([*[10.0] * ZONES, 3.0])  # the bounds are this factor below and above
PROBLEM = """model = { jacobian = "case.jco", control = "case.pst", predicted = "case.rei" }
goal = { forecasts = ["travel_time"] }
design = { budget = 3 }
"""


def simulate(parameters: np.ndarray) -> np.ndarray:
    """The heads; their rise at a farm if a basin is built; and the years to cross zones 4 to 8."""
    conductance = 10 * parameters[:ZONES] / WIDTH
    slopes = np.eye(ZONES, ZONES - 1) - np.eye(ZONES, ZONES - 1, -1)
    matrix = slopes.T @ (conductance[:, None] * slopes)
    inflow = np.full(ZONES - 1, parameters[-1] * WIDTH)
    inflow[[0, -1]] += conductance[[0, -1]] * [RIVER, LAKE]
    rise = np.linalg.solve(matrix, np.eye(ZONES - 1)[5])
    heads = np.linalg.solve(matrix, inflow)
    speeds = parameters[3:8] * -np.diff(heads)[2:7] / WIDTH / 0.25
    return np.array([*heads, rise[2], (WIDTH / speeds).sum() / 365])


def jacobian() -> np.ndarray:
    """The derivatives by the logarithms of the parameters, as PEST takes them."""
    steps = 10 ** (1e-5 * np.eye(len(BEST_GUESS)))
    return np.array([simulate(BEST_GUESS * s) - simulate(BEST_GUESS / s) for s in steps]).T / 2e-5


def write_jco(path: Path, values: np.ndarray, rows: list[str], columns: list[str]) -> None:
    """Write a matrix in PEST's binary format."""
    entries = np.zeros(values.size, [("place", "<i4"), ("value", "<f8")])
    entries["place"], entries["value"] = np.arange(1, values.size + 1), values.T.ravel()
    header = np.array([-len(columns), -len(rows), values.size], "<i4")
    names = "".join(name.ljust(12) for name in columns) + "".join(name.ljust(20) for name in rows)
    path.write_bytes(header.tobytes() + entries.tobytes() + names.encode())


def write_case(folder: Path) -> None:
    """Write case.jco, case.pst, case.rei and problem.toml."""
    folder.mkdir(parents=True, exist_ok=True)
    outputs = list(zip(HEADS + FORECASTS, simulate(BEST_GUESS), strict=True))
    write_jco(folder / "case.jco", jacobian(), HEADS + FORECASTS, PARAMETERS)
    lines = ["pcf", "* control data", "restart estimation"]
    lines += [f"{len(PARAMETERS)} {len(outputs)} 1 0 1", "1 1 single point", "10 -3 0.3 0.01 7"]
    lines += ["10 10 0.001", "0.1", "-1 0.01 3 3 0.01 3", "0 0 0", "* parameter groups"]
    lines += ["all relative 0.01 0 switch 2 parabolic", "* parameter data"]
    lines += [
        f"{name} log factor {value} {value / spread} {value * spread} all 1 0 1"
        for name, value, spread in zip(PARAMETERS, BEST_GUESS, SPREAD, strict=True)
    ]
    lines += ["* observation groups", "all", "* observation data"]
    lines += [f"{name} {value} {10 * (name in HEADS)} all" for name, value in outputs]
    lines += ["* model command line", "model", "* model input/output", "in.tpl in", "out.ins out"]
    (folder / "case.pst").write_text("\n".join(lines) + "\n")
    rows = [f"{name} all {value} {value} 0 1\n" for name, value in outputs]
    (folder / "case.rei").write_text(
        "".join(["Name Group Measured Modelled Residual Weight\n", *rows])
    )
    (folder / "problem.toml").write_text(PROBLEM)


def compare(folder: Path) -> None:
    """Print pyEMU's greedy choice for each forecast beside the proven best."""
    import pyemu

    import oed
    from oed.study.read.jacobian import jacobian_model, jacobian_settings

    def schur(heads: list[str]) -> "pyemu.Schur":
        control = pyemu.Pst(str(folder / "case.pst"))
        control.observation_data.loc[~control.observation_data.obsnme.isin(heads), "weight"] = 0.0
        return pyemu.Schur(
            str(folder / "case.jco"), pst=control, forecasts=FORECASTS, verbose=False
        )

    for forecast in FORECASTS:
        tables = {"model": {"jacobian": "case.jco", "control": "case.pst"}}
        tables["goal"] = {"forecasts": [forecast]}
        model = jacobian_model(jacobian_settings(folder / "problem.toml", tables))
        ranked = schur([]).next_most_important_added_obs(
            forecast, 4, {head: [head] for head in HEADS}, reset_zero_weight=10.0
        )
        for budget in range(1, 5):
            greedy, best = list(ranked.best_obs[:budget]), oed.select(model, budget)
            variances = [
                schur(list(heads)).posterior_forecast[forecast] for heads in (greedy, best.names)
            ]
            print(
                f"{forecast}, {budget}: pyEMU {' '.join(greedy)} {variances[0]:.6g}; oed "
                f"{' '.join(best.names)} {best.value:.12g}, which pyEMU scores {variances[1]:.12g}"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--pyemu", action="store_true", help="compare with pyEMU")
    options = parser.parse_args()
    write_case(options.folder)
    if options.pyemu:
        compare(options.folder)
