"""Reports, figures and tables from Python, with no mesh and no solver."""

import numpy as np
import pytest
from commandline import finish, start
from matplotlib import pyplot

import oed

FORWARD = np.random.default_rng(0).standard_normal((9, 4))


def model(dimension=0, **options):
    places = np.random.default_rng(1).random((9, dimension)) if dimension else None
    options = {"prior_root": np.eye(4), "noise_std": 0.5, "positions": places} | options
    return oed.ReducedModel.from_arrays(FORWARD, **options)


def test_a_report_needs_no_solver(tmp_path):
    script = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "ufl", "mpi4py", "petsc4py", "h5py", "meshio"]))
import oed
reduced = oed.ReducedModel.from_arrays([[1], [3]], prior_root=[[1]], noise_std=1, names=[*"ab"])
oed.write_report(reduced, oed.select(reduced, 1), sys.argv[1])
"""
    finish(start([str(tmp_path / "new/report.html")], 1, ("-c", script)))
    page = (tmp_path / "new/report.html").read_text()
    assert "Measure at b." in page
    assert "is 0.1000, 10.0% of the 1.000 without it." in page


@pytest.mark.parametrize(
    ("dimension", "options", "choose"),
    [
        (1, {}, lambda m: oed.weigh(m, total_weight=3)),
        (2, {"prior_root": None}, lambda m: oed.select(m, 5, criterion="D")),
        (3, {"goal": FORWARD[:2]}, lambda m: oed.select(m, 2, method="l1")),
        (0, {"prior_root": None}, lambda m: oed.evaluate(m, [1])),
        (2, {}, lambda m: oed.evaluate(m, [])),
    ],
)
def test_every_kind_of_design_can_be_shown(dimension, options, choose, tmp_path):
    reduced = model(dimension, **options)
    design = choose(reduced)
    page = oed.write_report(reduced, design, tmp_path / "report.html").read_text()
    table = design.table()
    assert table["name"] == list(design.names)
    assert table["weight"] == pytest.approx(design.weights)
    for name in design.names:
        assert f"<td>{name}</td>" in page
        assert f"<td>{name}</td>" in design._repr_html_()
    for figure in (design.plot(), design.plot(reduced)):
        figure.canvas.draw()
        assert figure.axes
        pyplot.close(figure)


def test_the_table_gives_what_each_loss_costs():
    reduced = model()
    design = oed.select(reduced, 3)
    table = design.table()
    for name, loss in zip(table["name"], table["lost_if_it_fails"], strict=True):
        rows = FORWARD[[int(other) - 1 for other in design.names if other != name]] / 0.5
        assert design.value + loss == pytest.approx(
            np.trace(np.linalg.inv(np.eye(4) + rows.T @ rows))
        )
    assert str(table).split()[:4] == ["name", "weight", "adds", "lost_if_it_fails"]


def test_a_design_of_another_model_is_refused(tmp_path):
    design = oed.select(model(), 2)
    with pytest.raises(oed.InputError, match="another model"):
        oed.write_report(model(names=list("abcdefghi")), design, tmp_path / "report.html")
    with pytest.raises(oed.InputError, match="then a design"):
        oed.write_report(design, model(), tmp_path / "report.html")


def test_a_model_shows_what_each_candidate_is_worth_alone():
    reduced, rows = model(2), FORWARD / 0.5
    alone = [np.trace(np.linalg.inv(np.eye(4) + np.outer(row, row))) for row in rows]
    assert reduced.table()["alone"] == pytest.approx(alone)
    assert "<th>alone</th>" in reduced._repr_html_()
    figure = reduced.plot()
    spectrum = next(axes for axes in figure.axes if axes.lines).lines[0].get_ydata()
    assert spectrum == pytest.approx(np.linalg.svd(rows, compute_uv=False))
    pyplot.close(figure)


def test_a_posterior_draws_its_field_on_the_mesh():
    import problems

    problem = problems.problem_of(problems.source)
    posterior = oed.infer(problem, oed.simulate(problem))
    assert posterior.table()["mean"] == pytest.approx(posterior.goal_mean)
    assert "chi-square" in posterior._repr_html_()
    figure = posterior.plot()
    np.testing.assert_allclose(figure.axes[0].collections[0].get_array(), posterior.mean)
    pyplot.close(figure)
