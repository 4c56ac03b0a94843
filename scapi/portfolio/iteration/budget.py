"""What an iterate may spend. It starts small, and each part grows while its own error keeps the total too high.

The paths' feedback sets two more things: how short a step must be, and how much of the horizon can be fitted yet.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.loop.streams import Purpose, anchor_normals, stream
from scapi.numerics.fields.field import Field
from scapi.portfolio.aims import AIMED_LOSS, has_many_assets
from scapi.portfolio.blend import Blend
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.iteration.features import family_of
from scapi.portfolio.iteration.fitting import KEPT_ANCHORS, Errors
from scapi.portfolio.iteration.work import CHEAP_ITERATE, NODE_WORK, Allowance, path_step_work, training_work
from scapi.portfolio.paths.continuations import FEWEST_STEPS, on_policy
from scapi.portfolio.paths.estimator import coupled_path_steps
from scapi.portfolio.paths.feedback import Feedback
from scapi.portfolio.paths.valuation import Valued
from scapi.problem.settings import MAX_PATHS, MAX_STEPS, Recipe, Scheme, Settings

ANCHORS_PER_FEATURE, FEWEST_ANCHORS = 6, 64
TABLE_NODES = 41
SHARP_KNOTS, SHARP_STEPS = 12, 20  # to begin with, where the weights switch sharply
LEAN_KNOTS, LEAN_UNITS_PER_FACTOR = 4, 3  # likewise, with many assets; the anchors follow from the units
GRADING, PACE = 1.25, 2.0  # the knots' power on the spline's clock, and that clock's pace in fastest reversions
# The longest coarse step, in time constants of the fastest motion.
STEP_TIMES_SPEED = {"trapezoid": 0.75, "euler": 0.2}
NEAR = 4  # an error is worth paying for once the movement is within this multiple of it
GROWTH = 1.5
SPARSEST = 0.25  # of the new knots that the worst span gets
SPARE = 8  # anchors whose error is this far below the aim pay for the growth of the rest
PLATEAU_SLACK = 1.25  # the errors are estimates, and a plateau is not left for their noise
FALLING = 0.6  # of the loss before: one that falls below this may well get there on the budget that it has

# Ceilings. They bind only what adapts.
MOST_ANCHORS, MOST_KNOTS, MOST_STEPS, MOST_FEATURES = 2**16, 64, MAX_STEPS, 512
MOST_TRAINED = 3072  # slopes and offsets; training costs their cube
MOST_PATH_STEPS = 3 * 10**8  # of one iterate, roughly

FAR_OUT = 8.0  # stationary standard deviations


@dataclass(frozen=True)
class Budget:
    """The size of one iterate, and where its knots lie."""

    anchors: int  # at each knot
    features: int  # ridge functions that can be added to
    knots: int
    steps: int  # of the coarse grid over the whole horizon
    grading: float  # how strongly the knots crowd toward the horizon
    pace: float = 0.0  # of the clock on which they do, and of the field's spline
    length: float = 0.4  # of the mean continuation, as a share of the horizon
    crowding: tuple[float, ...] = (1.0, 0.0)  # evenly spaced knots are moved to these places, before the grading

    def knot_times(self, horizon: float, reach: float) -> Array:
        """The knots, spread over the last `reach` years before the horizon."""
        shares = self._places()[:-1] ** self.grading
        if self.pace:
            shares = np.expm1(shares * math.log1p(self.pace * reach))
        return horizon - reach * (shares / shares[0])

    def crowded(self, by_knot: Array) -> tuple[float, ...]:
        """The `crowding` that would even out these errors of interpolation. A span's squared error goes as span⁹."""
        by_span = by_knot[np.minimum(np.arange(self.knots) | 1, self.knots - 1 - self.knots % 2)]
        wanted = np.maximum((by_span / by_span.max()) ** (2 / 9), SPARSEST)
        even = np.linspace(0, wanted.sum(), self.knots + 1)
        return tuple(np.interp(even, np.r_[0, np.cumsum(wanted)], self._places()).tolist())

    def _places(self) -> Array:
        """The places of the knots and the horizon before the grading, from 1 down to 0."""
        return np.interp(np.linspace(0, 1, self.knots + 1), np.linspace(0, 1, len(self.crowding)), self.crowding)

    def path_steps(self, recipe: Recipe) -> float:
        """An estimate of the path-steps of one iterate."""
        steps = round(self.length * self.steps + (1 - self.length) * min(FEWEST_STEPS, self.steps))
        return coupled_path_steps(self.anchors * recipe.paths * self.knots, steps, recipe.sampling)

    def work(self, model: Dynamics, recipe: Recipe) -> float:
        """An estimate of the work of one iterate, in the unit of work.py."""
        each = path_step_work(model, self.features) + NODE_WORK / (self.anchors * recipe.paths)
        training = training_work(model, self.features, self.knots * min(self.anchors, KEPT_ANCHORS))
        return self.path_steps(recipe) * each + training


