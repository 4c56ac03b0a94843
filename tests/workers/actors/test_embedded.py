"""The embedded Ray, in a network that has only loopback."""

import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.cluster.network import run_on_loopback
from tests.runs.support import write_problem


def test_the_embedded_services_stay_on_loopback_and_leave_nothing(tmp_path):
    run = [sys.executable, "-m", "scapi", "run", write_problem(tmp_path), "--ray", "local", "--workers", "1"]
    with TemporaryDirectory(dir="/tmp") as temporary:
        stderr = run_on_loopback(run, tmp_path, TMPDIR=temporary)
        assert not list(Path(temporary).iterdir())
    home = tmp_path / "home"
    files = [path for path in home.rglob("*") if path.is_file() and path.parent.name != "matplotlib"]  # its font list
    assert files == [home / ".ray/auth_token"]
    ours = ("Solving", "Expected total returns", "Starting", "Running", "iterat", "certif", "assessing")
    lines = re.sub(r"(?m)(^Expected total returns.*\n)(  .*\n)+", r"\1", stderr).splitlines()  # less that table's rows
    assert [line for line in lines if not line.startswith(ours)] == []
