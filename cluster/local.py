#!/usr/bin/env python
"""A Ray cluster of several nodes on this machine, to rehearse on. It listens on loopback only and calls nobody.

export RAY_ADDRESS=$(python cluster/local.py start --nodes 2)
scapi run stocks-bonds
python cluster/local.py stop
"""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Annotated, Any, NoReturn

import psutil
import typer

from scapi.workers.actors.embedded import QUIET_ENVIRONMENT

START_SECONDS = 180
DEFAULT_FOLDER = Path(f"/tmp/scapi-cluster-{os.getuid()}")
LONGEST_FOLDER = 36  # bytes; Ray's sockets lie deep below it
MARK = "scapi-cluster"  # a file that says the folder is this script's to delete

Folder = Annotated[Path, typer.Option(resolve_path=True, help="Holds the cluster's files, and identifies it.")]
Cpus = Annotated[int, typer.Option(min=0, help="For each worker node.")]
Gpus = Annotated[int, typer.Option(min=0, help="For each worker node. Ray believes any number.")]

app = typer.Typer(help=__doc__, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.command()
def start(
    nodes: Annotated[int, typer.Option(min=0, help="Worker nodes, beside a head that runs no shards.")] = 2,
    cpus: Cpus = 1,
    gpus: Gpus = 0,
    dashboard_port: Annotated[int | None, typer.Option(min=1, max=65535, help="Serve the dashboard and jobs.")] = None,
    folder: Folder = DEFAULT_FOLDER,
) -> None:
    """Start a cluster and print its address."""
    if len(os.fsencode(folder)) > LONGEST_FOLDER:
        refuse(f"Ray's sockets need a --folder of at most {LONGEST_FOLDER} bytes.")
    try:
        folder.mkdir(0o700)
    except OSError as error:
        refuse(f"Cannot make {folder}: {error.strerror}. Stop the cluster that uses it, or give another --folder.")
    (folder / MARK).touch()
    try:
        address = wait_for(*launch(folder, "head", dashboard_port=dashboard_port))
        workers = [launch(folder, f"node-{n + 1}", address=address, cpus=cpus, gpus=gpus) for n in range(nodes)]
        for worker in workers:
            wait_for(*worker)
    except BaseException:
        stop(folder=folder)
        raise
    print(address)


@app.command()
def add(cpus: Cpus = 1, gpus: Gpus = 0, folder: Folder = DEFAULT_FOLDER) -> None:
    """Start one more worker node and print its name."""
    check_ours(folder)
    name, address = f"node-{len(list(folder.glob('node-*'))) + 1}", (folder / "head/address").read_text()
    try:
        wait_for(*launch(folder, name, address=address, cpus=cpus, gpus=gpus))
    except BaseException:
        kill(folder / name)
        raise
    print(name)


@app.command()
def stop(
    node: Annotated[str | None, typer.Argument(help="Kill only this node, as a power cut would.")] = None,
    folder: Folder = DEFAULT_FOLDER,
) -> None:
    """End the processes that this script started, and delete the folder."""
    check_ours(folder)
    homes = {path.parent.name: path.parent for path in folder.glob("*/session")}
    if node is None:
        for home in homes.values():
            kill(home)
        shutil.rmtree(folder)
    elif node in homes:
        kill(homes[node])
    else:
        refuse(f"There is no {node}. The nodes are {', '.join(sorted(homes))}.")


def launch(folder: Path, name: str, **options: Any) -> tuple[Path, subprocess.Popen[bytes]]:
    """Start a node with a home, a working directory and a session of its own. Returns its home and process."""
    home = folder / name
    home.mkdir()
    (home / "ray_bootstrap_config.yaml").write_text("{}")  # without it a head asks the cloud metadata services
    variables = {
        "XDG_CACHE_HOME": str(Path.home() / ".cache"),  # for the compiled kernels
        **{key: value for key, value in os.environ.items() if key != "RAY_ADDRESS"},
        **QUIET_ENVIRONMENT,
        "HOME": str(home),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": token(),
    }
    command = [sys.executable, "-P", str(Path(__file__).resolve().with_name("local_node.py")), json.dumps(options)]
    with (home / "log").open("wb") as log:
        process = subprocess.Popen(
            command, cwd=home, env=variables, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
        )
    (home / "session").write_text(str(process.pid))
    return home, process


@cache
def token() -> str:
    """The user's own Ray token, made if there is none."""
    command = [sys.executable, "-P", "-m", "ray.scripts.scripts", "get-auth-token", "--generate"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        refuse(f"Ray gives no token.\n{done.stderr}")
    return done.stdout


def wait_for(home: Path, process: subprocess.Popen[bytes]) -> str:
    """Wait until a launched node is up, and return the cluster's address."""
    deadline = time.monotonic() + START_SECONDS
    while not (home / "address").exists():
        if process.poll() is not None or time.monotonic() > deadline:
            refuse(f"{home.name} did not start.\n{(home / 'log').read_text(errors='replace')[-2000:]}")
        time.sleep(0.1)
    return (home / "address").read_text()


def processes(home: Path) -> list[psutil.Process]:
    """A node's processes: those of its session that work in the cluster's folder, since an id may be reused."""
    session, found = int((home / "session").read_text()), []
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if os.getsid(process.pid) == session and Path(process.cwd()).is_relative_to(home.parent):
                found += [process, *process.children(recursive=True)]  # a submitted job starts a session of its own
    return list(dict.fromkeys(found))


def kill(home: Path) -> None:
    deadline = time.monotonic() + START_SECONDS
    while living := processes(home):  # again, in case one started another meanwhile
        if time.monotonic() > deadline:
            refuse(f"These processes of {home.name} do not end: {[process.pid for process in living]}.")
        for process in living:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        time.sleep(0.1)


def check_ours(folder: Path) -> None:
    if not (folder / MARK).is_file() or folder.stat().st_uid != os.getuid():
        refuse(f"{folder} holds no cluster that you started with this script.")


def refuse(message: str) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    raise typer.Exit(1)


if __name__ == "__main__":
    app()
