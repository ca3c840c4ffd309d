"""Running the command, in this process or in others, on small problem files."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from oed import cli

ROOT = Path(__file__).parents[1]

STEADY = """
[mesh]
box = [[0, 0], [1, 1]]
cells = [6, 6]
[model]
residual = "(k*dot(grad(u), grad(v)) + u*v - m*v) * dx"
[coefficients]
k = 0.1
[prior]
kind = "bilaplacian"
std = 1
correlation_length = 0.5
[sensors]
grid = [3, 3]
noise_std = 0.05
[goal]
points = [[0.2, 0.7], [0.9, 0.4]]
[design]
budget = 3
"""
TRANSIENT = [
    'model={residual="(u_t*v + k*dot(grad(u), grad(v)) + u.dx(0)*v) * dx", initial="m", '
    "time_step=0.1}",
    "sensors.times=[0.1, 0.3]",
]
NONLINEAR = ['model.residual="(k*exp(m)*dot(grad(u), grad(v)) + u*v - (1 + x + y**2)*v) * dx"']


def arguments(command, folder, settings, more, report=False):
    problem = folder / "problem.toml"
    if not problem.exists():
        problem.write_text(STEADY)
    line = [command, problem, *more, "--json", *["--no-report"] * (not report)]
    line += ["--no-verify"] * (command == "design" and "--verify" not in more)
    line = [part for part in line if part != "--verify"]
    line += ["--out", folder / "results"] * ("--out" not in more)
    return [*map(str, line), *(part for setting in settings for part in ("--set", setting))]


def run(folder, *settings, command="design", more=(), report=False):
    """The content of result.json, from a command that must succeed."""
    assert cli.main([*arguments(command, folder, settings, more, report), "--traceback"]) == 0
    out = more[more.index("--out") + 1] if "--out" in more else folder / "results"
    return json.loads((out / "result.json").read_text()) if command != "simulate" else None


def refusal(capfd, folder, *settings, command="design", more=(), status=2):
    """The one message of a command that must fail."""
    capfd.readouterr()
    assert cli.main(arguments(command, folder, settings, more)) == status
    output, messages = capfd.readouterr()
    assert output == ""
    (message,) = [line for line in messages.splitlines() if line.startswith("oed: error: ")]
    return message


def start(line, ranks=1, program=("-m", "oed"), **options):
    """The command in processes of its own."""
    beside = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpiexec", path=beside), "-n", str(ranks)] * (ranks > 1)
    options.setdefault("env", dict(os.environ))  # without what MPI has set in this process
    return subprocess.Popen(
        [*launcher, sys.executable, *program, *line],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        **options,
    )


def finish(process, status=0):
    try:
        output, messages = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == status, messages
    return output, messages


def names(result):
    return [sensor["name"] for sensor in result["sensors"]]
