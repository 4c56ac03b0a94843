"""Run shards on Ray actors. `pool.py` is the way in, and `dispatcher.py` decides who does what."""

from scapi.shards.ray_runner.parcels import Traffic
from scapi.shards.ray_runner.pool import Pool, ray_pool

__all__ = ["Pool", "Traffic", "ray_pool"]
