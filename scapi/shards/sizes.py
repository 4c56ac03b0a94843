"""How much one shard holds. It depends on the job alone, never on the workers, and bounds a worker's memory."""

SHARD_PATHS = 2048
SHARD_NORMALS = 2**24


def groups_per_shard(paths_each: int, steps: int, factors: int) -> int:
    """How many groups of paths (an anchor's, or one pair) fit. A power of two, which suits Sobol points."""
    fitting = min(SHARD_PATHS, SHARD_NORMALS // (steps * factors)) // paths_each
    return 1 << max(fitting.bit_length() - 1, 1)


def ceil_divide(count: int, size: int) -> int:
    return -(-count // size)
