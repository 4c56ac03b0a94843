"""The safeguard for a slow or swinging iteration: carry the residual back along the closed-loop tangent.

The residual vanishes at the fixed point, so the fixed point stays. The step becomes Newton's on the HJB equation.
P and the plain gradient never see the feedback.

Fixed-latent open-loop backpropagation: simulate with detached actions, and differentiate the payoff in the start.

The payoff's gradient estimates λ, and its Hessian P. By Itô's formula any field λ̂ gives a control variate, and with it

    λ = λ̂ + E[∫ Jᵀρ dt + Jᵀ(∇g − λ̂) at the horizon],      ρ = dλ̂/dt + ∇ₛ(ℓ + λ̂ᵀb + ⟨Ẑ, σ⟩),

where J is the open-loop tangent. ρ is what λ̂ leaves of the adjoint's equation. The noise and the time step's error both
multiply it, so both vanish at the fixed point, and a few Gauss nodes between two knots suffice.

Under exponential or power utility, ρ is proportional to a marginal utility that is nearly lognormal, so a few unlucky
paths carry its mean. Tilted paths drift toward those outcomes and are weighted by their likelihood ratio (Girsanov),
which cancels that factor. The tilt is detached like the actions, so it changes no expectation.

If λ̂ is wrong by orders of magnitude, the integral must cancel it to many digits, which noise forbids. The logarithmic
step is Newton's for log λ instead. It splits ρ into r·λ̂ and a rest: E∫r dt is the change of λ's logarithm, and the rest
turns λ's direction. Both parts vanish with ρ.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scapi.arrays import Array, Indices
from scapi.diffusion.field import Reading
from scapi.diffusion.greedy import Rule
from scapi.diffusion.hamiltonian import derivative
from scapi.diffusion.stepping import has_exploded, step, times_of

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion


NUDGE = 1e-3  # spreads
USUAL, STEEPEST = 0.95, 10  # a slope past this multiple of this quantile is a jump between bounds, and is cut

MOST_TILT, MOST_TILT_IN_LOGS = 2.0, 10.0  # of one step's noise, in its standard deviations


def action_slopes(problem: Diffusion, rule: Rule, t: float | Array, s: Array, actions: Array) -> Array:
    """∂a/∂s, (points, actions, states), by finite differences."""
    nudges = NUDGE / rule.field.form.frame.slopes(s)[0]
    nudges *= np.where(s + nudges > problem.state_upper, -1, 1)
    moves = np.stack([rule.act(problem, t, s + nudges * row).actions - actions for row in np.eye(problem.states)], 2)
    most = STEEPEST * np.quantile(np.abs(moves), USUAL, axis=0)
    return np.asarray(np.nan_to_num(np.clip(moves, -most, most) / nudges[:, None]))


class ActionFeedback:
    """Ties actions to states in the graph, by links that pass no gradient except while `closed`."""

    def __init__(self) -> None:
        self._is_closed = False

    def linked(self, actions: Array, slopes: Array, s: Tensor) -> Tensor:
        change = s - s.detach()
        change.register_hook(
            lambda gradient: gradient if self._is_closed or gradient is None else torch.zeros_like(gradient)
        )
        return torch.tensor(actions) + (torch.tensor(slopes) * change[:, None]).sum(2)

    @contextmanager
    def closed(self) -> Iterator[None]:
        self._is_closed = True
        yield
        self._is_closed = False


class Derivatives(NamedTuple):
    """By path. NaN for one that exploded."""

    gradient: Array  # of the payoff
    hessian: Array
    correction: Array  # λ − λ̂, with the control variate
    rise: Array  # in a logarithmic step, the part of it along λ̂, which `correction` then leaves out
    kkt_gap: float


def gauss_nodes(knots: Array, counts: Indices) -> list[tuple[Array, Array]]:
    """For each interval between knots, its nodes and their weights."""
    rules = (np.polynomial.legendre.leggauss(count) for count in counts)
    return [
        (first + (last - first) * (nodes + 1) / 2, (last - first) * weights / 2)
        for first, last, (nodes, weights) in zip(knots, knots[1:], rules, strict=False)
    ]


@np.errstate(all="ignore")
def backpropagate(
    problem: Diffusion,
    rule: Rule,
    knots: Array,
    counts: Indices,
    starts: Sequence[Array],
    first_actions: Sequence[Array],
    random: np.random.Generator,
    closed_loop: bool = False,
    tilted: bool = False,
    logarithmic: bool = False,
) -> Derivatives:
    """starts: for each knot, the horizon too, (paths, states); rows 2k and 2k + 1 get opposite noise.

    All paths share the nodes, so those of a knot join the batch when time gets there. The result is in that order.
    """
    with torch.enable_grad():
        origin = torch.tensor(np.vstack(starts), requires_grad=True)
        joining = origin.split([len(each) for each in starts])
        feedback = ActionFeedback()
        batch = _Batch(problem, rule, origin[:0], random, feedback if closed_loop else None, tilted, logarithmic)
        for knot, (nodes, weights) in enumerate(gauss_nodes(knots, counts)):
            batch.join(joining[knot], knots[knot], first_actions[knot], nodes[0] - knots[knot])
            following = gauss_nodes(knots[knot + 1 :][:2], counts[knot + 1 :][:1])
            ends = np.r_[nodes[1:], following[0][0][0] if following else knots[-1]]
            for time, weight, end in zip(nodes, weights, ends, strict=True):
                batch.visit(time, weight, end - time)
        batch.finish(joining[-1])

        gradient = derivative(batch.payoff, origin, again=True)
        hessian = torch.stack([derivative(column.sum(), origin) for column in gradient.T], 1)
        with feedback.closed():
            correction = derivative(batch.residual, origin)
            rise = derivative(batch.rise, origin) if logarithmic else torch.zeros_like(origin)
        parts = [part.detach().numpy() for part in (gradient, hessian, correction, rise)]
    for part in parts:
        part[batch.lost] = np.nan
    return Derivatives(parts[0], parts[1], parts[2], parts[3], batch.kkt_gap)


class _Batch:
    """The paths that have started. Rewards are summed over them, since no path depends on another's start."""

    def __init__(
        self,
        problem: Diffusion,
        rule: Rule,
        empty: Tensor,
        random: np.random.Generator,
        feedback: ActionFeedback | None,
        tilted: bool,
        logarithmic: bool,
    ) -> None:
        self._problem, self._rule, self._random, self._feedback = problem, rule, random, feedback
        self._tilted, self._logarithmic = tilted and rule.field.form.signs.any(), logarithmic
        self._s, self._likelihood, self._log_weight = empty, np.zeros(0), np.zeros(0)
        self.payoff = self.residual = self.rise = empty.sum()  # their gradients in the start are the estimates
        self.lost, self.kkt_gap = np.zeros(0, bool), 0.0

    def join(self, s: Tensor, time: float, actions: Array, span: float) -> None:
        reading = self._rule.field.at(time, s.detach().numpy())
        drift, diffusion, _ = self._coefficients(time, s, actions)
        self._add(*self._stepped(s, drift, diffusion, span, reading), reading)

    def visit(self, time: float, weight: float, span: float) -> None:
        problem, s = self._problem, self._alive()
        states = s.detach().numpy()
        reading = self._rule.field.at(time, states)
        chosen = self._rule.act(problem, time, states, reading)
        self.kkt_gap = max(self.kkt_gap, chosen.kkt_gap.max(where=chosen.trouble == 0, initial=0))
        drift, diffusion, reward = self._coefficients(time, s, chosen.actions)

        sigma = diffusion.detach().numpy()
        rate, growth = reading.changes(drift.detach().numpy(), sigma @ sigma.swapaxes(1, 2))
        terms = zip((rate, reading.first, reading.slope @ sigma), (s, drift, diffusion), strict=True)
        compensator = torch.stack([(torch.tensor(fixed) * part).flatten(1).sum(1) for fixed, part in terms]).sum(0)
        self._collect(s, reading, weight, reward, compensator, growth)
        self._s, ratio = self._stepped(s, drift, diffusion, span, reading)
        self._likelihood = self._likelihood * ratio

    def finish(self, at_horizon: Tensor) -> None:
        field, horizon = self._rule.field, self._problem.horizon
        self._add(at_horizon, np.ones(len(at_horizon)), field.at(horizon, at_horizon.detach().numpy()))
        s = self._alive()
        reading = field.at(horizon, s.detach().numpy())
        self._collect(s, reading, 1.0, self._problem.terminal(s), -(torch.tensor(reading.first) * s).sum(1), None)

    def _collect(
        self, s: Tensor, reading: Reading, weight: float, reward: Tensor, compensator: Tensor, growth: Array | None
    ) -> None:
        """Add a node's terms. The gradient of reward + compensator in s is ρ. growth: the expected one of exp(ψ)."""
        weights = torch.tensor(weight * self._likelihood)
        self.payoff = self.payoff + (weights * reward).sum()
        if not self._logarithmic:
            self.residual = self.residual + (weights * (reward + compensator)).sum()
            return
        residual = derivative((reward + compensator).sum(), s).numpy()
        rise = reading.mean_of_signed(residual / reading.first)
        # exp(ψ) times the likelihood ratio grows at the rate growth. Only what the residual does not explain is kept.
        kept = 0.0 if growth is None else weight * (reading.mean_of_signed(growth) - rise)
        scale = weight * np.exp(self._log_weight + kept / 2 - reading.log_size)[:, None]
        self._log_weight = self._log_weight + kept
        along = rise[:, None] * reading.first
        self.residual = self.residual + (torch.tensor(scale * (residual - along)) * s).sum()
        self.rise = self.rise + (torch.tensor(scale * along) * s).sum()

    def _coefficients(self, time: float, s: Tensor, actions: Array) -> tuple[Tensor, Tensor, Tensor]:
        taken = torch.tensor(actions)
        if self._feedback:
            slopes = action_slopes(self._problem, self._rule, time, s.detach().numpy(), actions)
            taken = self._feedback.linked(actions, slopes, s)
        return self._problem.coefficients(times_of(time, len(s)), s, taken)

    def _add(self, s: Tensor, likelihood: Array, at_anchors: Reading) -> None:
        self._s, self.lost = torch.cat([self._s, s]), np.r_[self.lost, np.zeros(len(s), bool)]
        self._likelihood = np.r_[self._likelihood, likelihood]
        if self._logarithmic:
            self._log_weight = np.r_[self._log_weight, at_anchors.log_size]

    def _alive(self) -> Tensor:
        """A path that has exploded goes on from the start, to keep NaN out of the user's functions."""
        exploded = has_exploded(self._problem, self._s.detach().numpy())
        self.lost |= exploded
        return torch.where(torch.tensor(exploded[:, None]), torch.tensor(self._problem.start), self._s)

    def _stepped(
        self, s: Tensor, drift: Tensor, diffusion: Tensor, span: float, reading: Reading
    ) -> tuple[Tensor, Array]:
        """The next states, and the step's likelihood ratio."""
        half = np.sqrt(span) * self._random.standard_normal((len(s) // 2, 1, self._problem.noises))
        increments, ratio = (half * [[1], [-1]]).reshape(len(s), self._problem.noises), np.ones(len(s))
        if self._tilted:
            tilt = np.nan_to_num(reading.volatility(diffusion.detach().numpy()), posinf=0, neginf=0)
            most = MOST_TILT_IN_LOGS if self._logarithmic else MOST_TILT
            tilt /= np.maximum(np.sqrt(span) * np.linalg.norm(tilt, axis=1, keepdims=True) / most, 1)
            ratio = np.exp(-np.sum(tilt * (increments + span * tilt / 2), axis=1))
            increments = increments + span * tilt
        return step(self._problem, s, drift, diffusion, span, torch.tensor(increments)), ratio
