"""What solving a `Diffusion` returns. This module needs no PyTorch."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from scapi.charts.notebook import ending, html_view, new_figure, percentage
from scapi.diffusion.budget import tolerance_of
from scapi.loop.records import Iterate, Status, Totals
from scapi.problem.messages import joined, shown

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from scapi.diffusion.model.definition import Diffusion
    from scapi.diffusion.policy import DiffusionPolicy

MOST_ACTIONS_PLOTTED, PLOTTED_PATHS, PLOTTED_STEPS = 5, 256, 50


@dataclass(frozen=True)
class Value:
    """The policy's expected reward from the start. Each end holds at 99.9%, with Monte Carlo and time-step error."""

    estimate: float
    lower: float
    upper: float


@dataclass(frozen=True)
class AdjointAudit:
    """The fitted λ against finite differences of the payoff. A row is one component of λ at one time and state."""

    rows: tuple[dict[str, Any], ...]
    checks: dict[str, float]

    @property
    def verdicts(self) -> dict[str, int]:
        found = [row["verdict"] for row in self.rows]
        return {verdict: found.count(verdict) for verdict in ("holds", "fails", "undecided")}

    def table(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(list(self.rows))


@dataclass(frozen=True, repr=False)
class DiffusionResult(Totals):
    """A solved diffusion: the policy, its value, and how the iteration went."""

    problem: Diffusion
    policy: DiffusionPolicy
    status: Status
    value: Value
    iterates: tuple[Iterate, ...]
    faults: tuple[str, ...] = ()  # why the run cannot be called converged
    audit: AdjointAudit | None = None
    action_error: float = math.nan  # estimated, as a share of the actions' size; NaN if it is unknown

    @property
    def tolerance(self) -> float:
        """What `action_error` was to stay under."""
        return tolerance_of(self.problem)

    def plot(self) -> Figure:
        """A figure of the first five actions along simulated paths, and of how the iteration converged."""
        from scapi.charts.histories import draw_convergence, draw_fan

        names = self.problem.action_names[:MOST_ACTIONS_PLOTTED]
        count = len(names) + bool(self.iterates)
        figure, panels = new_figure(min(count, 2), (count + 1) // 2)
        times, _, actions = self.policy.paths(PLOTTED_PATHS, PLOTTED_STEPS)
        for place, name in enumerate(figure.names(names, "action")):
            # An action at the horizon itself has no effect, so it can be anything.
            draw_fan(panels[place], f"Action {place + 1} along the plan", name, times[:-1], actions[:-1, :, place])
        if self.iterates:
            movements, errors = zip(*((each.movement, each.weight_error) for each in self.iterates), strict=True)
            draw_convergence(panels[len(names)], movements, errors, self.tolerance, "the actions' size")
        for unused in panels[count:]:
            unused.remove()
        figure.heading(f"{figure.name(self.problem.name, 'The problem')}: {ending(self.status, self.iterations)}")
        return figure

    def __repr__(self) -> str:
        outcome = ending(self.status, self.iterations)
        return f"DiffusionResult({shown(self.problem.name)}, {outcome}, value {self._value()})"

    def _repr_html_(self) -> str:
        import pandas as pd

        problem = self.problem
        facts = {
            "Value": self._value(),
            "Error of the actions": f"{percentage(self.action_error, 3)} of their size, as estimated",
            "Horizon": f"{problem.horizon:g}",
            "Start": joined(map("{} = {:.4g}".format, problem.state_names, problem.start), most=8),
        }
        if self.audit:
            facts["Audit"] = ", ".join(f"{verdict}: {count}" for verdict, count in self.audit.verdicts.items())
        first = [f"{action:z.5g}" for action in self.policy()[0]]
        table = pd.DataFrame({"at the start": first}, index=pd.Index(problem.action_names, name="action"))
        title = f"{problem.name}: {ending(self.status, self.iterations)}"
        return html_view(title, facts, {"Actions": table}, "\n".join(self.faults))

    def _value(self) -> str:
        """The estimate, and the distance to the farther end of its interval."""
        value = self.value
        margin = max(value.upper - value.estimate, value.estimate - value.lower)
        if not math.isfinite(value.estimate):
            return "unknown"
        return f"{value.estimate:.6g}" + (f" ± {margin:.2g}" if math.isfinite(margin) else ", with no interval")
