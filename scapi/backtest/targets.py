"""What each strategy holds in each period."""

from collections.abc import Callable, Sequence

import numpy as np

from scapi.arrays import Array
from scapi.backtest.past import columns_of, known_states
from scapi.backtest.refit import Refit
from scapi.backtest.rules import Rules
from scapi.data.history import History

STRATEGIES = {
    "policy": "dynamic policy",
    "myopic": "myopic policy",
    "static": "static mean-variance",
    "equal": "equal weights",
}
BLOCK = 64  # states asked at once


def target_weights(history: History, refits: Sequence[Refit], rules: Rules) -> dict[str, Array]:
    """By strategy, (periods, assets) from the first sound refit on. Each holds until the next sound one."""
    sound = [(refit.start, refit.fitted) for refit in refits if refit.fitted]
    first, count, states = sound[0][0], len(history.periods), known_states(history)
    weights = {name: np.zeros((count - first, len(history.assets))) for name in STRATEGIES}
    for (start, fitted), end in zip(sound, [*(start for start, _ in sound[1:]), count], strict=True):
        policy, rows = fitted.policy, np.arange(start - first, end - first)
        times = np.zeros(len(rows))
        if rules.horizon == "fixed":
            times = rows % periods_in(policy.horizon, history) / history.periods_per_year
        place = np.s_[start - first : end - first, columns_of(history, policy.assets)]
        weights["policy"][place] = _in_blocks(policy, times, states[start:end])
        weights["myopic"][place] = _in_blocks(policy.myopic, times, states[start:end])
        weights["static"][place], weights["equal"][place] = fitted.static, fitted.equal
    return weights


def periods_in(years: float, history: History) -> int:
    return max(round(years * history.periods_per_year), 1)


def _in_blocks(policy: Callable[[Array, Array], Array], times: Array, states: Array) -> Array:
    """BLAS rounds by the shape of a product, so every block is padded to one size, however many periods follow."""
    rows = np.minimum(np.arange(len(times) + -len(times) % BLOCK), len(times) - 1).reshape(-1, BLOCK)
    return np.vstack([policy(times[block], states[block]) for block in rows])[: len(times)]
