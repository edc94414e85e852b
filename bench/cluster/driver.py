"""The driver's main loop: keep Dask's queue filled with batches, and pass what comes back to the store's recorder.

Dask places the batches, and starts one again if its worker is lost. The driver decides what goes into them (with
`schedule`), records each task's result exactly once, and decides which task is to blame for a crash.

At any moment an unfinished task is in just one place: waiting in the schedule, or among the `cells` of one batch in
the queue. A result for a task that is not among its batch's cells is a repeat, and is ignored.

Blame
-----
A task can lose its process through no fault of its own, so it is not failed at once. Each loss adds a penalty to
its score, and it runs again until the score reaches `_MAX_PENALTY`. Only then does it get the status `error`.
"""

import math
import pickle
import time
from collections import defaultdict
from collections.abc import Callable

from bench import provenance
from bench.changes.definitions import Definitions
from bench.cluster.batch_builder import BatchBuilder, kept_bytes
from bench.cluster.batch_queue import BatchQueue, Delivered, Event, Failed, QueuedBatch, Refused, Started
from bench.cluster.dask_types import DaskClient
from bench.cluster.messages import Delivery
from bench.cluster.peer_versions import PeerVersions
from bench.cluster.schedule import RunningBatch, Schedule
from bench.cluster.worker_pool import WorkerPool, is_worker_death
from bench.errors import describe
from bench.schema import Outcome
from bench.status import Status
from bench.store.recorder import Origin, Recorder

_MAX_PENALTY = 4
"""The score at which a task is blamed, and gets the status `error`."""
_CRASH_PENALTY = 2
"""The task's runner crashed by itself, so the task is tried just once more."""
_LOSS_PENALTY = 1
"""The task had started when its worker was lost or failed, or its runner was killed from outside."""
_UNSTARTED_PENALTY = 1 / 8
"""The task never started, so it is hardly suspect. The penalty only keeps it from being queued for ever."""
_WORKER_LOST = "its worker was lost each time that it ran"

# How much is queued.
_MIN_BATCHES_PER_SLOT = 2
"""This many are queued whatever their size, so that a slot which finishes a batch finds the next one waiting."""
_MAX_QUEUED_BATCHES = 1000
_MAX_QUEUED_BYTES = 4e8
"""Beyond that minimum, the queue is filled up to these two limits. A long queue tells an adaptive cluster to grow."""
_TRIALS_PER_SLOT = 2
_MIN_TRIALS = 8
"""The queue may hold two trial batches a slot, or this many if that is more. See `ScheduledBatch`."""

# The timing of the loop. These are tuned values.
_FILL_SECONDS = 0.05
"""The longest that the driver submits batches before it attends to events again."""
_EVENT_WAIT_SECONDS = 0.1
"""How long one step waits for an event, if there is nothing more to submit."""
_FIRST_SLOT_WAIT_SECONDS = 0.01
"""The same, while nothing can be submitted until a worker has answered."""
_STORE_WAIT_SECONDS = 0.02
"""The pause of one step while the store is behind."""
_CHECK_SECONDS = 0.25
"""How often the time left is estimated, and the queue is checked for a stall."""
_STALL_SECONDS = 2.0
"""A restricted pool has stalled if it has slots, but has run nothing and sent no event for this long."""
_NO_WORKER_GRACE_SECONDS = 3
"""How long the cluster may be without workers before that is reported."""

StepCallback = Callable[[bool], str]
"""Takes whether the cluster has, or has just had, usable workers. Returns why the run must stop, or "" to go on."""


