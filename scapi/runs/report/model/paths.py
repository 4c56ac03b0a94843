"""The policy's own paths, as percentiles of each state and action over time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from scapi.adjoints.torch_settings import one_thread
from scapi.arrays import Array
from scapi.diffusions.budget import effort
from scapi.diffusions.records import DiffusionResult
from scapi.problem import Diffusion
from scapi.runs.report import drawing
from scapi.runs.report.outcomes import PERCENTILES, draw_fan
from scapi.runs.report.panels import Key, Panel, finish, new_axes

MOST_DRAWN = 4  # of the states, and of the actions
PATH_STEPS, FEWEST_PATHS, MOST_PATHS = 30_000, 40, 600
FEWEST_STEPS, MOST_STEPS = 40, 200
FLAT = 0.02  # the narrowest axis, as a share of its values, so that noise is not magnified into a shape
DRAWABLE = 1e100


@dataclass(frozen=True)
class Sample:
    times: Array  # (nodes,)
    states: Array  # (nodes, paths, states)
    actions: Array  # (nodes, paths, actions)
    drawn_states: list[int]
    drawn_actions: list[int]


def simulate(result: DiffusionResult) -> Sample:
    """Its size follows from the problem's and not from the clock, so the same result gives the same page."""
    problem = result.problem
    steps = min(max(2 * result.iterates[-1].steps if result.iterates else 0, FEWEST_STEPS), MOST_STEPS)
    count = min(max(int(PATH_STEPS / effort(problem) / steps) // 20 * 20, FEWEST_PATHS), MOST_PATHS)
    with one_thread(), np.errstate(all="ignore"):
        times, states, actions = result.policy.paths(count, steps, problem.solver.seed)
    return Sample(times, states, actions, list(range(problem.states))[:MOST_DRAWN], largest(actions[0, 0], MOST_DRAWN))


def largest(action: Array, most: int) -> list[int]:
    """In the model's own order."""
    return sorted(np.argsort(-np.abs(action), kind="stable")[:most].tolist())


def section(problem: Diffusion, sample: Sample) -> dict[str, Any]:
    times, states, actions = sample.times, sample.states, sample.actions
    return {
        "paths": states.shape[1],
        "steps": len(times) - 1,
        "states": [_fan(times, states[..., i], problem.state_names[i], "State") for i in sample.drawn_states],
        # No action is taken at the horizon itself.
        "actions": [
            _fan(times[:-1], actions[:-1, :, i], problem.action_names[i], "Action") for i in sample.drawn_actions
        ],
    }


def drawable(values: Array) -> Array:
    return np.where(np.abs(values) < DRAWABLE, values, np.nan)


def widen(axes: Axes) -> Axes:
    low, high = axes.get_ylim()
    if high - low < (least := FLAT * max(abs(low), abs(high))):
        axes.set_ylim((low + high - least) / 2, (low + high + least) / 2)
    return axes


def _fan(times: Array, values: Array, name: str, noun: str) -> Panel:
    axes = new_axes("Time", noun)
    keys = draw_fan(axes, times, drawable(np.percentile(drawable(values), PERCENTILES, axis=1)))
    axes.plot(times, drawable(values[:, 0]), color=drawing.HEDGING, linewidth=0.8)
    return finish(widen(axes), name, *keys, Key("one path", drawing.HEDGING))
