"""How much one shard holds. It depends on the job alone, never on the workers, and bounds a worker's memory."""

SHARD_PATHS, MOST_SHARD_PATHS = 2048, 8192
SHARD_GROUPS = 64  # where each has many paths, a shard grows to hold this many
SHARD_NORMALS = 2**24


def groups_per_shard(paths_each: int, steps: int, factors: int) -> int:
    """How many groups of paths (an anchor's, or one pair) fit. A power of two, which suits Sobol points."""
    paths = min(max(SHARD_PATHS, SHARD_GROUPS * paths_each), MOST_SHARD_PATHS)
    fitting = min(paths, SHARD_NORMALS // (steps * factors)) // paths_each
    return 1 << max(fitting.bit_length() - 1, 1)


def ceil_divide(count: int, size: int) -> int:
    return -(-count // size)
