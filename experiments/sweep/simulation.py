"""The value of any policy in any number of factors, by simulating what it loses against a known optimum.

Let d ≥ 0 be the amount by which the policy's actions fall short of maximizing the right side of the optimal φ's
equation, and k the rate of decay from spending. Itô's lemma on the optimal value, along the policy's paths, gives

    F_policy / F_optimal = 1 − χ E ∫ exp(−∫(k + χd)) d dt,

where the states move with the drift of `Model.growth`. Only the loss is simulated, so the error is a share of the loss.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm
from scipy.special import exprel

from experiments.sweep.model import Array, Model, Policy

Value = Callable[[float, Array], tuple[Array, ...]]  # the time left and states (points, factors), to φ and ∇φ

PATHS, STEPS = 512, 240
STANDARD_ERRORS = 4
HEAVIEST = 0.1  # the share of the mean that one path may carry, before the standard error means nothing


def simulated_level(model: Model, optimum: Value, policy: Policy) -> tuple[float, float]:
    """The policy's φ today and its uncertainty, which adds the noise and the change from a third of the steps."""
    best = float(optimum(model.horizon, model.start[None])[0][0])
    with np.errstate(all="ignore"):
        fine, coarse = (_losses(model, optimum, policy, steps) for steps in (STEPS, STEPS // 3))
        loss = fine.mean()
        doubt = STANDARD_ERRORS * fine.std() / PATHS**0.5 + abs(coarse.mean() - loss)
        losses = np.array([loss, loss + doubt, max(loss - doubt, 0)])
        level, *ends = best + (np.log1p(-model.chi * losses) / model.chi if model.chi else -losses)
    if fine.max() > HEAVIEST * fine.sum() and loss > 1e-8:
        return level, np.nan
    return level, float(np.abs(np.array(ends) - level).max())


def _losses(model: Model, optimum: Value, policy: Policy, steps: int) -> Array:
    """Each path's integral. The factors' own motion is exact, and the rest of the drift is held over a step."""
    random, step = np.random.default_rng(steps), model.horizon / steps
    reverted = expm(-model.reversion * step)
    carried = np.linalg.solve(model.reversion, np.eye(len(reverted)) - reverted)
    variances, axes = np.linalg.eigh(model.stationary - reverted @ model.stationary @ reverted.T)
    root = axes * np.sqrt(variances.clip(0))
    states, remaining, losses = np.tile(model.start, (PATHS, 1)), np.ones(PATHS), np.zeros(PATHS)
    for time in step * (np.arange(steps) + 0.5):
        left = model.horizon - time
        levels, slopes = optimum(left, states)
        best, taken = model.best(states, levels, slopes), policy(np.full(PATHS, time), model.factors(states))
        (growth, drift), (gain, decay) = model.growth(states, slopes, taken), model.spent(left, levels, taken)
        shortfall = model.growth(states, slopes, best)[0] + model.spent(left, levels, best)[0] - growth - gain
        fading = (decay + model.chi * shortfall) * step
        losses += remaining * shortfall * step * exprel(-fading)
        remaining *= np.exp(-fading)
        states = states + drift @ carried.T + random.standard_normal(states.shape) @ root.T
    return losses
