"""Random QPs that are hard in named ways, and two judges of an answer that share nothing with our solvers."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy.optimize import nnls

from scapi.problem.polyhedron import Polyhedron, TrackingLimit

SHAPES = [
    "box",
    "degenerate vertex",
    "overlapping groups",
    "dense rows",
    "redundant rows",
    "rows through a vertex",
    "redundant equalities",
    "equalities alone",
    "pinned assets",
    "single point",
    "zero rows",
    "unbounded",
]
COVARIANCES = ["ordinary", "diagonal", "ill-conditioned", "badly scaled", "symmetric"]


@dataclass(frozen=True)
class Instance:
    curvature: np.ndarray
    linear: np.ndarray
    limits: Polyhedron

    def terms(self, parameters):
        return self.linear[0] + parameters @ self.linear[1:]

    def inequalities(self):
        """All the limits as normals @ u ≤ levels, where the largest coefficient of each is 1."""
        limits = self.limits
        normals = np.vstack([np.eye(len(self.curvature)), limits.rows])
        levels = np.r_[limits.upper, limits.row_upper, -limits.lower, -limits.row_lower]
        normals = np.vstack([normals, -normals])
        kept, largest = np.isfinite(levels) & normals.any(axis=1), abs(normals).max(axis=1)
        return normals[kept] / largest[kept, None], levels[kept] / largest[kept]

    def violation(self, weights):
        """The most by which a limit is broken, relative to the largest weight where that passes 1."""
        normals, levels = self.inequalities()
        excess = [weights @ normals.T - levels, abs(weights).sum(-1, keepdims=True) - self.limits.gross]
        if tracking := self.limits.tracking:
            root = np.linalg.cholesky(tracking.covariance)
            excess.append(np.linalg.norm((weights - tracking.benchmark) @ root, axis=-1, keepdims=True) - tracking.most)
        return np.max(np.concatenate(excess, -1) / np.maximum(1, abs(weights).max(-1, keepdims=True)), initial=0)

    def stationarity_error(self, weights, term):
        """The gradient's distance from the cone of the binding normals, with each asset scaled to unit risk."""
        normals, levels = self.inequalities()
        risk = np.sqrt(np.diag(self.curvature))
        binding = normals[levels - normals @ weights <= 1e-9 * max(1, abs(weights).max())] / risk
        gradient = (term - self.curvature @ weights) / risk
        gradient /= max(1, abs(term / risk).max(), abs(weights * risk).max())
        if not len(binding):
            return np.linalg.norm(gradient)
        return nnls(binding.T / np.linalg.norm(binding, axis=1), gradient, maxiter=10_000)[1]

    def value(self, weights, term):
        return weights @ term - weights @ self.curvature @ weights / 2

    def cvxpy_weights(self, term):
        normals, levels = self.inequalities()
        weights, limits = cp.Variable(len(term)), self.limits
        rules = [normals @ weights <= levels] if len(levels) else []
        rules += [cp.norm1(weights) <= limits.gross] if np.isfinite(limits.gross) else []
        if tracking := limits.tracking:
            root = np.linalg.cholesky(tracking.covariance).T
            rules.append(cp.norm(root @ (weights - tracking.benchmark)) <= tracking.most)
        value = term @ weights - cp.quad_form(weights, cp.psd_wrap(self.curvature)) / 2
        problem = cp.Problem(cp.Maximize(value), rules)
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        return weights.value


def random_instance(seed, shape, covariance="ordinary", size=1.0, assets=None):
    """With three parameters. `size` multiplies the linear term."""
    random = np.random.default_rng(seed)
    assets = assets or int(random.integers(11, 30) if shape == "degenerate vertex" else random.integers(1, 30))
    curvature = _curvature(random, covariance, assets)
    linear = 0.25 * random.standard_normal((4, assets)) * np.sqrt(np.diag(curvature))
    linear[0] += 0.3 * np.sqrt(np.diag(curvature))
    if covariance == "symmetric":  # assets that are alike reach their limits at the same moment
        linear = linear[:, random.integers(min(assets, 3), size=assets)]
    return Instance(curvature, size * linear, _limits(random, shape, assets))


