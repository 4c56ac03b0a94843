"""Saving for retirement out of risky labour income, with no borrowing and no short sales.

Copy this file, change it, and solve it with `scapi run life_cycle.py:problem`. The numbers are illustrative.
Time is in years, and money in years of the first income. Each function gets a batch of paths: the times t (paths,),
the states s (paths, 2), which are wealth and income, and the actions a (paths, 2), consumption and the stock share.
"""

import math

import torch
from torch import Tensor

import scapi

WORKING_YEARS = 30.0
RISK_AVERSION, DISCOUNT_RATE = 4.0, 0.04
RISK_FREE, PREMIUM, STOCK_VOLATILITY = 0.02, 0.04, 0.18
FIRST_GROWTH, LAST_GROWTH = 0.04, -0.015  # of income, which peaks after 22 years
INCOME_VOLATILITY, CORRELATION = 0.10, 0.3
RETIRED_YEARS, PENSION = 15.0, 0.5  # the pension is this share of the last income


def drift(t: Tensor, s: Tensor, a: Tensor) -> Tensor:
    (wealth, income), (consumption, stock_share) = s.unbind(1), a.unbind(1)
    saving = wealth * (RISK_FREE + stock_share * PREMIUM) + income - consumption
    growth = FIRST_GROWTH + (LAST_GROWTH - FIRST_GROWTH) * t / WORKING_YEARS
    return torch.stack([saving, income * growth], dim=1)


def diffusion(t: Tensor, s: Tensor, a: Tensor) -> Tensor:
    """(paths, states, noises). The first noise moves the stock and income, and the second only income."""
    (wealth, income), stock_share = s.unbind(1), a[:, 1]
    of_wealth = (wealth * stock_share)[:, None] * s.new_tensor([STOCK_VOLATILITY, 0.0])
    of_income = INCOME_VOLATILITY * income[:, None] * s.new_tensor([CORRELATION, math.sqrt(1 - CORRELATION**2)])
    return torch.stack([of_wealth, of_income], dim=1)


def utility(consumption: Tensor) -> Tensor:
    return consumption ** (1 - RISK_AVERSION) / (1 - RISK_AVERSION)


def working(t: Tensor, s: Tensor, a: Tensor) -> Tensor:
    return torch.exp(-DISCOUNT_RATE * t) * utility(a[:, 0])


def retirement(s: Tensor) -> Tensor:
    """The retiree spends the pension, and the wealth in equal parts."""
    wealth, income = s.unbind(1)
    return math.exp(-DISCOUNT_RATE * WORKING_YEARS) * RETIRED_YEARS * utility(PENSION * income + wealth / RETIRED_YEARS)


def chart(t: Tensor, s: Tensor, latent: Tensor) -> Tensor:
    """The limit on consumption moves with the state, so the solver picks a share of wealth plus a year's income.

    With no wealth left, consumption is then at most income, and wealth cannot turn negative.
    """
    spent_share, stock_share = latent.unbind(1)
    return torch.stack([spent_share * s.sum(dim=1), stock_share], dim=1)


problem = scapi.Diffusion(
    drift=drift,
    diffusion=diffusion,
    running_reward=working,
    terminal_reward=retirement,
    chart=chart,
    horizon=WORKING_YEARS,
    start=[1.0, 1.0],
    actions=2,
    lower=[0.001, 0.0],  # on the two shares; consuming nothing would have a utility of −∞
    upper=[1.0, 1.0],
    state_lower=[0.0, 0.0],
    state_names=["wealth", "income"],
    action_names=["consumption", "stock_share"],
    name="life-cycle",
)
