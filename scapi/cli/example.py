"""`scapi example`: the packaged problems and models."""

import sys
from typing import Annotated

import typer


def example(name: Annotated[str | None, typer.Argument(help="The example to print.")] = None) -> None:
    """List the packaged problems and models, or print one to edit."""
    from scapi.problem.file.examples import example_names, example_text, model_names

    if name is not None:
        sys.stdout.write(example_text(name))
        return
    descriptions = example_names() | model_names()
    width = max(map(len, descriptions))
    for known, description in descriptions.items():
        print(f"{known:<{width}}  {description}")
