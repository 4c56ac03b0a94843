"""From a file or a packaged example to a checked problem."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scapi.errors import InputError
from scapi.problem.constraints import Constraints
from scapi.problem.file.document import parse_document, read_text
from scapi.problem.file.examples import MODELS, example_names, example_text, model_path
from scapi.problem.file.overrides import Override, key_path
from scapi.problem.investor import Investor
from scapi.problem.market import Market
from scapi.problem.messages import BadKeyError, joined, nearest, shown
from scapi.problem.portfolio import Problem
from scapi.problem.schema import ConstraintsBlock, FileBlock, InvestorBlock, MarketBlock, read_block, read_settings

_SHOW_EXAMPLE = "`scapi example stocks-bonds` prints a problem to start from."


@dataclass(frozen=True)
class Origin:
    """A file, and the `--set` changes to it."""

    source: str
    changes: Sequence[Override]

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except BadKeyError as error:
            raise InputError(f"{_origin(error.key, self.source, self.changes)}: {error}") from None


def read_document(source: str | Path, overrides: Sequence[str]) -> tuple[dict[str, Any], Origin]:
    """The file as it was parsed, and the changes that are still to be applied."""
    if isinstance(overrides, Mapping):
        raise InputError('overrides is a list of strings, such as ["investor.horizon=30"].')
    changes = [Override.parse(text) for text in ([overrides] if isinstance(overrides, str) else overrides)]
    try:
        return _document(source), Origin(str(source), changes)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def changed_problem(document: dict[str, Any], changes: Sequence[Override], source: str, name: str) -> Problem:
    for change in changes:
        document = change.applied_to(document)
    with Origin(source, changes).blamed():
        return _problem(document, name)


def _document(source: str | Path) -> dict[str, Any]:
    document = parse_document(_text(source))
    if document is None:
        raise InputError(f"is empty. {_SHOW_EXAMPLE}")
    if not isinstance(document, dict):
        raise InputError(f"expected `market:` and `investor:` blocks, but found {shown(document)}. {_SHOW_EXAMPLE}")
    return document


def _text(source: str | Path) -> str:
    try:
        path = Path(source).expanduser()
        exists, is_folder = path.exists(), path.is_dir()
        neighbours = [] if exists else [other.name for other in path.parent.glob("*.y*ml")]
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}. Check the path.") from None
    if path.suffix == ".py" or (str(source) in MODELS and (is_folder or not exists)):
        module = f"scapi.examples.{model_path(str(source)).stem}" if str(source) in MODELS else path.stem
        raise InputError(f"is a Python file, which load_problem never runs. Write `from {module} import problem`.")
    if exists and not is_folder:
        return read_text(path)
    examples = example_names()
    if str(source) in examples:
        return example_text(str(source))
    if is_folder:
        raise InputError("is a folder. Give the path of a problem file, or the name of an example.")
    match = nearest(path.name, [*examples, *MODELS, *neighbours])
    guess = f"Did you mean {str(path.with_name(match)) if match in neighbours else match!r}? " if match else ""
    raise InputError(f"no such file or example. {guess}The examples are {joined([*examples, *MODELS])}.")


def _problem(document: dict[str, Any], name: str) -> Problem:
    if "backtest" in document:
        raise BadKeyError("backtest", "needs a history, and this file has `market:`. Remove it, or give `data:`.")
    file = read_block(FileBlock, document, "")
    market = read_block(MarketBlock, file.market, "market")
    investor = Investor(**dict(read_block(InvestorBlock, file.investor, "investor")))
    constraints = read_block(ConstraintsBlock, {} if file.constraints is None else file.constraints, "constraints")
    settings = read_settings(file.solver)
    return Problem(Market(**dict(market)), investor, Constraints(**dict(constraints)), settings, name, file.audit)


def _origin(key: str, source: str, changes: Sequence[Override]) -> str:
    """Blame the `--set` that wrote `key`, or else the file along with each `--set` that bears on the key."""
    path = key_path(key)
    for change in reversed(changes):
        if path[: len(change.path)] == change.path:
            return change.label
    # The market and the settings are each checked alone. The investor and the constraints depend on the rest.
    sections = {"investor", "constraints", "market", "data"} if path[0] in ("investor", "constraints") else {path[0]}
    sections |= {"investor", "market"} if path[0] == "audit" else set()
    involved = [change.label for change in changes if change.path[0] in sections]
    return f"{source} with {' '.join(involved)}" if involved else source
