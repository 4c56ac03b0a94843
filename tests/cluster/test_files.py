"""What can be checked of the deployment files without a cloud, Kubernetes, Slurm or Docker."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from ray._private.runtime_env.packaging import get_excludes_from_ignore_files
from ray.autoscaler._private.util import prepare_config, validate_config

from tests.runs.support import MERTON, run_scapi, write_problem

ROOT = Path(__file__).parents[2]
CLUSTER = ROOT / "cluster"

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:ray")
VARIANTS = pytest.mark.parametrize("variant", ["", "-gpu"])


def ray_options(command):
    """As Ray's own parser reads a `ray start`."""
    from ray.scripts.scripts import start as ray_start

    program, verb, *arguments = shlex.split(command)
    assert (program, verb) == ("ray", "start")
    return ray_start.make_context("start", arguments).params


@VARIANTS
def test_ray_accepts_the_launcher_file(variant):
    config = prepare_config(yaml.safe_load((CLUSTER / f"launcher{variant}.yaml").read_text()))
    validate_config(config)
    [head], [worker] = (map(ray_options, config[f"{kind}_start_ray_commands"]) for kind in ("head", "worker"))
    assert worker["address"].endswith(f":{head['port']}")
    assert config["auth_mode"] == "token"
    assert not config["worker_setup_commands"]
    assert ("GPU" in config["available_node_types"]["worker"]["resources"]) == bool(variant)


@VARIANTS
def test_the_rayjobs_pods_are_valid_and_its_entrypoint_runs(variant, tmp_path):
    spec = yaml.safe_load((CLUSTER / f"rayjob{variant}.yaml").read_text())["spec"]
    cluster = spec["rayClusterSpec"]
    head, [workers] = cluster["headGroupSpec"], cluster["workerGroupSpecs"]
    for group in (head, workers):
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "pod"}, **group["template"]}
        kubernetes_validate.validate(pod, kubernetes_validate.latest_version(), strict=True)
    assert (
        ray_options("ray start " + " ".join(f"--{k}={v}" for k, v in head["rayStartParams"].items()))["num_cpus"] == 0
    )
    assert spec["shutdownAfterJobFinishes"]
    assert cluster["authOptions"] == {"mode": "token"}
    assert ("nvidia.com/gpu" in workers["template"]["spec"]["containers"][0]["resources"]["limits"]) == bool(variant)

    write_problem(tmp_path, MERTON, "problem")
    [mount] = head["template"]["spec"]["containers"][0]["volumeMounts"]
    _, *arguments = shlex.split(spec["entrypoint"].replace(f"{mount['mountPath']}/", "").replace("/home/ray/", ""))
    assert run_scapi(tmp_path, *arguments, "--no-tracking").returncode == 0


@VARIANTS
def test_the_slurm_script_starts_every_node_and_passes_on_the_runs_status(variant, tmp_path):
    """Slurm, Ray and scapi are stand-ins that write down how they were called."""
    record = 'echo "${0##*/} $*" >>calls; echo "$RAY_AUTH_TOKEN" >>tokens'
    programs = {
        "hostname": "echo 127.0.0.1",
        "ray": f"{record}; exec sleep 600",
        "srun": 'while [[ $1 == --* ]]; do echo "$1" >>srun; shift; done; exec "$@"',
        "timeout": "\"$2\" -c \"import sys; compile(sys.stdin.read(), '', 'exec')\" || exit\n"
        "until [[ $(cat tokens 2>/dev/null | wc -l) == 2 ]]; do sleep 0.1; done",
        "scapi": f"{record}; exit 3",
    }
    (tmp_path / "bin").mkdir()
    for name, text in programs.items():
        (tmp_path / "bin" / name).write_text(f"#!/usr/bin/env bash\n{text}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    variables = {
        "PATH": os.pathsep.join([str(tmp_path / "bin"), str(Path(sys.executable).parent), os.environ["PATH"]]),
        "SLURM_JOB_ID": "7",
        "SLURM_JOB_NUM_NODES": "3",
        "SLURM_CPUS_ON_NODE": "16",
        "SLURM_SUBMIT_DIR": str(ROOT),
        "SLURMD_NODENAME": "first",
    }
    command = ["bash", CLUSTER / f"slurm{variant}.sbatch", "fund.yaml"]
    # The pipes close only when the script has ended the nodes that it started.
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (3, "")
    worker, head, run = sorted((tmp_path / "calls").read_text().splitlines())
    assert ray_options(head)["num_cpus"] == 14
    assert ray_options(worker)["address"] == "127.0.0.1:6379"
    assert run == f"scapi run fund.yaml{' --set solver.device=cuda' * bool(variant)} --ray 127.0.0.1:6379"
    assert {"--nodes=2", "--exclude=first"} <= set((tmp_path / "srun").read_text().split())
    [token] = set((tmp_path / "tokens").read_text().splitlines())
    assert len(token) == 64


@pytest.mark.parametrize(("linter", "files"), [("shellcheck", "*.sbatch"), ("hadolint", "Dockerfile")])
def test_the_linters_find_nothing(linter, files):
    if not shutil.which(linter):
        pytest.skip(f"needs {linter}")
    done = subprocess.run([linter, *CLUSTER.glob(files)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_the_image_gets_every_file_that_the_install_needs():
    copies = re.findall(r"^COPY (.+) \S+$", (CLUSTER / "Dockerfile").read_text(), re.MULTILINE)
    copied = {name for line in copies for name in line.split()}
    assert copied == set(re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    assert all((ROOT / name).exists() for name in copied)
    assert {
        "scapi",
        "pyproject.toml",
        tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["readme"],
    } <= copied


def test_a_job_uploads_the_package_but_no_environment_or_results():
    [excluded] = get_excludes_from_ignore_files(ROOT, include_gitignore=False)
    assert all(excluded(ROOT / path) for path in (".venv/bin/python", "runs/fund/policy.npz", ".scapi/mlflow.db"))
    assert not any(excluded(ROOT / path) for path in ("scapi/runs/solving.py", "fund.yaml"))
