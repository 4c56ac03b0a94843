"""The problem that a command is given: a problem file, a Python file, an example or a run, with its `--set` changes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scapi.data.loading import Listener, changed_problem, load_with_listener, problem_of
from scapi.data.published import with_table_read
from scapi.errors import InputError
from scapi.problem.file.document import parse_document
from scapi.problem.file.overrides import Override
from scapi.problem.file.python import is_model_source, load_model
from scapi.problem.file.reading import Origin, read_document
from scapi.problem.file.writing import dump_market, dump_problem
from scapi.problem.messages import BadKeyError, suggestion
from scapi.problem.portfolio import Problem
from scapi.problem.schema import DataFileBlock, FileBlock

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion
    from scapi.engines import AnyProblem
    from scapi.portfolio.result import Result

_BLOCKS = tuple(FileBlock.model_fields | DataFileBlock.model_fields)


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

    The investor, today's state, the limits and the policies stay the run's, by name. A change to `data` or
    `assumptions` changes that block of the other file, if it has one.
    """
    problem, listener, changes = result.problem, Listener(), [Override.parse(text) for text in overrides]
    document = parse_document(dump_problem(problem)) | {"provenance": None, "audit": None}
    document["solver"] = problem.solver.model_dump(include={"seed"})
    _by_name(document, problem)
    of_data = [change for change in changes if change.path[0] == "data"]
    given, origin = ({}, None) if source is None else read_document(source, [change.text for change in of_data])
    if of_data and given.get("data") is None:
        raise InputError(f"{of_data[0].label}: a run keeps its market, not its data. Add --market with a `data:` file.")
    if origin:
        document = _with_market(document, given, origin, result, listener)
    label = saved if source is None else f"{saved} in the market of {source}"
    typed = _TypedChanges(label, [change for change in changes if change.path[0] != "data"])
    return changed_problem(document, typed, problem.name, listener)


class _TypedChanges(Origin):
    """Changes to a problem that has no file of the user's, so their paths are relative to the working directory."""

    @property
    def folder(self) -> Path:
        return Path()


def _with_market(
    document: dict[str, Any], given: dict[str, Any], origin: Origin, result: Result, listener: Listener
) -> dict[str, Any]:
    """A run's dumped problem with the market and the assumptions of another parsed file, whose other blocks are unread.

    The assumptions are not yet applied, as those that are averages from today need the run's own state.
    """
    from scapi.portfolio.evaluation.rules import require_same_names  # `scapi run` must not wait for the numerics

    if unknown := [key for key in given if key not in _BLOCKS]:  # it may be the assumptions, misspelled
        raise InputError(f"{origin.source}: {unknown[0]}: unknown key. {suggestion(str(unknown[0]), _BLOCKS, 'keys')}")
    if all(given.get(key) is None for key in ("market", "data", "assumptions")):
        raise InputError(
            f"--market {origin.source}: it has no `market:`, `data:` or `assumptions:` block. Give it one."
        )
    with origin.named_in_errors():
        document = document | {"assumptions": with_table_read(given, origin.folder).get("assumptions")}
    if not (blocks := {key: given[key] for key in ("market", "data") if given.get(key) is not None}):
        return document
    investor: dict[str, Any] = {"risk_aversion": 1, "horizon": 1}  # whose value is finite in any market
    if not result.policy.factors and isinstance(given.get("investor"), dict):  # then the run has no state to keep
        investor["start"] = given["investor"].get("start")
    other = problem_of(blocks | {"investor": investor}, origin, result.problem.name, listener)
    require_same_names("The run's policy", result.policy, other.market)
    state = {} if result.policy.factors else {"start": other.start.tolist() or None}
    return document | parse_document(dump_market(other.market)) | {"investor": document["investor"] | state}


def _by_name(document: dict[str, Any], problem: Problem) -> None:
    """Give a dumped problem's lists by name, so that they hold in a market with another order."""
    limits = document.get("constraints", {})
    places = [(document["investor"], "start", problem.market.factors)]
    places += [(limits, key, problem.market.assets) for key in ("lower", "upper")]
    places += [(row, "coefficients", problem.market.assets) for row in limits.get("linear", ())]
    places += [(limits.get("tracking_error", {}), "benchmark", problem.market.assets)]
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
