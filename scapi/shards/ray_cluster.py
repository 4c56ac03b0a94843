"""Connect to a Ray cluster that someone else started."""

import logging
import os
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

import ray
from ray.exceptions import AuthenticationError

from scapi.errors import InputError, ScapiError

CONNECT_SECONDS = 5


@contextmanager
def joined_cluster(address: str) -> Iterator[None]:
    """Connect for the length of the block. A connection that the caller made is used, and left open."""
    if ray.is_initialized():
        if address not in ("auto", os.environ.get("RAY_ADDRESS"), ray.get_runtime_context().gcs_address):
            raise InputError(
                f"This process is already connected to a Ray other than {address}. "
                "Pass ray='auto' to use that connection, or call ray.shutdown() first."
            )
        yield
        return
    if address != "auto":
        _check_listening(address)
    try:
        _connect(address)
        yield
    finally:
        ray.shutdown()


def _connect(address: str) -> None:
    on_terminate = signal.getsignal(signal.SIGTERM)
    try:
        ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
    except AuthenticationError as error:
        raise InputError(
            f"The Ray cluster at {address} needs its token. Put it in RAY_AUTH_TOKEN or in ~/.ray/auth_token."
        ) from error
    except (OSError, RuntimeError, ValueError) as error:
        raise ScapiError(f"Could not join the Ray cluster at {address}: {error}") from error
    finally:
        if on_terminate is not None and signal.getsignal(signal.SIGTERM) is not on_terminate:
            signal.signal(signal.SIGTERM, on_terminate)  # ray.init puts its own handler in for good


def _check_listening(address: str) -> None:
    """Ray retries a wrong address for minutes."""
    host, port = _host_and_port(address)
    try:
        socket.create_connection((host, port), CONNECT_SECONDS).close()
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"No Ray cluster answers at {address} ({error}). "
            "Check the address in --ray or RAY_ADDRESS, or use --ray local."
        ) from error


def _host_and_port(address: str) -> tuple[str, int]:
    fault = InputError(
        f"{address!r} is not a Ray address. Give local, auto, or the head's HOST:PORT (often port 6379)."
    )
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        raise fault from None
    if parts.scheme not in ("", "ray") or not host or not port:
        raise fault
    return host, port
