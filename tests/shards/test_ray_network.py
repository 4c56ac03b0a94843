"""A run on the embedded Ray and the embedded MLflow store stays on loopback, with no help from its environment.

The run happens in a network namespace that has only loopback. There the kernel counts each attempt to reach any other
address, by any process and in any language, as a packet without a route. This file is also the script that runs inside.
"""

import fcntl
import ipaddress
import json
import os
import shutil
import socket
import struct
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import platformdirs
import pytest

LISTEN, SET_INTERFACE_FLAGS, UP = "0A", 0x8914, 1


def test_the_embedded_services_stay_on_loopback_and_leave_nothing(tmp_path):
    from tests.runs.support import write_problem

    isolate = ["unshare", "--net", *([] if os.geteuid() == 0 else ["--map-root-user"])]
    if not shutil.which("unshare") or subprocess.run([*isolate, "true"], capture_output=True).returncode:
        pytest.skip("needs Linux network namespaces")
    home = tmp_path / "home"
    home.mkdir()
    run = [sys.executable, "-m", "scapi", "run", write_problem(tmp_path), "--ray", "local", "--workers", "1"]
    with TemporaryDirectory(dir="/tmp") as temporary:
        # Nothing is inherited: MLflow, for one, holds its telemetry back when it sees the variables of CI or pytest.
        bare = {"PATH": os.environ["PATH"], "HOME": str(home), "TMPDIR": temporary}
        bare["NUMBA_CACHE_DIR"] = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("scapi")
        command = [*isolate, sys.executable, "-P", __file__, *run]
        done = subprocess.run(command, cwd=tmp_path, env=bare, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stderr
        assert not list(Path(temporary).iterdir())
    seen = json.loads(done.stdout)
    assert seen["counter_works"]
    assert seen["unrouted"] == 0
    assert seen["listening"] == ["127.0.0.1"]
    assert seen["survivors"] == []
    assert [path for path in home.rglob("*") if path.is_file()] == [home / ".ray/auth_token"]
    assert all(
        line.startswith(("Solving", "Starting", "Running", "iterat", "certif")) for line in done.stderr.splitlines()
    )


def watch(command):
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        with suppress(OSError):
            probe.connect(("127.0.0.1", 9))  # loopback is still down, so this must count as unrouted
        before = unrouted()
        fcntl.ioctl(probe, SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", UP))
    addresses = set()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as run:
        while run.poll() is None:
            addresses.update(listening())
            time.sleep(0.05)
    deadline = time.monotonic() + 30
    while neighbours() and time.monotonic() < deadline:
        time.sleep(0.1)
    seen = {"unrouted": unrouted() - before, "listening": sorted(addresses), "survivors": neighbours()}
    print(json.dumps({"counter_works": before > 0, **seen}))
    return run.returncode


def unrouted():
    names, counts = (line.split() for line in Path("/proc/net/snmp").read_text().splitlines()[:2])
    ipv6 = dict(line.split() for path in Path("/proc/net").glob("snmp6") for line in path.read_text().splitlines())
    return int(counts[names.index("OutNoRoutes")]) + int(ipv6.get("Ip6OutNoRoutes", 0))


def listening():
    for table in Path("/proc/net").glob("tcp*"):
        for _, local, _, state, *_ in map(str.split, table.read_text().splitlines()[1:]):
            if state == LISTEN:
                words = struct.iter_unpack(">I", bytes.fromhex(local.partition(":")[0]))
                address = ipaddress.ip_address(b"".join(struct.pack("=I", *word) for word in words))
                yield str(getattr(address, "ipv4_mapped", None) or address)


def neighbours():
    """The other processes of this namespace."""
    ours, found = Path("/proc/self/ns/net").readlink(), []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if int(process.name) != os.getpid() and (process / "ns/net").readlink() == ours:
                found.append((process / "comm").read_text())
    return found


if __name__ == "__main__":
    sys.exit(watch(sys.argv[1:]))
