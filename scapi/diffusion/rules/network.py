"""The neural warm start: a small network whose actions are feasible by construction.

It is trained by gradient ascent on the simulated reward, with gradients that flow through the policy. Training runs in
PyTorch and use in NumPy, on one forward pass.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from types import ModuleType
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from scapi.arrays import Array, Arrays
from scapi.diffusion.dynamics import one_sided, step
from scapi.diffusion.model.definition import Diffusion
from scapi.errors import ScapiError
from scapi.numerics.torch_settings import one_thread
from scapi.problem.polyhedron import Polyhedron

Values = Any  # NumPy arrays or PyTorch tensors, to match the module `xp`
TIGHT = 1e-10  # a limit with less room than this at the interior action is an equality
SHARPNESS = 16  # of the rounded corner where the gauge takes over
LAYERS, WIDTH = 3, 32
STORED_INPUTS = ("side", "pole", "centre", "spread")

STEPS = 300  # of Adam
PAIRS = 128  # of antithetic paths in a batch
TIME_STEPS = 24
RATE = 0.06  # at its peak
MOMENTUM = 0.8
MEMORY = 0.9  # of the other running averages: the gradient's squares and size, and the inputs' range
SPIKE = 3.0  # a gradient is cut to this many times its usual size
SETTLING = 0.3  # the share of the steps during which the inputs' scales follow the paths
POLE = 0.05  # how far outside its bound a state's logarithm has its pole, as a share of the usual distance


@dataclass(frozen=True, eq=False)
class FeasibleChart:
    """A map from any vector y to a feasible action, which takes 0 to an interior action, the centre.

    The move from there is linear·y + bounded·sigmoid(y + shift) + sided·softplus(y + shift) − zero, within the bounds.
    With linear rows, it is then projected onto the equalities and divided by its gauge: the factor by which it
    overshoots the polyhedron.
    """

    centre: Values  # (actions,), like the next seven
    lower: Values
    upper: Values
    linear: Values  # each action has at most one of these three factors
    bounded: Values
    sided: Values
    shift: Values
    zero: Values
    pinned: Values  # (equalities, actions): orthonormal directions in which no move is allowed
    faces: Values  # (actions, faces): a move is feasible where move @ faces ≤ 1

    @classmethod
    def of(cls, limits: Polyhedron, centre: Array) -> Self:
        """The chart onto these limits. `centre` is feasible, and off every edge that can be left."""
        below, above = centre - limits.lower, limits.upper - centre
        room, width = np.minimum(below, above), below + above
        moves = room > TIGHT * abs(centre)
        is_bounded, is_sided = moves & np.isfinite(width), np.isfinite(room) & np.isinf(width) & moves
        # An action with an open side is taken to be of order 1, unless the interior one says that it is larger.
        unit = np.maximum(1.0, np.where(is_sided, room, abs(centre)))
        shift = np.zeros(len(centre))
        shift[is_bounded] = np.log(below[is_bounded] / above[is_bounded])
        shift[is_sided] = np.log(np.expm1(room[is_sided] / unit[is_sided]))
        sided = np.where(is_sided, np.where(below < above, unit, -unit), 0.0)
        zero = np.where(is_bounded, below, np.where(is_sided, np.where(below < above, room, -room), 0.0))
        factors = np.where(np.isinf(room), unit, 0.0), np.where(is_bounded, width, 0.0), sided
        return cls(centre, limits.lower, limits.upper, *factors, shift, zero, *_pinned_and_faces(limits, centre, moves))

    def on(self, xp: ModuleType) -> Self:
        return replace(self, **{name: xp.asarray(np.array(array)) for name, array in vars(self).items()})

    def __call__(self, y: Values, xp: ModuleType = np) -> Values:
        """(points, actions) -> (points, actions)."""
        move, y = self.linear * y - self.zero, y + self.shift
        if self.bounded.any():
            move = move + self.bounded * (0.5 + 0.5 * xp.tanh(0.5 * y))
        if self.sided.any():
            softplus = np.logaddexp(y, 0.0) if xp is np else xp.nn.functional.softplus(y, threshold=40)
            move = move + self.sided * softplus
        if len(self.pinned):
            move = move - move @ self.pinned.T @ self.pinned
        if self.faces.shape[1]:
            gauge = xp.amax(move @ self.faces, 1)[:, None].clip(min=0)
            larger = gauge.clip(min=1)
            move = move / (larger * (larger**-SHARPNESS + (gauge / larger) ** SHARPNESS) ** (1 / SHARPNESS))
        return (self.centre + move).clip(self.lower, self.upper)  # against rounding


def _pinned_and_faces(limits: Polyhedron, centre: Array, moves: Values) -> tuple[Array, Array]:
    actions, rows = len(centre), len(limits.rows)
    normals = np.vstack([limits.rows, np.eye(actions)])
    levels, lengths = normals @ centre, np.linalg.norm(normals, axis=1)
    below = levels - np.append(limits.row_lower, limits.lower)
    above = np.append(limits.row_upper, limits.upper) - levels
    is_open = np.minimum(below, above) > TIGHT * (abs(normals) @ abs(centre) + lengths)
    is_open[rows:] = moves
    is_tight, pinned = ~is_open & (lengths > 0), np.zeros((0, actions))
    if is_tight[:rows].any():
        _, sizes, directions = np.linalg.svd(normals[is_tight] / lengths[is_tight, None], full_matrices=False)
        pinned = directions[sizes > TIGHT]
    else:  # with no projection to undo the squashing, the bounds hold already
        is_open[rows:] = False
    faces = np.vstack([normals[is_open] / above[is_open, None], -normals[is_open] / below[is_open, None]])
    return pinned, faces[faces.any(axis=1)].T


@dataclass(frozen=True, eq=False)
class InputScaling:
    """Time and the states as numbers of order 1. A state that is bounded on one side enters by its logarithm."""

    side: Values  # (1 + states,), like the rest: 1 above a pole, −1 below one, and 0 for no logarithm
    pole: Values  # a little outside the domain, since a state may reach its bound
    centre: Values
    spread: Values

    def unscaled(self, t: Values, s: Values, xp: ModuleType = np) -> Values:
        plain = xp.concatenate([t[:, None], s], axis=1)
        return xp.where(self.side == 0, plain, xp.log((self.side * (plain - self.pole)).clip(min=1e-300)))

    def __call__(self, t: Values, s: Values, xp: ModuleType = np) -> Values:
        # A path that has exploded must not spoil the weights' gradient, which it shares with the others.
        return xp.nan_to_num((self.unscaled(t, s, xp) - self.centre) / self.spread).clip(-1e6, 1e6)


@dataclass(frozen=True, eq=False)
class Network:
    """A policy (t, state) -> scaling -> two tanh layers -> chart. It holds NumPy arrays, except in training."""

    inputs: InputScaling
    weights: tuple[Values, ...]  # (inputs, outputs) for each layer
    biases: tuple[Values, ...]
    chart: FeasibleChart

    def __call__(self, t: Array, s: Array) -> Array:
        """t: (points,); s: (points, states). Returns (points, actions), before the problem's own chart."""
        return self.chart(self.outputs(np.broadcast_to(t, len(s)), s))

    def outputs(self, t: Values, s: Values, xp: ModuleType = np) -> Values:
        """The last layer's values, which the chart makes feasible."""
        hidden = self.inputs(t, s, xp)
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            hidden = xp.tanh(hidden @ weight + bias)
        return hidden @ self.weights[-1] + self.biases[-1]

    def to_arrays(self, prefix: str) -> dict[str, Array]:
        """The network as named arrays, a stored format."""
        arrays = {f"{prefix}input_{name}": getattr(self.inputs, name) for name in STORED_INPUTS}
        for layer in range(LAYERS):
            arrays |= {f"{prefix}weight_{layer}": self.weights[layer], f"{prefix}bias_{layer}": self.biases[layer]}
        return arrays | {f"{prefix}chart_centre": self.chart.centre}

    @classmethod
    def from_arrays(cls, arrays: Arrays, prefix: str, problem: Diffusion) -> Self:
        return cls(
            InputScaling(**{name: arrays[f"{prefix}input_{name}"] for name in STORED_INPUTS}),
            tuple(arrays[f"{prefix}weight_{layer}"] for layer in range(LAYERS)),
            tuple(arrays[f"{prefix}bias_{layer}"] for layer in range(LAYERS)),
            FeasibleChart.of(problem.polyhedron, arrays[f"{prefix}chart_centre"]),
        )


