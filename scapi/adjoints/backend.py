"""The contract of the path loop, and the choice of who runs it."""

from __future__ import annotations

import ctypes
import sys
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

from scapi.errors import InputError

if TYPE_CHECKING:
    from scapi.adjoints.model import Model
    from scapi.adjoints.schedule import Schedule
    from scapi.arrays import Array, Array32
    from scapi.problem.settings import Settings


class PathSums(NamedTuple):
    """The sums of schedule.py at the horizon. The second axis is the antithetic pair: +noise, then −noise."""

    growth: Array  # (pairs, 2): log W / χ
    adjoint: Array  # (pairs, 2, factors): S / χ
    control: Array  # (pairs, 2, factors): M / χ
    variance: Array  # (pairs, 2): of the part of log wealth that the factors' noise leaves open, on physical paths
    kkt_gap: float  # the largest along the paths
    states: Array32  # (pairs, 2, nodes, factors) if they were recorded, or else no nodes

    @classmethod
    def of(cls, sums: Array, kkt_gap: float, states: Array32) -> PathSums:
        """sums: the first four side by side, (pairs, 2, 2 + 2 factors)."""
        factors = states.shape[3]
        return cls(
            sums[..., 0], sums[..., 1 : 1 + factors], sums[..., 1 + factors : -1], sums[..., -1], kkt_gap, states
        )


class Backend(Protocol):
    model: Model

    def simulate(self, schedule: Schedule, starts: Array, noise: Array32, record: bool = False) -> PathSums:
        """starts: (pairs, factors). noise: (pairs, steps, factors) standard normals. Threads may call it at once."""


def choose(settings: Settings) -> tuple[Literal["numba", "torch"], str]:
    """Resolve `auto` in the back end and the device, for this machine."""
    device = settings.device
    if device == "auto":
        device = "cuda" if settings.backend != "numba" and _cuda_devices() else "cpu"
    elif device != "cpu" and int(device.partition(":")[2] or 0) >= (found := _cuda_devices()):
        raise InputError(
            f"solver.device: {device} is not there; PyTorch finds {found} CUDA devices. "
            "Use cpu or auto, or install a CUDA build of PyTorch on a machine with a GPU."
        )
    return ("torch" if device != "cpu" or settings.backend == "torch" else "numba"), device


def open_backend(model: Model, name: Literal["numba", "torch"], device: str) -> Backend:
    if name == "torch":
        from scapi.adjoints.torch_paths import TorchBackend

        return TorchBackend(model, device)
    from scapi.adjoints.numba_backend import NumbaBackend

    return NumbaBackend(model)


def _cuda_devices() -> int:
    """PyTorch takes seconds to import, so it is asked only where there is a driver."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return 0
    import torch

    return torch.cuda.device_count()
