"""The QP with a curvature for each point, judged by CVXPY and by the KKT conditions."""

from dataclasses import replace

import numpy as np
import pytest

from scapi.numerics.qp.varying import maximize_each, project
from tests.numerics.qp.instances import COVARIANCES, SHAPES, Instance, random_instance


def batch(seed, shape, actions, kinds=COVARIANCES):
    """One polyhedron, and an instance on it for each kind of curvature."""
    limits = random_instance(seed, shape, assets=actions).limits
    drawn = [random_instance(seed + 1 + i, "box", kind, assets=actions) for i, kind in enumerate(kinds)]
    return [replace(instance, limits=limits) for instance in drawn], limits


def solve(instances, term, start):
    curvature = np.array([instance.curvature for instance in instances])
    gradient = np.array([instance.linear[term] for instance in instances]) - np.matvec(curvature, start)
    return maximize_each(curvature, gradient, start, instances[0].limits)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("actions", [1, 2, 5, 25])
def test_cold_and_warm_starts_meet_the_kkt_conditions(shape, actions):
    for seed in range(5):
        instances, limits = batch(seed, shape, actions, [*COVARIANCES, "absurdly scaled"])
        solution = np.tile(limits.point, (len(instances), 1))
        for term in range(4):
            solution, gap = solve(instances, term, solution)
            assert gap.max() < 1e-8
            for instance, action in zip(instances, solution, strict=True):
                assert instance.violation(action) < 1e-8
                assert instance.stationarity_error(action, instance.linear[term]) < 1e-7


@pytest.mark.parametrize(("shape", "actions"), [*((shape, 12) for shape in SHAPES), ("degenerate vertex", 100)])
def test_agrees_with_cvxpy(shape, actions):
    instances, limits = batch(7, shape, actions, ["ordinary", "symmetric"])
    solution, _ = solve(instances, 0, np.tile(limits.point, (2, 1)))
    for instance, action in zip(instances, solution, strict=True):
        np.testing.assert_allclose(action, instance.cvxpy_weights(instance.linear[0]), atol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_the_units_of_the_reward_and_of_the_actions_do_not_matter(shape, size):
    instance = random_instance(3, shape, assets=12)
    limits, unit = instance.limits, np.random.default_rng(0).permutation(np.logspace(-3, 3, 12))
    gradient = instance.linear[0] - instance.curvature @ limits.point
    solution, gap = maximize_each(
        size * (instance.curvature * np.outer(unit, unit))[None],
        size * (gradient * unit)[None],
        (limits.point / unit)[None],
        replace(limits, lower=limits.lower / unit, upper=limits.upper / unit, rows=limits.rows * unit),
    )
    np.testing.assert_allclose(solution[0] * unit, instance.cvxpy_weights(instance.linear[0]), atol=1e-5)
    assert gap[0] < 1e-11


def test_a_bad_point_keeps_its_start_and_spares_the_others():
    limits = random_instance(0, "box", assets=2).limits  # the unit square
    curvature, gradient, start = np.tile(np.eye(2), (9, 1, 1)), np.tile([0.5, -1.0], (9, 1)), np.zeros((9, 2))
    curvature[1], curvature[2], curvature[3, 1, 1] = [[1, 2], [2, 1]], 1.0, -1.0  # each is concave along the open edge
    curvature[4, 0, 1], curvature[5, 0, 0], gradient[6, 1], start[7, 0] = np.nan, np.inf, -np.inf, np.nan
    solution, gap = maximize_each(curvature, gradient, start, limits)
    np.testing.assert_array_equal(solution[1:8], start[1:8])
    np.testing.assert_array_equal(solution[[0, 8]], [[0.5, 0.0]] * 2)
    np.testing.assert_array_equal(gap, [0, *[np.nan] * 7, 0])


def test_the_gap_reports_a_start_that_breaks_a_row():
    limits = random_instance(0, "degenerate vertex", assets=20).limits  # caps of 0.1 and a budget of 1
    _, gap = maximize_each(np.eye(20)[None], np.ones((1, 20)), np.full((1, 20), 0.1), limits)
    assert gap[0] > 0.01


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="do not fit 3 actions"):
        maximize_each(np.eye(2)[None], np.ones((1, 2)), np.zeros((1, 2)), random_instance(0, "box", assets=3).limits)


@pytest.mark.parametrize("shape", SHAPES)
def test_projection_agrees_with_cvxpy(shape):
    limits = random_instance(11, shape, assets=12).limits
    points = limits.point + np.array([[0.0], [0.03], [3.0]]) * np.random.default_rng(0).standard_normal((3, 12))
    judge = Instance(np.eye(12), points, limits)
    np.testing.assert_allclose(project(points, limits), [judge.cvxpy_weights(point) for point in points], atol=1e-5)
