from tests.runs.fixtures import own_project, solved  # noqa: F401
