"""The choice of a back end and a device for the path loop."""

from __future__ import annotations

import ctypes
import sys
from typing import TYPE_CHECKING, Literal

from scapi.errors import InputError
from scapi.portfolio.paths.schedule import Backend

if TYPE_CHECKING:
    from scapi.portfolio.dynamics import Dynamics
    from scapi.problem.settings import Settings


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


def open_backend(model: Dynamics, name: Literal["numba", "torch"], device: str) -> Backend:
    if name == "torch":
        from scapi.portfolio.paths.torch_paths import TorchBackend

        return TorchBackend(model, device)
    from scapi.portfolio.paths.numba_paths import NumbaBackend

    return NumbaBackend(model)


def _cuda_devices() -> int:
    """The number of CUDA devices. PyTorch takes seconds to import, so it is asked only where there is a driver."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return 0
    import torch

    return torch.cuda.device_count()
