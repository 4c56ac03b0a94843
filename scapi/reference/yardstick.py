"""A policy's true error, on fixed points."""

from scapi.adjoints.model import Model
from scapi.problem import Problem
from scapi.reference.laws import draw_points, rmse_by_law
from scapi.reference.resolution import require_count
from scapi.reference.solution import AnyPolicy, Reference, require_problem, require_reference, states_of, weights_of


class Yardstick:
    """Seeded points `t` and `z` on the on_policy, broad and tail laws in turn, and the reference's `weights` there."""

    def __init__(self, problem: Problem, reference: Reference, points: int = 400, seed: int = 0) -> None:
        """points: on each law."""
        require_count("points", points, 1)
        require_count("seed", seed, 0)
        model = Model.of(require_problem(problem))
        require_reference(reference, problem)
        self.t, x = draw_points(model, points, seed, reference.phi.covers)
        self.z = states_of(model, x)
        self.weights = reference(self.t, self.z)

    def errors(self, policy: AnyPolicy) -> dict[str, float]:
        """By law, the root mean square over points and assets, in shares of wealth. It calls the policy once."""
        return rmse_by_law(weights_of(policy, self.t, self.z, self.weights.shape[1]) - self.weights)
