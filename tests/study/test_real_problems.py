"""Several states, unknowns, instruments and experiments, against dense algebra."""

import json

import numpy as np
import pytest
from commandline import finish, start
from scipy.linalg import block_diag
from studies import FAULTS, designed, differences, loaded, outputs, posterior, subsets

import oed

SITE, BEAM = (FAULTS.parent / f"problems/{name}.toml" for name in ("site", "beam"))


def kernel(problem, name, variance):
    x = oed.node_coordinates(problem.model.unknowns.spaces[name].function_space)
    return variance * np.exp(-np.linalg.norm(x[:, None] - x, axis=2))


class Site:
    def __init__(self):
        self.path = SITE
        self.problem = problem = loaded(self.path)
        self.rows, self.goal = differences(problem)
        self.prior = block_diag(kernel(problem, "logK", 0.1), 0.4**2 / 12, 0.25 * np.eye(3))
        self.noise = np.array([0.02] * 4 + [0.05, 0.1] * 2 + [0.05] * 7)
        self.names = problem.candidates.names

    def after(self, names):
        own = self.problem.schedule.rows_of([0, *map(self.names.index, names)])
        return posterior(self.rows[own], self.noise[own], self.prior)

    def value(self, names):
        return np.trace(self.goal @ self.after(names) @ self.goal.T)


@pytest.fixture(scope="module")
def site():
    return Site()


def test_candidates_offer_their_own_readings_and_no_more(site):
    assert site.names[3:] == (
        "piezometer:D",
        "sampler:hole",
        "sampler:boat",
        "sampler:E",
        "sampler:F",
    )
    assert site.problem.schedule.counts.tolist() == [1, 1, 1, 1, 4, 3, 2, 2]
    plain = 'instruments.sampler={reads="c", points=[[0.45, 0.3], [0.7, 0.4]], times=[0.4, 0.5]}'
    plain = plain.replace("}", ", noise_std=1}")
    assert outputs(site.problem)[0][[7, 10]] == pytest.approx(
        outputs(loaded(site.path, plain))[0][[4, 7]]
    )


def test_the_design_is_the_best_that_the_rules_allow(site, tmp_path):
    def allowed(names):
        samplers = sum(name.startswith("sampler") for name in names)
        return samplers <= 2 and len(names) + samplers <= 6

    best = min(filter(allowed, subsets(site.names[1:], 6)), key=site.value)
    result = designed(site.path, out=tmp_path, report=True)
    assert (result.design.names, result["proven"], result.warnings) == (best, True, [])
    assert [result["value"], result["prior_value"]] == pytest.approx(
        [site.value(best), site.value([])], rel=1e-6
    )
    again = designed(
        site.path,
        "instruments.sampler.budget=1",
        "instruments.piezometer.existing=[]",
        out=tmp_path,
    )
    assert again["solves"] == 0
    assert again["prior_value"] == pytest.approx(
        np.trace(site.goal @ site.prior @ site.goal.T), rel=1e-6
    )
    designed(site.path, out=tmp_path)
    assert designed(site.path, out=tmp_path, sensors=tmp_path / "design.csv")[
        "value"
    ] == pytest.approx(result["value"])


@pytest.mark.parametrize("route", ["exact", "low-rank", "matrix-free"])
def test_every_route_gives_the_same_value(site, route):
    names = ["piezometer:C", "sampler:hole", "sampler:boat"]
    found = designed(site.path, f"solver.route={route}", sensors=names)
    assert found["value"] == pytest.approx(site.value(names), rel=1e-6)


@pytest.mark.parametrize("route", ["exact", "low-rank"])
@pytest.mark.parametrize(("goal", "entries"), [("logK", np.s_[:25]), ("spill", np.s_[26:])])
def test_nuisance_parameters_are_marginalised(site, goal, entries, route):
    from problems import mass

    names = ["piezometer:C", "sampler:hole"]
    before, after = site.prior[entries, entries], site.after(names)[entries, entries]
    norm = mass(site.problem.model.unknowns.spaces["logK"]) if goal == "logK" else np.eye(3)
    right = {
        "A": np.trace(norm @ after),
        "D": np.linalg.slogdet(after)[1] - np.linalg.slogdet(before)[1],
    }
    for criterion, value in right.items():
        overrides = (
            f'goal={{unknowns=["{goal}"]}}',
            f"design.criterion={criterion}",
            f"solver.route={route}",
        )
        assert designed(site.path, *overrides, sensors=names)["value"] == pytest.approx(
            value, rel=1e-6
        )


