"""One view of a result, whichever engine made it. MLflow, comparisons, the terminal and the report all read it.

A policy makes *choices*: a portfolio's weights, or a diffusion's actions. Its *score* says how good it is: a certainty
equivalent, or a value.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

from scapi.diffusion.budget import TOLERANCE
from scapi.diffusion.model.outline import Outline
from scapi.errors import ScapiError
from scapi.loop.records import Iterate, Status, Totals
from scapi.outputs.basis import Basis
from scapi.portfolio.after_costs import TradingOutcome
from scapi.portfolio.assessment import figures_of
from scapi.portfolio.result import Certificate, Result
from scapi.problem.settings import resolved

if TYPE_CHECKING:
    from scapi.arrays import Array
    from scapi.diffusion.result import AdjointAudit, DiffusionResult, Value
    from scapi.engines import AnyProblem, AnyResult
    from scapi.portfolio.assessment import Assessment
    from scapi.portfolio.findings import Audit
    from scapi.portfolio.policy import Policy
    from scapi.portfolio.trading_rule import Tuning
    from scapi.problem import Problem

MOST_LOGGED = 20  # assets whose split or range is among MLflow's metrics
ASSESSMENT_PREFIXES, SAFEST_TAG = ("evaluation.", "risk."), "scapi.least_worst_loss"  # an assessment's, in MLflow


@dataclass(frozen=True)
class Terms:
    """What one kind of run calls things. The first three are keys of metrics and files."""

    score: str
    choices: str
    choice: str
    item: str  # what each choice is of
    unit: str  # what an error in the choices is a share of
    audit: str
    audit_row: str
    is_certified: bool  # whether the score comes with a bound on its distance from the optimum


PORTFOLIO = Terms("certainty_equivalent", "weights", "weight", "asset", "wealth", "κ audit", "bank", True)
DIFFUSION = Terms("value", "actions", "action", "action", "their size", "Audit", "check", False)


@dataclass(frozen=True)
class SavedDiffusion(Totals):
    """A diffusion's finished run, as far as it can be read without its functions."""

    problem: Outline
    status: Status
    value: Value
    action: Array  # at the start
    iterates: tuple[Iterate, ...]
    faults: tuple[str, ...]
    audit: AdjointAudit | None
    action_error: float


@dataclass(frozen=True, kw_only=True)
class ResultView(Totals):
    """What every result has to show. `view_of` makes one."""

    terms: Terms
    status: Status
    iterates: tuple[Iterate, ...]
    seed: int
    score: Certificate  # its gap is NaN unless `terms.is_certified`
    myopic_score: float = math.nan
    state: dict[str, float]  # today's, by name
    names: tuple[str, ...]  # of the assets or actions
    choose_today: Callable[[], Array]  # called only on demand, since a QP can fail
    basis: Basis = field(default_factory=Basis)
    spending: float = 0.0  # today's, as a yearly share of wealth
    error: float  # of the choices, estimated, as a share of `terms.unit`; NaN if it is unknown
    tolerance: float  # what `error` was to stay under
    fell_back: bool = False  # whether the policy is not the last iterate's. A diffusion says so among its faults.
    audit: Audit | AdjointAudit | None
    assessment: Assessment | None = None
    trading: TradingOutcome | None = None  # what is left after costs. The score is before them.
    metrics: dict[str, float]  # MLflow's, beside the totals of the iterates
    tags: dict[str, str]  # MLflow's, beside the status
    is_standalone: bool = False  # whether the saved policy predicts by itself; a diffusion's needs its functions

    @property
    def totals(self) -> dict[str, float]:
        return {"iterations": self.iterations, "path_steps": self.path_steps, "seconds": self.seconds}

    @cached_property
    def today(self) -> dict[str, float]:
        """The choices at the start, by name."""
        return dict(zip(self.names, self.choose_today().tolist(), strict=True))

    def without_policy(self) -> ResultView:
        """The same view, which no longer keeps a large policy in memory."""
        return replace(self, choose_today=self.choose_today().copy)


def view_of(result: AnyResult | SavedDiffusion) -> ResultView:
    return _portfolio_view(result) if isinstance(result, Result) else _diffusion_view(result)


def parameters_of(problem: AnyProblem | Outline) -> dict[str, object]:
    """A problem's sizes and settings, as MLflow's parameters. None is a setting that is left to adapt."""
    if not isinstance(problem, Outline) and problem.kind == "portfolio":
        return {
            "assets": len(problem.market.assets),
            "factors": len(problem.market.factors),
            "investor.risk_aversion": problem.investor.risk_aversion,
            "investor.horizon": problem.investor.horizon,
            "investor.start": [float(value) for value in problem.start],
            **_optional_parameters(problem),
            **{f"solver.{key}": value for key, value in resolved(problem.solver).items()},
        }
    outline = Outline.of(problem)
    return {
        "kind": outline.kind,
        "states": len(outline.state_names),
        "noises": outline.noises,
        "actions": len(outline.action_names),
        "horizon": outline.horizon,
        "start": outline.numbers["start"].tolist(),
        **outline.settings(),
    }


def split_today(policy: Policy) -> dict[str, dict[str, float]]:
    """Today's weights and their three parts, by asset. It is empty without an L, or if today's QP fails."""
    with suppress(ScapiError):
        if policy.relative_to is not None:
            return {part: dict(zip(policy.assets, own.tolist(), strict=True)) for part, own in policy.split().items()}
    return {}


