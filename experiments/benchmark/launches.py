"""What a step of the PyTorch back end would ask of a GPU, counted on the CPU in the accelerator's mode."""

from collections import Counter
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from experiments.benchmark.workload import Solved
from scapi.portfolio.paths.torch_paths import TorchBackend, run_paths, to_device

PAIRS = 32
WAITS = ("_local_scalar_dense", "nonzero", "equal")  # whose result, or its size, the host must read


class _Tally(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts["launches"] += not function.is_view
        self.counts["waits"] += function.overloadpacket.__name__ in WAITS
        return function(*args, **(kwargs or {}))


def per_step(solved: Solved) -> tuple[float, float]:
    """Operators that are not views, and waits for the device. Two grids differ by these, without the set-up."""
    backend = TorchBackend(solved.model, "cpu", watch=False)
    coarse, fine = (solved.workload(PAIRS, refinement) for refinement in (1, 2))
    backend.simulate(coarse.schedule, coarse.starts, coarse.noise)  # its budget grows to what the QPs need
    tallies = []
    for work in coarse, fine:
        tables, qp = to_device(work.schedule, backend.device), backend.qp.start(2 * PAIRS, backend.budget)
        starts, noise = (torch.tensor(part, dtype=torch.float32) for part in (work.starts, work.noise))
        with _Tally() as tally:
            run_paths(tables, qp, starts, noise)
        tallies.append(tally.counts)
    launches, waits = ((tallies[1][key] - tallies[0][key]) / coarse.steps for key in ("launches", "waits"))
    return launches, waits


def table(solutions: list[Solved]) -> str:
    rows = ["| `{}` | {:,.0f} | {:g} |".format(solved.name, *per_step(solved)) for solved in solutions]
    return "\n".join(["| PyTorch, one time step | Launches | Waits for the device |", "|---|--:|--:|", *rows])
