#!/usr/bin/env python
"""Copy a folder from a cluster's head to this machine, through the port that `ray job submit` uses.

python cluster/fetch.py /tmp/runs/fund runs/fund --address http://127.0.0.1:8265
"""

import base64
import io
import shlex
import sys
import tarfile
import time
from pathlib import Path
from typing import Annotated

import typer
from ray.exceptions import AuthenticationError
from ray.job_submission import JobStatus, JobSubmissionClient

WAIT_SECONDS = 300
MARK = "archive:"  # Ray puts lines of its own in a job's log


def fetch(
    source: Annotated[str, typer.Argument(help="An absolute path on the head.")],
    target: Annotated[Path, typer.Argument(help="A new folder.")],
    address: Annotated[str, typer.Option(envvar="RAY_API_SERVER_ADDRESS")] = "http://127.0.0.1:8265",
) -> None:
    """Copy a folder from a cluster's head to this machine."""
    if target.exists():
        sys.exit(f"error: {target} exists already.")
    pack = f"tar -C {shlex.quote(source)} -czf - . | base64 | sed 's/^/{MARK}/'"
    try:
        status, log = run_job(JobSubmissionClient(address), shlex.join(["bash", "-o", "pipefail", "-c", pack]))
    except (AuthenticationError, OSError, RuntimeError, ValueError) as error:
        sys.exit(f"error: {error}")
    lines = log.splitlines()
    if status != JobStatus.SUCCEEDED:
        complaints = "\n".join(line for line in lines if line.startswith("tar:"))
        sys.exit(f"error: the head could not pack {source} (its job is {status}).\n{complaints}")
    packed = base64.b64decode("".join(line.removeprefix(MARK) for line in lines if line.startswith(MARK)))
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(target, filter="data")


def run_job(client: JobSubmissionClient, command: str) -> tuple[JobStatus, str]:
    """Run a command as a job, and return its status and log. It reserves nothing, so it runs on the head."""
    job, deadline = client.submit_job(entrypoint=command), time.monotonic() + WAIT_SECONDS
    while not (status := client.get_job_status(job)).is_terminal() and time.monotonic() < deadline:
        time.sleep(0.2)
    return status, client.get_job_logs(job)


if __name__ == "__main__":
    typer.run(fetch)
