"""Fill the templates. A section is a function of the result and a template of the same name."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from scapi.errors import ScapiError
from scapi.outputs.report import audit, convergence, drawing, holdings, outcomes, responses
from scapi.outputs.text import fixed, gap_points, interval, percent, printable, rounded, shortened, significant
from scapi.portfolio.result import Result
from scapi.problem.messages import counted
from scapi.version import __version__

# The template's name, what a reader would miss without it, and its content. None leaves a section out.
SECTIONS: tuple[tuple[str, str, Callable[[Result], dict[str, Any] | None]], ...] = (
    ("today", "What to hold today", holdings.today),
    ("certificate", "The certificate", lambda result: {}),
    ("hedging", "Myopic and hedging demand", holdings.hedging),
    ("responses", "How the weights respond", responses.responses),
    ("limits", "Constraints", holdings.limits),
    ("outcomes", "Simulated wealth", outcomes.outcomes),
    ("convergence", "Convergence", convergence.convergence),
    ("audit", "The κ audit", audit.section),
)


def render(result: Any) -> str:
    if result.problem.kind == "portfolio":
        return _page("page.html", result, [(name, title, partial(build, result)) for name, title, build in SECTIONS])
    from scapi.outputs.report.diffusion import model_sections  # only now, as it imports PyTorch

    return _page("model_page.html", result, model_sections(result))


def _page(page: str, result: Any, builders: Sequence[tuple[str, str, Callable[[], dict[str, Any] | None]]]) -> str:
    sections = []
    for template, title, build in builders:
        try:
            content = build()
        except ScapiError as error:  # the run is worth reporting even so
            template, content = "omitted", {"reason": str(error).rstrip(".")}
        if content is not None:
            sections.append((template, title, content))
    return _templates().get_template(page).render(result=result, problem=result.problem, sections=sections)


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("scapi.outputs.report"),
        autoescape=True,
        undefined=StrictUndefined,
        lstrip_blocks=True,
    )

    def with_true_minus(show: Callable[..., str]) -> Callable[..., str]:
        return lambda *arguments, **options: show(*arguments, **options).replace("-", "−")

    shows = (fixed, percent, significant, gap_points, drawing.number)
    environment.filters |= {show.__name__: with_true_minus(show) for show in shows}
    environment.filters |= {
        "rounded": rounded,
        "counted": counted,
        "shortened": shortened,
        "printable": printable,
    }
    environment.tests["finite"] = math.isfinite
    environment.globals |= {"version": __version__, "colours": drawing}
    environment.globals["interval"] = lambda *ends: [end.replace("-", "−") for end in interval(*ends)]
    return environment