def _optional_parameters(problem: Problem) -> dict[str, object]:
    """The moving rate, L, spending and the terms of trading, each only where the problem has it."""
    market, spending = problem.market, problem.investor.spending
    parameters: dict[str, object] = {}
    if market.risk_free_loadings is not None:
        parameters["market.risk_free_loadings"] = market.risk_free_loadings.tolist()
    if market.relative_to:
        parameters["market.relative_to.name"] = market.relative_to.name
    for key, value in (problem.trading.stated() if problem.trading else {}).items():
        parameters[f"trading.{key}"] = "none" if value is None else value  # no limit, which None would call "auto"
    return parameters | _under("investor.spending.", spending.stated() if spending else {})


def _split_metrics(policy: Policy) -> dict[str, float]:
    """Each part of today's weights, over all assets and for the largest ones."""
    split = split_today(policy)
    largest = sorted(policy.assets, key=lambda asset: -sum(abs(part[asset]) for part in split.values()))[:MOST_LOGGED]
    totals = {f"today.{name}": sum(part.values()) for name, part in split.items()}
    return totals | {f"today.{name}.{asset}": part[asset] for name, part in split.items() for asset in largest}


def _assessment_metrics(assessment: Assessment) -> dict[str, float]:
    """The main figures of each policy, and the risk of being wrong. The tables have the rest."""
    main = ("certainty_equivalent", "loss", "compound_return", "volatility", "drawdown", "shortfall")
    metrics = {f"evaluation.{key}.{each.name}": figures_of(each)[key] for each in assessment for key in main}
    if assessment.useless:
        metrics["risk.if_predictors_are_useless"] = assessment.useless.estimate
    if table := assessment.predictability:
        names = (name.replace("½", "0.5") for name in table.policies)
        metrics |= _under("risk.worst_loss.", dict(zip(names, table.worst_losses, strict=True)))
    if risk := assessment.estimation:
        metrics |= {"risk.without_optimism": risk.expected, "risk.without_optimism_error": risk.standard_error}
        for asset, (low, high) in sorted(risk.ranges().items(), key=lambda each: -max(map(abs, each[1])))[:MOST_LOGGED]:
            metrics |= {f"risk.weight_5.{asset}": low, f"risk.weight_95.{asset}": high}
    return metrics


def _trading_metrics(outcome: TradingOutcome, tuning: Tuning | None) -> dict[str, float]:
    """The figures of both ways of trading, and the tuning that the fit chose."""
    metrics = _under("after_costs.", outcome.rule.figures()) | _under("to_target.", outcome.to_target.figures())
    return metrics | _under("tuning.", tuning._asdict() if tuning else {}) | {"total.trials": len(outcome.trials)}


def _portfolio_view(result: Result) -> ResultView:
    policy, tags = result.policy, {"scapi.first_field": result.first_field, "scapi.ending": str(result.ending)}
    metrics = _under("certificate.", asdict(result.certainty_equivalent)) | _under("myopic.", asdict(result.myopic))
    if audit := result.audit:
        causes = {cause.replace(" ", "_"): error for cause, error in audit.errors.by_cause().items()}
        metrics |= _under("audit.", {"threshold": audit.threshold, **audit.verdicts, **audit.checks})
        metrics |= _under("audit.largest_", audit.largest) | _under("audit.error_", causes)
        tags["scapi.advice"] = audit.errors.advice
    if assessment := result.assessment:
        metrics |= _assessment_metrics(assessment)
        if assessment.predictability:
            tags[SAFEST_TAG] = assessment.predictability.safest or "unknown"
    if result.trading and policy.trading:
        metrics |= _trading_metrics(result.trading, policy.trading.tuning)
    basis, spending = Basis.of(policy), 0.0
    if basis.relative_to is not None:
        tags["scapi.relative_to"] = basis.relative_to
        metrics |= _split_metrics(policy)
    if basis.spending:
        tags["scapi.spending"] = basis.spending
        metrics["today.spending"] = spending = float(policy.spending()[0])
    if not basis.is_plain:
        tags["scapi.certainty_equivalent"] = basis.meaning()
    return ResultView(
        terms=PORTFOLIO,
        status=result.status,
        iterates=result.iterates,
        seed=result.problem.solver.seed,
        score=result.certainty_equivalent,
        myopic_score=result.myopic.estimate,
        state=dict(zip(policy.factors, map(float, policy.start), strict=True)),
        names=policy.assets,
        choose_today=lambda: policy()[0],
        basis=basis,
        spending=spending,
        error=result.weight_error,
        tolerance=result.tolerance,
        fell_back=result.fell_back,
        audit=audit,
        assessment=result.assessment,
        trading=result.trading,
        metrics=metrics | {"result.weight_error": result.weight_error},
        tags=tags,
        is_standalone=True,
    )


def _diffusion_view(result: DiffusionResult | SavedDiffusion) -> ResultView:
    problem, value, audit = result.problem, result.value, result.audit
    metrics = _under("value.", asdict(value)) | _under("audit.", {**audit.verdicts, **audit.checks} if audit else {})
    return ResultView(
        terms=DIFFUSION,
        status=result.status,
        iterates=result.iterates,
        seed=problem.solver.seed,
        score=Certificate(value.estimate, value.lower, value.upper, math.nan),
        state=dict(zip(problem.state_names, problem.numbers["start"].tolist(), strict=True)),
        names=problem.action_names,
        choose_today=lambda: result.action if isinstance(result, SavedDiffusion) else result.policy()[0],
        error=result.action_error,
        tolerance=problem.solver.tolerance or TOLERANCE,
        audit=audit,
        metrics=metrics | {"total.faults": len(result.faults), "result.action_error": result.action_error},
        tags={"scapi.faults": " ".join(result.faults)} if result.faults else {},
    )


def _under(prefix: str, values: dict[str, float]) -> dict[str, float]:
    return {prefix + key: value for key, value in values.items()}
