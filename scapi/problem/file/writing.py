"""A problem as YAML that loads back bit for bit, here and in any other YAML reader."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from scapi.problem.market import Market
from scapi.problem.portfolio import Problem

_PLAIN = re.compile(r"(?!(?:y|n|yes|no|on|off|true|false|null)\Z)[a-z][a-z0-9_.-]*", re.IGNORECASE | re.ASCII)


def dump_problem(problem: Problem) -> str:
    """The problem as YAML, with its names, start and settings spelled out."""
    investor = problem.investor
    sections = {
        "market": problem.market.stated(),
        "investor": {
            "risk_aversion": investor.risk_aversion,
            "horizon": investor.horizon,
            "start": problem.start,
            "spending": investor.spending and investor.spending.stated(),
        },
        "constraints": vars(problem.constraints),
        "trading": problem.trading.stated() if problem.trading else {},
        "solver": problem.solver.model_dump(),
        "audit": problem.audit.stated(),
        "evaluation": problem.evaluation.stated() if problem.evaluation else {},
        "provenance": problem.provenance.stated() if problem.provenance else {},
    }
    return "".join(line + "\n" for name, block in sections.items() for line in _section(name, block))


def dump_market(market: Market) -> str:
    """The `market:` block alone."""
    return "".join(line + "\n" for line in _section("market", market.stated()))


def _section(name: str, block: Mapping[str, Any]) -> Iterator[str]:
    # PyYAML's writer takes minutes and gigabytes for the largest covariance.
    stated = {key: value for key, value in block.items() if _is_set(value)}
    if stated:
        yield f"{name}:"
    for key, value in stated.items():
        if key in ("groups", "linear", "warnings", "assumed") or (isinstance(value, np.ndarray) and value.ndim == 2):
            yield f"  {key}:"
            yield from (f"  - {_flow(row)}" for row in value)
        elif key in ("relative_to", "covariance"):
            yield from (f"  {line}" for line in _section(key, value))
        elif key in ("policies", "factors") and isinstance(value, Mapping):
            yield f"  {key}:"
            yield from (f"    {_text(name)}: {_flow(item)}" for name, item in value.items())
        else:
            yield f"  {key}: {_flow(value)}"


def _is_set(value: Any) -> bool:
    """False for None and for what is empty, such as the factor arrays of a market without factors."""
    if isinstance(value, np.ndarray):
        return value.size > 0
    return value is not None and value not in ((), {})


def _flow(value: Any) -> str:
    """A value in YAML's one-line flow style."""
    if isinstance(value, np.ndarray):
        return f"[{', '.join(map(_float, value.tolist()))}]"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_text(key)}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_flow, value))}]"
    if isinstance(value, str):
        return _text(value)
    return _float(float(value)) if isinstance(value, float) else str(value).lower()


def _float(number: float) -> str:
    text = repr(number)
    # YAML 1.1 takes 1e-05 and inf for text.
    return text if "." in text else text.replace("e", ".0e").replace("inf", ".inf")


def _text(text: str) -> str:
    if _PLAIN.fullmatch(text):
        return text
    return '"' + "".join(c if c.isprintable() and c not in '"\\\ufffd' else f"\\U{ord(c):08x}" for c in text) + '"'
