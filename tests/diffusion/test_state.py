"""A checkpoint is a stored format: it holds the listed attributes, whatever else the classes gain."""

from dataclasses import field, make_dataclass, replace

import numpy as np

from scapi.diffusion.engine import DiffusionEngine
from scapi.loop.iteration import run_engine
from scapi.loop.records import Observer
from scapi.workers.local import Worker
from tests.diffusion import textbook


def extended(record, **changes):
    """The same record, of a subclass with one attribute more."""
    wider = make_dataclass("Wider", [("extra", float, field(default=1.0))], bases=(type(record),), frozen=True)
    return wider(**{name: getattr(record, name) for name in record.__dataclass_fields__} | changes)


def test_a_new_attribute_changes_no_array():
    problem = textbook.pairs().problem.with_settings(iterations=1, anchors=32, knots=2, certificate_paths=256)
    states, observer = [], Observer()
    observer.on_state = states.append
    with Worker(problem, 1) as worker:
        run_engine(DiffusionEngine(problem), worker, [observer])
    [state] = states
    wider = replace(
        state,
        budget=extended(state.budget),
        progress=extended(state.progress),
        pilot=extended(state.pilot, law=extended(state.pilot.law, frame=extended(state.pilot.law.frame))),
        iterates=tuple(map(extended, state.iterates)),
    )
    np.testing.assert_equal(wider.to_arrays(), state.to_arrays())
