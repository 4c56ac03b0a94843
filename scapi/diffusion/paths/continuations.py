"""The adjoints' estimates: simulate from each anchor with detached actions, and differentiate the payoff in the start.

The payoff's gradient estimates λ, and its Hessian P. By Itô's formula any field λ̂ gives a control variate, and with it

    λ = λ̂ + E[∫ Jᵀρ dt + Jᵀ(∇g − λ̂) at the horizon],      ρ = dλ̂/dt + ∇ₛ(ℓ + λ̂ᵀb + ⟨Ẑ, σ⟩),

where J is the open-loop tangent. ρ is what λ̂ leaves of the adjoint's equation. The noise and the time step's error both
multiply it, so both vanish at the fixed point, and a few Gauss nodes between two knots suffice.

The safeguard for a slow or swinging iteration carries ρ along the closed-loop tangent instead. The fixed point stays,
and the step becomes Newton's on the HJB equation. P and the plain gradient never see the feedback.

Under exponential or power utility, ρ is proportional to a marginal utility that is nearly lognormal, so a few unlucky
paths carry its mean. Tilted paths drift toward those outcomes and are weighted by their likelihood ratio (Girsanov),
which cancels that factor. The tilt is detached like the actions, so it changes no expectation.

If λ̂ is wrong by orders of magnitude, the integral must cancel it to many digits, which noise forbids. The logarithmic
step is Newton's for log λ instead. It splits ρ into r·λ̂ and a rest: E∫r dt is the change of λ's logarithm, and the rest
turns λ's direction. Both parts vanish with ρ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from scapi.arrays import Array, Indices
from scapi.diffusion.dynamics import antithetic, has_exploded, step
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.model.functions import derivative, gradient_and_hessian
from scapi.diffusion.paths.anchors import AnchorLaw
from scapi.diffusion.rules.field import FieldValues
from scapi.diffusion.rules.greedy import GreedyRule
from scapi.loop.streams import Purpose, stream
from scapi.numerics.arithmetic import ceil_divide
from scapi.problem.settings import AnchorMix

NUMBERS_A_KNOT = 2**22  # path-steps × the numbers that each leaves in the graph, roughly, for one pass
MOST_PATHS = 512  # from one knot, in one pass
MOST_TILT, MOST_TILT_IN_LOGS = 2.0, 10.0  # of one step's noise, in its standard deviations


class AdjointEstimates(NamedTuple):
    """The estimates at all anchors: arrays (knots, anchors, ...), with the horizon as the last knot."""

    s: Array
    weights: Array
    actions: Array  # of the policy that was simulated
    current: Array  # the field's λ
    target: Array  # λ
    gradient: Array  # λ again, with no control variate: its noise is that of `hessian`
    hessian: Array  # P
    kkt_gap: Array  # (1, shards)

    @classmethod
    def joined(cls, shards: Sequence[Self]) -> Self:
        return cls(*(np.concatenate(parts, axis=1) for parts in zip(*shards, strict=True)))


@dataclass(frozen=True)
class AdjointJob:
    """The job of an iterate. Each shard estimates the adjoints at a block of anchors from every knot."""

    rule: GreedyRule
    law: AnchorLaw
    knots: Array  # with the horizon as the last
    counts: Indices  # of the nodes between each two knots
    anchors: int  # at each knot
    paths: int  # from each anchor
    capacity: int  # paths at once
    mix: AnchorMix
    control_variate: bool
    seed: int
    iterate: int
    closed_loop: bool  # whether the control variate's residual is carried by the closed-loop tangent
    tilted: bool  # whether paths drift toward high marginal utility, and are weighted back
    logarithmic: bool  # whether the step is Newton's for log λ; it needs the last two, and a signed component

    @property
    def shard_anchors(self) -> int:
        return max(self.capacity // self.paths, 2)

    @property
    def path_steps(self) -> int:
        return self.anchors * self.paths * int(np.sum(np.cumsum(self.counts[::-1]) + 1))

    def __len__(self) -> int:
        return ceil_divide(self.anchors, self.shard_anchors)

    @np.errstate(all="ignore")
    def run(self, index: int, problem: Diffusion) -> AdjointEstimates:
        placed, random = index * self.shard_anchors, stream(self.seed, Purpose.ANCHORS, self.iterate, index)
        count = min(self.shard_anchors, self.anchors - placed)
        by_knot = [self.law.anchors(problem, t, count, random, self.mix, placed) for t in self.knots]
        s, weights = map(np.array, zip(*by_knot, strict=True))
        times, flat = np.repeat(self.knots, count), s.reshape(-1, problem.states)
        actions = self.rule.act(problem, times, flat).actions.reshape(*s.shape[:2], -1)
        fitted = self.rule.field.at(times, flat)
        current = fitted.first.reshape(s.shape)

        sums, kkt_gap, most = [np.zeros(())] * 4, 0.0, max(self.capacity // self.shard_anchors // 2, 1) * 2
        for done in range(0, self.paths, most):
            each = min(most, self.paths - done)
            parts, gap = self._backpropagate(problem, np.repeat(s, each, 1), np.repeat(actions, each, 1), random)
            by_anchor = (part.reshape(*s.shape[:2], each, *part.shape[1:]).sum(axis=2) for part in parts)
            sums, kkt_gap = [total + part for total, part in zip(sums, by_anchor, strict=True)], max(kkt_gap, gap)
        gradient, hessian, correction, rise = (total / self.paths for total in sums)
        target = current + correction if self.control_variate else gradient
        if self.logarithmic:
            target *= np.exp(fitted.mean_of_signed((rise / current).reshape(flat.shape))).reshape(*weights.shape, 1)
            target[-1] = gradient[-1]  # the horizon's values are exact
        return AdjointEstimates(s, weights, actions, current, target, gradient, hessian, np.full((1, 1), kkt_gap))

    def _backpropagate(
        self, problem: Diffusion, starts: Array, first_actions: Array, random: np.random.Generator
    ) -> tuple[list[Array], float]:
        """Each path's derivatives in its start, NaN if it exploded, and the largest KKT gap on the way.

        They are the payoff's gradient and Hessian, the correction λ − λ̂, and the part along λ̂ that a logarithmic step
        takes out of that correction. starts: (knots, paths, states); rows 2k and 2k + 1 get opposite noise.
        All paths share the nodes, so those of a knot join the batch when time gets there. The result is in that order.
        """
        intervals = list(map(_gauss_nodes, self.knots, self.knots[1:], self.counts))
        first_nodes = [*(nodes[0] for nodes, _ in intervals), self.knots[-1]]
        with torch.enable_grad():
            origin = torch.tensor(starts.reshape(-1, problem.states), requires_grad=True)
            joining, batch = origin.split(starts.shape[1]), _Batch(problem, self, origin[:0], random)
            for knot, (nodes, weights) in enumerate(intervals):
                batch.join(joining[knot], self.knots[knot], first_actions[knot], nodes[0] - self.knots[knot])
                for time, weight, end in zip(nodes, weights, [*nodes[1:], first_nodes[knot + 1]], strict=True):
                    batch.visit(time, weight, end - time)
            batch.finish(joining[-1])

            gradient, hessian = gradient_and_hessian(batch.payoff, origin)
            batch.feedback.passes = True
            correction = derivative(batch.residual, origin).numpy()
            rise = derivative(batch.rise, origin).numpy() if self.logarithmic else np.zeros_like(correction)
        parts = [gradient, hessian, correction, rise]
        for part in parts:
            part[batch.lost] = np.nan
        return parts, batch.kkt_gap


def paths_at_once(problem: Diffusion, knots: int, nodes: int) -> int:
    """How many paths from each knot one pass may hold. It bounds a worker's memory, whatever the budget."""
    numbers = (problem.states * problem.noises + problem.actions) * nodes + problem.actions**2 // 8
    return 1 << max(min(NUMBERS_A_KNOT // (numbers * knots), MOST_PATHS).bit_length() - 1, 2)


def _gauss_nodes(first: float, last: float, count: int) -> tuple[Array, Array]:
    """The nodes and weights of Gauss–Legendre quadrature between two times."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return first + (last - first) * (nodes + 1) / 2, (last - first) * weights / 2


class _Batch:
    """The paths that have started. Rewards are summed over them, since no path depends on another's start."""

    def __init__(self, problem: Diffusion, job: AdjointJob, empty: Tensor, random: np.random.Generator) -> None:
        self._problem, self._rule, self._random, self._has_feedback = problem, job.rule, random, job.closed_loop
        self._tilted, self._logarithmic = job.tilted and job.rule.field.form.signs.any(), job.logarithmic
        self._s, self._likelihood, self._log_weight = empty, np.zeros(0), np.zeros(0)
        self.payoff = self.residual = self.rise = empty.sum()  # their gradients in the start are the estimates
        self.lost, self.kkt_gap = np.zeros(0, bool), 0.0
        self.feedback = _FeedbackGate()

    def join(self, s: Tensor, time: float, actions: Array, span: float) -> None:
        """Add the paths that start at a knot, and step them to the first node."""
        fitted = self._rule.field.at(time, s.detach().numpy())
        drift, diffusion, _ = self._coefficients(time, s, actions)
        self._add(*self._stepped(s, drift, diffusion, span, fitted), fitted)

    def visit(self, time: float, weight: float, span: float) -> None:
        """Collect a node's terms with its quadrature weight, and step to the next node."""
        problem, s = self._problem, self._alive()
        states = s.detach().numpy()
        fitted = self._rule.field.at(time, states)
        chosen = self._rule.act(problem, time, states, fitted)
        self.kkt_gap = max(self.kkt_gap, chosen.kkt_gap.max(where=chosen.failure == 0, initial=0))
        drift, diffusion, reward = self._coefficients(time, s, chosen.actions)

        sigma = diffusion.detach().numpy()
        rate, growth = fitted.changes(drift.detach().numpy(), sigma @ sigma.swapaxes(1, 2))
        terms = zip((rate, fitted.first, fitted.slope @ sigma), (s, drift, diffusion), strict=True)
        compensator = torch.stack([(torch.tensor(fixed) * part).flatten(1).sum(1) for fixed, part in terms]).sum(0)
        self._collect(s, fitted, weight, reward, compensator, growth)
        self._s, ratio = self._stepped(s, drift, diffusion, span, fitted)
        self._likelihood = self._likelihood * ratio

    def finish(self, at_horizon: Tensor) -> None:
        """Add the horizon's anchors, and collect the terminal reward."""
        field, horizon = self._rule.field, self._problem.horizon
        self._add(at_horizon, np.ones(len(at_horizon)), field.at(horizon, at_horizon.detach().numpy()))
        s = self._alive()
        fitted = field.at(horizon, s.detach().numpy())
        self._collect(s, fitted, 1.0, self._problem.terminal(s), -(torch.tensor(fitted.first) * s).sum(1), None)

    def _collect(
        self, s: Tensor, fitted: FieldValues, weight: float, reward: Tensor, compensator: Tensor, growth: Array | None
    ) -> None:
        """Add a node's terms. The gradient of reward + compensator in s is ρ. growth: the expected one of exp(ψ)."""
        weights = torch.tensor(weight * self._likelihood)
        self.payoff = self.payoff + (weights * reward).sum()
        if not self._logarithmic:
            self.residual = self.residual + (weights * (reward + compensator)).sum()
            return
        residual = derivative((reward + compensator).sum(), s).numpy()
        rise = fitted.mean_of_signed(residual / fitted.first)
        # exp(ψ) times the likelihood ratio grows at the rate growth. Only what the residual does not explain is kept.
        kept = 0.0 if growth is None else weight * (fitted.mean_of_signed(growth) - rise)
        scale = weight * np.exp(self._log_weight + kept / 2 - fitted.log_size)[:, None]
        self._log_weight = self._log_weight + kept
        along = rise[:, None] * fitted.first
        self.residual = self.residual + (torch.tensor(scale * (residual - along)) * s).sum()
        self.rise = self.rise + (torch.tensor(scale * along) * s).sum()

    def _coefficients(self, time: float, s: Tensor, actions: Array) -> tuple[Tensor, Tensor, Tensor]:
        """Drift, diffusion and reward in the graph. A feedback ties the actions to s by a term whose value is 0."""
        taken = torch.tensor(actions)
        if self._has_feedback:
            slopes, change = self._rule.action_slopes(self._problem, time, s.detach().numpy(), actions), s - s.detach()
            change.register_hook(self.feedback.passed)
            taken = taken + (torch.tensor(slopes) * change[:, None]).sum(2)
        return self._problem.coefficients(torch.full((len(s),), time, dtype=torch.float64), s, taken)

    def _add(self, s: Tensor, likelihood: Array, at_anchors: FieldValues) -> None:
        self._s, self.lost = torch.cat([self._s, s]), np.r_[self.lost, np.zeros(len(s), bool)]
        self._likelihood = np.r_[self._likelihood, likelihood]
        if self._logarithmic:
            self._log_weight = np.r_[self._log_weight, at_anchors.log_size]

    def _alive(self) -> Tensor:
        """The states, with each path that has exploded put back at the start, to keep NaN out of the model."""
        exploded = has_exploded(self._problem, self._s.detach().numpy())
        self.lost |= exploded
        return torch.where(torch.tensor(exploded[:, None]), torch.tensor(self._problem.start), self._s)

    def _stepped(
        self, s: Tensor, drift: Tensor, diffusion: Tensor, span: float, fitted: FieldValues
    ) -> tuple[Tensor, Array]:
        """The next states, and the step's likelihood ratio."""
        [increments] = antithetic(np.array([0, span]), len(s) // 2, self._problem.noises, self._random)
        ratio = np.ones(len(s))
        if self._tilted:
            tilt = np.nan_to_num(fitted.volatility(diffusion.detach().numpy()), posinf=0, neginf=0)
            most = MOST_TILT_IN_LOGS if self._logarithmic else MOST_TILT
            tilt /= np.maximum(np.sqrt(span) * np.linalg.norm(tilt, axis=1, keepdims=True) / most, 1)
            ratio = np.exp(-np.sum(tilt * (increments + span * tilt / 2), axis=1))
            increments = increments + span * tilt
        return step(self._problem, s, drift, diffusion, span, torch.tensor(increments)), ratio


class _FeedbackGate:
    """A hook on the links from states to actions, which stops their gradients until it is told to pass them."""

    passes = False

    def passed(self, gradient: Tensor | None) -> Tensor | None:
        return gradient if self.passes or gradient is None else torch.zeros_like(gradient)
