"""The generalized Hamiltonian  ℓ + λᵀb + ⟨ζ, σ⟩ + tr(σᵀPσ)/2  and its maximum over the feasible actions.

One exact QP finds the maximum if the Hamiltonian is quadratic in the action. Otherwise QPs follow one another, with a
line search.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from scapi.arrays import Array, Flags, Indices
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.model.functions import derivative
from scapi.numerics.qp.varying import maximize_each

NUMBERS_AT_ONCE = 2**17  # in one tensor, while the curvature is found
MOST_STEPS, MOST_HALVINGS = 60, 40
MOST_CONVEX_STEPS = 6  # a convex Hamiltonian is to be reported, and its maximum is not worth finding
LAST_STEP = 1e-4  # as a share of the action; the error after it is far smaller
SUFFICIENT_SHARE, ROUNDING = 1e-4, 1e-12
FLAT = 1e-9  # an eigenvalue of the scaled curvature
PATIENCE, MOST_STRETCH = 3, 8  # plain steps before any is lengthened, and by how much at most
FARTHEST, FAINTEST = 1e20, 1e-150  # an action, or its curvature, that changes by this factor is running away


class Adjoints(NamedTuple):
    """The first, second and shifted adjoints at some points."""

    first: Array  # λ, (points, states)
    second: Array  # P, (points, states, states)
    shifted: Array  # ζ = Z − Pσ, (points, states, noises)


@dataclass(frozen=True)
class Hamiltonian:
    """The Hamiltonian at fixed times, states and adjoints, as a function of each point's action."""

    problem: Diffusion
    t: Array  # (points,)
    s: Array
    adjoints: Adjoints

    def probe(self, points: Indices, actions: Array) -> tuple[Array, Array]:
        """Its values, (points,), and gradients, (points, actions), at some of the points."""
        with torch.enable_grad():
            action = torch.tensor(actions, requires_grad=True)
            values = self._values(points, action)
            return values.detach().numpy(), derivative(values.sum(), action).numpy()

    def curvature(self, points: Indices, actions: Array) -> Array:
        """Minus its Hessian, (points, actions, actions). Each point is repeated once for each row."""
        count, rows = actions.shape[1], []
        most = max(NUMBERS_AT_ONCE // (count * max(self.adjoints.shifted[0].size, count)), 1)
        for first in range(0, len(points), most):
            part = slice(first, first + most)
            with torch.enable_grad():
                action = torch.tensor(np.repeat(actions[part], count, axis=0), requires_grad=True)
                gradient = derivative(self._values(np.repeat(points[part], count), action).sum(), action, again=True)
                rows.append(derivative(gradient.reshape(-1, count, count).diagonal(dim1=1, dim2=2).sum(), action))
        hessian = torch.cat(rows).numpy().reshape(-1, count, count)
        return (hessian + hessian.swapaxes(1, 2)) / -2

    def _values(self, points: Indices, action: Tensor) -> Tensor:
        t, s, first, second, shifted = (torch.from_numpy(part[points]) for part in (self.t, self.s, *self.adjoints))
        drift, diffusion, reward = self.problem.coefficients(t, s, action)
        # Batched products of tiny matrices are slower than broadcasting.
        spread = (second[..., None] * diffusion[:, None]).sum(2) if s.shape[1] < 4 else second @ diffusion
        return reward + (first * drift).sum(1) + ((shifted + spread / 2) * diffusion).sum((1, 2))


class SearchFailure(IntEnum):
    """Why the maximum at a point was not found, or cannot be trusted."""

    NONE = 0
    NOT_CONCAVE = 1
    NO_MAXIMUM = 2


@dataclass
class Maximum:
    """The best action that was found at each point."""

    actions: Array  # (points, actions)
    failure: Indices  # (points,): each a SearchFailure
    kkt_gap: Array  # (points,): the last QP's, or the size of the step that it still asked for
    curvature: Array  # (points, actions, actions), the last that was used; NaN where there was none


def maximize(hamiltonian: Hamiltonian, start: Array, insist: Flags, known_curvature: Array | None = None) -> Maximum:
    """Maximize at each point, from a feasible start. A point whose maximum is not found keeps its start.

    insist: the points at which to go on with a repaired curvature where the Hamiltonian is not strictly concave.
    known_curvature: of a nearby Hamiltonian. It spares new ones at the points that need next to no step.
    """
    problem, count = hamiltonian.problem, len(start)
    curvature = np.full((count, start.shape[1], start.shape[1]), np.nan) if known_curvature is None else known_curvature
    found = Maximum(start.copy(), np.full(count, SearchFailure.NO_MAXIMUM), np.full(count, np.inf), curvature)
    left, actions = np.arange(count), start.copy()
    values, gradients = hamiltonian.probe(left, actions)
    convex, pace = np.zeros(count, bool), _Acceleration(start)

    def settle(points: Indices, exact: bool) -> tuple[Indices, Array]:
        """Solve their QPs, finish those that are done, and return the others with their targets."""
        target, gap = maximize_each(curvature[points], gradients[points], actions[points], problem.polyhedron)
        size = _relative_step(curvature[points], gradients[points], actions[points], target)
        done = np.isfinite(gap) & ((size <= LAST_STEP) | exact)
        found.actions[points[done]], found.failure[points[done]] = target[done], SearchFailure.NONE
        found.kkt_gap[points[done]] = gap[done] if exact else np.maximum(gap, size)[done]
        return points[~done], np.where(np.isfinite(gap)[:, None], target, np.nan)[~done]

    left = left[_is_finite(values, gradients)]
    for step in range(MOST_STEPS):
        if step or known_curvature is not None:
            leapt = pace.has_leapt(left)  # too far for the last curvature to say that they have arrived
            left = np.union1d(left[leapt], settle(left[~leapt], exact=False)[0])
        if not len(left):
            break
        curvature[left] = hamiltonian.curvature(left, actions[left])
        left = pace.adapt(step, left, actions, curvature)
        left, targets = settle(left, exact=problem.is_quadratic)
        convex[left] = False
        unsolved = np.isnan(targets[:, 0])
        if len(mend := left[unsolved & insist[left] & np.isfinite(curvature[left]).all(axis=(1, 2))]):
            curvature[mend], convex[mend] = _repaired(curvature[mend], gradients[mend], actions[mend])
            rest, rest_targets = settle(mend, exact=False)
            targets[np.searchsorted(left, rest)] = rest_targets
        going = ~np.isnan(targets[:, 0]) & ~(convex[left] & (step >= MOST_CONVEX_STEPS))
        left = _search_line(hamiltonian, left[going], targets[going], actions, values, gradients)
    found.failure[convex] = SearchFailure.NOT_CONCAVE
    return found


class _Acceleration:
    """Lengthens Newton's steps, which creep up a power utility by a factor of 1 + 1/γ, and ends those that run away."""

    def __init__(self, start: Array) -> None:
        self._reach, self._last = FARTHEST * (1 + np.abs(start)), start.copy()
        self._moves, self._steepest, self._stretch = np.zeros_like(start), np.zeros_like(start), np.ones_like(start)

    def has_leapt(self, points: Indices) -> Flags:
        return np.any(self._stretch[points] > 1, axis=1)

    def adapt(self, step: int, points: Indices, actions: Array, curvature: Array) -> Indices:
        """Soften, in place, the curvature of each action whose steps do not shrink. Drops the points that run away."""
        here, own = actions[points], np.diagonal(curvature, axis1=1, axis2=2)[points]
        moves, earlier = (here - self._last[points]) / self._stretch[points], self._moves[points]
        self._last[points], self._moves[points] = here, moves
        self._steepest[points] = steepest = np.fmax(self._steepest[points], own)
        if step >= PATIENCE:
            creeps = (moves * earlier > 0) & (np.abs(moves) > 0.9 * np.abs(earlier)) & (own > 0)
            self._stretch[points] = np.where(creeps, np.minimum(2 * self._stretch[points], MOST_STRETCH), 1)
            root = np.sqrt(self._stretch[points])
            curvature[points] /= root[:, :, None] * root[:, None]
        return points[~np.any((np.abs(here) > self._reach[points]) | ((own > 0) & (own < FAINTEST * steepest)), axis=1)]


def _search_line(
    hamiltonian: Hamiltonian, points: Indices, targets: Array, actions: Array, values: Array, gradients: Array
) -> Indices:
    """Halve each step until the value rises enough, and move there in place. Returns the points that moved."""
    limits, moved, steps = hamiltonian.problem.polyhedron, np.zeros(len(actions), bool), targets - actions[points]
    for _ in range(MOST_HALVINGS):
        if not len(points):
            break
        trial = np.clip(actions[points] + steps, limits.lower, limits.upper)
        value, gradient = hamiltonian.probe(points, trial)
        promised = SUFFICIENT_SHARE * np.sum(gradients[points] * steps, axis=1) - ROUNDING * np.abs(value)
        good = _is_finite(value, gradient) & (value >= values[points] + promised)
        actions[points[good]], values[points[good]], gradients[points[good]] = trial[good], value[good], gradient[good]
        moved[points[good]] = True
        points, steps = points[~good], steps[~good] / 2
    return np.flatnonzero(moved)


def _repaired(curvature: Array, gradients: Array, actions: Array) -> tuple[Array, Flags]:
    """A positive definite curvature, and whether the Hamiltonian was convex in some direction.

    Along a flat direction the step may be a hundred times the action, which reaches any bound in a few steps.
    """
    diagonal = np.abs(np.diagonal(curvature, axis1=1, axis2=2))
    gentle = np.abs(gradients) / (100 * (np.abs(actions) + 1))
    unit = np.sqrt(np.maximum(np.maximum(diagonal, gentle), np.finfo(float).tiny ** 0.5))
    scale = unit[:, :, None] * unit[:, None]
    values, vectors = np.linalg.eigh(curvature / scale)
    mended = (vectors * np.maximum(np.abs(values), FLAT)[:, None]) @ vectors.swapaxes(1, 2)
    mended += np.eye(actions.shape[1]) * (diagonal < unit**2)[:, None]
    return mended * scale, values[:, 0] < -1e-6


def _relative_step(curvature: Array, gradients: Array, actions: Array, targets: Array) -> Array:
    """Each point's largest relative step. An action near 0 is measured against the others, in units of curvature."""
    unit, steps = np.sqrt(np.abs(np.diagonal(curvature, axis1=1, axis2=2))), targets - actions
    sizes = np.abs(actions) * unit
    whole = np.linalg.norm(sizes, axis=1) + 100 * np.finfo(float).tiny
    # A step that a bound cuts short gains more than its length in those units says.
    gain = np.sum(gradients * steps - ROUNDING * np.abs(gradients * actions), axis=1)
    own = np.max(np.abs(steps) * unit / (sizes + 0.01 * whole[:, None]), axis=1)
    return np.maximum(own, np.sqrt(np.maximum(gain, 0)) / whole)


def _is_finite(values: Array, gradients: Array) -> Flags:
    return np.isfinite(values) & np.isfinite(gradients).all(axis=1)
