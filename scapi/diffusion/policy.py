"""A diffusion's output policy: the Hamiltonian's maximizer for the fitted adjoints."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike

from scapi.arrays import Array, Arrays
from scapi.diffusion.dynamics import antithetic
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.paths.rollouts import roll_out
from scapi.diffusion.rules.greedy import GreedyRule, adjoints_at
from scapi.diffusion.rules.hamiltonian import Adjoints
from scapi.errors import InputError
from scapi.problem.points import read_times_and_states

NUMBERS_AT_ONCE = 2**23  # bounds the memory of one call


@dataclass(frozen=True, eq=False, repr=False)
class DiffusionPolicy:
    """What to do at each time and state. It calls the problem's functions, and every answer is feasible."""

    problem: Diffusion
    rule: GreedyRule

    def __call__(self, t: ArrayLike = 0.0, s: Any = None) -> Array:
        """The actions, (points, actions), after the chart if there is one.

        t: a number or (points,). s: (points, states), or one state; a DataFrame or mapping is matched by name.
        The default is the start.
        """
        return self._in_parts(t, s, lambda t, s: (self._charted(t, s, self.rule.act(self.problem, t, s).actions),))[0]

    def adjoints(self, t: ArrayLike = 0.0, s: Any = None) -> Adjoints:
        """λ, P and ζ = Z − Pσ, with the policy's own latent actions held fixed."""

        def at(t: Array, s: Array) -> Adjoints:
            fitted = self.rule.field.at(t, s)
            return adjoints_at(self.problem, t, s, self.rule.act(self.problem, t, s, fitted).actions, fitted)

        return Adjoints(*self._in_parts(t, s, at))

    def paths(self, count: int = 1000, steps: int = 100, seed: int = 0) -> tuple[Array, Array, Array]:
        """Times (steps + 1,), and states and actions (steps + 1, count, ...), from the start."""
        if min(count, steps) < 1:
            raise InputError(f"paths needs a count and steps of at least 1, not {count} and {steps}.")
        problem, times = self.problem, np.linspace(0, self.problem.horizon, steps + 1)
        increments = antithetic(times, (count + 1) // 2, problem.noises, np.random.default_rng(seed))[:, :count]
        rolled = roll_out(problem, self.rule, times, np.tile(problem.start, (count, 1)), increments)
        nodes = zip(times, rolled.states, rolled.actions, strict=False)
        actions = [self._charted(np.full(count, t), s, a) for t, s, a in nodes]
        return times, rolled.states, np.array([*actions, self(problem.horizon, rolled.states[-1])])

    def __repr__(self) -> str:
        return f"DiffusionPolicy({self.problem.states} states, {self.problem.actions} actions)"

    def to_arrays(self) -> dict[str, Any]:
        return self.rule.to_arrays("rule.")

    @classmethod
    def from_arrays(cls, arrays: Arrays, problem: Diffusion) -> Self:
        return cls(problem, GreedyRule.from_arrays(arrays, "rule.", problem))

    def _charted(self, t: Array, s: Array, latent: Array) -> Array:
        with torch.no_grad():
            return self.problem.action(*map(torch.tensor, (t, s, latent))).detach().numpy()

    def _in_parts(self, t: ArrayLike, s: Any, answer: Callable[[Array, Array], tuple[Array, ...]]) -> list[Array]:
        """Check the user's times and states, and answer them a bounded number at a time."""
        problem = self.problem
        times, states = read_times_and_states(t, s, problem.state_names, problem.start, problem.horizon, "s", "states")
        if (outside := np.argwhere((states < problem.state_lower) | (states > problem.state_upper))).size:
            point, state = outside[0]
            raise InputError(
                f"{problem.state_names[state]} = {states[point, state]:g} is outside the domain, "
                f"{problem.state_lower[state]:g} to {problem.state_upper[state]:g}."
            )
        if not len(times):
            return [part[:0] for part in answer(np.zeros(1), problem.start[None].copy())]
        most = max(NUMBERS_AT_ONCE // (self.rule.field.coefficients[0].size + 4 * problem.actions**2), 1)
        parts = (slice(first, first + most) for first in range(0, len(times), most))
        answers = (answer(np.array(times[part]), np.array(states[part])) for part in parts)
        return list(map(np.concatenate, zip(*answers, strict=True)))
