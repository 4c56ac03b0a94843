"""The fused kernel against PyTorch autograd and against the processor's flops, for uncorrelated assets in a box.

Autograd follows the same paths in float32 and finds the adjoint by a backward pass. For the same work it must also sum
the log-weight and the control variate, which it does by their closed forms. A second line excuses it from both.
"""

from functools import partial
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from experiments.benchmark.comparison import Comparison, best_seconds
from experiments.benchmark.matrix_product import SIZES, widest_rate
from experiments.benchmark.workload import Workload, box_market
from scapi.arrays import Array32
from scapi.portfolio.paths.numba_paths import NumbaBackend
from scapi.portfolio.paths.torch_paths import to_device

BATCHES = (256, 1024, 4096)  # pairs at once; the baseline gets whichever suits the cache better


def compare_autograd(work: Workload) -> list[Comparison]:
    ours = work.on(NumbaBackend(work.model))
    sums, comparisons = ours(), []
    for alone in (False, True):
        baselines = [partial(autograd_sums, work, batch, adjoint_alone=alone) for batch in BATCHES]
        expected = sums.adjoint if alone else np.dstack([sums.adjoint, sums.growth, sums.control])
        seconds = np.array(best_seconds([ours, *baselines])) / work.path_steps
        comparisons.append(
            Comparison(
                work="the same" if alone else f"a path-step of `{work.name}`, {len(work.schedule.offsets)} tanh units",
                baseline="PyTorch autograd, the adjoint alone" if alone else "PyTorch autograd",
                our_seconds=seconds[0],
                baseline_seconds=seconds[1:].min(),
                target=None if alone else 15,
                difference=float(np.abs(expected - baselines[0]()).max()),
                tolerance=1e-5,
            )
        )
    return comparisons


def compare_flops(work: Workload) -> Comparison:
    """The path loop's arithmetic against the same number of flops in a float32 matrix product."""
    ours = work.on(NumbaBackend(work.model))
    matrices = [torch.ones(size, size) for size in SIZES]
    products = [partial(torch.mm, each, each.clone(), out=each.clone()) for each in matrices]
    our_seconds, *seconds = best_seconds([ours, *products])
    by_torch = max(2 * size**3 / each for size, each in zip(SIZES, seconds, strict=True))
    rate, kernels = max(widest_rate(), (by_torch, "PyTorch"))
    flops = useful_flops(work.model.assets, work.model.factors, len(work.schedule.offsets))
    return Comparison(
        work=f"the same, {flops:,} useful flops",
        baseline=f"a float32 matrix product ({kernels} kernels), at {rate / 1e9:.0f} Gflop/s",
        our_seconds=our_seconds / work.path_steps,
        baseline_seconds=flops / rate,
        target=0.3,
    )


def useful_flops(assets: int, factors: int, units: int) -> int:
    """The flops of one path-step with uncorrelated assets. A tanh counts as one, and a clip as none."""
    unit = 4 * factors + 1 + 8 + 4 * factors  # argument and change; tanh; its derivatives; both read out
    asset = 2 * (2 * factors) + 2 * (1 + 2 * factors) + 2  # its weight; its exposures; its risk
    return units * unit + assets * asset + 9 * 2 * factors**2  # and nine products with small matrices


def autograd_sums(work: Workload, batch: int, *, adjoint_alone: bool) -> Array32:
    """The kernel's sums by autograd, (pairs, 2, sums): the adjoint, then the growth and the control unless alone."""
    market, tables = box_market(work.model), to_device(work.schedule, torch.device("cpu"))
    starts, noise = work.tensors()
    run = partial(_one_batch, tables, market, adjoint_alone)
    return torch.cat(list(map(run, starts.split(batch), noise.split(batch)))).numpy().reshape(len(starts), 2, -1)


def _one_batch(tables: SimpleNamespace, market: list[Tensor], alone: bool, starts: Tensor, noise: Tensor) -> Tensor:
    premium, loadings, cross, curvature, lower, upper = market
    _, steps, factors = noise.shape
    x = start = starts.repeat_interleave(2, 0).requires_grad_()
    noise = torch.stack([noise, -noise], 1).flatten(0, 1)
    payoff, extras = torch.zeros(len(x)), torch.zeros(len(x), 1 + factors)
    push = previous_drift = torch.zeros_like(x)
    for node, (step, weight) in enumerate(zip(tables.step, tables.weight, strict=True)):
        mean_return = torch.addmm(premium, x, loadings)
        with torch.no_grad():  # the actions and the guide are detached
            previous_push, push = push, noise[:, min(node, steps - 1)] @ tables.volatility[node].T
            units = torch.addmm(tables.offsets, x, tables.slopes.T).tanh_()
            field = torch.addmm(tables.intercept[node], x, tables.gradient[node].T)
            field.addmm_(units, tables.loadings[node].T)
            u = torch.addmm(mean_return, field, cross, alpha=tables.policy.hedging).div_(curvature)
            u.clamp_(min=lower).clamp_(max=upper)
            risk, guide = 0.5 * ((u * u) @ curvature), field @ tables.guide_covariance
            drift = tables.chi * (u @ cross.T + guide)
            if not alone:
                extras += _guide_terms(tables, node, units, field, guide, 0.5 * (previous_push + push))
        payoff = payoff + weight * (tables.risk_free + (u * mean_return).sum(1) - risk)
        if node:
            x = x + (tables.step[node - 1] / 2) * (drift - previous_drift) @ tables.half_decay[node - 1].T
        x, previous_drift = x + x @ tables.decay[node].T + (push + step * drift) @ tables.half_decay[node].T, drift
    adjoint = torch.autograd.grad(payoff.sum(), start)[0]
    extras[:, 0] += payoff.detach()
    return adjoint if alone else torch.cat([adjoint, extras], 1)


def _guide_terms(tables: SimpleNamespace, node: int, units: Tensor, field: Tensor, guide: Tensor, v: Tensor) -> Tensor:
    """What the guide adds to the growth, and the control: (paths, 1 + factors). It overwrites the units."""
    change = (v @ tables.slopes.T).addcmul_(units, tables.unit_spread[node], value=2)
    slope = torch.addcmul(torch.ones(()), units, units, value=-1, out=units)
    change = (v @ tables.gradient[node].T).addmm_(change.mul_(slope), tables.loadings[node].T)
    growth = slope @ tables.unit_trace[node] + tables.affine_trace[node]
    growth -= (field * (v + 0.5 * tables.weight[node] * tables.chi * guide)).sum(1)
    return torch.cat([growth[:, None], change @ tables.tangent_t[node].T], 1)
