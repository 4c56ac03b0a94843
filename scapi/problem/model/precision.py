"""Run a function that holds float32 constants as if they were float64."""

from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

_NARROW = (torch.float32, torch.float16, torch.bfloat16)


class Float64Mode(TorchFunctionMode):
    """Promotes the arguments and result of every PyTorch call of this thread. The user's tensors stay as they are."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.Tensor.float:
            func = torch.Tensor.double
        result = func(*map(_widened, args), **{key: _widened(value) for key, value in (kwargs or {}).items()})
        return _widened(result) if isinstance(result, torch.Tensor) else result


def _widened(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.double() if value.dtype in _NARROW else value
    if isinstance(value, torch.dtype):
        return torch.float64 if value in _NARROW else value
    if type(value) in (list, tuple):
        return type(value)(map(_widened, value))
    return value
