"""The audit of a diffusion's adjoints: the fitted λ against central differences of the payoff, on common noise.

With the latent actions frozen they give the open-loop adjoint, which λ is meant to be. With the policy reacting they
give the gradient of its value. The two differ by the defect, which vanishes at an optimum.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import tensor

from scapi.arrays import Array
from scapi.diffusion.budget import effort
from scapi.diffusion.dynamics import antithetic, coefficients_at, has_exploded, step, subdivided, terminal_at
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.result import AdjointAudit, DiffusionResult
from scapi.diffusion.rules.greedy import GreedyRule
from scapi.loop.jobs import Runner
from scapi.loop.streams import Purpose, stream
from scapi.numerics.arithmetic import ceil_divide, richardson
from scapi.numerics.torch_settings import one_thread

THRESHOLD = 0.05  # for the fit's error and for the defect, as shares of the adjoint's size
SCORE = 3.0  # standard errors in a margin
TIMES, QUANTILES = 3, (0.1, 0.5, 0.9)
PILOT_PATHS, PILOT_STEPS = 64, 8  # the paths that supply the states, and their steps from one time to the next
FEWEST_STEPS, REFINEMENT = 24, 2  # of the coarse grid over the whole horizon, and beside the last iterate's
FINER = 4  # of a second try, where the time step alone leaves the verdict open
PATH_STEPS, FEWEST_PATHS, MOST_PATHS = 1_200_000, 16, 1024
SHARD_ROWS = 8192  # paths and their nudged copies, for a small problem
NUDGE = 1e-3  # of a state's spread, or of its distance from a bound
INSIDE = 0.01  # spreads, by which a state on its bound is moved in
NEGLIGIBLE = 0.1  # of the largest effect on the value that one spread of any state has


@dataclass(frozen=True)
class DifferenceJob:
    """The job of the differences at a few states at one time. Each path runs on `times` and on a grid twice as fine."""

    rule: GreedyRule
    times: Array  # from that time to the horizon
    states: Array  # (places, states)
    nudges: Array  # (places, states)
    pairs: int  # of antithetic paths from each state, in one shard
    shards: int
    seed: int
    number: int  # of the time

    @property
    def path_steps(self) -> int:
        places, count = self.states.shape
        return 2 * self.pairs * self.shards * places * (1 + 4 * count) * 3 * (len(self.times) - 1)

    def __len__(self) -> int:
        return self.shards

    @np.errstate(all="ignore")
    def run(self, index: int, problem: Diffusion) -> Array:
        """Sums over the pairs: of the extrapolated slopes, of their squares, and of their change between the grids.

        Each is (3, places, states): with the actions frozen, with the policy reacting, and the second less the first.
        """
        random, places = stream(self.seed, Purpose.AUDITED_ADJOINT, self.number, index), len(self.states)
        times = subdivided(self.times, np.full(len(self.times) - 1, 2))
        increments = antithetic(times, places * self.pairs, problem.noises, random)
        starts, nudges = (np.repeat(part, 2 * self.pairs, axis=0) for part in (self.states, self.nudges))
        fine, coarse = (
            _slopes(problem, self.rule, grid, starts, nudges, noise).reshape(3, places, self.pairs, 2, -1).mean(axis=3)
            for grid, noise in ((times, increments), (self.times, increments[::2] + increments[1::2]))
        )
        extrapolated = richardson(fine, coarse, order=1)
        return np.sum([extrapolated, extrapolated**2, fine - coarse], axis=3)


@np.errstate(all="ignore")
def audit_adjoints(result: DiffusionResult, runner: Runner) -> DiffusionResult:
    """The same result, with its `audit`. `solver.certificate_paths`, if set, is the number of paths from each state."""
    problem, rule = result.problem, result.policy.rule
    with one_thread():
        times, states, spread = _places(result)
    t, s = np.repeat(times, [len(each) for each in states]), np.vstack(states)

    def measured(number: int, finer: int) -> Array:
        return _measured(_job(result, number, times[number], states[number], spread, finer), runner)

    by_time = [measured(number, 1) for number in range(TIMES)]
    size = _sizes(np.concatenate(by_time, axis=2)[0, 0], spread)
    for number, (_, noise, step_error) in enumerate(by_time):
        if np.any(step_error > np.maximum(THRESHOLD / 2 * size[t == times[number]], SCORE * noise)):
            by_time[number] = measured(number, FINER)
    truth, standard_errors, step_errors = np.concatenate(by_time, axis=2)

    fitted, size = rule.field.at(t, s).first, _sizes(truth[0], spread)
    margins = (SCORE * standard_errors + step_errors) / size
    columns = {"fitted": fitted}
    for which, name in enumerate(("open_loop", "value_gradient")):
        columns[name] = truth[which]
        columns |= {f"{name}_se": standard_errors[which], f"{name}_step": step_errors[which]}
    columns |= {"size": size, "error": (fitted - truth[0]) / size, "error_margin": margins[0]}
    columns |= {"defect": truth[2] / size, "defect_margin": margins[2]}
    return replace(result, audit=AdjointAudit(_rows(problem, t, s, columns), _checks(columns)))


def _places(result: DiffusionResult) -> tuple[Array, list[Array], Array]:
    """The times, a few of the policy's own states at each, and each state's spread over the whole plan."""
    problem = result.problem
    times, paths, _ = result.policy.paths(PILOT_PATHS, TIMES * PILOT_STEPS, problem.solver.seed)
    spread = np.subtract(*np.quantile(paths, [0.84, 0.16], axis=(0, 1))) / 2
    spread = np.where(spread > 1e-6 * np.abs(problem.start), spread, np.where(problem.start, np.abs(problem.start), 1))
    spread = np.minimum(spread, problem.state_upper - problem.state_lower)
    states = []
    for s in paths[:-1:PILOT_STEPS]:
        centred = (s - s.mean(axis=0)) / spread
        order = np.argsort(centred @ np.linalg.svd(centred, full_matrices=False)[2][0])  # along the law's longest axis
        s = np.unique(s[order[(np.array(QUANTILES) * len(s)).astype(int)]], axis=0)
        s = np.where(s - problem.state_lower < NUDGE * spread, problem.state_lower + INSIDE * spread, s)
        states.append(np.where(problem.state_upper - s < NUDGE * spread, problem.state_upper - INSIDE * spread, s))
    return times[:-1:PILOT_STEPS], states, spread


def _job(result: DiffusionResult, number: int, time: float, s: Array, spread: Array, finer: int) -> DifferenceJob:
    problem = result.problem
    whole = finer * max(FEWEST_STEPS, REFINEMENT * result.iterates[-1].steps if result.iterates else 0)
    times = np.linspace(time, problem.horizon, math.ceil(whole * (1 - number / TIMES)) + 1)
    cost = effort(problem) * len(s) * (1 + 2 * problem.states)  # of one step of a path from each state
    affordable = min(max(PATH_STEPS / TIMES / (cost * 3 * len(times)), FEWEST_PATHS), MOST_PATHS)
    pairs = max(int(problem.solver.certificate_paths or affordable) // 2, 2)
    shards = ceil_divide(pairs, max(int(SHARD_ROWS / cost / 4), 2))
    nudges = NUDGE * np.minimum(spread, np.minimum(s - problem.state_lower, problem.state_upper - s))
    rule, seed = result.policy.rule, problem.solver.seed
    return DifferenceJob(rule, times, s, nudges, ceil_divide(pairs, shards), shards, seed, number)


def _measured(job: DifferenceJob, runner: Runner) -> Array:
    """The slopes, their standard errors, and their allowances for the time step."""
    pairs = job.pairs * job.shards
    slopes, squares, grid_change = sum(runner.map(job), np.zeros(())) / pairs
    return np.array([slopes, np.sqrt(np.maximum(squares - slopes**2, 0) / (pairs - 1)), np.abs(grid_change)])


def _slopes(
    problem: Diffusion, rule: GreedyRule, times: Array, starts: Array, nudges: Array, increments: Array
) -> Array:
    """Each path's open-loop slope, closed-loop slope and their difference, (3, paths, states). NaN if it exploded.

    The batch is made of copies of the paths. The first is not nudged, and the next 2·states follow the policy from
    nudged starts. The last 2·states have the same starts, and replay the actions of the first.
    """
    paths, count = starts.shape
    nudged = starts + np.vstack([np.eye(count), -np.eye(count)])[:, None] * nudges
    s = first = np.concatenate([starts[None], nudged, nudged]).reshape(-1, count)
    payoffs, reacting = np.zeros(len(s)), (1 + 2 * count) * paths
    for time, span, shared in zip(times, np.diff(times), increments, strict=False):
        chosen = rule.act(problem, time, s[:reacting]).actions
        actions = np.vstack([chosen, np.tile(chosen[:paths], (2 * count, 1))])
        drift, diffusion, reward = coefficients_at(problem, time, s, actions)
        noise = np.tile(shared, (1 + 4 * count, 1))
        # This has mean 0 whatever the field is. A wrong one adds noise to the truth, and cannot shift it.
        martingale = np.einsum("ps,psn,pn->p", rule.field.at(time, s).first, diffusion, noise)
        payoffs += span * reward - martingale
        s = step(problem, tensor(s), tensor(drift), tensor(diffusion), span, tensor(noise)).numpy()
        exploded = has_exploded(problem, s)
        payoffs, s = np.where(exploded, np.nan, payoffs), np.where(exploded[:, None], first, s)
    payoffs += terminal_at(problem, s)
    up, down = payoffs[paths:].reshape(2, 2, count, paths).transpose(1, 0, 3, 2)
    closed_loop, open_loop = (up - down) / (2 * nudges)
    return np.array([open_loop, closed_loop, closed_loop - open_loop])


def _sizes(truth: Array, spread: Array) -> Array:
    """The unit of each component's errors: its own size, but no less than its usual one, since it may cross 0."""
    sizes = np.nan_to_num(np.abs(truth), posinf=0)
    usual = np.median(sizes, axis=0)
    return np.maximum(sizes, np.maximum(usual, NEGLIGIBLE * np.max(usual * spread) / spread) + np.finfo(float).tiny)


