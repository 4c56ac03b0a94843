"""Fill the templates. A section is a template, and a function that gives it its content."""

import math
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from scapi.charts import drawing
from scapi.errors import ScapiError
from scapi.outputs.report import Section, portfolio, wording
from scapi.outputs.report.outcomes import has_moving_rate
from scapi.outputs.report.policies import promised
from scapi.outputs.text import (
    compounded_yearly,
    fixed,
    gap_points,
    interval,
    percent,
    printable,
    rounded,
    shortened,
    significant,
)
from scapi.outputs.view import view_of
from scapi.portfolio.after_costs import terms_text
from scapi.portfolio.result import Result
from scapi.problem.messages import counted
from scapi.version import __version__

if TYPE_CHECKING:
    from scapi.engines import AnyResult


def render_report(result: "AnyResult") -> str:
    """The whole page. It changes no global state, so several threads may render at once."""
    view, opening = view_of(result), {}
    if isinstance(result, Result):
        listed = portfolio.sections(result, view)
        opening = {"summary": _built(portfolio.summary(result)), "promised": promised(result)}
    else:
        from scapi.outputs.report import diffusion  # only now, as it imports PyTorch

        listed = diffusion.sections(result, view)
    page = _templates().get_template(f"{result.problem.kind}_page.html")
    return page.render(result=result, view=view, problem=result.problem, sections=_built(listed), **opening)


def _built(listed: list[Section]) -> list[tuple[str, str, dict[str, Any]]]:
    """The template, the title and the content of each section that has any."""
    sections = []
    for template, title, build in listed:
        try:
            content = build()
        except ScapiError as error:  # the run is worth reporting even so
            template, content = "omitted", {"reason": str(error).rstrip(".")}
        if content is not None:
            sections.append((template, title, content))
    return sections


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

    shows = (fixed, percent, significant, gap_points, drawing.number, wording.share, wording.doubt)
    environment.filters |= {show.__name__: with_true_minus(show) for show in shows}
    environment.filters |= {show.__name__: show for show in (compounded_yearly, rounded, counted, shortened, printable)}
    environment.filters |= {show.__name__: show for show in (wording.period, wording.sentence, terms_text)}
    environment.tests["finite"] = math.isfinite
    environment.tests["with_moving_rate"] = has_moving_rate
    environment.globals |= {"version": __version__, "colours": drawing}
    environment.globals["interval"] = lambda *ends: [end.replace("-", "−") for end in interval(*ends)]
    return environment