def train_network(problem: Diffusion, steps: int | None, seed: int) -> Network:
    """Start at the safe action and take `steps` of Adam, or STEPS for None. The same seed gives the same bits."""
    random = np.random.default_rng(seed)
    with one_thread(), torch.inference_mode(False), torch.enable_grad():
        network = _first_network(problem, random)
        _ascend(problem, network, STEPS if steps is None else steps, random)
    return network


def _first_network(problem: Diffusion, random: np.random.Generator) -> Network:
    """A network that plays the safe action everywhere, with its inputs scaled to the paths of that action."""
    sizes = [1 + problem.states, *[WIDTH] * (LAYERS - 1)]
    hidden = [random.standard_normal((before, after)) / math.sqrt(2 * before) for before, after in pairwise(sizes)]
    weights = (*hidden, np.zeros((WIDTH, problem.actions)))
    biases = (*(0.5 * random.standard_normal(after) for after in sizes[1:]), np.zeros(problem.actions))
    inputs = InputScaling(*(np.full(sizes[0], value) for value in (0.0, 0.0, 0.0, 1.0)))
    network = Network(inputs, weights, biases, FeasibleChart.of(problem.polyhedron, problem.safe_action))
    with torch.no_grad():
        _, t, s = _simulate(problem, _on_torch(network), random)

    side, bound = one_sided(problem)
    at_start, on_paths = abs(problem.start - bound), np.median(abs(np.nan_to_num(s) - bound), axis=0)
    distance = np.where(at_start > 0, at_start, np.where(on_paths > 0, on_paths, 1.0))
    inputs.side[1:], inputs.pole[1:] = side, bound - side * POLE * distance
    _follow(inputs, t, s, memory=0.0)
    return network


