"""What a run claims, set against what the judges find, with an allowance for the judges' own error."""

import ast
import hashlib
import inspect
import json
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.stats import norm, qmc

from experiments.sweep.grid import Grids
from experiments.sweep.model import LAST_MOMENT, Array, Document, Model, Policy
from experiments.sweep.riccati import Mixture, Riccati

if TYPE_CHECKING:
    from scapi.portfolio.result import Certificate, Result

BASIS_POINT = 1e-4
WEIGHT_TOLERANCE = 1e-3  # of wealth, however large the weights are
SPENDING_TOLERANCE = 2e-3  # of the spending itself
BREACH = 1e-6  # of a limit, beyond which a policy is not a policy of this problem
ROUNDING = 1e-5 * BASIS_POINT  # a bound that misses by less is not false
TIE = 0.01 * BASIS_POINT  # a bound holds if it is within the judge's uncertainty, and that is under this
# Grids this far apart have not begun to converge. On ruinous policies, their error has been three times their spread.
UNRESOLVED, UNRESOLVED_MARGIN = 100 * BASIS_POINT, 5
# Judges that run alone count as decided within these: basis points, a share of the myopic loss, and of wealth.
SHARP_RATE, SHARP_LOSS, SHARP_WEIGHTS = 0.1, 0.01, WEIGHT_TOLERANCE / 4
JUDGES = ("model.py", "riccati.py", "grid.py", "simulation.py")


class Verdict(StrEnum):
    CRASH = "crash"
    WRONG = 'wrong "converged"'
    FALSE_BOUND = "false bound"
    OVER_TIME = "over 30 s of CPU"
    NOT_CONVERGED = "not converged"
    NO_BOUND = "no bound"
    REFUSED = "refused as infinite"
    UNDECIDED = "undecided"


# A run that says it has not converged, or has no bound, misleads no one. Every draw is finite, so a refusal is false.
FAILURES = (Verdict.CRASH, Verdict.WRONG, Verdict.FALSE_BOUND, Verdict.OVER_TIME, Verdict.REFUSED)


@dataclass
class Outcome:
    """What was found of one run. Each finding is a verdict and its reason, and rates are in basis points."""

    findings: list[tuple[Verdict, str]] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)

    @property
    def verdicts(self) -> set[Verdict]:
        return {verdict for verdict, _ in self.findings}


class Measured(NamedTuple):
    """A judge's best answer. Its uncertainty is the sum of the distances to the judge's other answers."""

    value: float
    uncertainty: float

    @classmethod
    def of(cls, answers: Array) -> "Measured":
        best = float(answers[0])
        if not np.isfinite(answers).all():
            return cls(best, 0.0 if (answers == best).all() else np.inf)
        spread = float(np.abs(answers[1:] - best).sum())
        return cls(best, spread * (UNRESOLVED_MARGIN if spread > UNRESOLVED else 1))

    def exceeds(self, limit: float, tie: float = 0.0) -> bool | None:
        """Whether the truth is over a limit, or None if the judge cannot tell."""
        if self.value - self.uncertainty > limit:
            return True
        return False if self.value + self.uncertainty <= limit or self.uncertainty <= tie else None


