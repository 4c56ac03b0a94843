"""Groups of runs that differ only in their seed, and whether two groups differ by more than their seeds do."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.special import stdtr, stdtrit

from scapi.arrays import Array
from scapi.errors import InputError
from scapi.outputs.comparison.gathering import Run
from scapi.outputs.comparison.settings import Plain, differences, shown, yardstick
from scapi.outputs.view import DIFFUSION, PORTFOLIO, Terms
from scapi.problem.values import parse_number

# In the order of preference for the figure's axis.
BUDGETS = ("anchors", "paths", "steps", "features", "knots", "tolerance", "certificate_paths", "iterations")
MOST_CHOICES = 10  # in a table or a figure

FALSE_ALARMS = 0.05  # the chance that noise alone makes any test of a comparison say "exceeds"
ORDINARY = 2  # standard errors; a larger difference that fails the test may only lack seeds
OWN_ERRORS = 3  # with one seed, a difference counts from this multiple of the runs' own estimates
ROUNDING = {"weights": 1e-6, "certainty_equivalent": 1e-8}  # what float32 paths leave in a share, and in a rate
DIFFUSION_ROUNDING = 1e-9  # of a Diffusion's value or actions, which are float64 and in any unit

Finding = Literal["same", "exceeds_noise", "within_noise", "cannot_tell", "not_comparable"]
Basis = Literal["seeds", "exact", "own_estimates", "certificates", "none"]


@dataclass(frozen=True, eq=False)
class Group:
    """Runs that differ only in their seed."""

    number: int  # from 1
    settings: dict[str, Plain]  # those in which the groups differ
    runs: tuple[Run, ...]  # each with a seed of its own
    repeats: tuple[Run, ...]  # of a seed already in `runs`. They are no new draw, so no statistic counts them.
    swept: dict[str, str] = field(default_factory=dict)  # a study's values, where they tell the groups apart

    @property
    def terms(self) -> Terms:
        return self.runs[0].view.terms

    @property
    def is_exact(self) -> bool:
        """Whether nothing was simulated, as in a market without factors."""
        return not self.runs[0].view.state

    @property
    def is_converged(self) -> bool:
        return all(run.view.status == "converged" for run in self.runs)

    @property
    def choices(self) -> Array:
        """The runs' choices at the compared states: (seeds, states, names)."""
        return np.array([run.choices for run in self.runs])

    @property
    def today(self) -> Array:
        """The runs' choices today: (seeds, names)."""
        return np.array([run.today for run in self.runs])

    @property
    def scores(self) -> Array:
        """The estimated certainty equivalents or values: (seeds,)."""
        return np.array([run.view.score.estimate for run in self.runs])

    def labels(self, without: str | None = None) -> dict[str, str]:
        """What sets the group apart, by key: the swept values as the user spelled them, or else its settings."""
        stated = {key: shown(key, value) for key, value in self.settings.items()}
        labels = self.swept if self.swept and without in (None, *self.swept) else stated
        return {key: text for key, text in labels.items() if key != without}

    def values(self, without: str | None = None) -> dict[str, Plain]:
        """The same, with numbers as numbers."""
        return {key: self._value(key, text) for key, text in self.labels(without).items()}

    def _value(self, key: str, text: str) -> Plain:
        if isinstance(value := self.settings.get(key), int | float) or (key in self.settings and not self.swept):
            return value
        try:
            return parse_number(text)
        except InputError:
            return text

    def label(self, without: str | None = None) -> str:
        return ", ".join(f"{key}={text}" for key, text in self.labels(without).items())

    def short_label(self) -> str:
        """The label without the names of the blocks, as in `risk_aversion=5`, unless two keys would then be alike."""
        labels = self.labels()
        short = {key.partition(".")[2] or key: text for key, text in labels.items()}
        return ", ".join(f"{key}={text}" for key, text in (short if len(short) == len(labels) else labels).items())

    def statistics(self) -> dict[str, float]:
        """Means and spreads over the seeds, in decimals; NaN where one seed cannot say."""
        terms = self.terms
        lacking = () if terms is PORTFOLIO else ("spread.weights_today", "max.gap")
        statistics = {
            "seeds": len(self.runs),
            f"mean.{terms.score}": float(self.scores.mean()),
            f"spread.{terms.score}": spread(self.scores),
            f"spread.{terms.choices}": spread(self.choices),
            "spread.weights_today": spread(self.today),
            "mean.weight_error": float(np.mean([run.view.error for run in self.runs])),
            "max.gap": float(np.max([run.view.score.gap for run in self.runs])),
            "mean.path_steps": float(np.mean([run.view.path_steps for run in self.runs])),
            "mean.seconds": float(np.mean([run.view.seconds for run in self.runs])),
        }
        if self.runs[0].view.basis.spending:
            statistics["mean.spending"] = float(np.mean([run.view.spending for run in self.runs]))
        if traded := [run.view.trading.rule for run in self.runs if run.view.trading]:
            rates = np.array([each.certainty_equivalent.estimate for each in traded])
            statistics |= {"mean.after_costs": float(rates.mean()), "spread.after_costs": spread(rates)}
            statistics["mean.turnover"] = float(np.mean([each.turnover for each in traded]))
        return {key: value for key, value in statistics.items() if key not in lacking}

    def budget(self, key: str) -> float:
        """A budget's value: as set, or else where the runs' own adaptation ended. NaN if they did not record that."""
        if isinstance(value := self.settings[key], int | float):
            return value
        lasts = (run.view.iterates[-1] if run.view.iterates else None for run in self.runs)
        return float(np.mean([getattr(last, key.removeprefix("solver."), math.nan) for last in lasts]))


