"""The engine alone, on one thread."""

from scapi.diffusions.engine import DiffusionEngine
from scapi.iteration.loop import run_engine
from scapi.shards.worker import Worker


def solved(problem, **settings):
    problem = problem.with_settings(**{"threads": 1, "certificate_paths": 256} | settings)
    with Worker(problem, 1) as worker:
        return run_engine(DiffusionEngine(problem), worker)