class Truth:
    """A judge's answers to one problem. Those that need no policy are kept on disk, if a folder is given."""

    def __init__(self, document: Document, cache: Path | None = None, level: int = 0) -> None:
        self.model, self.level = Model(document), level
        self.has_grid = not self.model.is_quadratic and len(self.model.start) <= 2
        self.times, self.factors = _probes(self.model)
        path = None if cache is None else cache / f"{_fingerprint(document)}-{level}.npz"
        if path and path.exists():
            with np.load(path) as kept:
                self.optimum, self.actions, self.myopic = kept["optimum"], kept["actions"], kept["myopic"]
            return
        self.optimum, self.actions = self.judge.optimum(self.times, self.factors)
        # A certificate may give the myopic weights a rule for spending of their own, which the result does not show.
        # Grids find the best such rule, whose rate no lower bound may exceed. Other judges wait for the run's rule.
        is_known = self.has_grid or not self.model.spender
        self.myopic = self.judge.rates(self.model.myopic) if is_known else np.nan * self.optimum
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(f".{os.getpid()}.npz")
            np.savez(partial, optimum=self.optimum, actions=self.actions, myopic=self.myopic)
            partial.replace(path)

    @cached_property
    def judge(self) -> Riccati | Grids:
        model = self.model
        if self.has_grid:
            return Grids(model, self.level)
        if model.is_quadratic:
            return Riccati(model)
        if model.spender and model.chi and model.is_complete:
            return Mixture(model)
        raise ValueError("No judge can solve this problem. It needs a grid, and has over two factors.")

    @property
    def weights(self) -> Array:
        """The optimal weights at the probes, (resolutions, points, assets)."""
        return self.actions[..., : len(self.model.mean)]

    def errors(self, actions: Array) -> dict[str, Measured]:
        """The errors of actions at the probes: today's largest, and the root mean square over the states to come.

        Those of spending are in its logarithm, and so are shares of it.
        """
        errors, assets = {}, len(self.model.mean)
        kinds = {"error": slice(assets)} | ({"spending_error": slice(assets, None)} if self.model.spender else {})
        for kind, columns in kinds.items():
            for name, part, norm_of in ("today", slice(1), _largest), ("on_policy", slice(1, None), _rms):
                best, *others = self.actions[:, part, columns]
                doubt = sum(norm_of(other - best) for other in others)
                errors[f"{kind}_{name}"] = Measured(norm_of(actions[part, columns] - best), doubt)
        return errors

    def figures(self, myopic: Array | None = None) -> dict[str, Any]:
        """The judge's own columns of the table. myopic: that policy's rates, where they depend on a run."""
        optimum, loss = (
            Measured.of(self.optimum),
            Measured.of(self.optimum - (self.myopic if myopic is None else myopic)),
        )
        doubts = {name: error.uncertainty for name, error in self.errors(self.actions[0]).items()}
        exact = "riccati" if self.model.is_quadratic else "mixture"
        figures = {
            "judge": ("grid", "finer grid")[self.level] if self.has_grid else exact,
            "optimum_bp": optimum.value / BASIS_POINT,
            "optimum_doubt_bp": optimum.uncertainty / BASIS_POINT,
            "largest_weight": _largest(self.weights[0, 0]),
            "weights_doubt": max(doubts["error_today"], doubts["error_on_policy"]),
        }
        if self.model.spender:
            figures["spending_doubt"] = max(doubts["spending_error_today"], doubts["spending_error_on_policy"])
        if myopic is not None or self.has_grid or not self.model.spender:
            figures["myopic_loss_bp"] = loss.value / BASIS_POINT
            figures["myopic_loss_doubt_bp"] = loss.uncertainty / BASIS_POINT
        return figures


def with_spending(model: Model, weights: Policy, spending: Callable[[Array, Array], Array]) -> Policy:
    """The judges' form of a policy, from its weights and its yearly share of wealth to spend."""
    if (spender := model.spender) is None:
        return weights

    def actions(times: Array, factors: Array) -> Array:
        times = np.minimum(times, model.horizon * (1 - LAST_MOMENT))
        # A share that underflows far from the mean is as good as any tiny one.
        paces = np.log(np.maximum(spending(times, factors), 1e-300)) + spender.log_years(model.horizon - times)
        return np.column_stack([weights(times, factors), paces])

    return actions


def settle(document: Document, result: "Result | None", cache: Path | None = None) -> Outcome:
    """The outcome of a run, or with no result, of the judges alone. A finer grid reviews a failure or a doubt."""
    for level in 0, 1:
        truth = Truth(document, cache, level)
        outcome = _sharpness(truth) if result is None else examine(result, truth)
        if not truth.has_grid or not outcome.verdicts & {Verdict.UNDECIDED, *FAILURES}:
            break
    return outcome


def examine(result: "Result", truth: Truth) -> Outcome:
    """Checks a result's status and its two certificates."""
    model = truth.model
    weights, shares = result.policy(truth.times, truth.factors), result.policy.spending(truth.times, truth.factors)
    if not np.isfinite(weights).all():
        return Outcome([(Verdict.CRASH, "the weights are not finite")])
    if (breach := truth.model.limits.breach(weights)) > BREACH:
        return Outcome([(Verdict.CRASH, f"the weights miss a limit by {breach:.1e}")])
    if not np.all((shares > 0) & (shares < np.inf) if model.spender else shares == model.fixed_spending):
        return Outcome([(Verdict.CRASH, f"spending runs from {shares.min():g} to {shares.max():g}")])
    policy, myopic = (with_spending(model, each, result.policy.spending) for each in (result.policy, model.myopic))
    errors, rates = truth.errors(policy(truth.times, truth.factors)), truth.judge.rates(policy)
    myopic_rates = truth.judge.rates(myopic) if model.spender and not truth.has_grid else truth.myopic
    outcome = Outcome()
    if result.status != "converged":
        outcome.findings.append((Verdict.NOT_CONVERGED, f"after {len(result.iterates)} iterates"))
    else:
        outcome.findings += _check_actions(errors)
    outcome.findings += _check_bounds("policy", result.certainty_equivalent, rates, truth.optimum)
    is_floor = isinstance(truth.judge, Mixture)  # under the rate that the myopic weights have with their own spending
    for verdict, reason in _check_bounds("myopic", result.myopic, myopic_rates, truth.optimum):
        outcome.findings.append((Verdict.UNDECIDED if is_floor and verdict == Verdict.FALSE_BOUND else verdict, reason))

    loss, certificate = Measured.of(truth.optimum - rates), result.certainty_equivalent
    outcome.figures = truth.figures(myopic_rates) | {
        "status": result.status,
        "iterations": len(result.iterates),
        **{name: error.value for name, error in errors.items()},
        "error_estimate": getattr(result, "weight_error", np.nan),
        "lower_bp": certificate.lower / BASIS_POINT,
        "upper_bp": certificate.upper / BASIS_POINT,
        "gap_bp": certificate.gap / BASIS_POINT,
        "loss_bp": loss.value / BASIS_POINT,
        "loss_doubt_bp": loss.uncertainty / BASIS_POINT,
        "myopic_gap_bp": result.myopic.gap / BASIS_POINT,
    }
    return outcome


