"""Run jobs on a Dask cluster. Nothing imports Dask unless a client is given."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """Yield the client, or a new one if it is a scheduler's address."""
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("a cluster needs Dask; install fastem with its extra 'cluster'") from None
    if isinstance(client, str):
        with Client(client, set_as_default=False) as own:
            yield own
    elif isinstance(client, Client):
        yield client
    else:
        raise TypeError(f"client is a {type(client).__name__}; expected a distributed.Client or a scheduler's address")


class _Held:
    """Hides an argument from Dask, which would take a dataclass apart."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value


def run_jobs(
    client: Any, function: Callable[..., Any], jobs: Mapping[str, tuple[Any, ...]]
) -> Iterator[tuple[str, Any]]:
    """Yield each job's key and result as it ends.

    Arguments travel once, as tasks. Scattered data would be lost with the worker that holds it.
    """
    with connected(client) as live:
        from distributed import as_completed

        arguments = {id(argument): argument for job in jobs.values() for argument in job}
        sent = {key: live.submit(_Held(argument), pure=False) for key, argument in arguments.items()}
        futures = {live.submit(function, *(sent[id(a)] for a in job), pure=False): key for key, job in jobs.items()}
        try:
            for future in as_completed(futures, loop=live.loop):
                yield futures[future], future.result()
        finally:
            live.cancel(list(futures))
