"""Fill the template."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from scapi.iteration.records import Result


def render(result: Result) -> str:
    environment = Environment(loader=PackageLoader("scapi.runs.report"), autoescape=True, undefined=StrictUndefined)
    return environment.get_template("page.html").render(result=result, holdings=result.policy.holdings().itertuples())
