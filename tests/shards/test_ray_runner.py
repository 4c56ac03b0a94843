"""Against a real Ray. The tests share one instance, which stands in for a user's cluster."""

import os
import time
from itertools import islice

import numpy as np
import pytest
import ray

import scapi
from scapi.shards.ray_embedded import embedded_ray
from scapi.shards.ray_runner import BATCHES_HELD, ray_runner
from tests.runs.support import run_scapi, small_problem, write_problem


@pytest.fixture(scope="module")
def cluster():
    with pytest.MonkeyPatch.context() as patch, embedded_ray(cpus=2, gpus=0):
        patch.delenv("RAY_ADDRESS", raising=False)
        yield ray.get_runtime_context().gcs_address


def job_of(shards, function):
    class Calls:  # local, so that it travels by value: the actors cannot import this file
        def __len__(self):
            return shards

        def run(self, index, backend):
            return function(index)

    return Calls()


class TestMap:
    @pytest.fixture(scope="class")
    @staticmethod
    def runner(cluster):
        with ray_runner(small_problem(), cluster) as runner:
            yield runner

    @pytest.mark.parametrize("shards", [0, 1, 3, 20_000])
    def test_results_come_in_order(self, runner, shards):
        assert list(runner.map(job_of(shards, lambda index: index))) == list(range(shards))

    def test_every_actor_works(self, runner):
        assert len(set(runner.map(job_of(8, lambda _: os.getpid()))) - {os.getpid()}) == 2

    def test_arrays_arrive_writable_both_ways(self, runner):
        sent = np.zeros(100_000)
        [(writable, returned)] = runner.map(job_of(1, lambda _: (sent.flags.writeable, sent)))
        assert writable
        assert returned.flags.writeable

    def test_a_slow_shard_does_not_let_results_pile_up(self, runner, tmp_path, monkeypatch):
        def shard(index):
            (tmp_path / str(index)).touch()
            time.sleep(0.5 * (index == 0))

        monkeypatch.setattr("scapi.shards.ray_runner.BATCH_SECONDS", 0)
        next(runner.map(job_of(10**9, shard)))
        assert len(list(tmp_path.iterdir())) <= 2 * BATCHES_HELD

    def test_an_abandoned_job_does_not_leak_into_the_next(self, runner):
        assert list(islice(runner.map(job_of(1000, lambda index: -index)), 2)) == [0, -1]
        assert list(runner.map(job_of(50, lambda index: index))) == list(range(50))

    def test_our_errors_arrive_as_themselves(self, runner):
        def refuse(_):
            raise scapi.InputError("the value is infinite")

        with pytest.raises(scapi.InputError, match=r"^the value is infinite$"):
            list(runner.map(job_of(4, refuse)))

    def test_a_busy_cluster_is_reported(self, runner, cluster):
        with pytest.raises(scapi.ScapiError, match="busy"):
            scapi.solve(small_problem(), ray=cluster)

    def test_silence_has_a_deadline(self, runner, monkeypatch):
        monkeypatch.setattr("scapi.shards.ray_runner.SILENCE_SECONDS", 0.1)
        with pytest.raises(scapi.ScapiError, match="did not answer"):
            list(runner.map(job_of(1, lambda _: time.sleep(2))))


def test_a_lost_actor_is_reported(cluster):
    with ray_runner(small_problem(), cluster, 1) as runner, pytest.raises(scapi.ScapiError, match="worker was lost"):
        list(runner.map(job_of(1, lambda _: os._exit(1))))


def test_the_answer_is_the_same_wherever_the_shards_run(cluster, tmp_path):
    here = scapi.solve(small_problem())
    one_actor = scapi.solve(small_problem(), ray="auto", workers=1, threads=2)
    assert ray.is_initialized()
    done = run_scapi(tmp_path, "run", write_problem(tmp_path), "--no-tracking", RAY_ADDRESS=cluster)
    assert "2 Ray actors" in done.stderr
    times, states = np.linspace(0, 1, 21), np.linspace(-3, 3, 21)[:, None]
    for policy in (one_actor.policy, scapi.load_policy(tmp_path / "runs/fund")):
        np.testing.assert_array_equal(policy(times, states), here.policy(times, states))
    assert one_actor.certainty_equivalent == here.certainty_equivalent


@pytest.mark.parametrize(
    ("options", "fault"), [({"workers": 3}, "the cluster has room for 2"), ({"threads": 3}, "needs 3 CPUs")]
)
def test_resources_that_the_cluster_lacks_are_refused(cluster, options, fault):
    with pytest.raises(scapi.InputError, match=fault):
        scapi.solve(small_problem(), ray=cluster, **options)


def test_the_callers_connection_is_not_replaced(cluster):
    with pytest.raises(scapi.InputError, match="already connected"):
        scapi.solve(small_problem(), ray="local")
    assert ray.is_initialized()


def test_a_wrong_token_is_refused(cluster, tmp_path):
    done = run_scapi(tmp_path, "run", write_problem(tmp_path), "--no-tracking", "--ray", cluster, RAY_AUTH_TOKEN="no")
    assert done.returncode == 2
    assert "needs its token" in done.stderr
