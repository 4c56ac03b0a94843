"""The certificate where the myopic policy is optimal: without factors, or with log utility."""

import math

import numpy as np
from scipy.linalg import expm

from scapi.adjoints.model import Model, symmetric_root
from scapi.arrays import Array
from scapi.iteration.certificate import AIM
from scapi.iteration.records import Certificate
from scapi.shards.anchors import sobol_normals
from scapi.shards.streams import Purpose, stream

ROUNDING = 1e-12
DATES = 32  # of the quadrature in time, whose error is judged by one with half as many
REPEATS, SCORE = 32, 4.5  # Student's t, for 99.9% at whichever sample size is the last
POINTS = (16, 64, 256, 1024)  # at each date, in each repeat


def is_myopic_optimal(model: Model) -> bool:
    return not model.factors or not model.chi


def certify_myopic(model: Model, seed: int) -> Certificate:
    """The rate is the mean over time of the best growth at each state, and the states' law is a known normal one."""
    if not model.factors:
        return _certificate(float(_best_growth(model, np.zeros((1, 0)))[0]), 0.0)
    random = stream(seed, Purpose.CERTIFICATE)
    for points in POINTS:
        normals = np.array([sobol_normals(points, model.factors, random) for _ in range(REPEATS)])
        fine, coarse = (_mean_growth(model, dates, normals) for dates in (DATES, DATES // 2))
        noise = SCORE * fine.std(ddof=1) / math.sqrt(REPEATS)
        if noise <= AIM:
            break
    return _certificate(float(fine.mean()), float(noise + abs(fine.mean() - coarse.mean())))


def _mean_growth(model: Model, dates: int, normals: Array) -> Array:
    """normals: (repeats, points, factors) -> (repeats,). The dates crowd toward today, when the law moves most."""
    speed = float(np.linalg.norm(model.mean_reversion, 2))
    nodes, weights = np.polynomial.legendre.leggauss(dates)
    times = np.expm1((nodes + 1) / 2 * math.log1p(speed * model.horizon)) / speed
    weights, means = weights * (1 + speed * times), []
    for decay in expm(-model.mean_reversion * times[:, None, None]):
        shocks = normals @ symmetric_root(np.eye(model.factors) - decay @ decay.T)
        x = decay @ model.start + np.hstack([shocks, -shocks])
        means.append([_best_growth(model, repeat).mean() for repeat in x])
    return np.asarray(np.average(means, axis=0, weights=weights))


def _best_growth(model: Model, x: Array) -> Array:
    weights, _ = model.greedy(x, np.zeros_like(x))
    excess = model.linear[0] + x @ model.linear[1 : 1 + model.factors]
    return np.asarray(model.risk_free + np.sum(weights * (excess - weights @ model.curvature / 2), axis=1))


def _certificate(rate: float, error: float) -> Certificate:
    rounding = ROUNDING * max(abs(rate), 1)
    return Certificate(rate, rate - error - rounding, rate + error + rounding, 2 * rounding)
