import pytest
from typer.testing import CliRunner

from scapi.cli import app
from tests.runs.fixtures import bootstrapped, endowment, evaluated, own_project, quick_evaluations, solved, solved_model  # noqa: F401
from tests.runs.traded import drifting, traded  # noqa: F401


@pytest.fixture
def cli():
    """Run a command in this process, which saves the imports. A traceback fails the test."""
    return lambda *arguments: CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