def test_weights_and_free_positions(site, tmp_path):
    unlimited = (
        'instruments.sampler={reads="c", file="probes.csv", times=[0.2, 0.4], noise_std=0.05}'
    )
    weighed = designed(site.path, unlimited, 'design={kind="weights", total_weight=2}')
    assert weighed["bound"] == pytest.approx(weighed["value"], rel=1e-6)
    assert weighed["value"] <= min(map(site.value, subsets(site.names[1:], 2))) * (1 + 1e-6)
    overrides = 'design={kind="positions", time_limit=4}', "instruments.piezometer.budget=1"
    free = designed(site.path, *overrides, out=tmp_path, report=True)
    assert sorted(name.partition(":")[0] for name in free.design.names) == [
        "piezometer",
        "sampler",
        "sampler",
    ]
    places = {
        kind: [s["position"] for s in free["sensors"] if kind in s["name"]]
        for kind in ("piezometer", "sampler")
    }
    places["piezometer"].append([0.3, 0.8])
    kept = {
        "piezometer": 'reads="head", times=[0.1], noise_std=0.02, existing=true',
        "sampler": 'reads="c", times=[0.2, 0.4], noise_std=0.05',
    }
    listed = [f"instruments.{kind}={{points={places[kind]}, {kept[kind]}}}" for kind in kept]
    assert designed(site.path, *listed, sensors=["sampler:1", "sampler:2"])[
        "value"
    ] == pytest.approx(free["value"], rel=1e-8)


def test_simulate_infer_and_design_the_next_survey(site, tmp_path):
    names = ["piezometer:B", "sampler:hole", "sampler:boat"]
    truth = {"logK": 0, "rain": 0.3, "spill": 1}
    quiet = [f"instruments.{kind}.noise_std=1e-9" for kind in ("piezometer", "sampler")]
    made = oed.run_simulation(site.path, quiet, out=tmp_path, sensors=names, truth=truth)
    assert len(made.readings) == 9
    # Readings without noise leave the best fit at the prior mean, where the dense model is.
    lines = (tmp_path / "readings.csv").read_text().splitlines()
    values = outputs(site.problem)[0][site.problem.schedule.rows_of([1, 4, 5, 0])]
    rows = [
        line.rpartition(",")[0] + f",{value!r}"
        for line, value in zip(lines[1:], values.tolist(), strict=True)
    ]
    (tmp_path / "readings.csv").write_text("\n".join([lines[0], *rows]))
    found = oed.run_inference(site.path, tmp_path / "readings.csv", out=tmp_path)
    assert found.posterior.std == pytest.approx(np.sqrt(np.diag(site.after(names))), rel=1e-5)
    assert found["unknowns"]["spill"]["mean"] == pytest.approx([1, 1, 1], abs=1e-6)
    assert found["value"] == pytest.approx(site.value(names), rel=1e-5)
    assert (tmp_path / "posterior.vtu").exists()
    later = designed(site.path, data=tmp_path / "readings.csv", sensors=["sampler:E"])
    assert later["value"] == pytest.approx(site.value([*names, "sampler:E"]), rel=1e-5)
    assert oed.run_check(site.path, out=None)["estimate"]["adjoint_error"] < 1e-9


@pytest.mark.parametrize(("ranks", "groups"), [(2, 1), (3, 2)])
def test_any_ranks_give_the_same(site, tmp_path, ranks, groups):
    for path in (site.path, BEAM):
        line = ["design", path, "--out", tmp_path / path.stem, "--json", "--no-verify"]
        found = json.loads(
            finish(start([*map(str, line), "--set", f"solver.groups={groups}"], ranks))[0]
        )
        alone = designed(path)
        assert found["sensors"] == alone["sensors"]
        assert [found["value"], *found["goal_mean"]] == pytest.approx(
            [alone["value"], *alone["goal_mean"]], rel=1e-9
        )


