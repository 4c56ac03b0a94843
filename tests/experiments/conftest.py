from tests.runs.fixtures import own_project  # noqa: F401
