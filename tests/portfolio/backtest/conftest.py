from tests.cli.conftest import cli  # noqa: F401
from tests.runs.fixtures import own_project  # noqa: F401
