"""The problem that a command is given: a problem file, a Python file, an example or a run, with its `--set` changes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from scapi.data.loading import Listener, changed_problem, load_with_listener, problem_of
from scapi.errors import InputError
from scapi.problem.file.document import parse_document
from scapi.problem.file.overrides import Override
from scapi.problem.file.python import is_model_source, load_model
from scapi.problem.file.reading import Origin, read_document
from scapi.problem.file.writing import dump_market, dump_problem
from scapi.problem.messages import BadKeyError
from scapi.problem.portfolio import Problem

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion
    from scapi.engines import AnyProblem
    from scapi.portfolio.result import Result


def open_source(source: str, listener: Listener | None = None) -> Callable[[Sequence[str]], AnyProblem]:
    """Return the problem as a function of the `--set` changes. A Python file runs once, here."""
    listener = listener or Listener()
    if not is_model_source(source):
        return partial(load_with_listener, source, listener)
    problem = load_model(source)
    if isinstance(problem, Problem):
        return partial(_changed_portfolio, problem, source, listener)
    return partial(_changed_diffusion, problem, source)


def in_market(result: Result, saved: str, source: str | None, overrides: Sequence[str]) -> Problem:
    """A run's problem in the market of another file, and then with `--set` changes. saved: its own file, for errors.

    The investor, today's state, the limits and the policies stay the run's, by name.
    """
    from scapi.portfolio.evaluation.rules import (
        require_same_names,
    )  # `scapi run` checks its file before the numerics load

    problem, listener = result.problem, Listener()
    document = parse_document(dump_problem(problem)) | {"provenance": None, "audit": None}
    document["solver"] = problem.solver.model_dump(include={"seed"})
    _by_name(document, problem)
    if source is not None:
        given, origin = read_document(source, ())
        if not {"market", "data", "assumptions"} & set(given):
            raise InputError(f"--market {source}: it has no `market:`, `data:` or `assumptions:` block. Give it one.")
        if "market" in given or "data" in given:  # the file's own investor and limits are not wanted
            investor = {key: document["investor"][key] for key in ("risk_aversion", "horizon")}
            given = {"investor": investor | {"risk_aversion": max(investor["risk_aversion"], 1)}} | given
        else:
            given = document | {"assumptions": given["assumptions"]}
        other = problem_of(given, origin, problem.name, listener)
        require_same_names("The run's policy", result.policy, other.market)
        if not problem.market.factors:
            document["investor"]["start"] = other.start.tolist() or None
        document |= parse_document(dump_market(other.market))
    origin = Origin(saved if source is None else f"{saved} in {source}", [Override.parse(text) for text in overrides])
    return changed_problem(document, origin, problem.name, listener)


def _by_name(document: dict[str, Any], problem: Problem) -> None:
    """Give a dumped problem's lists by name, so that they hold in a market with another order."""
    limits = document.get("constraints", {})
    places = [(document["investor"], "start", problem.market.factors)]
    places += [(limits, key, problem.market.assets) for key in ("lower", "upper")]
    places += [(row, "coefficients", problem.market.assets) for row in limits.get("linear", ())]
    for block, key, names in places:
        if isinstance(block.get(key), list):
            block[key] = dict(zip(names, block[key], strict=True))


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
