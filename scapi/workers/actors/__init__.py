"""Run shards on Ray actors. `pool.py` is the way in, and `dispatcher.py` decides who does what."""