def test_experiments_add_their_readings_and_share_their_solves(tmp_path, monkeypatch):
    from oed.models.newton import Equation

    path = BEAM
    changes = ["coefficients.size=2.0", "coefficients.place=1.6", "coefficients.load=[1.0, 0.0]"]
    alone = [loaded(path, "experiments={}", change) for change in changes]
    rows = np.vstack([differences(each)[0][[0, 5, 6]] for each in alone])
    goal = differences(loaded(path, "experiments={}"))[1]
    after = posterior(rows, np.tile([0.05, 0.5, 0.5], 3), kernel(alone[0], "loss", 0.01))
    factored, factor = [], Equation.factor
    monkeypatch.setattr(Equation, "factor", lambda *a, **k: factored.append(1) or factor(*a, **k))
    found = designed(path, sensors=["gauge:1", "target:2"])
    assert found["value"] == pytest.approx((goal @ after @ goal.T).item(), rel=1e-6)
    assert len(factored) == 1
    assert found["solves"] <= designed(path, "experiments={}")["solves"] + 3


def test_what_is_read_is_exact_at_the_point(tmp_path):
    """Under a uniform pull, u = (x, 0) and the strain is 1, on a node as within a cell."""
    overrides = [
        "experiments={}",
        'model.residual="exp(-loss)*inner(sym(grad(u)), grad(v_u))*dx - (x == 3)*v_u[0]*ds"',
    ]
    overrides += ['instruments.target.reads="[exp(u[0]) + y*loss, u[0].dx(0).dx(0)]"']
    readings = outputs(loaded(BEAM, *overrides))[0]
    assert readings == pytest.approx([1, 1, 1, np.exp(2), 0, np.exp(3), 0], abs=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("instruments.sampler.reads=conc", "instruments.sampler: reads: the name 'conc'"),
        ("states.heat={}", "states.heat has no equation"),
        ("states.c={}", "states.c.initial is missing"),
        ("states.c.initial=[1, 2]", "states.c.initial must be one number"),
        ("states.c.initial_rate=1", "initial_rate needs c_tt"),
        ("states.head.vector=true", "model.residual"),
        ("unknowns.wind={value=1, prior={kind='normal', std=1}}", "unknowns.wind is used nowhere"),
        ("unknowns.rain={value=1}", "unknowns.rain.prior is missing"),
        ("unknowns.rain.value=x", "give the unknown a degree"),
        ("unknowns.rain.prior={kind='none'}", "no prior, and others have one"),
        ("unknowns.logK.prior={kind='uniform', low=0, high=1}", "uniform prior is for numbers"),
        ("unknowns.spill.knots={start=0, stop=1, step=0.3}", "do not end at 1"),
        ("unknowns.spill.value=[1, 2]", "a list of 3"),
        ("coefficients.rain=1", "both bring rain"),
        ("model.dirichlet=[{where='x == 0', value=1}]", "state is missing"),
        ("model.dirichlet=[{state='heed', where='x == 0', value=1}]", "did you mean 'head'"),
        ("model.dirichlet=[{state='c', component=0, where='x == 0', value=1}]", "no vector"),
        ("model.degree=2", "give it in \\[states\\]"),
        ("sensors.grid=3", "takes the place of"),
        ("instruments.piezometer.existing=['Z']", "existing: no candidate is named 'Z'"),
        ("instruments.piezometer={file='wells.csv', noise_std=1}", "piezometer.reads is missing"),
        ("goal={unknowns=['logk']}", "goal.unknowns"),
        ("experiments.high.raet=2.0", "did you mean 'rate'"),
        ("scenarios.dry.coefficients.raet=2.0", "scenarios.dry: coefficients"),
        ("scenarios.dry.instruments.sampler.cost=2", "would change the candidates"),
        ("scenarios={a={probability=0.5}, b={probability=0.2}}", "add up to 0.7"),
    ],
)
def test_a_slip_is_named_before_any_solve(site, change, message):
    from oed.linalg.solvers import Solver

    before = Solver.count
    with pytest.raises(oed.InputError, match=message) as refusal:
        designed(site.path, change)
    assert str(refusal.value).count(site.path.name) == 1
    assert Solver.count == before


@pytest.mark.parametrize("kind", ["monitoring", "structure", "waves"])
def test_the_starting_files_run_as_they_stand(tmp_path, kind):
    found = designed(oed.new_problem(tmp_path / kind, kind), "design.time_limit=1")
    assert found["value"] < found["prior_value"] / 2
    assert found.warnings == []
