"""The watch on the iteration: a small common sample values every policy, and the best one so far is kept."""

import math
from dataclasses import dataclass

from scapi.adjoints.blend import Blend
from scapi.adjoints.model import Model
from scapi.fields.field import Field
from scapi.iteration import work
from scapi.iteration.families import guide_for
from scapi.iteration.rates import DUAL, POLICY, Rates, estimate_rates
from scapi.shards.runner import Runner
from scapi.shards.streams import Purpose
from scapi.shards.valuation import Valuation, Valued

MOST_PATHS, FEWEST_PATHS = 1024, 64
REFINEMENT = 2  # a rate needs a finer grid than the field, or it seems to fall as the steps grow
CLEARLY_WORSE = 3  # times the certified loss


class Monitor:
    """Of one iterate. The noise is the same for every policy, and with one guide for all, so are the errors."""

    def __init__(self, model: Model, runner: Runner, seed: int, steps: int, stable_steps: int, units: int) -> None:
        self._model, self._runner, self._seed = model, runner, seed
        self._each, self.spent = work.path_step_work(model, units), 0.0
        path_steps = work.MONITOR / self._each
        paths, self._steps = Valuation.sized(path_steps, MOST_PATHS, REFINEMENT * steps, min(stable_steps, steps))
        self._paths = max(paths, FEWEST_PATHS)
        self._valued: list[tuple[Field, Rates]] = []

    def rates(self, field: Field, blend: Blend | None = None, draw: int = 0, guide: Field | None = None) -> Rates:
        """Of the blend, or else of the policy that is greedy for the field."""
        is_plain = not (blend or draw or guide)
        if is_plain and (known := [rates for valued, rates in self._valued if valued.equals(field)]):
            return known[0]
        policy = Valued(guide or guide_for(self._model, field), blend or Blend.of(field))
        sample = Valuation((policy,), self._paths, self._steps, self._seed, Purpose.MONITOR, draw)
        rates = estimate_rates(self._model, self._runner.map(sample))
        self.spent += sample.path_steps * self._each
        if is_plain:
            self._valued.append((field, rates))
        return rates

    def loss(self, field: Field) -> float:
        """Roughly the certified yearly loss of the policy that is greedy for a field that can guide."""
        gap = self.rates(field).rate(DUAL, less=POLICY)
        loss = max(gap.value, 0) + gap.grid_change / 3
        return loss if math.isfinite(loss) else math.inf


@dataclass(frozen=True)
class Held:
    """The field with the least certified loss so far."""

    field: Field
    loss: float
    number: int  # of the iterate that made it; 0 for the first field

    def beats(self, loss: float, factor: float = CLEARLY_WORSE) -> bool:
        return loss > factor * self.loss + work.NEGLIGIBLE_LOSS