def allowance_of(model: Dynamics, recipe: Recipe) -> Allowance:
    return Allowance.of(model, recipe, first_budget(model, recipe).work(model, recipe))


def first_budget(model: Dynamics, recipe: Recipe) -> Budget:
    # The field forms within a few of the factors' time constants before the horizon, and is nearly still until then.
    is_graded = recipe.knot_spacing == "graded" and model.factors
    grading, pace = (GRADING, PACE * model.speed) if is_graded else (1.0, 0.0)
    opening, family = recipe.opening, family_of(recipe, model)
    if has_many_assets(model) and recipe.growth == "adaptive":
        opening = replace(opening, anchors=FEWEST_ANCHORS, knots=LEAN_KNOTS, units_per_factor=LEAN_UNITS_PER_FACTOR)
    units = {"affine": 0, "quadratic": 0, "table": TABLE_NODES}.get(family, opening.units_per_factor * model.factors)
    budget = Budget(opening.anchors, units, opening.knots, opening.steps, grading, pace)
    if _switches_sharply(model) and recipe.growth == "adaptive":
        budget = replace(budget, knots=SHARP_KNOTS, steps=SHARP_STEPS)
    return _permitted(budget, model, recipe.settings)


def _switches_sharply(model: Dynamics) -> bool:
    """Whether a rate is hedged under limits. That takes bonds, and a small move swaps one for its near substitute."""
    return bool(model.rate_loadings.any()) and not model.limits.equalities_only


def with_features(budget: Budget, units: int, model: Dynamics, recipe: Recipe) -> Budget:
    """The budget with room for a field that has this many units already."""
    return _permitted(replace(budget, features=units), model, recipe.settings)


def stable_steps(model: Dynamics, feedback: Feedback, scheme: Scheme = "trapezoid") -> int:
    """The fewest steps over the horizon that can follow paths with this feedback."""
    return math.ceil(min(model.horizon * feedback.speed(model) / STEP_TIMES_SPEED[scheme], MOST_STEPS))


def stabilized(budget: Budget, model: Dynamics, feedback: Feedback, recipe: Recipe) -> Budget:
    """The budget with steps short enough for this feedback, and with fewer anchors where that alone makes it dear."""
    span = feedback.memory(model) if recipe.closes_loop else math.inf
    lengths = np.minimum(model.horizon - budget.knot_times(model.horizon, model.horizon), span)
    budget = replace(budget, length=float(lengths.mean() / model.horizon))
    if (needed := stable_steps(model, feedback, recipe.sampling.scheme)) <= PLATEAU_SLACK * budget.steps:
        return budget
    budget = _permitted(replace(budget, steps=needed), model, recipe.settings)
    excess = max(budget.work(model, recipe) / (CHEAP_ITERATE * allowance_of(model, recipe).scale), 1)
    anchors = max(budget.anchors >> int(math.log2(excess)), FEWEST_ANCHORS)
    return _permitted(replace(budget, anchors=anchors), model, recipe.settings)


def scheduled(budget: Budget, recipe: Recipe, number: int) -> tuple[int, int]:
    """The paths and steps of this iterate. With a fixed growth, the steps keep Euler's bias in line with the noise."""
    rate = 1.0 if recipe.growth == "adaptive" else recipe.growth
    room = max(MOST_PATH_STEPS / budget.path_steps(recipe), 1) ** (2 / 3)
    factor = math.exp(min((number - 1) * math.log(rate), math.log(room)))
    return min(2 * round(factor * recipe.paths / 2), MAX_PATHS), min(round(factor**0.5 * budget.steps), MAX_STEPS)


