"""From paths to the open-loop adjoint: coupled grids, self-normalized weights, the control variate, Richardson."""

from functools import partial

import numpy as np

from scapi.adjoints.backend import Backend, PathSums
from scapi.adjoints.blend import Blend
from scapi.adjoints.feedback import Feedback
from scapi.adjoints.kept_schedules import KeptSchedules
from scapi.adjoints.schedule import GUIDED, tabulate
from scapi.arrays import Array, Array32
from scapi.fields.field import Field
from scapi.problem.recipe import Sampling

FARTHEST_PATH = 1e4  # stationary standard deviations; a path beyond has blown up


def simulate_coupled(
    backend: Backend,
    guide: Field,
    times: Array,
    starts: Array,
    random: np.random.Generator,
    *,
    policy: Blend | None = None,
    sampling: Sampling = GUIDED,
    feedback: Feedback | None = None,
    kept: KeptSchedules | None = None,
) -> tuple[PathSums, PathSums]:
    """The same Brownian paths with every step of `times` halved, and on `times` itself: (fine, coarse).

    starts: (pairs, factors), one antithetic pair each. Without Richardson, both are the paths on `times`.
    kept: shared by calls that differ only in times, starts and noise.
    """
    steps, split = len(times) - 1, 1 + sampling.richardson
    noise = random.standard_normal((len(starts), split * steps, starts.shape[1]), np.float32)
    unspanned = random.standard_normal((len(starts), 1)) * [1, -1] if sampling.law == "physical" else None
    schedule_on = partial(tabulate, backend.model, guide, policy=policy, sampling=sampling, feedback=feedback)

    def simulate(nodes: Array, normals: Array32) -> PathSums:
        sums = backend.simulate(kept.get(nodes, schedule_on) if kept else schedule_on(nodes), starts, normals)
        if unspanned is not None:
            sums = sums._replace(growth=sums.growth + np.sqrt(np.maximum(sums.variance, 0)) * unspanned)
        return sums if sampling.control_variate else sums._replace(control=np.zeros_like(sums.control))

    if not sampling.richardson:
        return (single := simulate(times, noise)), single
    halved = np.interp(np.arange(2 * steps + 1) / 2, np.arange(steps + 1), times)
    return simulate(halved, noise), simulate(times, (noise[:, 0::2] + noise[:, 1::2]) * np.float32(0.5**0.5))


def coupled_path_steps(paths: int, steps: int, sampling: Sampling = GUIDED) -> int:
    return (3 if sampling.richardson else 1) * paths * steps


def richardson(fine: Array, coarse: Array, order: int = 2) -> Array:
    """Cancel the first term of the scheme's error, which is of this order in the step."""
    return fine + (fine - coarse) / (2**order - 1)


def path_weights(sums: PathSums, anchors: int, power: float) -> Array:
    """exp(power · growth), which is W at power χ, as a share of its anchor's total.

    Returns (anchors, paths). An anchor's pairs are consecutive.
    """
    log_weights = np.asfortranarray(power * sums.growth.reshape(anchors, -1))  # NumPy reduces short rows slowly
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def adjoint_target(sums: PathSums, anchors: int, power: float) -> Array:
    """The weighted mean of S less the plain mean of M, (anchors, factors). In the open loop it is R_OL / χ."""
    weights = path_weights(sums, anchors, power)
    adjoint, control = (part.reshape(*weights.shape, -1) for part in (sums.adjoint, sums.control))
    return np.einsum("ap,apf->af", weights, adjoint) - np.einsum("apf->af", control) / weights.shape[1]


def sampling_error(sums: PathSums, anchors: int, power: float) -> Array:
    """One draw of the error of `adjoint_target`, from the contrast between an anchor's pairs; 0 with one pair."""
    pairs = len(sums.growth) // anchors
    by_pair = adjoint_target(sums, anchors * pairs, power).reshape(anchors, pairs, -1)
    half = pairs // 2
    if not half:
        return np.zeros_like(by_pair[:, 0])
    return (by_pair[:, :half] - by_pair[:, half : 2 * half]).sum(axis=1) / np.sqrt(2 * half * pairs)


def effective_sample_share(sums: PathSums, anchors: int, chi: float) -> float:
    weights = path_weights(sums, anchors, chi)
    return float(np.mean(1 / np.sum(weights**2, axis=1)) / weights.shape[1])
