"""The basis of a portfolio's figures: what wealth is measured against, and how it is spent."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from scapi.outputs.text import percent, shortened

if TYPE_CHECKING:
    from scapi.portfolio.policy import Policy
    from scapi.problem import Problem


@dataclass(frozen=True)
class Basis:
    """What a certainty equivalent and simulated wealth are relative to, and net of. By default, nothing."""

    relative_to: str | None = None  # L's name, which is the user's text
    spending: Literal["fixed", "optimal"] | None = None
    has_costs: bool = field(default=False, compare=False)  # they change no figure, but `unit` must then say so

    @classmethod
    def of(cls, policy: Policy) -> Basis:
        model = policy.model
        name, has_costs = policy.relative_to, policy.trading is not None
        return cls(name, "optimal" if model.annuity else "fixed" if model.fixed_spending else None, has_costs)

    @classmethod
    def of_problem(cls, problem: Problem) -> Basis:
        index, spending = problem.market.relative_to, problem.investor.spending
        name, has_costs = index.name if index else None, problem.trading is not None
        if not spending:
            return cls(name, None, has_costs)
        return cls(name, "optimal" if spending.is_optimal else "fixed" if spending.rate else None, has_costs)

    @property
    def is_plain(self) -> bool:
        return self == Basis()

    def facts(self, spending: float) -> dict[str, str | float]:
        """The keys that files and machine-readable output gain. spending: the yearly share of wealth."""
        against = {} if self.relative_to is None else {"relative_to": self.relative_to}
        return {**against, **({"spending": spending} if self.spending else {})}

    def unit(self, after_costs: bool = False) -> str:
        """What follows the figure of a certainty equivalent."""
        above = "" if self.relative_to is None else f" relative to {shortened(self.relative_to)}"
        before = ["spending"] * bool(self.spending) + ["trading costs"] * (self.has_costs and not after_costs)
        return f"a year{above}{', before ' if before else ''}{' and '.join(before)}"

    def meaning(self) -> str:
        """A sentence that says what the certainty equivalent is."""
        rate = "riskless yearly return"
        if self.relative_to is not None:
            rate = f"sure yearly return relative to {shortened(self.relative_to)}"
        if not self.spending:
            return f"The certainty equivalent is the {rate} that this investor values as much as the policy."
        how = "optimally" if self.spending == "optimal" else "the same share"
        return f"The certainty equivalent is the {rate} at which this investor, spending {how}, would be as well off."

    def spending_text(self, share: float) -> str:
        if math.isinf(share):
            return "all that is left"
        return f"{percent(share)} of wealth a year ({'chosen optimally' if self.spending == 'optimal' else 'fixed'})"