def grown(budget: Budget, errors: Errors, model: Dynamics, recipe: Recipe, on_plateau: bool, units: int) -> Budget:
    """The budget that these errors call for. It is unchanged if they are small, or if it is set or at its ceiling.

    units: those of the budget that the field has found worth using.
    """
    settings, adapts = recipe.settings, recipe.growth == "adaptive" and not recipe.pooled
    if not adapts or errors.total <= errors.tolerance * (PLATEAU_SLACK if on_plateau else 1):
        return budget
    error_of = errors.by_budget()
    raised = {part: math.ceil(getattr(budget, part) * (2 if part == "anchors" else GROWTH)) for part in error_of}
    allowed = _permitted(replace(budget, **raised), model, settings)
    stuck = {part for part in error_of if getattr(allowed, part) == getattr(budget, part)}
    # Of four errors that add in squares, one is over half the total. None need be far below one that is stuck.
    aim = max([errors.tolerance, *(error_of[part] for part in stuck)]) / 2
    parts = {part for part, error in error_of.items() if error > aim and errors.movement < NEAR * error}
    if "features" in parts and units < budget.features:  # more units did not pay, at this noise and this step
        parts = (parts - {"features"}) | {"steps"}
    if "anchors" in parts and units >= budget.features > 0 and _switches_sharply(model):
        parts.add("features")  # the noise hides the misfit, and units that do not pay are left unused anyway
    if "anchors" in parts and errors.grid_noise_share > 0.5 and "steps" not in stuck:
        parts.add("steps")  # noise that comes from the time grid falls faster with steps than with anchors
        if errors.sampling < errors.tolerance:
            parts.remove("anchors")
    changes: dict[str, Any] = {part: raised[part] for part in parts}
    if "knots" in parts - stuck and recipe.knot_spacing == "graded":
        changes["crowding"] = budget.crowded(errors.by_knot)
    if parts - stuck and errors.fit < aim / SPARE and budget.work(model, recipe) > CHEAP_ITERATE / SPARE:
        changes["anchors"] = max(budget.anchors // 2, FEWEST_ANCHORS)
    wanted = _permitted(replace(budget, **changes), model, settings)
    affordable = settings.anchors or wanted.path_steps(recipe) <= MOST_PATH_STEPS
    return wanted if affordable else replace(budget, features=wanted.features)


def is_falling(loss: float, before: float) -> bool:
    """Whether the certified loss is over its aim, and still falling fast."""
    return AIMED_LOSS < loss < FALLING * before


def tightened(errors: Errors, loss: float, on_plateau: bool) -> Errors:
    """The errors, with a tolerance that would also bring the certified loss to its aim. It goes as their square."""
    if loss <= AIMED_LOSS * (PLATEAU_SLACK**2 if on_plateau else 1):
        return errors
    return replace(errors, tolerance=min(errors.tolerance, errors.total * math.sqrt(AIMED_LOSS / loss)))


def within(work: float, budget: Budget, wanted: Budget, errors: Errors, model: Dynamics, recipe: Recipe) -> Budget:
    """As much of the wanted growth as this work allows, the largest errors first. None of it, if not even that one."""
    budget = replace(budget, anchors=min(budget.anchors, wanted.anchors))
    for part, _ in sorted(errors.by_budget().items(), key=lambda item: -item[1]):
        changes = {name: getattr(wanted, name) for name in (part, *["crowding"] * (part == "knots"))}
        larger = _permitted(replace(budget, **changes), model, recipe.settings)
        if larger.work(model, recipe) > work:
            break
        budget = larger
    return budget


def _permitted(budget: Budget, model: Dynamics, settings: Settings) -> Budget:
    """The budget with what the user set left as set, and the rest under its ceiling."""
    supported = max((settings.anchors or MOST_ANCHORS) // ANCHORS_PER_FEATURE, 1)
    features = settings.features or min(budget.features, supported, MOST_FEATURES, MOST_TRAINED // (1 + model.factors))
    needed = 2 ** math.ceil(math.log2(ANCHORS_PER_FEATURE * (1 + model.factors + features)))
    return replace(
        budget,
        anchors=settings.anchors or min(max(budget.anchors, needed), MOST_ANCHORS),
        features=features,
        knots=settings.knots or min(budget.knots, MOST_KNOTS),
        steps=settings.steps or min(budget.steps, MOST_STEPS),
    )


def measure_feedback(model: Dynamics, field: Field, budget: Budget, seed: int, policy: Blend | None = None) -> Feedback:
    """The feedback of a policy's guided paths, measured on a few states at each knot."""
    times = np.r_[budget.knot_times(model.horizon, model.horizon), model.horizon]
    near, broad = anchor_normals(64 + 8 * model.factors, model.factors, stream(seed, Purpose.FEEDBACK))
    states = [np.vstack([on_policy(model, time, near), broad]) for time in times]
    return replace(Feedback.measure(model, field, times, np.array(states), policy), pace=budget.pace)


def fewest_steps(model: Dynamics, valued: Valued, seed: int) -> int:
    """The fewest steps over the horizon that can follow a policy's paths under its guide."""
    budget = first_budget(model, Recipe.of(Settings()))
    return stable_steps(model, measure_feedback(model, valued.guide, budget, seed, valued.policy))


def next_reach(model: Dynamics, field: Field, feedback: Feedback, reach: float, recipe: Recipe) -> float:
    """The years before the horizon to fit next: fewer than all where paths fly apart, and at least twice the last."""
    if not recipe.is_self_guided or reach == model.horizon:
        return model.horizon
    steady = feedback.time_to_spread(model)
    if not model.limits.equalities_only and (reach or not field.coefficients.any()):
        # A one-sided limit calms the paths on its own side alone, which the mean slope hides.
        random = stream(recipe.settings.seed, Purpose.FEEDBACK)
        axes, cloud = np.eye(model.factors), random.standard_normal((4 * model.factors + 4, model.factors))
        for centre in FAR_OUT * np.vstack([axes, -axes]):
            states = np.broadcast_to(centre + cloud, (len(feedback.times), *cloud.shape))
            steady = min(steady, Feedback.measure(model, field, feedback.times, states).time_to_spread(model))
    return min(max(steady, 2 * reach), model.horizon)
