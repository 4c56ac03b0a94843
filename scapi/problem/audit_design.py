"""The `audit:` block: which banks `--audit` runs. A bank is one iterate, start time, start state and seed."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeVar

from scapi.errors import InputError
from scapi.problem.investor import read_state
from scapi.problem.market import Market
from scapi.problem.messages import BadKeyError, at_key, digits
from scapi.problem.schema import AuditBlock, read_typed_block
from scapi.problem.values import is_collection, to_float, to_integer

LAST_ITERATE = 40
MOST_BANKS = 2000
FARTHEST_STATE = 8  # stationary standard deviations
USUAL_COUNTS = {"iterates": 4, "times": 3, "states": 5, "seeds": 3}

T = TypeVar("T")


@dataclass(frozen=True)
class AuditDesign:
    """The banks of an audit: all combinations of the four lists. None is a default that depends on the problem."""

    iterates: tuple[int, ...] | None = None
    times: tuple[float, ...] | None = None
    states: tuple[tuple[float, ...], ...] | None = None  # in the factors' own units
    seeds: tuple[int, ...] | None = None
    gain: float = AuditBlock().gain
    anchors: int | None = None  # at each knot, for the fields that the banks read
    paths: int = AuditBlock().paths  # of each bank

    def stated(self) -> dict[str, Any]:
        """The keys whose values differ from the defaults."""
        return {item.name: value for item in fields(self) if (value := getattr(self, item.name)) != item.default}


def read_design(audit: AuditDesign | Mapping[str, Any] | None, market: Market, horizon: float) -> AuditDesign:
    """Check an `audit:` block against the market and the horizon."""
    given = audit.stated() if isinstance(audit, AuditDesign) else {} if audit is None else audit
    block = read_typed_block(AuditBlock, given, "audit")

    def time(value: Any, key: str) -> float:
        if not 0 <= (number := to_float(value)) < horizon * (1 - 1e-3):
            raise InputError(
                f"the time {digits(number)} is not before the horizon of {digits(horizon)} years, by a thousandth of "
                "it or more. Give years from now, from 0."
                if number > 0
                else f"the time {digits(number)} is not in the plan. Give years from now, from 0."
            )
        return number

    def state(value: Any, key: str) -> tuple[float, ...]:
        if not is_collection(value) and len(market.factors) != 1:
            raise InputError(
                f"a state has a value for each of the factors {list(market.factors)}. "
                "Write the states as a list of lists, or of mappings by name."
            )
        return tuple(read_state(value if is_collection(value) else [value], market, key, FARTHEST_STATE).tolist())

    design = AuditDesign(
        iterates=_listed(block.iterates, "iterates", _whole_number_up_to(LAST_ITERATE)),
        times=_listed(block.times, "times", time),
        states=_listed(block.states, "states", state),
        seeds=_listed(block.seeds, "seeds", _whole_number_up_to(2**63 - 1)),
        gain=block.gain,
        anchors=block.anchors,
        paths=block.paths,
    )
    banks = math.prod(len(getattr(design, name) or range(usual)) for name, usual in USUAL_COUNTS.items())
    if banks > MOST_BANKS:
        raise BadKeyError("audit", f"the design has {banks:,} banks, and an audit takes {MOST_BANKS:,}. List fewer.")
    return design


def _whole_number_up_to(most: int) -> Callable[[Any, str], int]:
    def read(value: Any, key: str) -> int:
        if not 0 <= (number := to_integer(value)) <= most:
            raise InputError(f"{digits(number)} is out of range. Give a whole number from 0 to {most:,}.")
        return number

    return read


def _listed(values: Any, name: str, read: Callable[[Any, str], T]) -> tuple[T, ...] | None:
    """Read a list of distinct values, each by `read`. One value stands for a list of one."""
    if values is None:
        return None
    if hasattr(values, "columns"):
        values = values.to_dict("records")
    values = list(values) if is_collection(values) and not isinstance(values, Mapping) else [values]
    if not 0 < len(values) <= MOST_BANKS:
        raise BadKeyError(f"audit.{name}", f"has {len(values):,} values. List 1 to {MOST_BANKS:,}, or leave it out.")
    items: dict[T, None] = {}
    for index, value in enumerate(values):
        key = f"audit.{name}[{index}]"
        with at_key(key):
            item = read(value, key)
        if item in items:
            raise BadKeyError(key, "repeats an earlier value, and would repeat its banks. List each once.")
        items[item] = None
    return tuple(items)
