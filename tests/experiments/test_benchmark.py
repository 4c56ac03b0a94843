"""The baselines of the benchmark do the same work as our loops. Nothing here is judged by its time."""

from dataclasses import replace

import numpy as np

from experiments.benchmark import path_loop, qp_along_paths
from experiments.benchmark.comparison import Comparison, table
from experiments.benchmark.workload import Solved
from scapi.adjoints.model import Model
from scapi.adjoints.numba_backend import NumbaBackend
from scapi.compiled.simd import LANES
from scapi.fields.features import Features
from scapi.fields.field import Field
from scapi.problem import load_problem


def workload(example):
    model, random = Model.of(load_problem(example)), np.random.default_rng(0)
    features = Features(random.standard_normal((16, model.factors)), random.standard_normal(16))
    field = Field(
        np.zeros(1), model.horizon, features, 0.02 * random.standard_normal((1, features.size, model.factors))
    )
    return Solved(example, model, field, steps=6).workload(pairs=LANES, refinement=2)


def test_autograd_finds_the_kernels_sums():
    work = workload("flagship")
    ours = NumbaBackend(work.model).simulate(work.schedule, work.starts, work.noise)
    expected = np.dstack([ours.adjoint, ours.growth, ours.control])
    np.testing.assert_allclose(path_loop.autograd_sums(work, 10, adjoint_alone=False), expected, 1e-4, 1e-6)
    np.testing.assert_allclose(path_loop.autograd_sums(work, 10, adjoint_alone=True), ours.adjoint, 1e-4, 1e-6)


def test_daqp_finds_our_weights():
    assert qp_along_paths.compare(workload("industries"), repeats=1).difference < 1e-5


def test_a_line_is_missed_if_it_is_slow_or_its_answers_differ():
    met = Comparison("work", "baseline", 1e-6, 6e-6, target=5, difference=0.0, tolerance=1e-6)
    lines = [met, replace(met, our_seconds=2e-6), replace(met, difference=np.nan)]
    assert [line.met for line in lines] == [True, False, False]
    assert [row.split("|")[-2].strip() for row in table(lines).splitlines()[2:]] == [
        "met",
        "too slow",
        "answers differ",
    ]
