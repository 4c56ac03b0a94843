"""The neural warm start: gradient ascent on the simulated objective, with gradients that flow through the policy."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from scapi.adjoints.torch_settings import one_thread
from scapi.arrays import Array
from scapi.diffusions.charts import Chart
from scapi.diffusions.network import LAYERS, Inputs, Network
from scapi.diffusions.stepping import step
from scapi.errors import ScapiError
from scapi.problem.diffusion import Diffusion

STEPS = 300  # of Adam
PAIRS = 128  # of antithetic paths in a batch
TIME_STEPS = 24
WIDTH = 32
RATE = 0.06  # at its peak
MOMENTUM = 0.8
MEMORY = 0.9  # of the other running averages: the gradient's squares and size, and the inputs' range
SPIKE = 3.0  # a gradient is cut to this many times its usual size
SETTLING = 0.3  # the share of the steps during which the inputs' scales follow the paths
POLE = 0.05  # how far outside its bound a state's logarithm has its pole, as a share of the usual distance


def train_network(problem: Diffusion, steps: int | None, seed: int) -> Network:
    """Start at the safe action and take `steps` of Adam, or STEPS for None. The same seed gives the same bits."""
    random = np.random.default_rng(seed)
    with one_thread(), torch.inference_mode(False), torch.enable_grad():
        network = _first_network(problem, random)
        _ascend(problem, network, STEPS if steps is None else steps, random)
    return network


def _first_network(problem: Diffusion, random: np.random.Generator) -> Network:
    """It plays the safe action everywhere, and its inputs are scaled to the paths of that action."""
    sizes = [1 + problem.states, *[WIDTH] * (LAYERS - 1)]
    hidden = [random.standard_normal((before, after)) / math.sqrt(2 * before) for before, after in pairwise(sizes)]
    weights = (*hidden, np.zeros((WIDTH, problem.actions)))
    biases = (*(0.5 * random.standard_normal(after) for after in sizes[1:]), np.zeros(problem.actions))
    inputs = Inputs(*(np.full(sizes[0], value) for value in (0.0, 0.0, 0.0, 1.0)))
    network = Network(inputs, weights, biases, Chart.of(problem.polyhedron, problem.safe_action))
    with torch.no_grad():
        _, t, s = _simulate(problem, _on_torch(network), random)

    side = np.isfinite(problem.state_lower) * 1.0 - np.isfinite(problem.state_upper)
    bound = np.where(side > 0, problem.state_lower, np.where(side < 0, problem.state_upper, 0.0))
    at_start, on_paths = abs(problem.start - bound), np.median(abs(np.nan_to_num(s) - bound), axis=0)
    distance = np.where(at_start > 0, at_start, np.where(on_paths > 0, on_paths, 1.0))
    inputs.side[1:], inputs.pole[1:] = side, bound - side * POLE * distance
    _follow(inputs, t, s, memory=0.0)
    return network


def _on_torch(network: Network) -> Network:
    """The same network, in tensors that share its memory: whatever changes one changes the other."""
    weights, biases = (tuple(map(torch.from_numpy, arrays)) for arrays in (network.weights, network.biases))
    return replace(
        network, inputs=network.inputs.on(torch), weights=weights, biases=biases, chart=network.chart.on(torch)
    )


class _Adam:
    """On NumPy arrays, in place. torch.optim would take seconds to import its compiler."""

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


def _follow(inputs: Inputs, t: Array, s: Array, memory: float) -> None:
    """Move the inputs' centres and spreads, in place, toward those of these points."""
    usable = np.isfinite(s).all(axis=1)  # the start always is
    low, centre, high = np.quantile(inputs.unscaled(t[usable], s[usable]), [0.1, 0.5, 0.9], axis=0)
    # A state that hardly moves gets its own size as its unit, and a logarithm needs none.
    size = np.where((inputs.side == 0) & (centre != 0), abs(centre), 1.0)
    spread = np.where(high - low > 1e-9 * size, (high - low) / 2, size)
    inputs.centre[:] = memory * inputs.centre + (1 - memory) * centre
    inputs.spread[:] = inputs.spread**memory * spread ** (1 - memory)
