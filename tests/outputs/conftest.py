from tests.runs.fixtures import own_project, solved, solved_model  # noqa: F401
