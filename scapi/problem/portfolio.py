"""A whole portfolio problem, which is checked once, when it is built."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Self

from scapi.arrays import Array
from scapi.problem.audit_design import AuditDesign, read_design
from scapi.problem.checks.finite_value import require_finite_value
from scapi.problem.constraints import Constraints, resolve
from scapi.problem.investor import Investor, starting_state
from scapi.problem.market import Market
from scapi.problem.messages import BadKeyError, shown
from scapi.problem.polyhedron import Polyhedron
from scapi.problem.schema import check_portfolio_settings, read_settings
from scapi.problem.settings import Settings
from scapi.problem.values import Axis, as_given


@dataclass(frozen=True, init=False, eq=False)
class Problem:
    """A market, an investor and constraints, with the settings to solve them by.

    A problem that exists is valid: anything else raises `InputError` here.
    """

    kind: ClassVar[Literal["portfolio"]] = "portfolio"

    market: Market
    investor: Investor
    constraints: Constraints = field(repr=False)
    solver: Settings = field(repr=False)
    name: str
    audit: AuditDesign = field(repr=False)
    start: Array = field(init=False, repr=False)  # today's factors (factors,)
    polyhedron: Polyhedron = field(init=False, repr=False)

    def __init__(
        self,
        market: Market,
        investor: Investor,
        constraints: Constraints | None = None,
        solver: Settings | Mapping[str, Any] | None = None,
        name: str = "problem",
        audit: AuditDesign | Mapping[str, Any] | None = None,
    ) -> None:
        constraints = Constraints() if constraints is None else constraints
        for part, kind in ((market, Market), (investor, Investor), (constraints, Constraints)):
            if not isinstance(part, kind):
                raise BadKeyError(kind.__name__.lower(), f"got {shown(part)}. Pass a scapi.{kind.__name__}(...).")
        settings = read_settings(solver)
        check_portfolio_settings(settings, len(market.factors))
        start = starting_state(investor, market)
        if investor.start is not None:
            investor = replace(investor, start=as_given(investor.start, start, Axis("factor", market.factors)))
        constraints, polyhedron = resolve(constraints, Axis("asset", market.assets))
        require_finite_value(market, investor, polyhedron)
        vars(self).update(
            market=market,
            investor=investor,
            constraints=constraints,
            solver=settings,
            name=str(name),
            audit=read_design(audit, market, investor.horizon),
            start=start,
            polyhedron=polyhedron,
        )

    def with_settings(self, **changes: Any) -> Self:
        """The same problem with some solver settings changed. None restores a default."""
        changed = copy(self)
        vars(changed)["solver"] = read_settings(self.solver.model_dump(exclude_unset=True) | changes)
        check_portfolio_settings(changed.solver, len(self.market.factors))
        return changed


def renamed(problem: Problem, name: str) -> Problem:
    changed = copy(problem)
    vars(changed)["name"] = name
    return changed
