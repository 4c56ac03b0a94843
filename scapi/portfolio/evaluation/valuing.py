"""The certainty equivalents of policies in one market, on common noise, each on paths guided by its own value."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from scapi.arrays import Array
from scapi.loop.jobs import Runner
from scapi.loop.streams import Purpose, path_normals, stream
from scapi.numerics.arithmetic import ceil_divide
from scapi.portfolio.assessment import UNKNOWN, Interval
from scapi.portfolio.certificate import ATTEMPTS, HEAVY_TAIL, HOPELESS_TAIL, SCORE
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.evaluation.guide import Cloud, Guide, ValueBasis, bending_directions, fit_guide, with_corners
from scapi.portfolio.evaluation.paths import Guided, simulate
from scapi.portfolio.evaluation.rules import FunctionRule, Rule
from scapi.portfolio.iteration.budget import STEP_TIMES_SPEED
from scapi.portfolio.paths.estimator import coupled_path_steps
from scapi.portfolio.paths.valuation import Rates, estimate_rates


class Effort(NamedTuple):
    """How sharp the answers should be, and what they may cost."""

    aim: float  # a yearly rate: for the noise at each end of an interval, and again for the error of the time step
    work: float  # for each policy, in about seconds of one core
    paths: int  # the most for the outcomes
    rounds: int  # the most in the search for a guide


THOROUGH = Effort(2.5e-5, 30.0, 32768, 5)  # for `scapi evaluate`
USUAL = Effort(5e-5, 3.0, 8192, 3)  # for a run with an `evaluation:` block
QUICK = Effort(2e-4, 0.2, 2048, 2)  # for a plain run
ROUGH = Effort(1e-3, 0.2, 2048, 2)  # for a bootstrap's draws, which differ by far more

STEP_WORK, FACTOR_WORK, SPENDING_WORK = 5e-8, 5e-8, 1e-6  # of one path-step, beside the policy's own
SHARD_PAIRS, SHARD_NUMBERS = 512, 2**22
FIRST_PATHS, FEWEST_PATHS = 2048, 256
FIRST_STEPS, FEWEST_STEPS, MOST_STEPS = 24, 12, 20_000
MANY_STEPS = 1000
FUNCTION_STEPS = 60  # a function may hide what it does between the dates of a coarser grid

# The bases to try in turn: units for each factor, and whether with squares. None is as the best so far.
BASES = ((0, True), (12, False), (12, True), (24, None), (24, None))
MOST_UNITS, MOST_SQUARED = 96, 20  # the second counts factors
PILOT_PATHS, PILOT_STEPS, GUIDE_STEPS, CLOUD_POINTS = 256, 240, 32, 1024
# Standard deviations of the log weights: one that no guide need improve on, and one whose paths say nothing.
EVEN, WILD = 0.1, 3.0

# Of the change between the grids. Where a policy jumps in time, the error that is left is up to 4/3 of it.
GRID_ALLOWANCE = 1.5
HIDDEN_BY_GRIDS = 0.2  # of the aim: errors of both signs can make two grids agree by chance
ROUNDING = 1e-12


def step_work(model: Dynamics, rule: Rule) -> float:
    return STEP_WORK + FACTOR_WORK * model.factors + SPENDING_WORK * bool(model.annuity) + rule.work


def stable_steps(model: Dynamics, guide: Guide) -> int:
    """The fewest steps over the horizon that can follow the paths of this guide."""
    speed = max(guide.speed, model.annuity.speed if model.annuity else 0.0)
    return min(max(math.ceil(model.horizon * speed / STEP_TIMES_SPEED["trapezoid"]), FEWEST_STEPS), MOST_STEPS)


@dataclass(frozen=True)
class Guiding:
    """The job that finds a guide for each policy: a shard is one policy's search.

    A round fits the value on a cloud of states, and runs a few paths under it. They judge the fit by how even their
    weights are, and give the next round its cloud.
    """

    model: Dynamics
    rules: tuple[Rule, ...]
    seed: int
    effort: Effort

    @property
    def path_steps(self) -> int:
        return len(self.rules) * 2 * GUIDE_STEPS * (CLOUD_POINTS + PILOT_PATHS)

    @property
    def runs_users_code(self) -> bool:
        return any(isinstance(rule, FunctionRule) for rule in self.rules)

    def __len__(self) -> int:
        return len(self.rules)

    @np.errstate(all="ignore")
    def run(self, index: int, backend: Any) -> Guide:
        model, rule, random = self.model, self.rules[index], stream(self.seed, Purpose.EVALUATION_GUIDE)
        affordable = self.effort.work / step_work(model, rule) / (2 * GUIDE_STEPS)  # points in a round
        best, least, cloud = Guide.none(model), math.inf, self._first_cloud(random)
        for units_a_factor, has_squares in BASES[: self.effort.rounds]:
            has_squares = best.basis.has_squares if has_squares is None else has_squares
            units, scale = min(units_a_factor * model.factors, MOST_UNITS), 1 + 3 * (units_a_factor > 12)
            if 12 * units > affordable:  # a policy of many assets is dear at each point
                break
            directions = bending_directions(model, rule, cloud, units, random)
            basis = ValueBasis.over(cloud, directions, has_squares and model.factors <= MOST_SQUARED, random)
            points = cloud.points(int(max(min(affordable / 2, scale * CLOUD_POINTS), 6 * basis.size)), random)
            guide = fit_guide(model, rule, basis, points, round(scale**0.5 * GUIDE_STEPS)) or Guide.none(model)
            if not model.factors:
                return guide
            if stable_steps(model, guide) > max(MANY_STEPS, 8 * stable_steps(model, Guide.none(model))):
                guide = Guide.none(model)  # the value is exploding, and its paths would need more steps than there are
            spread, states = self._pilot(Guided(model, rule, guide), affordable, random)
            if spread < least:
                best, least, cloud = guide, spread, Cloud.around(states) if spread < WILD else cloud
            if least <= (3 * EVEN if units else EVEN):
                break
        return best

    def _pilot(self, guided: Guided, affordable: float, random: np.random.Generator) -> tuple[float, Array]:
        """The standard deviation of a few paths' log weights, and the states that they pass."""
        model, pairs = self.model, int(np.clip(affordable / 2, PILOT_PATHS / 4, PILOT_PATHS)) // 2
        # A coarse grid would add a spread of its own, and hide the difference between two guides.
        steps = max(2 * stable_steps(model, guided.guide), int(min(affordable * GUIDE_STEPS / pairs / 4, PILOT_STEPS)))
        times = with_corners(np.linspace(0, model.horizon, steps + 1), guided.rule.corners)
        sums = simulate(guided, times, _normals(random, pairs, times, model), record=True)
        return abs(model.chi or 1) * float(sums.residual.std()), sums.states.reshape(-1, model.factors)

    def _first_cloud(self, random: np.random.Generator) -> Cloud:
        """Where the factors go under their own law."""
        model, count = self.model, 8
        if not model.factors:
            return Cloud(np.zeros(0), np.zeros((0, 0)))
        decays = expm(-model.mean_reversion * model.horizon * (np.arange(count)[:, None, None] + 0.5) / count)
        normals = random.standard_normal((count, 16 * (1 + model.factors), model.factors))
        return Cloud.around(np.vstack(list(map(model.future_states, decays, normals))))


