"""Get a Dask client for the driver: start a local cluster, or connect to a scheduler's address.

Dask is imported inside the functions, so that a submission with nothing to run does not wait for it.
"""

import logging
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress

from bench.cluster.dask_types import DaskClient, DaskScheduler
from bench.errors import InputError, describe

_CONNECT_SECONDS = 15
"""How long to try before a scheduler is reported as unreachable."""
_RETRY_SECONDS = 0.5
"""The pause between attempts to reach a scheduler that is restarting."""
_CLOSE_SECONDS = 2
"""How long to wait for a connection to close. The scheduler may be gone."""
_LOOPBACK = "127.0.0.1"
_NO_LOGGING = logging.CRITICAL + 1

_QUIET_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.large-graph-warning-threshold": "100GB",
}
"""These turn down Dask's monitoring of itself, which shares the cores with timed solves, and two of its warnings."""

_LOCAL_SETTINGS = {
    **_QUIET_SETTINGS,
    # The user's configuration may demand TLS for a remote cluster, but this one listens only on loopback.
    "distributed.comm.require-encryption": False,
    # The workers share the scheduler's process, so one that misses its heartbeats is not dead.
    "distributed.scheduler.worker-ttl": None,
    # On loopback a batch arrives at once, so none need wait at a worker, where it could run out of turn.
    "distributed.scheduler.worker-saturation": 1.0,
    "distributed.scheduler.work-stealing-interval": "50ms",
}


@contextmanager
def _dask_logging_off() -> Iterator[None]:
    """Silence Dask's loggers. The driver reports failures in its own words."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado.application")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(_NO_LOGGING)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def local(workers: int, threads: int = 1) -> Iterator[DaskClient]:
    """Start a cluster on loopback, with `workers` workers of `threads` threads each, and yield a client of it.

    The workers only supervise runner processes, so they can live in this process.
    """
    import dask
    from distributed import Client, LocalCluster

    with dask.config.set(_LOCAL_SETTINGS), _dask_logging_off(), ExitStack() as stack:
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            processes=False,
            protocol="tcp://",
            host=_LOOPBACK,
            dashboard_address=None,
            worker_dashboard_address=None,
            # The scheduler's web server listens on a free port, but has no dashboard until `offer_dashboard`.
            scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0", "dashboard": False},
            memory_limit=0,
            silence_logs=_NO_LOGGING,
        )
        stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


@contextmanager
def remote(address: str, restarting: bool = False) -> Iterator[DaskClient]:
    """Yield a client of the scheduler at `address`, with any TLS settings in Dask's configuration.

    Dask keeps trying while a port refuses connections, but gives up if one is accepted and then dropped. A scheduler
    does that as it dies, and so does a forwarded port until the scheduler is back. With `restarting`, that is
    retried too. A scheduler that cannot be reached raises InputError.
    """
    import dask

    with dask.config.set(_QUIET_SETTINGS), _dask_logging_off():
        try:
            client = _open_client(address, restarting)
        except Exception as error:
            raise InputError(
                f"cannot reach the scheduler at {address} ({describe(error.__cause__ or error)}); check the address, "
                "that `dask scheduler` is running there, and any TLS settings"
            ) from None
        try:
            yield client
        finally:
            with suppress(Exception):
                client.close(timeout=_CLOSE_SECONDS)


def _open_client(address: str, restarting: bool) -> DaskClient:
    from distributed import Client

    deadline = time.monotonic() + _CONNECT_SECONDS
    while True:
        try:
            return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except Exception as error:
            may_come_back = restarting and is_connection_lost(error)
            if not may_come_back or time.monotonic() > deadline:
                raise
        time.sleep(_RETRY_SECONDS)


def is_connection_lost(error: Exception) -> bool:
    """Say whether an error means that the scheduler has gone. Dask has no single class for that."""
    return isinstance(error, OSError | CancelledError) or type(error).__name__ == "ClosedClientError"


class _LazyDashboard:
    """A placeholder in a scheduler's web server, which starts the real dashboard at the first request for a page.

    Starting the dashboard takes half a second, which a run that nobody watches need not pay.
    """

    def __init__(self, scheduler: DaskScheduler) -> None:
        self._scheduler = scheduler

    def find_handler(self, request: object, **options: object) -> object:
        """Replace this placeholder by the dashboard, and route the request again. The web server calls this."""
        from distributed.dashboard.scheduler import connect

        application = self._scheduler.http_application
        application.applications.remove(self)
        connect(application, self._scheduler.http_server, self._scheduler)
        return application.find_handler(request, **options)


def offer_dashboard(client: DaskClient) -> str:
    """Let a cluster from `local` serve Dask's dashboard, and return the page's address."""
    scheduler = client.cluster.scheduler
    scheduler.http_application.add_application(_LazyDashboard(scheduler))
    return f"http://{_LOOPBACK}:{scheduler.http_server.port}/status"
