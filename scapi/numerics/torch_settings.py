"""The PyTorch settings that shards run under. The user's own settings are left as they were."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_lock = threading.Lock()
_thread_counts: list[int] = []  # what each call now running will restore


@contextmanager
def one_thread() -> Iterator[None]:
    """One intra-op thread for the calling thread, since shards already fill the cores.

    PyTorch keeps the count for each thread, but a new thread inherits the last one set. So a call that overlaps
    another takes the user's count from that call.
    """
    with _lock:
        count = max([torch.get_num_threads(), *_thread_counts])
        _thread_counts.append(count)
        if count > 1:
            torch.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            _thread_counts.remove(count)
            if count > 1:
                torch.set_num_threads(count)


def path_precision() -> torch.dtype:
    """The paths' dtype: float32, or float64 if the user lets float32 products round to TF32 or bfloat16."""
    try:
        exact = torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # it was lowered for one back end only
        exact = False
    return torch.float32 if exact else torch.float64
