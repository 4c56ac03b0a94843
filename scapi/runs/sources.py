"""What `scapi run` takes: a problem file, a Python file or an example, with its `--set` changes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from scapi.data.loading import Listener, changed_problem, load_with_listener
from scapi.errors import InputError
from scapi.problem.file.document import parse_document
from scapi.problem.file.overrides import Override
from scapi.problem.file.python import is_model_source, load_model
from scapi.problem.file.reading import Origin
from scapi.problem.file.writing import dump_market, dump_problem
from scapi.problem.messages import BadKeyError
from scapi.problem.portfolio import Problem

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion
    from scapi.engines import AnyProblem


def open_source(source: str, listener: Listener | None = None) -> Callable[[Sequence[str]], AnyProblem]:
    """Return the problem as a function of the `--set` changes. A Python file runs once, here."""
    listener = listener or Listener()
    if not is_model_source(source):
        return partial(load_with_listener, source, listener)
    problem = load_model(source)
    if isinstance(problem, Problem):
        return partial(_changed_portfolio, problem, source, listener)
    return partial(_changed_diffusion, problem, source)


def _changed_portfolio(problem: Problem, source: str, listener: Listener, overrides: Sequence[str]) -> Problem:
    if not overrides:
        return problem
    document = parse_document(dump_problem(problem))
    if problem.assumed_from:  # A change replaces an assumption, and must not come on top of it.
        market, assumptions = problem.assumed_from
        document |= (parse_document(dump_market(market)) if market else {"market": None}) | {"assumptions": assumptions}
        document.get("provenance", {}).pop("assumed", None)
    origin = Origin(source, [Override.parse(text) for text in overrides])
    return changed_problem(document, origin, problem.name, listener)


def _changed_diffusion(problem: Diffusion, source: str, overrides: Sequence[str]) -> Diffusion:
    changes = {}
    for change in map(Override.parse, overrides):
        if len(change.path) != 2 or change.path[0] != "solver":
            raise InputError(
                f"{change.label}: only the solver's keys of a Diffusion can be set, as in solver.anchors=1024. "
                f"Change anything else in {source}."
            )
        changes[change.path[1]] = change
    try:
        return problem.with_settings(**{key: change.value for key, change in changes.items()})
    except BadKeyError as error:
        blamed = [change for key, change in changes.items() if error.key == f"solver.{key}"] or changes.values()
        raise InputError(f"{' '.join(change.label for change in blamed)}: {error}") from None
