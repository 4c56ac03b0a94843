"""Fill the templates. A section is a function of the result and a template of the same name."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from scapi import __version__
from scapi.errors import ScapiError
from scapi.iteration.records import Result
from scapi.runs.report import audit, convergence, drawing, holdings, limits, numbers, outcomes, responses
from scapi.runs.report.names import shortened
from scapi.runs.text import counted

# The template's name, what a reader would miss without it, and its content. None leaves a section out.
SECTIONS: tuple[tuple[str, str, Callable[[Result], dict[str, Any] | None]], ...] = (
    ("today", "What to hold today", holdings.today),
    ("certificate", "The certificate", lambda result: {}),
    ("hedging", "Myopic and hedging demand", holdings.hedging),
    ("responses", "How the weights respond", responses.responses),
    ("limits", "Constraints", limits.limits),
    ("outcomes", "Simulated wealth", outcomes.outcomes),
    ("convergence", "Convergence", convergence.convergence),
    ("audit", "The κ audit", audit.section),
)


def render(result: Result) -> str:
    sections = []
    for template, title, build in SECTIONS:
        try:
            content = build(result)
        except ScapiError as error:  # the run is worth reporting even so
            template, content = "omitted", {"reason": str(error).rstrip(".")}
        if content is not None:
            sections.append((template, title, content))
    return _templates().get_template("page.html").render(result=result, problem=result.problem, sections=sections)


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("scapi.runs.report"),
        autoescape=True,
        undefined=StrictUndefined,
        lstrip_blocks=True,
    )

    def with_true_minus(show: Callable[..., str]) -> Callable[..., str]:
        return lambda *arguments, **options: show(*arguments, **options).replace("-", "−")

    shows = (numbers.fixed, numbers.percent, numbers.significant, numbers.gap_points, drawing.number)
    environment.filters |= {show.__name__: with_true_minus(show) for show in shows}
    environment.filters |= {"rounded": numbers.rounded, "counted": counted, "shortened": shortened}
    environment.tests["finite"] = math.isfinite
    environment.globals |= {"version": __version__, "colours": drawing}
    return environment
