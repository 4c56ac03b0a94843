"""The engine alone, on one thread."""

from scapi.diffusion.engine import DiffusionEngine
from scapi.loop.iteration import run_engine
from scapi.workers.local import Worker


def solved(problem, **settings):
    problem = problem.with_settings(**{"threads": 1, "certificate_paths": 256} | settings)
    with Worker(problem, 1) as worker:
        return run_engine(DiffusionEngine(problem), worker)


def measured(name, case):
    """A case's result and its true error. The line that it prints is a row of the manual's table."""
    result = solved(case.problem)
    error = case.error(result.policy)
    print(f"{name}: relative error {error:.1e}, {result.iterations} iterates in {result.seconds:.0f} s")
    return result, error