class Driver:
    """Runs the tasks of a schedule. It outlives a lost connection, and `run` can go on with another client.

    `checkpoints` holds the saved states from which tasks resume, by cell, and the driver keeps it up to date.
    `show_output` is given what the tasks print.
    """

    # These belong to one connection, and are set by `run`.
    _pool: WorkerPool
    _queue: BatchQueue
    _last_activity: float

    def __init__(
        self,
        schedule: Schedule,
        builder: BatchBuilder,
        recorder: Recorder,
        definitions: Definitions,
        peer_versions: PeerVersions,
        checkpoints: dict[int, bytes],
        show_output: Callable[[str], None],
    ) -> None:
        self._schedule = schedule
        self._builder = builder
        self._recorder = recorder
        self._dependencies = definitions.dependencies
        self._peer_versions = peer_versions
        self._checkpoints = checkpoints
        self._show_output = show_output
        self._penalties: dict[int, float] = defaultdict(float)  # by cell
        self.finished_count = 0
        self.seconds_left = math.nan

    def run(
        self,
        client: DaskClient,
        pool: WorkerPool,
        has_dashboard: bool,
        worker_wait_seconds: float,
        on_step: StepCallback,
    ) -> str:
        """Run until every task has an outcome, and return "". If the run stops short of that, return the reason.

        It stops if `on_step` says so, or after `worker_wait_seconds` without a usable worker. A lost connection
        raises. However the call ends, the unfinished tasks go back into the schedule.
        """
        self._pool = pool
        self._queue = BatchQueue(client, pool, self._builder.run_id, has_dashboard)
        self._last_activity = last_had_workers = last_check = time.monotonic()
        try:
            while self._schedule.has_waiting_tasks or self._queue.batches:
                if client.status != "running":
                    raise ConnectionError("the connection to the scheduler was lost")
                pool.refresh()
                if not self.finished_count:  # once tasks have run, the driver waits for a fit worker to come back
                    pool.raise_if_all_unfit()

                now = time.monotonic()
                if pool.slots or pool.awaits_answers:
                    last_had_workers = now
                elif now - last_had_workers > worker_wait_seconds:
                    return f"the cluster has had no usable worker for {worker_wait_seconds:g} s"
                if now - last_check > _CHECK_SECONDS:
                    self._check_progress(now)
                    last_check = now

                has_workers = now - last_had_workers < _NO_WORKER_GRACE_SECONDS
                if stop_reason := on_step(has_workers):
                    return stop_reason
                self._step()
            return ""
        finally:
            self._cancel_and_put_back(list(self._queue.batches))
            self._queue.close()

    def _step(self) -> None:
        """Submit more batches, and handle the events that have arrived. Do neither while the store is behind."""
        if self._recorder.behind:
            time.sleep(_STORE_WAIT_SECONDS)
            return

        pool = self._pool
        if pool.is_restricted and pool.awaits_answers and not pool.slots:
            # No worker has the resource yet, so Dask would set the batches aside.
            wait_seconds = _FIRST_SLOT_WAIT_SECONDS
        else:
            has_more_to_submit = self._fill_queue()
            wait_seconds = 0 if has_more_to_submit else _EVENT_WAIT_SECONDS

        for event in self._queue.events(wait_seconds):
            if event.key in self._queue.batches:
                self._handle(event)
            if self._recorder.behind:
                break

    def _check_progress(self, now: float) -> None:
        """Estimate the time left, and free the queue if it has stalled.

        Dask sets aside a batch whose resource no worker has. It looks at that batch again when a worker joins, but
        not when a worker is granted the resource. So such batches have to be submitted anew.
        """
        pool = self._pool
        running = [batch for batch in self._queue.batches.values() if batch.worker_address in pool]
        if pool.slots:
            progress = [RunningBatch(sorted(batch.cells), age=now - batch.started_at) for batch in running]
            self.seconds_left = self._schedule.seconds_left(pool.slots, progress)

        may_be_stalled = not running and pool.is_restricted and pool.slots and not self._recorder.behind
        if not may_be_stalled:
            self._last_activity = now
        elif now - self._last_activity > _STALL_SECONDS:
            self._cancel_and_put_back(self._queue.unassigned_keys())
            self._last_activity = now

    def _cancel_and_put_back(self, keys: list[str]) -> None:
        # Each batch goes to the front of the schedule, so going backwards keeps their order.
        for batch in reversed(self._queue.cancel(keys)):
            self._schedule.put_back(sorted(batch.cells))

    def _fill_queue(self) -> bool:
        """Submit batches until the queue is full, and return False. Return True if the time for that ran out."""
        batches = self._queue.batches
        slots = self._pool.slots
        deadline = time.monotonic() + _FILL_SECONDS
        max_trials = max(_TRIALS_PER_SLOT * slots, _MIN_TRIALS)
        trial_count = sum(1 for batch in batches.values() if batch.is_trial)
        queued_bytes = sum(batch.size_bytes for batch in batches.values())

        while self._schedule.has_waiting_tasks and _queue_has_room(len(batches), queued_bytes, slots):
            scheduled = self._schedule.take(slots, allow_trial=trial_count < max_trials)
            if scheduled is None:
                break
            batch = self._builder.build(scheduled.cells, self._checkpoints)
            pickled_batch = pickle.dumps(batch)
            size_bytes = len(pickled_batch) + kept_bytes(batch)
            try:
                self._queue.submit(scheduled, pickled_batch, size_bytes)
            except BaseException:
                self._schedule.put_back(scheduled.cells.tolist())
                raise
            if scheduled.is_trial:
                trial_count += 1
            queued_bytes += size_bytes
            if time.monotonic() > deadline:
                return True
        return False

    def _handle(self, event: Event) -> None:
        batch = self._queue.batches[event.key]
        self._last_activity = time.monotonic()
        match event:
            case Started():
                self._handle_start(event, batch)
            case Delivered():
                self._handle_delivery(event, batch)
            case Failed():
                self._handle_failure(event, batch)
            case Refused():
                self._pool.is_restricted = True
                self._retry_lost_batch(event.key, _UNSTARTED_PENALTY, "every worker refused it; restart the workers")

    def _handle_start(self, event: Started, batch: QueuedBatch) -> None:
        """Note where a batch runs. A second start means that Dask has restarted it, after losing its worker.

        The restart goes ahead, unless it would repeat tasks that an early delivery has settled, or the batch has
        been lost so often that one of its tasks may be the cause.
        """
        batch.start_count += 1
        batch.worker_address = event.worker_address
        batch.started_at = time.monotonic()
        losses = batch.start_count - 1
        penalty = losses * _LOSS_PENALTY
        if losses and (batch.has_delivered or penalty >= _MAX_PENALTY):
            self._retry_lost_batch(event.key, penalty, _WORKER_LOST)

    def _handle_failure(self, event: Failed, batch: QueuedBatch) -> None:
        if is_worker_death(event.error):
            # Dask charges a worker's death to all that was queued on it. Only the starts count against a task here.
            penalty = batch.start_count * _LOSS_PENALTY
            message = _WORKER_LOST
        else:
            penalty = _LOSS_PENALTY
            message = f"its worker failed ({describe(event.error)})"
        self._retry_lost_batch(event.key, penalty if batch.start_count else _UNSTARTED_PENALTY, message)

    def _handle_delivery(self, event: Delivered, batch: QueuedBatch) -> None:
        """Record a delivery's new results, and put back the tasks that the batch will not finish."""
        delivery: Delivery = pickle.loads(event.pickled_delivery)
        for kind, label, parts in delivery.usage_reports:
            self._recorder.add_dependencies(kind, label, self._dependencies.parts_to_store(kind, parts))
        if delivery.output:
            self._show_output(delivery.output)

        outcomes = [outcome for outcome in delivery.outcomes if outcome.cell in batch.cells]
        checkpoints = {cell: state for cell, state in delivery.checkpoints.items() if cell in batch.cells}
        batch.cells -= {outcome.cell for outcome in outcomes} | checkpoints.keys()
        self._record(outcomes, checkpoints, self._origin(delivery, outcomes))

        # The batch stays answerable for one task at most: the one that is still running, or the one that crashed.
        crash = delivery.crash
        if event.is_early:
            retained = batch.cells & {delivery.running_cell}
        elif crash:
            retained = batch.cells & {crash.cell}
        else:
            retained = set()
        self._schedule.put_back(sorted(batch.cells - retained))
        batch.cells = retained
        batch.has_delivered = True

        for cell, state in checkpoints.items():
            self._checkpoints[cell] = state
            self._penalties[cell] = 0  # a long solve that makes progress may outlive any number of workers
            self._schedule.put_back([cell])

        if event.is_early:
            return
        self._queue.release(event.key)
        if crash and retained:
            penalty = _LOSS_PENALTY if crash.killed_from_outside else _CRASH_PENALTY
            self._penalise(crash.cell, penalty, crash.message, Origin(delivery.host, delivery.cpu))

    def _origin(self, delivery: Delivery, outcomes: list[Outcome]) -> Origin:
        """Return the host, processor and revision that these outcomes share, and note any new version of a peer."""
        if not outcomes:
            return Origin(delivery.host, delivery.cpu)
        method = self._builder.method_of(outcomes[0].cell)
        if delivery.peer_version:
            has_changed = self._peer_versions.learn(method.label, delivery.peer_version)
            if has_changed:
                self._recorder.set_attribute(PeerVersions.ATTRIBUTE, self._peer_versions.of_workers)
        revision = provenance.of_method(method.label, method.runs_built_in, delivery.peer_version)
        return Origin(delivery.host, delivery.cpu, str(revision))

    def _record(self, outcomes: list[Outcome], checkpoints: dict[int, bytes], origin: Origin) -> None:
        """Hand results to the recorder, and count the tasks that have an outcome as finished."""
        self._recorder.add(outcomes, checkpoints, origin)
        cells = [outcome.cell for outcome in outcomes]
        self._schedule.finish(cells, [outcome.wall for outcome in outcomes])
        for cell in self._checkpoints.keys() & cells:
            del self._checkpoints[cell]
        self.finished_count += len(outcomes)

    def _retry_lost_batch(self, key: str, penalty: float, message: str) -> None:
        """Cancel a batch, and queue its tasks again as two halves.

        Nothing says which task, if any, caused the loss. So the batch is bisected, and only a task that was lost
        alone gets the penalty.
        """
        [batch] = self._queue.cancel([key])
        cells = sorted(batch.cells)
        if len(cells) == 1:
            self._penalise(cells[0], penalty, message, Origin())
        else:
            middle = len(cells) // 2
            self._schedule.put_back(cells[middle:])
            self._schedule.put_back(cells[:middle])

    def _penalise(self, cell: int, penalty: float, message: str, origin: Origin) -> None:
        """Add to a task's score, and either queue it again or fail it with `message`."""
        self._penalties[cell] += penalty
        if self._penalties[cell] < _MAX_PENALTY:
            self._schedule.put_back([cell])
        else:
            self._record([Outcome.failed(cell, Status.ERROR, message)], {}, origin)


def _queue_has_room(batch_count: int, queued_bytes: int, slots: int) -> bool:
    if batch_count < _MIN_BATCHES_PER_SLOT * slots:
        return True
    return batch_count < _MAX_QUEUED_BATCHES and queued_bytes < _MAX_QUEUED_BYTES
