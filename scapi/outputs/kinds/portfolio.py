"""Runs of a `Problem`."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from scapi.data.loading import load_problem
from scapi.errors import InputError
from scapi.loop.records import Iterate
from scapi.outputs.folders import audit_files, checkpoint, files, loading
from scapi.outputs.kinds.advice import advice_on_ending
from scapi.portfolio.audit.design import Design
from scapi.portfolio.audit.running import run_audit
from scapi.portfolio.engine import PortfolioEngine
from scapi.portfolio.iteration.state import State
from scapi.portfolio.result import Ending, FirstField, Result
from scapi.problem import Problem, dump_problem
from scapi.problem.differences import described, differing_keys
from scapi.problem.messages import counted
from scapi.problem.portfolio import renamed
from scapi.problem.settings import Recipe, resolved

if TYPE_CHECKING:
    from scapi.outputs.tracking.entry import Entry


logger = logging.getLogger("scapi")


class Portfolios:
    outdated: tuple[str, ...] = (files.SUMMARY,)

    engine = staticmethod(PortfolioEngine)
    audit = staticmethod(run_audit)
    digest = staticmethod(checkpoint.digest)
    checkpoint_file = staticmethod(checkpoint.checkpoint_file)

    def describe(self, problem: Problem) -> str:
        market, investor = problem.market, problem.investor
        return (
            f"{problem.name}: {counted(len(market.assets), 'asset')}, {counted(len(market.factors), 'factor')}, "
            f"a {investor.horizon:g}-year horizon, risk aversion {investor.risk_aversion:g}"
        )

    def require_possible(self, problem: Problem, audit: bool) -> None:
        if audit:
            Design.of(problem)
        if problem.solver.reference != "none":
            from scapi.portfolio.reference.optimum import choose

            try:
                choose(problem, problem.solver.reference)
            except InputError as error:
                raise InputError(f"{problem.name}: solver.reference: {error}") from None

    def warn_of_input(self, problem: Problem) -> None:
        market = problem.market
        long_run = market.excess_return + market.loadings @ market.factor_mean
        if abs(long_run[largest := abs(long_run).argmax()]) > 1:
            logger.warning(
                "market.excess_return: %s is expected to earn %.0f%% a year. If the numbers are percentages, "
                "write 5%% or 0.05, not 5.",
                market.assets[largest],
                100 * long_run[largest],
            )

    def has_shards(self, problem: Problem) -> bool:
        return len(problem.market.factors) > 0

    def warn_of_outcome(self, result: Result, subject: str) -> None:
        if result.status == "converged":
            return
        is_certified = math.isfinite(result.certainty_equivalent.gap)
        logger.warning(
            "%s did not converge in %s. Its policy is feasible, %s. %s.",
            subject,
            counted(result.iterations, "iteration"),
            "and the certificate says how far off it may be" if is_certified else "but there is no bound on its loss",
            advice_on_ending(result),
        )

    def opening_files(self, problem: Problem) -> dict[str, bytes]:
        return files.opening_files(problem.name, dump_problem(problem))

    def parse_checkpoint(self, arrays: Mapping[str, Any], problem: Problem) -> State:
        return checkpoint.parse_checkpoint(arrays, checkpoint.digest(problem))

    def summary(self, result: Result) -> dict[str, Any]:
        return {
            "certainty_equivalent": files.bounds(result.certainty_equivalent),
            "myopic": files.bounds(result.myopic),
            "first_field": result.first_field,
            "weight_error": files.with_nulls(result.weight_error),
            "ending": result.ending,
            "fell_back": result.fell_back,
        }

    def audit_files(self, result: Result) -> dict[str, bytes]:
        assert result.audit
        design, closing = vars(Design.of(result.problem)), audit_files.ending(result.audit, result.iterations)
        record = audit_files.audit_files(checkpoint.digest(result.problem), design, result.audit.banks, **closing)
        return files.picture_files(result) | dict(reversed(record.items()))

    def load_problem(self, folder: Path) -> Problem:
        manifest = loading.read_manifest(folder)
        with loading.reading(folder / files.PROBLEM):
            (folder / files.PROBLEM).stat()
            return renamed(load_problem(folder / files.PROBLEM), str(manifest["name"]))

    def load_result(self, folder: Path) -> Result:
        policy, problem, iterates = (
            loading.load_policy(folder),
            self.load_problem(folder),
            loading.load_iterates(folder),
        )
        with loading.summary_of(folder) as summary:
            ours, myopic = (files.parse_rates(summary[key]) for key in ("certainty_equivalent", "myopic"))
            if (first_field := summary.get("first_field", "myopic")) not in get_args(FirstField):
                raise ValueError(f"{first_field!r} is no first field")
            outcome = _outcome(_outcome_of_format_1(summary["status"], problem, iterates) | summary)
        saved = loading.load_audit(folder)
        audit = saved.finished if saved and saved.iterations == len(iterates) else None
        return Result(problem, policy, summary["status"], ours, myopic, iterates, audit, first_field, **outcome)

    def changes(self, saved: Problem, problem: Problem, allowed: Sequence[str]) -> list[str]:
        return [described(key, saved, problem) for key in differing_keys(saved, problem) if key not in allowed]

    def how_to_continue(self, folder: Path) -> str:
        return f"Give {folder / files.PROBLEM} as the problem"

    def resumed_result(self, folder: Path, problem: Problem) -> Result:
        result = self.load_result(folder)
        return replace(result, problem=renamed(problem, result.problem.name))

    def params(self, problem: Problem) -> dict[str, object]:
        return {
            "assets": len(problem.market.assets),
            "factors": len(problem.market.factors),
            "investor.risk_aversion": problem.investor.risk_aversion,
            "investor.horizon": problem.investor.horizon,
            "investor.start": [float(value) for value in problem.start],
            **{f"solver.{key}": value for key, value in resolved(problem.solver).items()},
        }

    def log_result(self, entry: Entry, result: Result, folder: Path, at: float | None) -> None:
        groups = {"certificate": asdict(result.certainty_equivalent), "myopic": asdict(result.myopic)}
        groups["result"] = {"weight_error": result.weight_error}
        entry.log_outcome(result, groups, {"scapi.first_field": result.first_field, "scapi.ending": result.ending}, at)
        if result.audit:
            entry.log_audit(result.audit, at)
        entry.log_files(folder)
        entry.log_model(result, folder, at)


def _outcome(summary: Mapping[str, Any]) -> dict[str, Any]:
    if (ending := summary["ending"]) not in get_args(Ending):
        raise ValueError(f"{ending!r} is no ending")
    error = math.nan if summary["weight_error"] is None else float(summary["weight_error"])
    return {"weight_error": error, "ending": ending, "fell_back": bool(summary["fell_back"])}


def _outcome_of_format_1(status: str, problem: Problem, iterates: Sequence[Iterate]) -> dict[str, Any]:
    """What a summary of format 1 leaves out follows from its iterates."""
    converged, ran_out = status == "converged", len(iterates) >= Recipe.of(problem.solver).iterations
    error = iterates[-1].error_left(converged) if iterates else 0.0 if converged else None
    ending = "plateau" if converged else "iterations" if ran_out else "overflow"
    return {"weight_error": error, "ending": ending, "fell_back": False}
