"""The baselines of the benchmark do the same work as our loops. Nothing here is judged by its time."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from experiments.benchmark import back_ends, grids, neural, path_loop, qp_along_paths
from experiments.benchmark.comparison import Comparison, table
from experiments.benchmark.error_curves import ErrorCurve
from experiments.benchmark.workload import Solved
from scapi import reference
from scapi.data.loading import load_problem
from scapi.numerics.compiled.simd import LANES
from scapi.numerics.fields.features import Features
from scapi.numerics.fields.field import Field
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.paths.numba_paths import NumbaBackend


def workload(example, pairs=LANES):
    model, random = Dynamics.of(load_problem(example)), np.random.default_rng(0)
    features = Features(random.standard_normal((16, model.factors)), random.standard_normal(16))
    field = Field(
        np.zeros(1), model.horizon, features, 0.02 * random.standard_normal((1, features.size, model.factors))
    )
    return Solved(example, model, field, steps=6).workload(pairs, refinement=2)


def test_autograd_finds_the_kernels_sums():
    work = workload("flagship")
    ours = work.on(NumbaBackend(work.model))()
    expected = np.dstack([ours.adjoint, ours.growth, ours.control])
    np.testing.assert_allclose(path_loop.autograd_sums(work, 10, adjoint_alone=False), expected, 1e-4, 1e-6)
    np.testing.assert_allclose(path_loop.autograd_sums(work, 10, adjoint_alone=True), ours.adjoint, 1e-4, 1e-6)


def test_daqp_and_cvxpy_find_our_weights():
    along_paths, on_tour, by_cvxpy = qp_along_paths.compare(workload("industries", pairs=256), repeats=1)
    assert max(along_paths.difference, on_tour.difference) < 1e-5
    assert by_cvxpy.agrees


def test_the_network_starts_at_the_myopic_policy_and_values_it_as_its_pde_does():
    problem = grids.of_blocks([0])
    network, z = neural.Network(Dynamics.of(problem)), np.linspace(-1, 1, 5)[:, None]
    (myopic,) = reference.policy_iteration(problem, 0, nodes=81, steps=20)
    np.testing.assert_allclose(network.policy(np.zeros(5), z), myopic(0.0, z), atol=1e-6)
    normals = torch.randn(neural.STEPS, 8192, 1, generator=torch.Generator().manual_seed(0))
    with torch.no_grad():
        rate = network.certainty_equivalent(torch.cat([normals, -normals], 1)).item()
    assert rate + problem.market.risk_free == pytest.approx(myopic.certainty_equivalent, rel=0.01)


def test_the_three_blocks_are_flagship():
    ours, whole = (reference.solve(problem) for problem in (grids.of_blocks([0, 1, 2]), load_problem("flagship")))
    assert ours.certainty_equivalent == pytest.approx(whole.certainty_equivalent, rel=1e-9)


def test_a_pytorch_step_under_a_box_never_waits_for_the_device():
    model = Dynamics.of(load_problem("flagship"))
    operators, waits = back_ends.launches_per_step(Solved("flagship", model, Field.zero(model.horizon, 3), steps=3))
    assert 0 < operators <= 30
    assert waits == 0


def test_a_solver_that_never_gets_there_takes_for_ever():
    curve = ErrorCurve("", [1.0, 2.0, 3.0], [0.1, 0.001, 0.01])
    assert (curve.seconds_to(0.01), curve.seconds_to(1e-4)) == (2.0, np.inf)


def test_a_line_is_missed_if_it_is_slow_or_its_answers_differ():
    met = Comparison("work", "baseline", 1e-6, 6e-6, target=5, difference=0.0, tolerance=1e-6)
    lines = [met, replace(met, our_seconds=2e-6), replace(met, difference=np.nan)]
    assert [line.met for line in lines] == [True, False, False]
    assert [row.split("|")[-2].strip() for row in table(lines).splitlines()[2:]] == [
        "met",
        "missed",
        "answers differ by nan",
    ]
