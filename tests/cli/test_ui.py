import json
import os
import shlex
import signal
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

from tests.runs.support import MERTON, environment, run_scapi, write_problem


def ask(server, url, question):
    request = Request(url, json.dumps(question).encode(), {"Content-Type": "application/json"})
    for _ in range(600):
        with suppress(OSError), build_opener(ProxyHandler({})).open(request, timeout=60) as reply:
            return json.load(reply)
        assert server.poll() is None
        time.sleep(0.2)
    raise TimeoutError(url)


def test_the_printed_command_serves_the_run_and_a_server_takes_runs(tmp_path):
    project = tmp_path / "50% of #1?"
    project.mkdir()
    problem = write_problem(project, MERTON)
    done = run_scapi(project, "run", problem, PATH=os.defpath)
    command = shlex.split(done.stdout.partition("Open the MLflow UI:")[2])
    assert command[-1] == "ui", done.stderr
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    url = f"http://127.0.0.1:{port}"
    with subprocess.Popen(
        [*command, "--port", str(port)], cwd=project, env=environment(PATH=os.defpath), start_new_session=True
    ) as server:
        try:
            search = (server, f"{url}/api/2.0/mlflow/runs/search", {"experiment_ids": ["1"]})
            assert [run["info"]["run_name"] for run in ask(*search)["runs"]] == ["fund"]
            remote = run_scapi(project, "run", problem, MLFLOW_TRACKING_URI=url)
            newest = ask(*search)["runs"][0]["info"]
        finally:
            os.killpg(server.pid, signal.SIGKILL)
    assert newest["status"] == "FINISHED"
    assert remote.stdout.endswith(f"{url}/#/experiments/1/runs/{newest['run_id']}\n")
    assert list(tmp_path.iterdir()) == [project]


def test_without_a_store_it_says_where_to_go(cli):
    done = cli("ui")
    assert done.exit_code == 2
    assert "no MLflow store at .scapi/mlflow.db" in done.stderr


def test_a_port_in_use_is_named(cli):
    Path(".scapi").mkdir()
    Path(".scapi/mlflow.db").touch()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = cli("ui", "--port", taken.getsockname()[1])
    assert done.exit_code == 2
    assert "another --port" in done.stderr
