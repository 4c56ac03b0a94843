from tests.runs.fixtures import bootstrapped, endowment, evaluated, own_project, quick_evaluations, solved, solved_model  # noqa: F401
from tests.runs.traded import drifting, traded  # noqa: F401