def _rows(problem: Diffusion, t: Array, s: Array, columns: dict[str, Array]) -> tuple[dict[str, Any], ...]:
    rows = []
    for place, component in np.ndindex(s.shape):
        numbers = {name: float(column[place, component]) for name, column in columns.items()}
        state = s[place].item() if problem.states == 1 else tuple(s[place].tolist())
        where = {"time": float(t[place]), "state": state, "component": problem.state_names[component]}
        rows.append(where | numbers | {"verdict": _verdict(numbers)})
    return tuple(rows)


def _verdict(row: dict[str, float]) -> str:
    """Whether a row holds, fails or is undecided. NaN, from a path that exploded, decides nothing."""
    findings = [(abs(row[name]), row[f"{name}_margin"]) for name in ("error", "defect")]
    if any(found - margin > THRESHOLD for found, margin in findings):
        return "fails"
    return "holds" if all(found + margin < THRESHOLD for found, margin in findings) else "undecided"


def _checks(columns: dict[str, Array]) -> dict[str, float]:
    fitted, size = columns["fitted"], columns["size"]
    checks = {"threshold": THRESHOLD}
    for name in "open_loop", "value_gradient":
        checks[f"{name}_slope"] = np.sum(fitted / size * columns[name] / size) / np.sum((columns[name] / size) ** 2)
        checks[f"{name}_error"] = np.sqrt(np.mean(((fitted - columns[name]) / size) ** 2))
    checks["defect"] = np.sqrt(np.mean(columns["defect"] ** 2))
    return {name: float(value) for name, value in checks.items()}
