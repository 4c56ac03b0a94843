"""The summary's tables of policies: in the run's market, and in markets whose predictors count for less."""

import math
from dataclasses import dataclass, replace
from typing import Any

from scapi.portfolio.assessment import Appraisal, Interval, PredictabilityTable
from scapi.portfolio.result import Result
from scapi.problem.evaluation import SOLVED, SOLVED_AT

LABELS = {SOLVED: "This policy", SOLVED_AT[0.5]: "Solved for half the effect", SOLVED_AT[0.0]: "Solved for no effect"}
LEVELS = {1.0: "Full", 0.5: "Half", 0.0: "None"}  # of the predictors' effect


@dataclass(frozen=True)
class Contender:
    """A row of the table of predictability. Its figures run from the run's own market to the one without predictors."""

    label: str
    certainty_equivalents: list[Interval]
    losses: list[Interval]
    worst_loss: float
    breaks_mandate: bool
    is_safest: bool


def label(name: str) -> str:
    """What the report calls a policy."""
    return LABELS.get(name, name)


def promised(result: Result) -> Interval:
    """The solved policy's certainty equivalent. The certificate's stands for any other estimate of it on the page."""
    certificate = result.certainty_equivalent
    if result.assessment and result.assessment.policies and not math.isfinite(certificate.estimate):
        return result.assessment.policies[0].certainty_equivalent
    return Interval(certificate.estimate, certificate.lower, certificate.upper)


def is_all_spent(appraisal: Appraisal) -> bool:
    return not appraisal.wealth[-1].any()


def reported_date(appraisal: Appraisal) -> int:
    """The place of the date at which tables give wealth: the horizon, or halfway if nothing is left by then."""
    return len(appraisal.years) // 2 if is_all_spent(appraisal) else -1


def comparison(result: Result) -> dict[str, Any]:
    if not (result.assessment and result.assessment.policies):
        return {"policies": []}
    ours, *others = result.assessment.policies
    ours = replace(ours, name=label(SOLVED), certainty_equivalent=promised(result))
    return {"policies": [ours, *others], "date": reported_date(ours), "is_spent": is_all_spent(ours)}


def model_risk(result: Result) -> dict[str, Any]:
    assessment = result.assessment
    table = assessment.predictability if assessment else None
    contenders = _contenders(result, table) if table else []
    return {
        "has_predictors": bool(result.problem.market.loadings.any()),
        "useless": assessment.useless if assessment else None,
        "estimation": assessment.estimation if assessment else None,
        "levels": [LEVELS.get(level, f"{level:.0%}") for level in reversed(table.levels)] if table else [],
        "contenders": contenders,
        "safest": next((each for each in contenders if each.is_safest), None),
    }


def _contenders(result: Result, table: PredictabilityTable) -> list[Contender]:
    rows = []
    for place, name in enumerate(table.policies):
        rates = dict(zip(table.levels, table.certainty_equivalents[place], strict=True))
        if name == SOLVED and 1 in rates:
            rates[1] = promised(result)
        figures = list(rates.values())[::-1], list(table.losses[place])[::-1], table.worst_losses[place]
        rows.append(Contender(label(name), *figures, table.breaks_mandate[place], name == table.safest))
    return rows
