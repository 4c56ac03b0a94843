"""Several solves at once, each in a thread of the driver, on shared workers."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from scapi.loop.records import Stop
from scapi.workers.placement import Placement, Workers

if TYPE_CHECKING:
    from scapi.engines import AnyProblem


@contextmanager
def side_by_side(
    placement: Placement, problem: "AnyProblem", say: Callable[[str], None], needed: bool = True, fewest: int = 1
) -> Iterator[tuple[Workers, ThreadPoolExecutor, Stop]]:
    """Start the workers, and at least `fewest` threads. Each solve must observe the Stop, which leaving sets."""
    # BLAS is limited here, or the first solve to end would restore its threads for the others.
    # The driver's threads are joined after the workers close, so that none is left waiting for a shard.
    with threadpool_limits(1), ExitStack() as joining, placement.start(problem, say, needed) as workers:
        threads, stop = ThreadPoolExecutor(max(workers.runs_at_once, fewest), "scapi-run"), Stop()
        joining.callback(threads.shutdown, cancel_futures=True)
        try:
            yield workers, threads, stop
        finally:
            stop.set()
