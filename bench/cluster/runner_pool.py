"""Keep runners alive between batches, since a new one must import the libraries and load the kernels again.

There is one pool in each process, and all the threads of all its Dask workers share it. A runner is in the pool only
while it is idle. Remote workers are not told that a run has ended, so a background thread stops the runners that
have been idle for long.
"""

import threading
import time

from bench.cluster.process import Runner

_MAX_IDLE_SECONDS = 30
"""A runner that has had no batch for this long is stopped."""
_REAP_INTERVAL_SECONDS = _MAX_IDLE_SECONDS / 6
"""How often the background thread looks for such runners."""
_SHUTDOWN_SECONDS = 0.5
"""How long a runner may take to clean up before it is killed."""
_REAPER_THREAD = "runner-reaper"

_idle_runners: list[Runner] = []
_lock = threading.Lock()


def acquire(run_id: str, threads: int) -> Runner:
    """Take an idle runner of this run out of the pool, or start a new one."""
    with _lock:
        for runner in _idle_runners:
            if runner.run_id == run_id and runner.alive:
                _idle_runners.remove(runner)
                return runner
    return Runner(run_id, threads)


def release(runner: Runner) -> None:
    """Put a runner that is ready for a batch into the pool."""
    runner.idle_since = time.monotonic()
    with _lock:
        if not any(thread.name == _REAPER_THREAD for thread in threading.enumerate()):
            threading.Thread(target=_reap_forever, name=_REAPER_THREAD, daemon=True).start()
        _idle_runners.append(runner)


def stop_idle(run_id: str | None = None) -> None:
    """Stop the runners that have been idle for too long, and all the idle ones of the run `run_id`."""
    with _lock:
        unwanted = [
            runner
            for runner in _idle_runners
            if runner.run_id == run_id or time.monotonic() - runner.idle_since > _MAX_IDLE_SECONDS
        ]
        _idle_runners[:] = [runner for runner in _idle_runners if runner not in unwanted]
    for runner in unwanted:
        runner.shut_down(_SHUTDOWN_SECONDS)


def _reap_forever() -> None:
    while True:
        time.sleep(_REAP_INTERVAL_SECONDS)
        stop_idle()