def group_runs(runs: Sequence[Run]) -> tuple[Group, ...]:
    alike: dict[frozenset[object], list[Run]] = {}
    for run in runs:
        alike.setdefault(frozenset(run.settings.items()), []).append(run)
    differing = differences([members[0].settings for members in alike.values()])
    groups = []
    described = zip(alike.values(), differing, _swept(list(alike.values())), strict=True)
    for number, (members, settings, swept) in enumerate(described, 1):
        by_seed: dict[int, Run] = {}
        repeats = tuple(run for run in members if by_seed.setdefault(run.view.seed, run) is not run)
        groups.append(Group(number, settings, tuple(by_seed.values()), repeats, swept))
    return tuple(groups)


def _swept(groups: Sequence[Sequence[Run]]) -> list[dict[str, str]]:
    """Each group's values of the swept keys that vary between groups and within none, if those tell them all apart."""
    keys = [
        key
        for key in groups[0][0].swept
        if key != "solver.seed"
        and all(len({run.swept.get(key) for run in runs}) == 1 for runs in groups)
        and len({runs[0].swept.get(key) for runs in groups}) > 1
    ]
    values = [tuple(runs[0].swept.get(key, "") for key in keys) for runs in groups]
    return [dict(zip(keys, own, strict=True)) if len(set(values)) == len(groups) else {} for own in values]


def varied_budget(groups: Sequence[Group]) -> str | None:
    """The key of a budget that takes at least two values while the other settings stay as they are."""
    for key in (f"solver.{name}" for name in BUDGETS):
        if key in groups[0].settings and any(len(line) > 1 for line in budget_lines(groups, key).values()):
            return key
    return None


def budget_lines(groups: Sequence[Group], key: str) -> dict[str, list[Group]]:
    """Groups that differ only in this budget, cheapest first, under the label of their other settings."""
    lines: dict[str, list[Group]] = {}
    for group in groups:
        if group.budget(key) > 0 and not group.is_exact:
            lines.setdefault(group.label(without=key), []).append(group)
    falling = key == "solver.tolerance"
    return {label: sorted(line, key=lambda group: group.budget(key), reverse=falling) for label, line in lines.items()}


def most_telling(groups: Sequence[Group]) -> list[int]:
    """The places of the choices to show: those that differ most today from run to run, and then the largest."""
    today = np.vstack([group.today if group.terms is PORTFOLIO else group.choices[:, 0] for group in groups])
    return np.lexsort((-np.abs(today).max(axis=0), -np.ptp(today, axis=0).round(7)))[:MOST_CHOICES].tolist()


def pairs(groups: Sequence[Group]) -> list[tuple[Group, Group]]:
    """(group, reference): each budget against the largest of its line, and all the rest against the first of them."""
    key = varied_budget(groups)
    lines = budget_lines(groups, key).values() if key else []
    within = {group: line[-1] for line in lines for group in line[:-1]}
    first, *others = (group for group in groups if group not in within)
    return [*within.items(), *((group, first) for group in others)]


@dataclass(frozen=True)
class Verdict:
    """Whether one difference between two groups exceeds the noise, and on what evidence."""

    group: int
    reference: int
    quantity: str  # the terms' score, or their choices
    difference: float  # signed for the score; a root mean square for the choices
    outcome: Finding
    basis: Basis
    threshold: float = math.nan  # the size from which a difference would count
    p_value: float = math.nan  # multiplied by the number of tests