def _on_torch(network: Network) -> Network:
    """The same network, in tensors that share its memory: whatever changes one changes the other."""
    weights, biases = (tuple(map(torch.from_numpy, arrays)) for arrays in (network.weights, network.biases))
    inputs = InputScaling(*map(torch.from_numpy, vars(network.inputs).values()))
    return Network(inputs, weights, biases, network.chart.on(torch))


class _Adam:
    """Adam's ascent on NumPy arrays, in place. torch.optim would take seconds to import its compiler."""

    def __init__(self, parameters: list[Array], rates: list[float]) -> None:
        self._parameters, self._rates, self._count = parameters, rates, 0
        self._moments = [np.zeros((2, *parameter.shape)) for parameter in parameters]

    def ascend(self, gradients: list[Array], rate: float) -> None:
        self._count += 1
        parts = zip(self._parameters, self._rates, self._moments, gradients, strict=True)
        for parameter, own_rate, (mean, square), gradient in parts:
            mean += (gradient - mean) * (1 - MOMENTUM) / (1 - MOMENTUM**self._count)
            square += (gradient**2 - square) * (1 - MEMORY) / (1 - MEMORY**self._count)
            parameter += rate * own_rate * mean / (np.sqrt(square) + 1e-12)


def _ascend(problem: Diffusion, network: Network, steps: int, random: np.random.Generator) -> None:
    twin = _on_torch(network)
    parameters = [parameter.requires_grad_() for parameter in (*twin.weights, *twin.biases)]
    # Adam moves all of a layer's weights at once. At one rate, a wide layer would throw the chart into its flat tails.
    rates = [1 / math.sqrt(len(weight)) for weight in network.weights] + [1.0] * LAYERS
    adam, usual, has_finite_path = _Adam([*network.weights, *network.biases], rates), 0.0, False
    for done in range(steps):
        payoff, t, s = _simulate(problem, twin, random)
        has_finite_path |= bool(payoff.isfinite().any())
        if not payoff.requires_grad:  # the actions change nothing
            return
        total = payoff[payoff.isfinite()].sum()
        gradients = [part.numpy() for part in torch.autograd.grad(total, parameters, materialize_grads=True)]
        size = math.hypot(*np.concatenate(gradients, axis=None))  # cannot overflow
        if 0 < size < math.inf:
            # Adam sees gradients of order 1, whatever the reward's unit and however much it shrinks on the way.
            usual = usual**MEMORY * min(size, SPIKE * usual) ** (1 - MEMORY) if usual else size
            rate = RATE * min((done + 1) / 10, 1) * (1 + math.cos(math.pi * done / steps)) / 2
            adam.ascend([gradient / max(usual, size / SPIKE) for gradient in gradients], rate)
        if done < SETTLING * steps:
            _follow(network.inputs, t, s, MEMORY)
    if steps and not has_finite_path:
        raise ScapiError("the neural warm start cannot be trained: no path has a finite reward. Leave it out.")


def _simulate(problem: Diffusion, network: Network, random: np.random.Generator) -> tuple[Tensor, Array, Array]:
    """Each path's payoff, and all the times and states at which the network acted."""
    h, times, states = problem.horizon / TIME_STEPS, [], []
    s, payoff = torch.tensor(problem.start).repeat(2 * PAIRS, 1), torch.zeros(2 * PAIRS, dtype=torch.float64)
    for index in range(TIME_STEPS):
        t = torch.full((2 * PAIRS,), (index + 0.5) * h, dtype=torch.float64)
        times.append(t.numpy())
        states.append(s.detach().numpy())
        outputs = network.outputs(t, s, torch)
        if outputs.requires_grad:  # here the paths are still apart, so one that has exploded can be dropped alone
            outputs.register_hook(lambda gradient: gradient.nan_to_num(0.0, 0.0, 0.0))
        drift, diffusion, reward = problem.coefficients(t, s, network.chart(outputs, torch))
        increments = torch.from_numpy(math.sqrt(h) * random.standard_normal((PAIRS, problem.noises)))
        s, payoff = step(problem, s, drift, diffusion, h, torch.cat([increments, -increments])), payoff + h * reward
    return payoff + problem.terminal(s), np.concatenate(times), np.concatenate(states)


def _follow(inputs: InputScaling, t: Array, s: Array, memory: float) -> None:
    """Move the inputs' centres and spreads, in place, toward those of these points."""
    usable = np.isfinite(s).all(axis=1)  # the start always is
    low, centre, high = np.quantile(inputs.unscaled(t[usable], s[usable]), [0.1, 0.5, 0.9], axis=0)
    # A state that hardly moves gets its own size as its unit, and a logarithm needs none.
    size = np.where((inputs.side == 0) & (centre != 0), abs(centre), 1.0)
    spread = np.where(high - low > 1e-9 * size, (high - low) / 2, size)
    inputs.centre[:] = memory * inputs.centre + (1 - memory) * centre
    inputs.spread[:] = inputs.spread**memory * spread ** (1 - memory)
