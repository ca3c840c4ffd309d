"""Choosing a subset: the methods, and which one `auto` uses."""

from dataclasses import replace
from pathlib import Path

from oed.candidates.sensors import Sensors
from oed.design.effort import Alone, Deadline, Team
from oed.design.evaluation import Unreduced, need_models
from oed.design.result import Design
from oed.design.scenarios import Model
from oed.design.subset.rules import Rules
from oed.design.subset.strategy import Search
from oed.errors import InputError, one_of, positive, whole

METHODS = ("auto", "greedy", "swap", "enumerate", "branch-and-bound", "l1")


def select(
    model: Model | Unreduced,
    budget: int | None = None,
    *,
    criterion: str = "A",
    method: str = "auto",
    max_cost: float | None = None,
    required: Sensors = (),
    forbidden: Sensors = (),
    min_distance: float = 0.0,
    repeats: int = 1,
    over: str = "mean",
    failures: int = 0,
    penalty: float | str | None = None,
    time_limit: float = 60.0,
    seed: int = 0,
    comm: Team | None = None,
    checkpoint: str | Path | None = None,
) -> Design:
    """Choose the subset of the candidates that leaves the goal least uncertain.

    Args:
        model: a reduced model, or scenarios. The method "l1" also takes a matrix-free one.
        budget: the most sensors to choose. It may be left out if there is a `max_cost`, or if
            every instrument has a budget of its own.
        criterion: "A", the goal's total variance, or "D", the log determinant of its covariance.
        method: "auto" searches from many starts and then tries to prove the result. The others
            are "greedy", "swap", "enumerate", "branch-and-bound" and "l1".
        max_cost: the most that the sensors may cost together.
        required: sensors that must be chosen, by name, by index or as a mask.
        forbidden: sensors that must not be chosen.
        min_distance: the least distance between two sensors of one instrument, existing ones too.
        repeats: how often a candidate may be taken, each time with noise of its own.
        over: "mean" or "worst", of the scenarios' values.
        failures: score a design, in each scenario, after the worst loss of so many sensors.
        penalty: for "l1" alone: a number, "l-curve" (the default), or "budget" for the one that
            leaves about `budget` weights above zero.
        time_limit: in seconds. The search then returns the best design and bound that it has.
        seed: of the random starts.
        comm: an MPI communicator whose ranks share the search.
        checkpoint: a file in which the search saves its state as it goes. A later search with the
            same model and rules goes on from there.

    Returns:
        The design. Its `details` hold the best design for each smaller budget (`budgets`), and
        what each sensor adds and what its loss would cost (`contributions`).

    Example:
        >>> forward = [[1.0, 0.0], [0.9, 0.1], [0.0, 1.0]]
        >>> model = oed.ReducedModel.from_arrays(forward, noise_std=1.0, prior_root=np.eye(2))
        >>> oed.select(model, budget=2)
        Design([1, 3], A = 1, proven)
    """
    one_of("method", method, METHODS)
    one_of("criterion", criterion, "AD")
    one_of("over", over, ("mean", "worst"))
    deadline = Deadline.after(positive("time_limit", time_limit))
    whole("seed", seed, 0)
    rules = Rules.of(model.candidates, budget, max_cost, required, forbidden, min_distance, repeats)
    if whole("failures", failures, 0) >= max(rules.budget, 1):
        raise InputError(
            f"failures = {failures} would take all of the {rules.budget} sensors that the rules "
            "allow; lower it, or allow more sensors"
        )
    if method == "l1":
        from oed.design.subset.l1 import select_by_l1

        design = select_by_l1(model, criterion, rules, penalty, over, failures, deadline)
    elif penalty is not None:
        raise InputError("a penalty belongs to the method l1 or to weights; drop it")
    else:
        models, path = need_models(model, f"the method {method}"), checkpoint and Path(checkpoint)
        search = Search(
            models, rules, criterion, over, failures, seed, comm or Alone(), path or None
        )
        design = search.run(method, deadline)
    if design.value is None:
        raise InputError(_undetermined(design))
    return replace(
        design, details=design.details | {"repeats": repeats} if repeats > 1 else design.details
    )


def _undetermined(design: Design) -> str:
    cure = "raise the budget, add reading times or give a prior"
    if design.details.get("none_determine"):
        return f"with no prior, the sensors that the rules allow do not determine the goal; {cure}"
    return (
        f"with no prior, the sensors that the method {design.method} found do not determine the "
        f"goal; try the method auto or a longer time_limit, or {cure}"
    )
