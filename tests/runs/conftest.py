from tests.runs.fixtures import endowment, own_project, solved, solved_model  # noqa: F401
