"""Wrong addresses. Each is a socket that the test itself holds."""

import socket
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from scapi import InputError
from scapi.workers.actors import connection
from scapi.workers.actors.connection import joined_cluster


@pytest.fixture
def held():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held, f"127.0.0.1:{held.getsockname()[1]}"


@pytest.mark.parametrize("form", ["head", "127.0.0.1:port", ":{port}", "http://{}", "ray://{}", "{}/jobs"])
def test_a_malformed_address_is_refused(held, form):
    address = form.format(held[1], port=held[0].getsockname()[1])
    with pytest.raises(InputError, match="is not a Ray address"), joined_cluster(address):
        pass


@pytest.mark.parametrize("auto", [False, True])
def test_an_address_where_nothing_listens_is_refused(held, monkeypatch, auto):
    monkeypatch.setenv("RAY_ADDRESS", address := held[1])
    with pytest.raises(InputError, match=f"No Ray cluster answers at {address}"):
        joined_cluster("auto" if auto else address).__enter__()


def test_a_listener_that_never_answers_is_refused(held, monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.5)
    held[0].listen()
    with pytest.raises(InputError, match="does not answer as a Ray head"), joined_cluster(held[1]):
        pass


def test_another_grpc_server_is_refused():
    server = grpc.server(ThreadPoolExecutor(1))
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    try:
        with pytest.raises(InputError, match="does not answer as a Ray head"), joined_cluster(address):
            pass
    finally:
        server.stop(None)
