"""Installed outside the checkout, scapi is whole. Nothing is downloaded: the dependencies are this environment's."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import scapi
from tests.runs.support import MERTON, environment, write_problem

ROOT = Path(__file__).parents[1]
OFFLINE = ("--no-build-isolation", "--no-deps", "--no-index", "--quiet")


def call(*command, cwd, **variables):
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=environment(**variables), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def shipped_files(root):
    files = (path for path in (root / "scapi").rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(root).as_posix() for path in files if not path.name.startswith(".")}


@pytest.fixture
def source(tmp_path):
    """A copy of the project, so that building leaves nothing in the checkout."""
    copy = tmp_path / "source"
    shutil.copytree(ROOT / "scapi", copy / "scapi", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def test_the_wheel_built_from_the_source_archive_holds_the_package_and_nothing_else(source):
    (source / "mlflow").mkdir()
    (source / "mlflow/serve.py").touch()
    call(sys.executable, "-m", "build", "--no-isolation", cwd=source)
    with zipfile.ZipFile(source / f"dist/scapi-{scapi.__version__}-py3-none-any.whl") as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == shipped_files(ROOT)


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_an_install_from_a_git_url_runs(source, tmp_path):
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.com")
    for step in (("init",), ("add", "."), ("commit", "-m", "Copy")):
        call(*git, *step, cwd=source, GIT_CONFIG_GLOBAL=os.devnull)
    target = tmp_path / "installed"
    call(sys.executable, "-m", "pip", "install", *OFFLINE, "--target", target, f"git+{source.as_uri()}", cwd=tmp_path)
    assert shipped_files(target) == shipped_files(ROOT)

    outside = {"cwd": tmp_path, "PYTHONPATH": str(target)}
    code = "import scapi; print(len(scapi.load_problem('industries').market.assets), scapi.__file__)"
    assert call(sys.executable, "-c", code, **outside) == f"49 {target / 'scapi/__init__.py'}\n"
    assert "25.00%" in call(target / "bin/scapi", "run", write_problem(tmp_path, MERTON), "--no-tracking", **outside)
