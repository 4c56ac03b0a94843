import socket

import pytest

from scapi import InputError
from scapi.shards.ray_cluster import joined_cluster
from scapi.shards.ray_placement import Needs, count_actors

NODES = [{"CPU": 3.0}, {"CPU": 5.0, "GPU": 2.0}, {"memory": 1e9}]


@pytest.mark.parametrize(("needs", "count"), [(Needs(1, 0), 8), (Needs(2, 0), 3), (Needs(1, 1), 2), (Needs(4, 1), 1)])
def test_an_actor_fits_within_one_node(needs, count):
    assert count_actors(needs, None, NODES, "the cluster") == count
    assert count_actors(needs, 1, NODES, "the cluster") == 1
    with pytest.raises(InputError, match=f"has room for {count}"):
        count_actors(needs, count + 1, NODES, "the cluster")


@pytest.mark.parametrize("address", ["head", "127.0.0.1:port", "http://127.0.0.1:8265", ":6379"])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(InputError, match="is not a Ray address"), joined_cluster(address):
        pass


def test_an_address_where_nothing_listens_is_refused():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(InputError, match=f"No Ray cluster answers at {address}"), joined_cluster(address):
            pass
