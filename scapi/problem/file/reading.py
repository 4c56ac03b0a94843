"""From a file or a packaged example, and its `--set` changes, to a checked problem."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scapi.errors import InputError
from scapi.problem import schema
from scapi.problem.assumptions.block import plain_block
from scapi.problem.constraints import Constraints
from scapi.problem.file.document import parse_document, read_text
from scapi.problem.file.examples import MODELS, example_names, example_text, model_path
from scapi.problem.file.overrides import Override, key_path
from scapi.problem.investor import Investor
from scapi.problem.market import Market
from scapi.problem.messages import BadKeyError, joined, nearest, shown
from scapi.problem.portfolio import Problem, assumed_market
from scapi.problem.provenance import read_provenance, with_assumptions
from scapi.problem.schema import read_block

_SHOW_EXAMPLE = "`scapi example stocks-bonds` prints a problem to start from."
# The blocks that can cause a fault in a block. Any other block is checked alone.
_DEPENDS_ON = {
    **dict.fromkeys(("investor", "constraints"), ("investor", "constraints", "market", "data", "assumptions")),
    "assumptions": ("assumptions", "market", "data"),
    "audit": ("audit", "investor", "market"),
    "trading": ("trading", "market", "data"),
    "evaluation": ("evaluation", "investor", "market", "data"),
}


@dataclass(frozen=True)
class Origin:
    """Where a problem comes from: a file, and the `--set` changes to it."""

    source: str
    changes: Sequence[Override]

    @property
    def folder(self) -> Path:
        """What the paths in the file are relative to."""
        return Path(self.source).expanduser().parent

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Prefix a `BadKeyError` in the block with the file or the `--set` that caused it."""
        try:
            yield
        except BadKeyError as error:
            raise InputError(f"{self._source_of(error.key)}: {error}") from None

    def _source_of(self, key: str) -> str:
        """Name the `--set` that wrote `key`, or else the file along with each `--set` that bears on the key."""
        path = key_path(key)
        for change in reversed(self.changes):
            if path[: len(change.path)] == change.path:
                return change.label
        sections = _DEPENDS_ON.get(path[0], path[:1])
        involved = [change.label for change in self.changes if change.path[0] in sections]
        return f"{self.source} with {' '.join(involved)}" if involved else self.source


def read_document(source: str | Path, overrides: Sequence[str]) -> tuple[dict[str, Any], Origin]:
    """The file as it was parsed, and the changes that are still to be applied."""
    if isinstance(overrides, Mapping):
        raise InputError('overrides is a list of strings, such as ["investor.horizon=30"].')
    changes = [Override.parse(text) for text in ([overrides] if isinstance(overrides, str) else overrides)]
    try:
        return _document(source), Origin(str(source), changes)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def read_problem(document: dict[str, Any], origin: Origin, name: str, note: Callable[[str], None]) -> Problem:
    """The problem of a parsed file without `data:`, whose changes are applied and whose table is read."""
    with origin.named_in_errors():
        if "backtest" in document:
            has = "`market:`" if "market" in document else "none"
            raise BadKeyError("backtest", f"needs a history, and this file has {has}. Remove it, or give `data:`.")
        file = read_block(
            schema.FileBlock if document.get("assumptions") is None else schema.AssumedFileBlock, document, ""
        )
        refuse_lone_relative_to(document, "market")
        block = None if file.market is None else read_block(schema.MarketBlock, file.market, "market")
        investor, constraints = read_investor_and_constraints(file)
        settings = schema.read_settings(file.solver)
        market = None if block is None else Market(**dict(block))
        provenance = read_provenance(file.provenance)
        if file.assumptions is not None:
            market = assumed_market(market, investor, file.assumptions, note)
            provenance = with_assumptions(provenance, plain_block(file.assumptions))
        blocks = {"evaluation": file.evaluation, "provenance": provenance, "trading": file.trading}
        return Problem(market, investor, constraints, settings, name, file.audit, **blocks)


def refuse_lone_relative_to(document: dict[str, Any], key: str) -> None:
    """Refuse a `market:` or `data:` block that was begun only to give an L to assumptions that stand alone."""
    block = document.get(key)
    if document.get("assumptions") is not None and isinstance(block, Mapping) and set(block) == {"relative_to"}:
        reason = f"needs a whole `{key}:` block, and this one has nothing else. {schema.USE_INFLATION}"
        raise BadKeyError(f"{key}.relative_to", reason)


def read_investor_and_constraints(file: Any) -> tuple[Investor, Constraints]:
    """Those two blocks of a `FileBlock` or a `DataFileBlock`, checked as far as they can be without a market."""
    investor = Investor(**dict(read_block(schema.InvestorBlock, file.investor, "investor")))
    block = read_block(schema.ConstraintsBlock, {} if file.constraints is None else file.constraints, "constraints")
    return investor, Constraints(**dict(block))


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
