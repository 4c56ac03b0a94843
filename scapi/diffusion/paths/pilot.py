"""The pilot run: a small sample of a rule's paths, which says where to put anchors and how long a step may be."""

from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array
from scapi.diffusion.budget import effort, node_counts
from scapi.diffusion.dynamics import coefficients_at, subdivided
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.paths.anchors import AnchorLaw
from scapi.diffusion.paths.rollouts import RolloutJob
from scapi.diffusion.rules.coordinates import CoordinateFrame
from scapi.diffusion.rules.greedy import GreedyRule
from scapi.loop.jobs import Runner
from scapi.loop.streams import Purpose, stream
from scapi.problem.settings import AnchorMix

PATHS, FEWEST_PATHS, PROBES = 256, 32, 16
NUDGE = 1e-5  # of a finite difference, in spreads
SPARE_SPEED = 1.5  # by which a policy may outrun the grid of the one before
SHARPEST = 4  # the largest slope of a tanh unit, per spread


@dataclass(frozen=True)
class Pilot:
    """What a pilot run has measured."""

    law: AnchorLaw
    states: Array  # (knots, paths, states)
    speeds: Array  # (knots,): the usual rate of the fastest motion, whether the actions react or are held fixed
    noise: Array  # (states, states): the usual covariance of the states in the law's frame, per unit of time

    def speeds_between(self, knots: Array) -> Array:
        """The speed in each interval between these knots: the larger of those at its ends."""
        at_knots = np.interp(knots, self.law.knots, self.speeds)
        return np.maximum(at_knots[:-1], at_knots[1:])

    def blur(self, longest_step: float) -> Array:
        """The covariance that limits a tanh unit's slope. A unit that one step's noise can cross adds noise."""
        return self.noise * longest_step + np.eye(len(self.noise)) / SHARPEST**2


@np.errstate(all="ignore")
def run_pilot(
    problem: Diffusion, rule: GreedyRule, frame: CoordinateFrame, knots: Array, earlier: Pilot | None, runner: Runner
) -> tuple[Pilot, Array]:
    """Run a pilot, on the same noise at every iterate. It also returns the mean payoff of each antithetic pair."""
    moments = np.r_[knots[:-1], knots[-2:].mean()]  # at the horizon itself a rate of spending may have no limit
    if earlier:  # on its grid a policy that is much faster would explode, so the new one's speed counts too
        own = fastest_rates(problem, rule, earlier.law.frame, moments, _probes(problem, earlier.law, knots))
        speeds = np.maximum(earlier.speeds_between(knots), np.maximum(own[:-1], own[1:]) / SPARE_SPEED)
    else:
        speeds = fastest_rates(problem, rule, frame, knots[1:], problem.start[None, None])
    counts = node_counts(problem, knots, speeds)
    paths = max(2 * int(PATHS / 2 / effort(problem) ** 0.5), FEWEST_PATHS)
    job = RolloutJob(rule, subdivided(knots, counts), paths, paths, problem.solver.seed, Purpose.MONITOR)
    [[rolled]] = runner.map(job)
    states = rolled.states[np.r_[0, np.cumsum(counts)]]
    limits = problem.polyhedron
    law = AnchorLaw.of(frame, knots, states, bool(len(limits.rows) or np.isfinite([limits.lower, limits.upper]).any()))
    probed = _probes(problem, law, knots)
    times, flat = np.repeat(moments, probed.shape[1]), probed.reshape(-1, problem.states)
    actions = rule.act(problem, times, flat).actions
    diffusion = coefficients_at(problem, times, flat, actions)[1]
    diffusion = law.frame.slopes(flat)[0][..., None] * (law.frame.mixing @ diffusion)
    covariances = np.nan_to_num(diffusion @ diffusion.swapaxes(1, 2), posinf=0, neginf=0)
    traces = np.trace(covariances, axis1=1, axis2=2)
    noise = covariances[traces <= np.quantile(traces, 0.9)].mean(axis=0)
    speeds = fastest_rates(problem, rule, law.frame, moments, probed, actions)
    return Pilot(law, states, speeds, noise), rolled.payoffs.reshape(-1, 2).mean(axis=1)


def fastest_rates(
    problem: Diffusion,
    rule: GreedyRule,
    frame: CoordinateFrame,
    times: Array,
    states: Array,
    actions: Array | None = None,
) -> Array:
    """The speed of the fastest motion at each time: the drift's largest eigenvalue, at nearly the worst of the states.

    states: (times, points, states). actions: the rule's own there, if the caller has them already.
    """
    s = np.broadcast_to(states, (len(times), *states.shape[1:])).reshape(-1, problem.states)
    t = np.repeat(times, states.shape[1])
    actions = rule.act(problem, t, s).actions if actions is None else actions
    nudges = NUDGE / frame.slopes(s)[0]
    nudges *= np.where(s + nudges > problem.state_upper, -1, 1)
    moves = rule.action_slopes(problem, t, s, actions) * nudges[:, None]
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


def _probes(problem: Diffusion, law: AnchorLaw, knots: Array) -> Array:
    random = stream(problem.solver.seed, Purpose.FEEDBACK)
    return np.array([law.anchors(problem, time, PROBES, random, AnchorMix())[0] for time in knots])
