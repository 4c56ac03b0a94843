"""A small sample of the current policy's paths, which says where to put anchors and how long a step may be."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from scapi.arrays import Array
from scapi.diffusion.anchors import Frame, Law
from scapi.diffusion.backpropagation import action_slopes
from scapi.diffusion.budget import effort, node_counts
from scapi.diffusion.greedy import Rule, coefficients_at
from scapi.diffusion.result import Value
from scapi.diffusion.rollouts import Rollouts, subdivided
from scapi.diffusion.valuation import interval
from scapi.loop.jobs import Runner
from scapi.loop.streams import Purpose, stream
from scapi.problem.settings import Mix

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion


PATHS, FEWEST_PATHS, PROBES = 256, 32, 16
NUDGE = 1e-5  # spreads
SPARE_SPEED = 1.5  # by which a policy may outrun the grid of the one before
SHARPEST = 4  # the largest slope of a tanh unit, per spread


@dataclass(frozen=True)
class Survey:
    law: Law
    states: Array  # (knots, paths, states)
    speeds: Array  # (knots,): the usual rate of the fastest motion, whether the actions react or are held fixed
    noise: Array  # (states, states): the usual covariance of the states in the law's frame, per unit of time

    def speeds_between(self, knots: Array) -> Array:
        at_knots = np.interp(knots, self.law.knots, self.speeds)
        return np.maximum(at_knots[:-1], at_knots[1:])

    def blur(self, longest_step: float) -> Array:
        """A unit that one step's noise can cross makes the control variate noisier than it helps."""
        return self.noise * longest_step + np.eye(len(self.noise)) / SHARPEST**2


@np.errstate(all="ignore")
def take_survey(
    problem: Diffusion, rule: Rule, frame: Frame, knots: Array, earlier: Survey | None, runner: Runner
) -> tuple[Survey, Value]:
    """And the policy's value on this coarse grid. The noise is the same at every iterate."""
    moments = np.r_[knots[:-1], knots[-2:].mean()]  # at the horizon itself a rate of spending may have no limit
    if earlier:  # on its grid a policy that is much faster would explode, so the new one's speed counts too
        own = fastest_rates(problem, rule, earlier.law.frame, moments, _probes(problem, earlier.law, knots))
        speeds = np.maximum(earlier.speeds_between(knots), np.maximum(own[:-1], own[1:]) / SPARE_SPEED)
    else:
        speeds = fastest_rates(problem, rule, frame, knots[1:], problem.start[None, None])
    counts = node_counts(problem, knots, speeds)
    paths = max(2 * int(PATHS / 2 / effort(problem) ** 0.5), FEWEST_PATHS)
    job = Rollouts(rule, subdivided(knots, counts), paths, paths, problem.solver.seed, Purpose.MONITOR)
    [[rolled]] = runner.map(job)
    states = rolled.states[np.r_[0, np.cumsum(counts)]]
    limits = problem.polyhedron
    law = Law.of(frame, knots, states, bool(len(limits.rows) or np.isfinite([limits.lower, limits.upper]).any()))
    probed = _probes(problem, law, knots)
    times, flat = np.repeat(moments, probed.shape[1]), probed.reshape(-1, problem.states)
    diffusion = coefficients_at(problem, times, flat, rule.act(problem, times, flat).actions)[1]
    diffusion = law.frame.slopes(flat)[0][..., None] * (law.frame.mixing @ diffusion)
    covariances = np.nan_to_num(diffusion @ diffusion.swapaxes(1, 2), posinf=0, neginf=0)
    traces = np.trace(covariances, axis1=1, axis2=2)
    noise = covariances[traces <= np.quantile(traces, 0.9)].mean(axis=0)
    value = interval(rolled.payoffs.reshape(-1, 2).mean(axis=1))
    return Survey(law, states, fastest_rates(problem, rule, law.frame, moments, probed), noise), value


def _probes(problem: Diffusion, law: Law, knots: Array) -> Array:
    random = stream(problem.solver.seed, Purpose.FEEDBACK)
    return np.array([law.anchors(problem, time, PROBES, random, Mix())[0] for time in knots])


def fastest_rates(problem: Diffusion, rule: Rule, frame: Frame, times: Array, states: Array) -> Array:
    """Nearly the highest over states, (times, points, states), of the largest eigenvalue of the drift's slope."""
    s = np.broadcast_to(states, (len(times), *states.shape[1:])).reshape(-1, problem.states)
    t = np.repeat(times, states.shape[1])
    actions, nudges = rule.act(problem, t, s).actions, NUDGE / frame.slopes(s)[0]
    nudges *= np.where(s + nudges > problem.state_upper, -1, 1)
    moves = action_slopes(problem, rule, t, s, actions) * nudges[:, None]
    rows = np.eye(problem.states + 1, problem.states, -1)
    drifts = [
        [coefficients_at(problem, t, s + nudges * row, actions + reacts * moves @ row)[0] for row in rows]
        for reacts in (0, 1)
    ]
    slopes = np.moveaxis(np.array(drifts)[:, 1:] - np.array(drifts)[:, :1], 1, 3) / nudges[:, None]
    roots = np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))
    # Euler's step feeds a rotation, for as long as the motion is remembered.
    memory = 1 / np.maximum(np.abs(roots.real), 1 / problem.horizon)
    rates = np.max(np.abs(roots) + np.minimum(roots.imag**2 * memory, 3 * np.abs(roots.imag)), axis=(0, 2))
    return np.quantile(rates.reshape(len(times), -1), 0.9, axis=1)