def judge(pairs: Sequence[tuple[Group, Group]]) -> tuple[Verdict, ...]:
    """Two verdicts for each pair of groups: on their choices, and on their scores."""
    tests = [(*pair, quantity) for pair in pairs for quantity in (pair[0].terms.choices, pair[0].terms.score)]
    return tuple(_verdict(*test, len(tests)) for test in tests)


def _verdict(group: Group, reference: Group, quantity: str, tests: int) -> Verdict:
    both, is_choice = (group, reference), quantity == group.terms.choices
    ours, theirs = (_samples(side, is_choice) for side in both)
    change = ours.mean(axis=0) - theirs.mean(axis=0)
    difference = root_mean_square(change) if is_choice else float(change)
    about = (group.number, reference.number, quantity, difference)
    if not is_choice and yardstick(group.runs[0].settings) != yardstick(reference.runs[0].settings):
        return Verdict(*about, "not_comparable", "none")
    if not math.isfinite(difference):
        return Verdict(*about, "cannot_tell", "none")
    rounding = ROUNDING[quantity] if group.terms is PORTFOLIO else DIFFUSION_ROUNDING * root_mean_square(theirs)
    if abs(difference) <= rounding:
        return Verdict(*about, "same", "exact", rounding)
    if group.is_exact and reference.is_exact:
        return Verdict(*about, "exceeds_noise", "exact", rounding)
    if all(side.is_exact or len(side.runs) > 1 for side in both):
        test = contrast(ours, theirs)
        p_value = min(tests * test.p_value, 1.0)  # Bonferroni
        unproven: Finding = "within_noise" if test.distance <= ORDINARY * test.noise else "cannot_tell"
        outcome = "exceeds_noise" if p_value < FALSE_ALARMS else unproven
        return Verdict(*about, outcome, "seeds", test.threshold(FALSE_ALARMS / tests), p_value)
    basis: Basis = "own_estimates" if is_choice else "certificates"
    if is_choice and group.terms is DIFFUSION:  # its own estimate is of the whole plan, not of the start
        return Verdict(*about, "cannot_tell", basis)
    if is_choice:
        threshold = OWN_ERRORS * math.hypot(*map(_own_error, both))
    else:
        threshold = _overlap(group, reference) if difference > 0 else _overlap(reference, group)
    return Verdict(*about, "exceeds_noise" if abs(difference) > threshold else "cannot_tell", basis, threshold)


def _samples(group: Group, is_choice: bool) -> Array:
    samples = group.choices if is_choice else group.scores
    return samples[:1] if group.is_exact else samples


def _own_error(group: Group) -> float:
    """The largest of the runs' own estimates, if all their error lay in the choices that are compared."""
    errors = [run.view.error * math.sqrt(len(run.view.names) / len(run.today)) for run in group.runs]
    return float(np.max(errors))


def _overlap(higher: Group, lower: Group) -> float:
    """How far apart the estimates must be for the certified intervals to be disjoint."""
    below = np.mean([run.view.score.estimate - run.view.score.lower for run in higher.runs])
    above = np.mean([run.view.score.upper - run.view.score.estimate for run in lower.runs])
    return float(below + above)


@dataclass(frozen=True)
class Contrast:
    """The distance between two groups' means, and the distance that their noise alone would give."""

    distance: float
    noise: float
    freedom: int

    @property
    def p_value(self) -> float:
        """A bound on the chance that noise alone gives such a distance."""
        if not self.noise:
            return float(not self.distance)
        return float(2 * stdtr(self.freedom, -self.distance / self.noise))

    def threshold(self, level: float) -> float:
        """The distance whose p-value is `level`."""
        return float(-stdtrit(self.freedom, level / 2)) * self.noise


def contrast(first: Array, second: Array) -> Contrast:
    """Welch's statistic on samples (seeds, ...), with the cautious choice wherever a few seeds cannot settle one.

    The degrees of freedom are the smaller group's, which holds for any ratio of the variances. An array is judged as
    if all its noise lay in one direction, which has the heaviest tail. A group of one sample is taken to be exact.
    """
    noisy = [samples for samples in (first, second) if len(samples) > 1]
    return Contrast(
        distance=root_mean_square(first.mean(axis=0) - second.mean(axis=0)),
        noise=math.sqrt(sum(spread(samples) ** 2 / len(samples) for samples in noisy)),
        freedom=min((len(samples) - 1 for samples in noisy), default=1),
    )


def spread(samples: Array) -> float:
    """The standard deviation across seeds, as a root mean square over the rest. samples: (seeds, ...). NaN for one."""
    if len(samples) < 2:
        return math.nan
    return root_mean_square(
        np.std(samples - samples[0], axis=0, ddof=1)
    )  # the shift makes equal samples give exactly 0


def root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
