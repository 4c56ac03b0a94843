"""The three kinds of policy that can be evaluated, behind one interface: solved, a glide path, or a function."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from scapi.arrays import Array, Indices
from scapi.errors import InputError
from scapi.portfolio.analysis.sampling import solves_within
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.policy import Policy
from scapi.portfolio.result import Result
from scapi.problem.evaluation import GlidePath, read_glide_path
from scapi.problem.limits import MAX_POSITION
from scapi.problem.messages import joined, named, shown
from scapi.problem.user_errors import error_location, error_summary
from scapi.problem.values import Axis

if TYPE_CHECKING:
    from scapi.problem import Market, Problem

FUNCTION_WORK, WORK_AN_ASSET_PAIR = 1e-7, 1e-10  # seconds of one core at one point: a guess, and a portfolio's risk
PROBED_TIMES, BISECTIONS, MOST_JUMPS, LEAST_JUMP = 1024, 14, 400, 1e-4


@dataclass(frozen=True, eq=False)
class Rule:
    """A policy as paths ask for it: at one time and many states, in the order of the market that it is valued in."""

    name: str

    def weights(self, time: float, z: Array) -> Array:
        """Shares of wealth at states (points, factors): (points, assets), or (1, assets) if they are all the same."""
        raise NotImplementedError

    def spending(self, model: Dynamics, time: float, z: Array) -> Array | None:
        """The yearly share of wealth that it spends, (points,), or None if it has no rule for this investor."""
        return None

    @property
    def work(self) -> float:
        """About the seconds that one core takes for one point. Samples go by this count, never by the clock."""
        return 0.0

    @property
    def corners(self) -> Array:
        """The years at which the weights are known to turn."""
        return np.empty(0)


@dataclass(frozen=True, eq=False)
class GlideRule(Rule):
    """Fixed weights, or weights that follow the date."""

    path: GlidePath

    def weights(self, time: float, z: Array) -> Array:
        return self.path.at(time)[None]

    @property
    def corners(self) -> Array:
        return self.path.years


@dataclass(frozen=True, eq=False)
class SolvedRule(Rule):
    """A policy that scapi solved, perhaps in another market, whose names may be in another order."""

    policy: Policy
    assets: Indices  # the policy's place of each of the market's assets
    factors: Indices  # the market's place of each of the policy's factors

    def weights(self, time: float, z: Array) -> Array:
        policy, z = self.policy, z[:, self.factors] if len(self.factors) else z[:1, :0]
        x = policy.model.whiten(z)
        weights = policy.weights_at(x, lambda field: field.at_time(time, x))
        if (far := np.einsum("pf,pf->p", x, x) > policy.frontier**2).any():
            weights[far] = policy(time, z[far])
        return weights[:, self.assets]

    def spending(self, model: Dynamics, time: float, z: Array) -> Array | None:
        own, wanted = self.policy.model.annuity, model.annuity
        terms = ("discount", "bequest", "risk_aversion", "horizon")
        if not (own and wanted and all(getattr(own, term) == getattr(wanted, term) for term in terms)):
            return None
        x = self.policy.model.whiten(z[:, self.factors])
        return self.policy.model.spending(np.full(len(x), time), x, self.policy.field)

    @property
    def work(self) -> float:
        return 1e3 / solves_within(self.policy, 1e3) if len(self.factors) else 0.0


@dataclass(frozen=True, eq=False)
class FunctionRule(Rule):
    """The user's function of (t, z), whose every answer is checked."""

    function: Callable[..., Any]
    assets: Axis
    factors: tuple[str, ...]
    takes_one_time: bool = False  # whether t is passed as a number, and not as (points,)
    jumps: tuple[float, ...] = ()  # the years just before and just after each jump in time

    @property
    def corners(self) -> Array:
        return np.array(self.jumps)

    def weights(self, time: float, z: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                answer = self.function(time if self.takes_one_time else np.full(len(z), time), z.copy())
        except Exception as error:
            place = f" at {where}" if (where := error_location(error)) else ""
            raise self._fault(f"raised {error_summary(error)}{place}", self._contract) from error
        weights = self._shaped(answer, len(z))
        if not (usable := np.abs(weights) <= MAX_POSITION).all():
            point, asset = np.argwhere(~usable)[0]
            found = "NaN" if np.isnan(weights[point, asset]) else f"{weights[point, asset]:g}"
            where = joined([f"t = {time:g}", *(f"{n} = {v:.4g}" for n, v in zip(self.factors, z[point], strict=True))])
            advice = "It must give finite weights at every time and state, and the factors are normal: any value occurs"
            raise self._fault(f"returned {found} for {self.assets.describe([asset])} at {where}", advice)
        return weights

    @property
    def work(self) -> float:
        return FUNCTION_WORK + WORK_AN_ASSET_PAIR * len(self.assets) ** 2

    @property
    def _contract(self) -> str:
        return (
            f"It gets t as (points,) and z as (points, {len(self.factors)}), and must return the weights of the "
            f"{self.assets.describe(range(len(self.assets)))} as (points, {len(self.assets)})"
        )

    def _shaped(self, answer: Any, points: int) -> Array:
        count = len(self.assets)
        try:
            weights = np.asarray(self._in_order(answer), float)
        except InputError as error:
            raise self._fault("returned weights by name", str(error).removeprefix("name: ").rstrip(".")) from None
        except (TypeError, ValueError):
            raise self._fault(f"returned {shown(answer)}, which is not an array of numbers", self._contract) from None
        if answer is None:
            raise self._fault("returned nothing", self._contract)
        if count == 1 and weights.shape in ((), (points,)):
            return weights.reshape(-1, 1)
        if weights.shape not in ((points, count), (1, count), (count,)):
            raise self._fault(f"returned the shape {weights.shape} for {points} points", self._contract)
        return np.atleast_2d(weights)

    def _in_order(self, answer: Any) -> Any:
        """Weights that come by name, as an array in the market's order. An asset that is left out is not held."""
        labels = answer if isinstance(answer, Mapping) else getattr(answer, "columns", getattr(answer, "index", ()))
        if callable(labels) or not any(isinstance(label, str) for label in labels):  # a list's `index` is a method
            return answer
        given = {self.assets.position(str(label), "name"): np.asarray(answer[label], float) for label in labels}
        columns = np.broadcast_arrays(*(np.ravel(given.get(place, 0.0)) for place in range(len(self.assets))))
        return np.column_stack(columns)

    def _fault(self, fault: str, advice: str) -> InputError:
        return InputError(f"The policy {shown(self.name)} {fault}. {advice}.")


def rule_of(name: str, policy: Any, problem: Problem) -> Rule:
    """Check a policy against a problem: a `Policy` or its `Result`, weights, a glide path, or a function of (t, z)."""
    policy, assets = policy.policy if isinstance(policy, Result) else policy, problem.market.assets
    if isinstance(policy, Policy):
        return _solved(name, policy, problem)
    if callable(policy):
        return _probed(name, policy, problem)
    stated = policy.stated() if isinstance(policy, GlidePath) else policy
    return GlideRule(name, read_glide_path(stated, assets, problem.investor.horizon, f"the policy {shown(name)}"))


def require_same_names(subject: str, policy: Policy, market: Market) -> None:
    """Refuse a market with other assets or factors. A policy that looks at no factor can be followed under any."""
    kinds = [("asset", policy.assets, market.assets), ("factor", policy.factors or market.factors, market.factors)]
    for noun, own, given in kinds:
        if set(own) != set(given):
            lacks, adds = [each for each in own if each not in given], [each for each in given if each not in own]
            faults = [f"lacks the {named(noun, lacks)}"] * bool(lacks) + [f"has the {named(noun, adds)}"] * bool(adds)
            raise InputError(
                f"{subject} was solved for the {named(noun, own)}, and this market "
                f"{' and '.join(faults)}. Give a market with the same {noun}s, in any order, or solve in this one."
            )


def _solved(name: str, policy: Policy, problem: Problem) -> SolvedRule:
    market, horizon = problem.market, problem.investor.horizon
    require_same_names(f"The policy {shown(name)}", policy, market)
    if policy.horizon < horizon:
        raise InputError(
            f"The policy {shown(name)} ends after {policy.horizon:g} years, and the horizon is {horizon:g}. "
            "Shorten investor.horizon, or solve for the longer one."
        )
    assets = np.array([policy.assets.index(asset) for asset in market.assets])
    return SolvedRule(name, policy, assets, np.array([market.factors.index(each) for each in policy.factors], int))


def _probed(name: str, function: Callable[..., Any], problem: Problem) -> FunctionRule:
    """The function as a rule, once it has answered at a few states. One that needs t as a number gets it so."""
    market = problem.market
    points = max(len(market.assets), len(market.factors)) + 3  # so that no axis can pass for another
    spread = np.sqrt(np.diag(market.stationary_covariance))
    z = problem.start + spread * np.linspace(-1, 1, points)[:, None]
    rule, by_number = (
        FunctionRule(name, function, Axis("asset", market.assets), market.factors, t) for t in (False, True)
    )
    try:
        weights = rule.weights(0.0, z)
    except InputError as error:
        try:
            rule, weights = by_number, by_number.weights(0.0, z)
        except InputError:
            raise error from error.__cause__
    if len(weights) == 1 and not np.allclose(weights, rule.weights(0.0, z[::-1])):
        raise rule._fault(f"returned one portfolio for {points} states, and it depends on them", rule._contract)
    return replace(rule, jumps=_jumps(rule, z[[0, points // 2, -1]], problem.investor.horizon))


def _jumps(rule: Rule, z: Array, horizon: float) -> tuple[float, ...]:
    """Brackets around the largest jumps of the weights in time. Two grids can agree on a jump that both misplace."""
    times = np.linspace(0, horizon, PROBED_TIMES + 1)
    weights = [rule.weights(time, z) for time in times.tolist()]
    changes = np.array([np.abs(after - before).max() for before, after in pairwise(weights)])
    brackets: list[float] = []
    for step in np.argsort(-changes)[: min(np.sum(changes > LEAST_JUMP + 4 * np.median(changes)), MOST_JUMPS)]:
        (start, end), (before, after) = times[step : step + 2].tolist(), weights[step : step + 2]
        for _ in range(BISECTIONS):
            between = rule.weights(middle := (start + end) / 2, z)
            if np.abs(between - before).max() > np.abs(after - between).max():
                end, after = middle, between
            else:
                start, before = middle, between
        brackets += [start, end] * bool(np.abs(after - before).max() > LEAST_JUMP)
    return tuple(sorted(set(brackets)))
