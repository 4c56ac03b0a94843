"""One solve in a process of its own, so that the peak memory is that solve's."""

import logging
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

MAXRSS_UNIT = 1 if sys.platform == "darwin" else 1024  # bytes


class Cost(NamedTuple):
    seconds: float  # of the whole solve, with its certificate
    iterate_seconds: float  # of the last iterate
    gigabytes: float
    gap: float
    myopic_gap: float
    status: str


def cost_of(assets: int, factors: int, **settings: Any) -> Cost:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_solve, assets, factors, settings).result()


def _solve(assets: int, factors: int, settings: dict[str, Any]) -> Cost:
    """The numerics are imported here, since a child's peak memory starts at its parent's."""
    import scapi
    from experiments.sizes.mandates import mandate
    from scapi.workers.local import Worker

    logging.getLogger("scapi").setLevel(logging.ERROR)  # most of these runs are not meant to converge
    problem = mandate(assets, factors).with_settings(first_field="myopic", device="cpu", **settings)
    with Worker(problem, 1) as worker:
        worker.warm_up()
    began = time.perf_counter()
    result = scapi.solve(problem)
    return Cost(
        seconds=time.perf_counter() - began,
        iterate_seconds=result.iterates[-1].seconds,
        gigabytes=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * MAXRSS_UNIT / 1e9,
        gap=result.certainty_equivalent.gap,
        myopic_gap=result.myopic.gap,
        status=result.status,
    )
