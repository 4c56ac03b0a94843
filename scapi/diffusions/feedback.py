"""The safeguard for a slow or swinging iteration: carry the residual back along the closed-loop tangent.

The residual vanishes at the fixed point, so the fixed point stays. The step becomes Newton's on the HJB equation.
P and the plain gradient never see the feedback.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from scapi.arrays import Array
from scapi.diffusions.greedy import Rule

if TYPE_CHECKING:
    from scapi.problem import Diffusion

NUDGE = 1e-3  # spreads
USUAL, STEEPEST = 0.95, 10  # a slope past this multiple of this quantile is a jump between bounds, and is cut


def action_slopes(problem: Diffusion, rule: Rule, t: float | Array, s: Array, actions: Array) -> Array:
    """∂a/∂s, (points, actions, states), by finite differences."""
    nudges = NUDGE / rule.field.form.frame.slopes(s)[0]
    nudges *= np.where(s + nudges > problem.state_upper, -1, 1)
    moves = np.stack([rule.act(problem, t, s + nudges * row).actions - actions for row in np.eye(problem.states)], 2)
    most = STEEPEST * np.quantile(np.abs(moves), USUAL, axis=0)
    return np.asarray(np.nan_to_num(np.clip(moves, -most, most) / nudges[:, None]))


class Feedback:
    """Ties actions to states in the graph, by links that pass no gradient except while `closed`."""

    def __init__(self) -> None:
        self._is_closed = False

    def linked(self, actions: Array, slopes: Array, s: Tensor) -> Tensor:
        change = s - s.detach()
        change.register_hook(
            lambda gradient: gradient if self._is_closed or gradient is None else torch.zeros_like(gradient)
        )
        return torch.tensor(actions) + (torch.tensor(slopes) * change[:, None]).sum(2)

    @contextmanager
    def closed(self) -> Iterator[None]:
        self._is_closed = True
        yield
        self._is_closed = False
