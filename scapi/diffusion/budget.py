"""What an iterate of a diffusion may spend. What the user sets stays as set, and the rest grows with the errors."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from scapi.arrays import Array, Indices

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion
    from scapi.problem.settings import Recipe


TOLERANCE = 1e-3  # as a share of the actions' size
FAR_OVER = 10  # times the tolerance: a run with a larger error has not converged
FIRST_ANCHORS, FIRST_KNOTS, UNITS_PER_STATE, ANCHORS_PER_FEATURE = 128, 8, 6, 8
MOST_ANCHORS, MOST_KNOTS, MOST_UNITS, MOST_NODES = 1024, 27, 96, 400
STEP_TIMES_SPEED = 0.7  # the longest step, in time constants of the fastest motion
GRADING, GROWTH = 1.5, 1.5  # the power by which knots crowd toward the horizon; the factor that raises a budget
SPLINE_ORDER, EVEN_SHARE = 4, 0.5  # an error's power of the spacing; the share of new knots that keep the old spacing
LAYER_SPACING = 0.6  # of the first knots in a sharp end, in the logarithm of the time left
WORK = 3e6  # that a run at the default tolerance may grow toward: about a minute
SEQUENTIAL, NODE_OVERHEAD = 2, 2000  # the cost of several QPs beside one, and of a node's calls in path-steps


@dataclass(frozen=True)
class DiffusionBudget:
    """The sizes of an iterate: anchors at each knot, tanh units, and knots."""

    anchors: int
    units: int
    knots: int  # before the horizon
    times: tuple[float, ...] = field(default=(), compare=False)  # of the knots, once the engine has placed them

    @classmethod
    def first(cls, problem: Diffusion) -> DiffusionBudget:
        settings = problem.solver
        # The paper's budgets do not adapt, so it needs its features from the start.
        curved = settings.field == "tanh" or (settings.recipe == "paper" and settings.field == "auto")
        anchors = FIRST_ANCHORS // round(effort(problem) ** 0.5)
        return cls(anchors, UNITS_PER_STATE * problem.states * curved, FIRST_KNOTS)._permitted(problem)

    def knot_times(self, problem: Diffusion, spacing: str) -> Array:
        """The times of the knots, with the horizon as the last."""
        if self.times:
            return np.array(self.times)
        left = 1 - np.arange(self.knots + 1) / self.knots
        return problem.horizon * (1 - left ** (GRADING if spacing == "graded" else 1))

    def for_layer(self, problem: Diffusion, layer: float) -> DiffusionBudget:
        """The budget for a sharp end of this length: its knots are even in the logarithm of T − t + layer."""
        count = max(math.ceil(math.log1p(problem.horizon / layer) / LAYER_SPACING), self.knots)
        budget = replace(self, knots=count)._permitted(problem)
        inner = problem.horizon + layer - np.geomspace(problem.horizon + layer, layer, budget.knots + 1)[1:-1]
        return replace(budget, times=(0.0, *inner.tolist(), float(problem.horizon)))

    def placed(self, earlier: Array, errors: Array) -> DiffusionBudget:
        """The budget with its knots placed to even out these errors, one for each interval of the earlier knots."""
        need = np.maximum(np.nan_to_num(errors), np.finfo(float).tiny) ** (1 / SPLINE_ORDER)
        shares = EVEN_SHARE / len(need) + (1 - EVEN_SHARE) * need / need.sum()
        inner = np.interp(np.arange(1, self.knots) / self.knots, np.r_[0, np.cumsum(shares)], earlier)
        return replace(self, times=(0.0, *inner.tolist(), float(earlier[-1])))

    def raised(self, problem: Diffusion, part: str) -> DiffusionBudget:
        more: dict[str, Any] = {
            "anchors": 2 * self.anchors,
            "units": max(math.ceil(GROWTH * self.units), UNITS_PER_STATE * problem.states),
            "knots": math.ceil(GROWTH * self.knots),
        }
        return replace(self, **{part: more[part]})._permitted(problem)

    def work(self, problem: Diffusion, recipe: Recipe, steps: int) -> float:
        """The cost of an iterate, in path-steps of a small problem. steps: over the whole horizon, as last taken."""
        nodes = max(steps, 2 * self.knots)
        each = effort(problem) * (1 if problem.is_quadratic else SEQUENTIAL)
        return each * nodes * (self.anchors * recipe.paths * (self.knots + 1) / 2 + NODE_OVERHEAD)

    def _permitted(self, problem: Diffusion) -> DiffusionBudget:
        """The nearest budget within the engine's limits and the user's settings."""
        settings = problem.solver
        most_anchors = max(int(MOST_ANCHORS / effort(problem) ** 0.5), FIRST_ANCHORS)
        supported = (settings.anchors or most_anchors) // ANCHORS_PER_FEATURE
        units = 0 if settings.field == "affine" else settings.features or min(self.units, supported, MOST_UNITS)
        needed = max(min(self.anchors, most_anchors), ANCHORS_PER_FEATURE * (1 + problem.states + units))
        anchors = settings.anchors or 16 * math.ceil(needed / 16)
        return DiffusionBudget(anchors, units, settings.knots or min(self.knots, MOST_KNOTS), self.times)


def tolerance_of(problem: Diffusion) -> float:
    return problem.solver.tolerance or TOLERANCE


def places_knots(problem: Diffusion) -> bool:
    """Whether the knots' times are the engine's to choose."""
    return problem.solver.recipe == "default" and problem.solver.knot_spacing is None


def effort(problem: Diffusion) -> float:
    """The cost of a path-step, as a multiple of a small problem's. The Hamiltonian's curvature takes most of it."""
    return 1 + problem.actions * (problem.states * problem.noises + problem.actions) / 200


def node_counts(problem: Diffusion, knots: Array, speeds: Array) -> Indices:
    """The time steps in each interval between knots. Without the control variate, Euler's own error sets them."""
    spans, settings = np.diff(knots), problem.solver
    if settings.steps:
        return np.maximum(np.rint(settings.steps * spans / problem.horizon), 1).astype(int)
    plain = settings.control_variate is False or (settings.recipe == "paper" and not settings.control_variate)
    wanted = spans * np.maximum(speeds / STEP_TIMES_SPEED * (4 if plain else 1), 32 * plain / problem.horizon)
    return np.clip(np.ceil(wanted * min(MOST_NODES / max(wanted.sum(), 1), 1)), 2, 100).astype(int)
