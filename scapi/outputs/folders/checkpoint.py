"""The state between two iterates as one file of plain arrays, and back. Its names are a stored format."""

from __future__ import annotations

import hashlib
import io
import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scapi.loop.records import Iterate
from scapi.numerics.fields.features import features_arrays, read_features
from scapi.numerics.fields.field import Field, field_arrays, read_field
from scapi.portfolio.blend import blend_arrays, read_blend
from scapi.portfolio.iteration.budget import Budget
from scapi.portfolio.iteration.gain import BestField
from scapi.portfolio.iteration.state import Plateau, State
from scapi.portfolio.paths.valuation import Rate
from scapi.problem import Problem

# In this order for good. A key that the market gains may be digested only where it is set, or no old run would resume.
DIGESTED_KEYS = (
    *("risk_free", "excess_return", "covariance"),
    *("cross_covariance", "factor_covariance", "factor_mean", "loadings", "mean_reversion"),
)


def checkpoint_file(state: State, problem_digest: str) -> bytes:
    field = state.field
    numbers = {
        "problem": problem_digest,
        "horizon": field.horizon,
        "budget": asdict(state.budget),
        "pace": field.pace,
        "safeguards": {"reach": state.reach},
        "last_floor": state.plateau.last_floor,
        "rate": state.rate and asdict(state.rate),
        "excess": state.excess,
        "first_field": state.first_field,
        "work": state.work,
        "stinted": state.stinted,
        "loss": state.loss,
        "held": state.held and {"loss": state.held.loss, "number": state.held.number},
        "iterates": [asdict(iterate) for iterate in state.iterates],
    }
    content = io.BytesIO()
    np.savez(
        content,
        allow_pickle=False,
        numbers=np.frombuffer(json.dumps(numbers).encode(), np.uint8),
        knots=field.knots,
        **features_arrays(field.features, ""),
        coefficients=field.coefficients,
        last_step=np.array([state.last_step.coefficients] if state.last_step else []),
        plateau=np.array([each.coefficients for each in state.plateau.fields]),
        **blend_arrays(state.blend, "blend."),
        **blend_arrays(state.plateau.actions, "actions."),
        **(field_arrays(state.held.field, "held.") if state.held else {}),
    )
    return content.getvalue()


def parse_checkpoint(arrays: Mapping[str, NDArray[Any]], problem_digest: str) -> State:
    numbers = json.loads(arrays["numbers"].tobytes())
    if numbers["problem"] != problem_digest:
        raise ValueError("it belongs to another problem or seed than the folder's problem.yaml")

    def field(coefficients: NDArray[Any]) -> Field:
        pace = numbers.get("pace", 0.0)  # format 1 has none
        return Field(arrays["knots"], numbers["horizon"], read_features(arrays, ""), coefficients, pace)

    budget = Budget(**numbers["budget"])
    return State(
        field=field(arrays["coefficients"]),
        budget=replace(budget, crowding=tuple(budget.crowding)),
        reach=numbers["safeguards"]["reach"],
        plateau=Plateau(tuple(map(field, arrays["plateau"])), numbers["last_floor"], read_blend(arrays, "actions.")),
        rate=numbers["rate"] and Rate(**numbers["rate"]),
        last_step=next(map(field, arrays["last_step"]), None),
        excess=numbers["excess"],
        iterates=tuple(Iterate(**iterate) for iterate in numbers["iterates"]),
        blend=read_blend(arrays, "blend."),
        first_field=numbers.get("first_field", "myopic"),
        **{name: numbers[name] for name in ("work", "stinted", "loss") if name in numbers},
        held=numbers.get("held") and BestField(read_field(arrays, "held."), **numbers["held"]),
    )


def digest(problem: Problem) -> str:
    """Of the numbers that the user gave and the seed. It ties a checkpoint to its folder's problem."""
    market, investor, limits = problem.market, problem.investor, problem.polyhedron
    parts = [getattr(market, key) for key in DIGESTED_KEYS]
    parts += [investor.risk_aversion, investor.horizon, problem.start]
    parts += [limits.lower, limits.upper, limits.rows, limits.row_lower, limits.row_upper]
    content = hashlib.sha256(str(problem.solver.seed).encode())
    for part in parts:
        content.update((np.asarray(part, "<f8") + 0.0).tobytes())  # adding 0 turns −0 into 0
    return content.hexdigest()