def with_norms(instance, seed, norms):
    """The instance with some assets turned short or two-sided, under "gross", "tracking", "volatility" or "both".

    Each limit lies a little above its value at the instance's feasible point, so it often binds.
    """
    random, limits, assets = np.random.default_rng(seed), instance.limits, len(instance.curvature)
    shift = random.choice([0.0, 0.05, 0.05, 0.3], assets)
    lower, upper, point = limits.lower - shift, limits.upper - shift, limits.point - shift
    row_lower, row_upper = limits.row_lower - limits.rows @ shift, limits.row_upper - limits.rows @ shift
    limits = Polyhedron(lower, upper, limits.rows, row_lower, row_upper, limits.row_names, point)
    if norms in ("gross", "both"):
        limits = replace(limits, gross=abs(point).sum() + random.choice([0.0, 0.02, 0.2]))
    if norms != "gross":
        benchmark = (
            np.zeros(assets) if norms == "volatility" else point + random.choice([0, 0.03]) * random.random(assets)
        )
        tracking = TrackingLimit(0.0, benchmark, instance.curvature / 3)
        limits = replace(limits, tracking=tracking._replace(most=tracking.of(point) + random.choice([0.002, 0.03])))
    return replace(instance, limits=limits)


def random_walk(seed, steps, paths=1):
    """Parameters (steps, paths, 3) that mostly creep and sometimes jump."""
    random = np.random.default_rng(seed)
    moves = random.standard_normal((steps, paths, 3)) * random.choice([0.0, 0.2, 0.2, 2.0], (steps, paths, 1))
    for step in range(1, steps):
        moves[step] += 0.9 * moves[step - 1]
    return moves


def _curvature(random, kind, assets):
    risk = random.uniform(0.2, 0.8, assets)
    if kind == "diagonal":
        return np.diag(risk**2)
    if kind == "symmetric":
        return 0.125 * (np.eye(assets) + 1)
    if kind == "ill-conditioned":
        rotation = np.linalg.qr(random.standard_normal((assets, assets))).Q
        exponents = np.linspace(0, -8, assets) if random.random() < 0.5 else -8.0 * (np.arange(assets) % 2)
        matrix = rotation * 10**exponents @ rotation.T
        return (matrix + matrix.T) / 2
    if kind == "badly scaled":
        risk = 10 ** random.uniform(-3, 1, assets)
    if kind == "absurdly scaled":  # all that a problem file permits
        risk = 10 ** random.uniform(-6, 2, assets)
    exposures = random.standard_normal((assets, 3)) + np.array([1.5, 0, 0])
    matrix = exposures @ exposures.T + np.eye(assets)
    risk /= np.sqrt(np.diag(matrix))
    return matrix * np.outer(risk, risk)


def _limits(random, shape, assets):
    lower, upper = np.zeros(assets), np.full(assets, max(0.1, 2 / assets))
    point = upper * random.choice([0.0, 0.3, 0.5, 1.0], assets)
    count = int(random.integers(1, 9))
    groups = np.vstack([np.ones(assets), random.random((count, assets)) < 0.4])
    rows = groups if random.random() < 0.5 else random.standard_normal(groups.shape)
    below, above = random.choice([0.0, 0.1, 0.2, np.inf], (2, count + 1))
    match shape:
        case "box":
            rows, below, above = rows[:0], below[:0], above[:0]
        case "degenerate vertex":
            upper[:] = 0.1
            point = 0.1 * (random.permutation(assets) < 10)
            rows, below, above = groups[:1], random.choice([0.0, 1.0, np.inf], 1), np.zeros(1)
        case "overlapping groups":
            rows = groups
        case "dense rows":
            rows = random.standard_normal(groups.shape) * 10 ** random.uniform(-3, 3, (count + 1, 1))
        case "redundant rows":
            rows = np.vstack([rows, rows, -3 * rows, rows[0] + rows[1], np.eye(assets)[0]])
            below, above = np.r_[below, below, 3 * above, below[:2].sum(), 0], np.r_[above, above, 3 * below, 0, 1]
        case "rows through a vertex":
            point = upper * random.integers(2, size=assets)
            rows = np.vstack([groups, random.integers(-1, 2, (assets, assets))])
            below, above = np.full(len(rows), np.inf), np.zeros(len(rows))
        case "redundant equalities" | "equalities alone":
            rows = np.vstack([rows, random.integers(-2, 3, (3, count + 1)) @ rows])
            below = above = np.zeros(len(rows))
            if shape == "equalities alone":
                pinned = random.random(assets) < 0.2
                lower, upper = np.where(pinned, point, -np.inf), np.where(pinned, point, np.inf)
        case "pinned assets":
            pinned = random.random(assets) < random.choice([0.3, 0.9])
            lower, upper = np.where(pinned, point, lower), np.where(pinned, point, upper)
        case "single point":
            point = upper.copy()
            rows, below, above = groups, np.r_[0.0, below[1:]], above
        case "zero rows":
            rows[random.random(len(rows)) < 0.5] = 0
        case "unbounded":
            lower[random.random(assets) < 0.7], upper[random.random(assets) < 0.7] = -np.inf, np.inf
    levels = rows @ point
    return Polyhedron(lower, upper, rows, levels - below, levels + above, tuple(map(str, range(len(rows)))), point)
