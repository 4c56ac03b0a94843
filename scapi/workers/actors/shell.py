"""The class that Ray starts on a node. It travels whole, so it runs where scapi is missing or of another version."""

from typing import Any

import ray


def shell_class() -> Any:
    """Being local makes the class travel by value. It must not touch a global that comes from scapi."""

    remote: Any = ray.remote  # its annotations leave this option out

    @remote(concurrency_groups={"pulse": 1})
    class ScapiWorker:
        def start(self, version: str, problem: list[Any], *arguments: Any) -> tuple[str | None, bool]:
            """Return the node's version of scapi, and whether the actor is ready. Ray fetches nothing in a list."""
            try:
                import scapi
            except ModuleNotFoundError:
                return None, False
            found = getattr(scapi, "__version__", None)  # a stray folder named scapi imports too
            if found != version:
                return found, False
            from scapi.workers.actors.actor import ShardActor

            self._actor = ShardActor(*arguments)
            return found, self._actor.warm_up(*problem)

        def run(self, parcels: list[Any], indices: range, _after: None) -> tuple[bytes, float]:
            return self._actor.run(parcels, indices)

        @ray.method(concurrency_group="pulse")
        def ping(self) -> None:
            """Answers while a batch runs, which tells a slow shard from a hung process."""

    return ScapiWorker
