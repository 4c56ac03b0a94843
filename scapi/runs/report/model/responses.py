"""Charts of each action against each state and against time, where the policy's own paths go."""

from typing import Any

import numpy as np

from scapi.adjoints.torch_settings import one_thread
from scapi.arrays import Array
from scapi.diffusions.policy import DiffusionPolicy
from scapi.problem import Diffusion
from scapi.runs.report import drawing
from scapi.runs.report.model.paths import Sample, drawable, widen
from scapi.runs.report.names import shortened
from scapi.runs.report.panels import Key, Panel, finish, new_axes

MOMENTS = (0.1, 0.5, 0.9)  # of the horizon
REACH = (2, 98)  # percentiles
POINTS = 25
LEAST_REACH = 0.02  # of a state's size, for one that no noise moves


def section(policy: DiffusionPolicy, sample: Sample) -> dict[str, Any]:
    problem, medians = policy.problem, np.median(sample.states, axis=1)
    nodes = [round(share * (len(sample.times) - 1)) for share in MOMENTS]
    keys = [
        Key(f"time {drawing.number(sample.times[node], 3)}", colour)
        for node, colour in zip(nodes, drawing.SERIES, strict=False)
    ]
    curves: dict[int, list[tuple[Array, Array]]] = {state: [] for state in sample.drawn_states}
    with one_thread(), np.errstate(all="ignore"):
        for state, node in ((state, node) for state in curves for node in nodes):
            points = np.tile(medians[node], (POINTS, 1))
            points[:, state] = _grid(problem, state, sample.states[node, :, state])
            curves[state].append((points[:, state], policy(sample.times[node], points)))
        times = sample.times[:-1]
        at_median, at_start = policy(times, medians[:-1]), policy(times, problem.start)
    names = {action: problem.action_names[action] for action in sample.drawn_actions}
    panels = [
        _against_state(name, problem.state_names[state], [(grid, found[:, action]) for grid, found in lines], keys)
        for state, lines in curves.items()
        for action, name in names.items()
    ]
    panels += [_against_time(name, times, at_median[:, action], at_start[:, action]) for action, name in names.items()]
    return {"panels": panels, "reach": REACH, "states": len(curves), "actions": len(sample.drawn_actions)}


def _grid(problem: Diffusion, state: int, values: Array) -> Array:
    low, high = np.percentile(values, REACH)
    if high - low < 1e-6 * (size := max(abs(low), abs(high)) or 1):
        low = max(low - LEAST_REACH * size, (low + problem.state_lower[state]) / 2)
        high = min(high + LEAST_REACH * size, (high + problem.state_upper[state]) / 2)
    return np.linspace(low, high, POINTS)


def _against_state(action: str, state: str, lines: list[tuple[Array, Array]], keys: list[Key]) -> Panel:
    axes = new_axes("State", "Action")
    for (grid, actions), key in zip(lines, keys, strict=True):
        axes.plot(drawable(grid), drawable(actions), color=key.colour, linewidth=1.7)
    return finish(widen(axes), _title(action, state), *keys)


def _against_time(action: str, times: Array, at_median: Array, at_start: Array) -> Panel:
    axes = new_axes("Time", "Action")
    axes.plot(times, drawable(at_median), color=drawing.POLICY, linewidth=1.7)
    axes.plot(times, drawable(at_start), color=drawing.MUTED, linewidth=1.1, linestyle=(0, (4, 2)))
    keys = Key("at the median state", drawing.POLICY), Key("at the start state", drawing.MUTED, "dashed")
    return finish(widen(axes), _title(action, "time"), *keys)


def _title(action: str, other: str) -> str:
    return f"{shortened(action, 31)} against {shortened(other, 31)}"