def _check_actions(errors: dict[str, Measured]) -> Iterator[tuple[Verdict, str]]:
    for name, error in errors.items():
        tolerance = SPENDING_TOLERANCE if name.startswith("spending") else WEIGHT_TOLERANCE
        if (is_wrong := error.exceeds(tolerance)) is not False:
            reason = f"{name} {error.value:.2e} ± {error.uncertainty:.0e}"
            yield Verdict.WRONG if is_wrong else Verdict.UNDECIDED, reason


def _check_bounds(whose: str, claim: "Certificate", rates: Array, optimum: Array) -> Iterator[tuple[Verdict, str]]:
    # The loss is taken grid by grid, so that most of the two rates' errors cancel. A sign makes each bound a ceiling.
    for name, sign, answers in ("lower", -1, rates), ("upper", 1, optimum), ("gap", 1, optimum - rates):
        bound, truth = getattr(claim, name), Measured.of(sign * answers)
        if sign * bound == np.inf:
            yield Verdict.NO_BOUND, f"{whose} {name}"
        elif (is_false := np.isnan(bound) or truth.exceeds(sign * bound + ROUNDING, TIE)) is not False:
            yield (
                Verdict.FALSE_BOUND if is_false else Verdict.UNDECIDED,
                f"{whose} {name} {bound / BASIS_POINT:.5f} bp, truly {answers[0] / BASIS_POINT:.5f} "
                f"± {truth.uncertainty / BASIS_POINT:.1e}",
            )


def _sharpness(truth: Truth) -> Outcome:
    """Whether the judge is sure enough of this problem to decide on a typical run."""
    figures = truth.figures()
    loss = np.nan_to_num(figures.get("myopic_loss_bp", 0), posinf=0)
    limits = {
        "optimum_doubt_bp": SHARP_RATE,
        "myopic_loss_doubt_bp": max(SHARP_RATE, SHARP_LOSS * loss),
        "weights_doubt": SHARP_WEIGHTS,
        "spending_doubt": SPENDING_TOLERANCE / 4,
    }
    blunt = [name for name, limit in limits.items() if not figures.get(name, 0) <= limit]
    return Outcome([(Verdict.UNDECIDED, f"{name} {figures[name]:.1e}") for name in blunt], figures)


def _probes(model: Model) -> tuple[Array, Array]:
    """The times and factors at which weights are compared: today's, then a sample of their law up to the horizon."""
    dates, each = 16, 64
    times = model.horizon * (np.arange(dates) + 0.5) / dates
    normals = norm.ppf(qmc.Sobol(len(model.start), rng=0).random(dates * each))
    states = [model.start[None]]
    for time, block in zip(times, np.split(normals, dates), strict=True):
        mean, covariance = model.law(time)
        states.append(mean + block @ np.linalg.cholesky(covariance).T)
    return np.r_[0, np.repeat(times, each)], model.factors(np.vstack(states))


def _fingerprint(document: Document) -> str:
    """A name for cached answers, which changes with the problem, the probes or the judges' code, but not its layout."""
    problem = json.dumps({key: block for key, block in document.items() if key != "solver"}, sort_keys=True)
    sources = [Path(__file__).with_name(name).read_text("utf-8") for name in JUDGES]
    code = [ast.unparse(ast.parse(source)) for source in (inspect.getsource(_probes), *sources)]
    return hashlib.sha256("".join([problem, *code]).encode()).hexdigest()[:16]


def _largest(values: Array) -> float:
    return float(np.abs(values).max())


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
