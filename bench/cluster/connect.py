"""Get a Dask client: on a cluster of our own, or on a scheduler's address."""

import logging
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from bench.errors import InputError, describe

_CONNECT_SECONDS = 15
_RETRY_SECONDS = 0.5
_LOOPBACK = "127.0.0.1"
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.large-graph-warning-threshold": "100GB",
}


@contextmanager
def _silenced() -> Iterator[None]:
    """The driver reports what Dask would log, in its own words."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado.application")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def local(workers: int, threads: int = 1) -> Iterator[Any]:
    """Start a cluster on loopback. Its workers only supervise runners, so they can share this process."""
    import dask
    from distributed import Client, LocalCluster

    settings = {**_QUIET, "distributed.comm.require-encryption": False, "distributed.scheduler.worker-ttl": None}
    # On loopback a task arrives at once, so none need wait at a worker, out of its turn.
    settings |= {"distributed.scheduler.worker-saturation": 1.0, "distributed.scheduler.work-stealing-interval": "50ms"}
    with dask.config.set(settings), _silenced(), ExitStack() as stack:
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            processes=False,
            protocol="tcp://",
            host=_LOOPBACK,
            dashboard_address=None,
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0", "dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL + 1,
        )
        stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


def _client(address: str, restarting: bool) -> Any:
    from distributed import Client

    deadline = time.monotonic() + _CONNECT_SECONDS
    while True:
        try:
            return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except Exception as error:
            if not (restarting and is_lost(error)) or time.monotonic() > deadline:
                raise
        time.sleep(_RETRY_SECONDS)


@contextmanager
def remote(address: str, restarting: bool = False) -> Iterator[Any]:
    """Connect, with any TLS settings in Dask's configuration.

    Dask waits while a port refuses connections, but gives up if one is accepted and then dropped. A scheduler does
    that as it dies, and so does a forwarded port until the scheduler is back. `restarting` waits through that too.
    """
    import dask

    with dask.config.set(_QUIET), _silenced():
        try:
            client = _client(address, restarting)
        except Exception as error:
            raise InputError(
                f"cannot reach the scheduler at {address} ({describe(error.__cause__ or error)}); check the address, "
                "that `dask scheduler` is running there, and any TLS settings"
            ) from None
        try:
            yield client
        finally:
            with suppress(Exception):
                client.close(timeout=2)


class _Doorbell:
    """Stands in for a scheduler's dashboard until someone asks for a page. Starting it takes half a second."""

    def __init__(self, scheduler: Any) -> None:
        self._scheduler = scheduler

    def find_handler(self, request: Any, **options: Any) -> Any:
        from distributed.dashboard.scheduler import connect

        application = self._scheduler.http_application
        application.applications.remove(self)
        connect(application, self._scheduler.http_server, self._scheduler)
        return application.find_handler(request, **options)


def offer_dashboard(client: Any) -> str:
    """Let a local cluster serve its dashboard, and return the address."""
    scheduler = client.cluster.scheduler
    scheduler.http_application.add_application(_Doorbell(scheduler))
    return f"http://{_LOOPBACK}:{scheduler.http_server.port}/status"


def is_lost(error: Exception) -> bool:
    """Say whether an error means that the scheduler has gone. Dask has no one class for that."""
    return isinstance(error, OSError | CancelledError) or type(error).__name__ == "ClosedClientError"
