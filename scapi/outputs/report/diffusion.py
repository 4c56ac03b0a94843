"""The sections of a diffusion's report. Two of them share one simulation of the policy's own paths."""

import math
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from scapi.arrays import Array
from scapi.charts import drawing
from scapi.charts.drawing import Key, Panel, drawable, finish, new_axes
from scapi.diffusion.budget import effort
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.result import AdjointAudit, DiffusionResult
from scapi.errors import ScapiError
from scapi.numerics.torch_settings import one_thread
from scapi.outputs.report import Section
from scapi.outputs.report.audit import COLOURS
from scapi.outputs.report.convergence import convergence
from scapi.outputs.report.outcomes import PERCENTILES, draw_fan
from scapi.outputs.text import shortened
from scapi.outputs.view import ResultView

MOST_LISTED = 20  # of the states, and of the actions
MOST_DRAWN = 4  # of the states, and of the actions
PATH_STEPS, FEWEST_PATHS, MOST_PATHS = 30_000, 40, 600
FEWEST_STEPS, MOST_STEPS = 40, 200
FLAT = 0.02  # the narrowest axis, as a share of its values, so that noise is not magnified into a shape

MOMENTS = (0.1, 0.5, 0.9)  # of the horizon
REACH = (2, 98)  # percentiles
POINTS = 25
LEAST_REACH = 0.02  # of a state's size, for one that no noise moves

TITLES = {"error": "Error of the fitted adjoint", "defect": "Defect: the effect of the policy's reaction"}


def sections(result: DiffusionResult, view: ResultView) -> list[Section]:
    sample = cache(partial(_simulate, result))
    return [
        ("diffusion_now", "What to do now", lambda: _now(view)),
        ("diffusion_responses", "How the actions respond", lambda: _responses(result, sample())),
        ("diffusion_paths", "Simulated paths", lambda: _paths(result.problem, sample())),
        ("convergence", "Convergence", lambda: convergence(view)),
        ("diffusion_audit", "The audit of the adjoints", lambda: _audit(result.audit)),
    ]


@dataclass(frozen=True)
class SimulatedPaths:
    """The policy's own paths from the start, and which states and actions to draw."""

    times: Array  # (nodes,)
    states: Array  # (nodes, paths, states)
    actions: Array  # (nodes, paths, actions)
    drawn_states: list[int]
    drawn_actions: list[int]


def _simulate(result: DiffusionResult) -> SimulatedPaths:
    """Simulate as much as the problem's size allows. The clock has no say, so the same result gives the same page."""
    problem = result.problem
    steps = min(max(2 * result.iterates[-1].steps if result.iterates else 0, FEWEST_STEPS), MOST_STEPS)
    count = min(max(int(PATH_STEPS / effort(problem) / steps) // 20 * 20, FEWEST_PATHS), MOST_PATHS)
    with one_thread(), np.errstate(all="ignore"):
        times, states, actions = result.policy.paths(count, steps, problem.solver.seed)
    return SimulatedPaths(
        times, states, actions, list(range(problem.states))[:MOST_DRAWN], _largest(actions[0, 0], MOST_DRAWN)
    )


def _now(view: ResultView) -> dict[str, Any]:
    actions, shown = list(view.today.items()), _largest(view.choose_today(), MOST_LISTED)
    return {"actions": [actions[place] for place in shown], "states": list(view.state.items())[:MOST_LISTED]}


def _paths(problem: Diffusion, sample: SimulatedPaths) -> dict[str, Any]:
    """Charts of the percentiles of each state and action over time."""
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


def _fan(times: Array, values: Array, name: str, noun: str) -> Panel:
    axes = new_axes("Time", noun)
    keys = draw_fan(axes, times, drawable(np.percentile(drawable(values), PERCENTILES, axis=1)))
    axes.plot(times, drawable(values[:, 0]), color=drawing.HEDGING, linewidth=0.8)
    return finish(_widened(axes), name, *keys, Key("one path", drawing.HEDGING))


def _responses(result: DiffusionResult, sample: SimulatedPaths) -> dict[str, Any]:
    """Charts of each action against each state and against time, where the policy's own paths go."""
    if not math.isfinite(result.value.estimate):
        raise ScapiError("the policy's paths explode, so they give no range of states to draw it on")
    policy, problem, medians = result.policy, result.policy.problem, np.median(sample.states, axis=1)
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
    """Values of one state across the bulk of its paths, inside its domain."""
    low, high = np.percentile(values, REACH)
    if high - low < 1e-6 * (size := max(abs(low), abs(high)) or 1):
        low = max(low - LEAST_REACH * size, (low + problem.state_lower[state]) / 2)
        high = min(high + LEAST_REACH * size, (high + problem.state_upper[state]) / 2)
    return np.linspace(low, high, POINTS)


def _against_state(action: str, state: str, lines: list[tuple[Array, Array]], keys: list[Key]) -> Panel:
    axes = new_axes("State", "Action")
    for (grid, actions), key in zip(lines, keys, strict=True):
        axes.plot(drawable(grid), drawable(actions), color=key.colour, linewidth=1.7)
    return finish(_widened(axes), _title(action, state), *keys)


def _against_time(action: str, times: Array, at_median: Array, at_start: Array) -> Panel:
    axes = new_axes("Time", "Action")
    axes.plot(times, drawable(at_median), color=drawing.POLICY, linewidth=1.7)
    axes.plot(times, drawable(at_start), color=drawing.MUTED, linewidth=1.1, linestyle=drawing.DASHED)
    keys = Key("at the median state", drawing.POLICY), Key("at the start state", drawing.MUTED, "dashed")
    return finish(_widened(axes), _title(action, "time"), *keys)


def _title(action: str, other: str) -> str:
    return f"{shortened(action, 31)} against {shortened(other, 31)}"


def _audit(audit: AdjointAudit | None) -> dict[str, Any] | None:
    """Charts of the two findings of each row of the audit, against the threshold."""
    if not audit:
        return None
    return {"audit": audit, "panels": [_panel(audit, name, title) for name, title in TITLES.items()]}


def _panel(audit: AdjointAudit, name: str, title: str) -> Panel:
    """A dot for each row, with a stroke across its margin."""
    axes, table, keys = new_axes("Row of audit.csv", "% of the adjoint's size"), audit.table(), []
    for verdict, colour in COLOURS.items():
        if len(rows := table[table["verdict"] == verdict]):
            found, margin = (100 * drawable(rows[column].to_numpy()) for column in (name, f"{name}_margin"))
            axes.vlines(rows.index + 1, found - margin, found + margin, color=colour, linewidth=0.7)
            axes.plot(rows.index + 1, found, color=colour, linestyle="", marker="o", markersize=2.8)
            keys.append(Key(f"{verdict}: {len(rows):,}", colour, "area"))
    for threshold in 100 * audit.checks["threshold"] * np.array([-1, 1]):
        axes.axhline(threshold, color=drawing.INK, linewidth=1, linestyle=drawing.DASHED)
    drawing.linear_ticks(axes.xaxis, 8, whole=True)
    return finish(axes, title, *keys, Key("threshold", drawing.INK, "dashed"))


def _largest(action: Array, most: int) -> list[int]:
    """The places of the largest actions, in the model's own order."""
    return sorted(np.argsort(-np.abs(action), kind="stable")[:most].tolist())


def _widened(axes: Axes) -> Axes:
    axes.set_ylim(drawing.at_least(axes.get_ylim(), FLAT * max(map(abs, axes.get_ylim()))))
    return axes
