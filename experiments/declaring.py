"""What a study is made of. A study declares; `experiments.harness` runs, and `experiments.measures` measures."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import scapi
from experiments import problems


class Curve(NamedTuple):
    x: Sequence[float]
    y: Sequence[float]


Findings = Mapping[str, float | Curve]
Measure = Callable[[Any], Findings]


@dataclass(frozen=True)
class Scale:
    """A quick run has every arm, on budgets that only show that it works."""

    quick: bool = False

    def __call__(self, full: int, quick: int) -> int:
        return quick if self.quick else full


@dataclass(frozen=True)
class Arm:
    """One way to solve one problem. It is run once for each of the study's seeds."""

    name: str
    problem: str
    measures: tuple[Measure, ...]
    settings: Mapping[str, Any] = field(default_factory=dict)  # of the `solver:` block
    overrides: tuple[str, ...] = ()  # of the problem file, as in `--set`
    # `solve` and `audit` hand the measures a result. The others hand them the problem, and `exact` needs no seed.
    action: Literal["solve", "audit", "measure", "exact"] = "solve"
    as_diffusion: bool = False

    @property
    def slug(self) -> str:
        """The name of its folder."""
        return re.sub(r"[^a-z0-9.]+", "-", self.name.lower()).strip("-")

    @property
    def solves(self) -> bool:
        return self.action in ("solve", "audit")

    def but(self, name: str, *overrides: str, **settings: Any) -> Self:
        return replace(self, name=name, settings={**self.settings, **settings}, overrides=self.overrides + overrides)

    def measuring(self, *measures: Measure) -> Self:
        return replace(self, measures=self.measures + measures)

    def build(self, seed: int) -> scapi.Problem | scapi.Diffusion:
        own_banks = (f"audit.seeds=[{seed}]",) if self.action == "audit" else ()
        portfolio = problems.load(self.problem, self.overrides + own_banks)
        problem = scapi.Diffusion.from_portfolio(portfolio) if self.as_diffusion else portfolio
        return problem.with_settings(**self.settings, seed=seed)


@dataclass(frozen=True)
class Contrast:
    """The ratio of an arm's measures to a baseline's, seed by seed."""

    arm: str
    baseline: str
    measures: tuple[str, ...] = ("on_policy",)


@dataclass(frozen=True)
class Dots:
    """A panel with a row for each arm: the mean of each measure, its interval, and the seeds."""

    title: str
    arms: Sequence[str]
    measures: tuple[str, ...] = ("on_policy",)
    label: str = "RMSE of the weights"
    log: bool = True


class Series(NamedTuple):
    label: str
    arm: str
    curve: str
    style: Literal["line", "dashed", "points"] = "line"


@dataclass(frozen=True)
class Lines:
    """A panel of curves, each the mean over seeds with their range."""

    title: str
    series: Sequence[Series]
    x_label: str
    y_label: str
    log: Literal["", "y", "xy"] = "y"


@dataclass(frozen=True)
class Sweep:
    """A panel of one measure against a setting. A line is a label, a measure, and the arm at each value."""

    title: str
    lines: Sequence[tuple[str, str, Mapping[float, str]]]
    x_label: str
    y_label: str
    log: Literal["", "y", "xy"] = "y"
    levels: Mapping[str, float] = field(default_factory=dict)  # drawn across, in the colours of the first lines


Panel = Dots | Lines | Sweep


@dataclass(frozen=True)
class Study:
    question: str
    seeds: int
    arms: Sequence[Arm]
    columns: Sequence[str]  # the measures of the printed table; results.csv has all
    contrasts: Sequence[Contrast]
    panels: Sequence[Panel]

    def __post_init__(self) -> None:
        """A slip in a name shows now, and not after an hour of solving."""
        slugs = [arm.slug for arm in self.arms]
        if repeated := {slug for slug in slugs if slugs.count(slug) > 1}:
            raise ValueError(f"several arms would share the folders {sorted(repeated)}")
        used = {name for contrast in self.contrasts for name in (contrast.arm, contrast.baseline)}
        if unknown := used.union(*map(_arms_of, self.panels)) - set(names(self.arms)):
            raise ValueError(f"no arm is named {sorted(unknown)}")


def names(arms: Sequence[Arm]) -> list[str]:
    return [arm.name for arm in arms]


def _arms_of(panel: Panel) -> Sequence[str]:
    if isinstance(panel, Lines):
        return [series.arm for series in panel.series]
    return panel.arms if isinstance(panel, Dots) else [arm for *_, arms in panel.lines for arm in arms.values()]
