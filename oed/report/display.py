"""Results in a script or a notebook: a figure, a table, and a short view in HTML."""

from typing import Any

from oed.design.comparison import gains
from oed.design.evaluation import evaluate
from oed.design.result import Design
from oed.report import markup, tables, words
from oed.report.content import Content
from oed.report.digits import exact
from oed.report.result import plain, reduced_models, result_of


class Table(dict[str, list[Any]]):
    """Columns by name. It prints aligned, shows in a notebook, and feeds `pandas.DataFrame`."""

    def _rows(self) -> tables.Rows:
        def cell(value: Any) -> str:
            if isinstance(value, str | bool):
                return tables.printable(str(value))
            return "undefined" if value is None else exact(value)

        return [list(self), *(list(map(cell, row)) for row in zip(*self.values(), strict=True))]

    def __repr__(self) -> str:
        return "\n".join(tables.aligned(self._rows(), 60))

    def _repr_html_(self) -> str:
        return _short(self._rows())


def of_design(design: Design, model: Any = None) -> Content:
    """What can be shown of a design. Its `model` adds the other candidates and the goal."""
    return Content(result_of(design, model), model=model, design=design)


def of_posterior(posterior: Any) -> Content:
    """What can be shown of a `Posterior`."""
    keys = ("goal_mean", "goal_std", "residuals", "chi_square", "freedom", "std_error")
    result = {key: getattr(posterior, key) for key in keys}
    result |= {"command": "infer", "kind": "subset", "sensors": [], "value": None}
    result["method"] = "linear" if posterior.reduced.affine else "gauss-newton"
    fields, scene = {"mean": posterior.mean}, getattr(posterior, "scene", None)
    if posterior.std is not None:
        fields["std"] = posterior.std
        fields |= {f"sample_{k}": draw for k, draw in enumerate(posterior.samples, 1)}
    if scene is not None and scene.blocks:
        result["unknowns"] = {
            block.name: {key: block.of(fields[key]) if key in fields else None for key in _MOMENTS}
            | {"knots": block.knots}
            for block in scene.blocks
            if block.nodes is None
        }
    elif scene is None or scene.unknown is None:
        result["unknown"] = {key: fields.get(key) for key in _MOMENTS}
    return Content(plain(result), scene, fields)


_MOMENTS = ("mean", "std")


def model_table(model: Any) -> Table:
    """A row for each candidate. `alone` is the value of criterion A with just that one added."""
    candidates, nothing = model.candidates, evaluate(model, [])
    places = () if candidates.positions is None else candidates.positions.T
    columns = {
        "name": candidates.names,
        **dict(zip("xyz", places, strict=False)),
        "noise_std": candidates.noise_std,
        "cost": candidates.costs,
        "readings": reduced_models(model)[0].schedule.counts,
        "existing": candidates.existing,
        "alone": (nothing.value or 0.0) - gains(model, nothing),
    }
    return Table(plain(columns))


def model_html(model: Any) -> str:
    return f"<div>{markup.paragraphs([repr(model)])}{model_table(model)._repr_html_()}</div>"


def model_plot(model: Any) -> Any:
    """One Matplotlib figure: what each candidate is worth alone, and what all can resolve."""
    from oed.report.panels import model_panels

    with markup.drawing():
        return model_panels(model, gains(model, evaluate(model, [])))


def table(content: Content) -> Table:
    """A design's sensors; or a posterior's goal and those unknowns that are no fields."""
    result = content.result
    if result["command"] != "infer":
        return Table(tables.sensor_columns(result))
    names, means, stds = tables.unknown_columns(result)
    if goal := result.get("goal_mean"):
        names = [f"goal {name}" for name in tables.goal_names(result)] + names
        means, stds = goal + means, (result.get("goal_std") or [None] * len(goal)) + stds
    return Table(name=names, mean=means, std=stds)


def html(content: Content) -> str:
    """The answer, how far to trust it, and its tables."""
    result = content.result
    lines = words.fit(result) if "criterion" not in result else words.trust(result)
    shown = [] if result["command"] == "infer" else [tables.sensors(result)]
    shown += [tables.scenarios(result), tables.goal(result), tables.unknowns(result)]
    answer = words.answer(result) if "criterion" in result else ""
    text = markup.paragraphs([answer, *lines, *words.warnings(result)])
    return f"<div>{text}{''.join(map(_short, shown))}</div>"


def _short(rows: tables.Rows, most: int = 30) -> str:
    more = f"and {len(rows) - 1 - most} more" * (len(rows) > most + 1)
    return markup.table(rows[: most + 1]) + markup.paragraphs([more])


def plot(content: Content) -> Any:
    """One Matplotlib figure: a design's map and budgets, or a posterior's estimate and fit."""
    from oed.report.panels import panels

    with markup.drawing():
        return panels(content)
