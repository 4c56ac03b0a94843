import shutil
from pathlib import Path

import numpy as np
import pytest

import scapi
from tests.runs.support import modules_after


@pytest.fixture
def folder(solved):
    return shutil.copytree(solved[1], Path("run"))


def test_a_loaded_policy_is_the_one_that_was_solved(solved):
    result, folder = solved
    policy, times, states = scapi.load_policy(str(folder)), np.linspace(0, 1, 7), np.linspace(-3, 3, 7)[:, None]
    assert (policy.assets, policy.factors) == (("stocks", "bonds"), ("dp",))
    np.testing.assert_array_equal(policy(times, states), result.policy(times, states))


def test_loading_imports_neither_ray_mlflow_nor_torch(solved):
    modules = modules_after(f"import scapi; scapi.load_policy({str(solved[1])!r}).holdings()")
    assert "numpy" in modules
    assert not modules & {"ray", "mlflow", "torch", "pydantic", "matplotlib"}


@pytest.mark.parametrize(
    ("removed", "fault"),
    [
        (["run.json"], "run is not a run folder"),
        (["policy.npz"], "run/policy.npz is damaged: it is missing"),
        (["policy.npz", "summary.json"], "still going or was stopped"),
    ],
)
def test_missing_files_are_named(folder, removed, fault):
    for name in removed:
        (folder / name).unlink()
    with pytest.raises(scapi.InputError, match=fault):
        scapi.load_policy(folder)


def test_a_missing_folder_is_named():
    with pytest.raises(scapi.InputError, match="nowhere does not exist"):
        scapi.load_policy("nowhere")


@pytest.mark.parametrize("manifest", ["", "[]", "{}", '{"format": "1"}'])
def test_a_damaged_manifest_is_named(folder, manifest):
    (folder / "run.json").write_text(manifest)
    with pytest.raises(scapi.InputError, match=r"run/run\.json is damaged"):
        scapi.load_policy(folder)


def test_a_newer_format_is_refused(folder):
    (folder / "run.json").write_text('{"format": 4}')
    with pytest.raises(scapi.InputError, match=r"format 4.*Upgrade"):
        scapi.load_policy(folder)


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda data: data[: len(data) // 2], lambda data: data.replace(b"<f8", b"<i8", 1)]
)
def test_a_damaged_policy_is_named(folder, damage):
    path = folder / "policy.npz"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(scapi.InputError, match=r"run/policy\.npz is damaged"):
        scapi.load_policy(folder)


def test_a_pickled_array_is_not_loaded(solved, folder):
    np.savez(folder / "policy.npz", **solved[0].policy.to_arrays(), extra=np.array([{}], object))
    with pytest.raises(scapi.InputError, match=r"damaged.*pickle"):
        scapi.load_policy(folder)