@dataclass(frozen=True)
class Valuing:
    """The job that values policies in one market, on the same noise and on two coupled grids."""

    policies: tuple[Guided, ...]
    paths: int
    steps: int  # of the coarse grid, before the policies' corners are added
    seed: int
    attempt: int = 0

    @property
    def path_steps(self) -> int:
        return coupled_path_steps(self.paths, self.steps) * len(self.policies)

    @property
    def runs_users_code(self) -> bool:
        return any(isinstance(each.rule, FunctionRule) for each in self.policies)

    @property
    def _shard_pairs(self) -> int:
        return min(SHARD_PAIRS, max(SHARD_NUMBERS // (2 * self.steps * (6 + self.policies[0].model.factors)), 16))

    def __len__(self) -> int:
        return ceil_divide(self.paths // 2, self._shard_pairs)

    @np.errstate(all="ignore")
    def run(self, index: int, backend: Any) -> Array:
        """log W / χ, as (pairs, policy, grid, sign), and then the residuals, as `estimate_rates` reads them."""
        model, corners = self.policies[0].model, np.concatenate([each.rule.corners for each in self.policies])
        pairs = min(self._shard_pairs, self.paths // 2 - index * self._shard_pairs)
        coarse = with_corners(np.linspace(0, model.horizon, self.steps + 1), corners)
        fine = np.interp(np.arange(2 * len(coarse) - 1) / 2, np.arange(len(coarse)), coarse)
        noise = _normals(stream(self.seed, Purpose.EVALUATION, self.attempt, index), pairs, fine, model)
        grids = (fine, noise), (coarse, (noise[0::2] + noise[1::2]) * 0.5**0.5)
        sums = [[simulate(policy, *grid) for grid in grids] for policy in self.policies]
        rows = [[each.growth for each in row] for row in sums]
        rows += [[each.residual for each in row] for row in sums] if model.annuity else []
        return np.reshape(rows, (len(rows), 2, 2, pairs)).transpose(3, 0, 1, 2)


@dataclass(frozen=True)
class Valuations:
    """The rates of some policies in one market, with their errors."""

    policies: tuple[Guided, ...]
    rates: Rates
    hidden: float  # the error that the grids may have in common

    def certainty_equivalent(self, policy: int) -> Interval:
        return self._interval(policy, None)

    def loss(self, policy: int, optimum: int, gap: float) -> Interval:
        """What a policy loses against the best one, given a solved policy that is at most `gap` short of the best."""
        behind = self._interval(optimum, policy)
        return replace(behind, upper=behind.upper + gap)

    def _interval(self, which: int, less: int | None) -> Interval:
        """Weight that a sample misses flatters a policy where γ > 1, and does it down where γ < 1."""
        rate, tails, flatters = self.rates.rate(which, less), self.rates.tails, self.policies[0].model.chi < 0
        own, other = tails[which], 0.0 if less is None else tails[less]
        error = SCORE * rate.standard_error + GRID_ALLOWANCE * rate.grid_change + self.hidden
        if max(own, other) > HOPELESS_TAIL or not math.isfinite(rate.value + error):
            return UNKNOWN
        may_be_lower, may_be_higher = (tail > HEAVY_TAIL for tail in ((own, other) if flatters else (other, own)))
        lower, upper = (
            -math.inf if may_be_lower else rate.value - error,
            math.inf if may_be_higher else rate.value + error,
        )
        return Interval(rate.value, lower, upper)


def value_policies(model: Dynamics, rules: Sequence[Rule], seed: int, effort: Effort, runner: Runner) -> Valuations:
    """Guide and value the policies, with more paths and steps until the aim is met or the work is spent."""
    guides = runner.map(Guiding(model, tuple(rules), seed, effort))
    policies = tuple(Guided(model, rule, guide) for rule, guide in zip(rules, guides, strict=True))
    left = effort.work * len(rules) / float(np.mean([step_work(model, rule) for rule in rules]))  # in path-steps
    fewest = max(stable_steps(model, each.guide) for each in policies)
    wanted = FUNCTION_STEPS if any(isinstance(rule, FunctionRule) for rule in rules) else FIRST_STEPS
    steps = max(min(wanted, int(left / len(rules) / coupled_path_steps(FIRST_PATHS // 2, 1))), fewest)
    paths = int(np.clip(left / len(rules) / coupled_path_steps(2, steps), FEWEST_PATHS, FIRST_PATHS)) // 2 * 2
    job = Valuing(policies, paths, steps, seed) if model.factors else Valuing(policies, 8, 8 * wanted, seed)
    while True:
        rates = estimate_rates(model, runner.map(job), has_dual=False)
        left -= job.path_steps
        is_rough = not job.attempt and job.runs_users_code and model.factors > 0
        finer, more = _growth_needed(rates, effort.aim, left / job.path_steps, is_rough)
        is_lost = job.attempt and (rates.tails > HOPELESS_TAIL).all()
        if finer == more == 1 or is_lost or job.attempt + 1 == ATTEMPTS:
            return Valuations(policies, rates, HIDDEN_BY_GRIDS * effort.aim if model.factors else ROUNDING)
        steps, paths = min(math.ceil(finer * job.steps), MOST_STEPS), 2 * round(more * job.paths / 2)
        job = replace(job, steps=steps, paths=paths, attempt=job.attempt + 1)


def _growth_needed(rates: Rates, aim: float, room: float, is_rough: bool) -> tuple[float, float]:
    """By how much to multiply the steps and the paths, at no more than `room` times the last attempt's work.

    is_rough: whether the grids were too coarse to be believed. Where a function has kinks, two can agree by chance.
    """
    known = [rates.rate(policy) for policy, tail in enumerate(rates.tails) if tail <= HOPELESS_TAIL]
    coarseness = max((GRID_ALLOWANCE * rate.grid_change / aim for rate in known), default=0.0)
    noisiness = max((SCORE * rate.standard_error / aim for rate in known), default=0.0)
    # Much of the spread of the weights is the time grid's, so a heavy tail calls for finer steps too.
    needs_steps = is_rough or bool((rates.tails > HEAVY_TAIL).any())
    if (coarseness + noisiness <= 2 and not needs_steps) or room < 1.5:
        return 1, 1
    finer = min(max(1.25 * math.sqrt(coarseness), 2.0 if needs_steps else 1.0), 4, room)
    return finer, min(max(1.3 * noisiness**2 / finer, 1), 16, room / finer)


def _normals(random: np.random.Generator, pairs: int, times: Array, model: Dynamics) -> Array:
    return path_normals(random, pairs, len(times) - 1, model.factors).transpose(1, 0, 2).astype(float, order="C")
