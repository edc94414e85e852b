"""Submit a study: check it, plan it against its store, and run the tasks that are missing.

This is the package's entry point. `run` is the public `bench.run`, and the `submit` command uses `Submission`
directly. A submission goes through these steps:

1. Digest, pickle and check the study, so that bad input is refused before anything is written.
2. Make a plan: compare the study with what the store holds.
3. Connect to the scheduler, if one is named and there is work. Take the lease, the right to write the store.
4. Plan again, since another driver may have changed the store before the lease was taken.
5. Open the store for writing, start a local cluster if there is no other, and let the `Driver` run the tasks.

A study that chooses its own grids repeats the last two steps for each of its `rounds`, with one lease and one cluster.
"""

import importlib.util
import math
import os
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING

from bench import machine
from bench.changes.blind_spots import blind_spots
from bench.changes.definitions import Definitions
from bench.cluster import connect, runner_pool, shipping
from bench.cluster.batch_builder import BatchBuilder
from bench.cluster.dask_types import DaskClient
from bench.cluster.driver import Driver
from bench.cluster.observer import Observer, default_observer
from bench.cluster.peer_versions import PeerVersions
from bench.cluster.process import Runner
from bench.cluster.rounds import Rounds
from bench.cluster.schedule import Schedule
from bench.cluster.worker_pool import WorkerPool
from bench.errors import InputError, describe, flag, real, whole
from bench.store import loading, manifest, names
from bench.store.checkpoints import Checkpoints
from bench.store.files import Files, open_files
from bench.store.lock import Lease
from bench.store.plan import Plan
from bench.store.reader import to_dataset
from bench.store.recorder import Recorder
from bench.store.writer import Writer
from bench.study.checking import check_study
from bench.study.describing import record_descriptions
from bench.study.planning import make_plan
from bench.study.study import Study

if TYPE_CHECKING:
    import xarray as xr

_LARGEST_WORKER_BYTES = 10**12
"""Remote workers' memory is unknown when a study is checked, so only a task that needs more than this is refused."""
_DEFAULT_PROBE_COUNT = 3
"""The number of points at which a history follows the solution, for a problem that names none."""
_CHECKPOINT_SECONDS = 5
"""The default time between checkpoints."""
_WORKER_WAIT_SECONDS = 60
_CLIENT_WORKER_WAIT_SECONDS = 3600
"""The default waits for a usable worker. The workers of a user's own client may be queued in a batch system."""


class Submission:
    """One attempt to run a study into the store that `files` gives access to.

    The tasks run on `client`, or on the scheduler at the address `scheduler`, or else on a local cluster of `workers`
    workers (by default, as many as fit). `rerun` recomputes every task, and `update` the outdated ones. `name` stands
    for the study in error messages.
    """

    def __init__(
        self,
        study: Study,
        files: Files,
        *,
        client: DaskClient | None = None,
        scheduler: str | None = None,
        workers: int | None = None,
        rerun: bool = False,
        update: bool = False,
        name: str = "the study",
    ) -> None:
        self.study = study
        """The study. If it chooses its own grids, this becomes the one of the latest round."""
        self._rounds: Rounds | None = None
        self._local_client: DaskClient | None = None
        self._cleanup = ExitStack()
        self._files = files
        self._client = client
        self._scheduler = scheduler
        self._workers = workers
        self._rerun = rerun
        self._update = update
        self._name = name
        self._is_local = client is None and scheduler is None
        self._run_id = f"relaxbench-{uuid.uuid4().hex}"
        self._unreadable_because = ""
        """The damage that leaves nothing of the existing store readable, if the latest plan found any."""
        self.first_plan: Plan | None = None
        """The plan of the first round, which is the only one that withdraws results. `run` sets it."""
        self.stop_reason = ""
        """Why `run` ended before every task had an outcome, or "" if it did not."""

    def plan(self) -> Plan:
        """Check the study, and return what would run. Nothing is written. Bad input raises InputError."""
        self._prepare()
        return self._plan_against_store()

    def run(self, observer: Observer) -> Plan:
        """Run the missing tasks, and return the plan, whose table then holds their results. See also `stop_reason`."""
        plan = self.plan()
        connection: AbstractContextManager[DaskClient | None] = nullcontext(self._client)
        if self._scheduler and (len(plan.todo) or (self._rounds and self._rounds.wanting(plan.table))):
            connection = connect.remote(self._scheduler)

        with connection as client, Lease(self._files) as lease:
            if not self._store_is_new():  # another driver may have ended since the first plan
                plan = self._plan_against_store()
            self.first_plan = plan
            for text in plan.warnings:
                observer.warn(text)
            record_descriptions(self.study, plan.table)
            try:
                with self._cleanup:
                    self._execute(plan, client, lease, observer)
                    plan = self._run_further_rounds(plan, client, lease, observer)
            finally:
                runner_pool.stop_idle(self._run_id)
        if lease.lost:
            self.stop_reason = lease.stop_reason

        # The tasks may have been seen to do more things that the dependency tracker cannot follow.
        declares_inputs = self.study.inputs is not None
        for text in blind_spots(self._definitions, plan.table.get("definitions"), declares_inputs):
            if text not in self.first_plan.warnings:
                observer.warn(text)
        return plan

    def _run_further_rounds(self, first: Plan, client: DaskClient | None, lease: Lease, observer: Observer) -> Plan:
        """Add finer grids for as long as any problem wants one, and return the last plan."""
        plan = first
        while self._rounds and not self.stop_reason and not lease.lost and self._rounds.advance(plan.table):
            observer.close(complete=True)
            self._check_round(self._rounds)
            self._rerun = self._update = False  # The first round has had all the grids that the store held.
            plan = self._plan_against_store()
            self._execute(plan, client, lease, observer)
        return plan

    def _check_round(self, rounds: Rounds) -> None:
        self.study = rounds.study()
        self._largest_task_bytes = check_study(self.study, self._available_bytes)

    def _prepare(self) -> None:
        """Digest, pickle and check the study.

        The order matters. Checking calls the user's functions, which may fill their caches, and those would then
        become part of the digests and the pickles.
        """
        study = self.study
        try:
            self._definitions = Definitions(study)
            self._peer_versions = PeerVersions(self._is_local)
            self._packed = shipping.pack(self._definitions, study.folder)
            self._checkpoint_seconds = _seconds_from_environment("RELAXBENCH_CHECKPOINT_SECONDS", _CHECKPOINT_SECONDS)
            default_wait = _WORKER_WAIT_SECONDS if self._client is None else _CLIENT_WORKER_WAIT_SECONDS
            self._worker_wait_seconds = _seconds_from_environment("RELAXBENCH_WORKER_WAIT_SECONDS", default_wait)
            self._available_bytes = machine.memory() if self._is_local else _LARGEST_WORKER_BYTES
            if study.chooses_grids:
                self._rounds = Rounds(study, self._available_bytes)
                self._check_round(self._rounds)
            else:
                self._largest_task_bytes = check_study(study, self._available_bytes)
        except InputError as error:
            raise InputError(f"{self._name}: {error}") from None
        self._files.check_writable()

    def _plan_against_store(self) -> Plan:
        """Read the store as it is now, and plan. A store that is too damaged to read counts as empty."""
        files = self._files
        stored = None
        self._unreadable_because = ""
        try:
            if manifest.root(files):
                stored = loading.read(files)
        except manifest.UnreadableStore as error:
            self._unreadable_because = error.fault

        if self._rounds and stored:
            self._rounds.take_in(stored)
            self._check_round(self._rounds)
        self._peer_versions.recall(stored)
        expected_version = self._peer_versions.expected
        plan = make_plan(
            self.study, self._definitions, stored, files.location, expected_version, self._rerun, self._update
        )
        plan.warnings += self.study.warnings + names.check(files, plan.table)

        if self._unreadable_because:
            damage = f"the store is damaged ({self._unreadable_because}), and no result can be read"
        elif stored and stored.damage:
            damage = f"{stored.damage}"
        else:
            return plan
        plan.warnings.append(f"{files.location}: {damage}; submit mends it, and recomputes what the study asks for")
        return plan

    def _store_is_new(self) -> bool:
        """Say whether there is still no store at all, whole or damaged."""
        if self._unreadable_because:
            return False
        return self._files.get(manifest.ROOT) is None and manifest.root(self._files) is None

    def _execute(self, plan: Plan, client: DaskClient | None, lease: Lease, observer: Observer) -> None:
        """Bring the store into line with the plan, and run its tasks. Without a `client`, a local cluster runs them."""
        options = self.study.options
        connection: AbstractContextManager[DaskClient] = nullcontext(client)
        has_dashboard = True  # a cluster that is not ours may have one
        if self._local_client is not None:  # an earlier round has started the cluster, and told of its dashboard
            connection = nullcontext(self._local_client)
            has_dashboard = False
        elif self._is_local and len(plan.todo):
            worker_count = self._local_worker_count(plan, observer)
            has_dashboard = observer.wants_dashboard and importlib.util.find_spec("bokeh") is not None
            connection = self._local_cluster(worker_count)  # the cluster starts only when this is entered
            # The runners are started now, so that they import their libraries while the cluster starts.
            for _ in range(worker_count):
                runner_pool.release(Runner(self._run_id, options.threads))

        writer, checkpoints = self._open_store(plan)
        observer.started(plan)
        if not len(plan.todo):
            return

        # This machine's memory has been checked already, so nothing is asked of local workers.
        task_memory = 0 if self._is_local else self._largest_task_bytes
        with Recorder(plan.table, writer, checkpoints, lease.confirm) as recorder:
            driver = Driver(
                Schedule(self.study, plan),
                BatchBuilder(plan.table, self._packed, options, self._run_id, self._checkpoint_seconds, task_memory),
                recorder,
                self._definitions,
                self._peer_versions,
                checkpoints.found,
                observer.show_output,
            )
            monitor = _RunMonitor(driver, recorder, lease, observer, self._client, self._worker_wait_seconds)
            self.stop_reason = self._drive(driver, connection, has_dashboard, monitor, observer)
        if recorder.failure:
            self.stop_reason = f"cannot write the store ({describe(recorder.failure)})"

    @contextmanager
    def _local_cluster(self, workers: int) -> Iterator[DaskClient]:
        """Start a local cluster, which lasts until the end of the last round."""
        self._local_client = self._cleanup.enter_context(connect.local(workers))
        yield self._local_client

    def _local_worker_count(self, plan: Plan, observer: Observer) -> int:
        """Return the size of the local cluster, and warn if it asks for more threads than there are cores."""
        from dask.system import CPU_COUNT

        options = self.study.options
        fitting = min(CPU_COUNT // options.threads, machine.memory() // self._largest_task_bytes)
        wanted = self._workers or max(fitting, 1)
        workers = 1 if options.exclusive else min(wanted, len(plan.todo))
        if workers * options.threads > CPU_COUNT:
            observer.warn(
                f"{workers} workers × {options.threads} threads exceed the {CPU_COUNT} cores; timings will suffer"
            )
        return workers

    def _open_store(self, plan: Plan) -> tuple[Writer, Checkpoints]:
        """Write the plan's layout to the store, and find the checkpoints from which its tasks can resume."""
        try:
            if self._unreadable_because:
                self._files.remove(manifest.ROOT)
            checkpoints = Checkpoints(self._files, plan, discard=self._rerun)
            probe_count = max(
                _DEFAULT_PROBE_COUNT if problem.probes is None else len(problem.probes)
                for problem in self.study.problems.values()
            )
            return Writer(self._files, plan, probe_count), checkpoints
        except OSError as error:
            raise InputError(
                f"{self._files.location}: cannot write the store ({error}); free space, or use --store"
            ) from None

    def _drive(
        self,
        driver: Driver,
        connection: AbstractContextManager[DaskClient],
        has_dashboard: bool,
        monitor: "_RunMonitor",
        observer: Observer,
    ) -> str:
        """Run the driver, and return why it stopped early, or "".

        If the connection is lost and the scheduler's address is known, this reconnects, as often as it happens.
        """
        is_reconnecting = False
        while True:
            try:
                with connection as client:
                    is_reconnecting = False
                    if self._is_local and has_dashboard:
                        observer.say(f"Dashboard: {connect.offer_dashboard(client)}")
                    pool = self._worker_pool(client, observer)
                    return driver.run(client, pool, has_dashboard, monitor.worker_wait_seconds, monitor.on_step)
            except InputError as error:
                if is_reconnecting:  # the scheduler has not come back
                    return f"the scheduler was lost: {error}"
                raise
            except Exception as error:
                if not connect.is_connection_lost(error):
                    raise
                if not self._scheduler:
                    return f"the scheduler was lost ({describe(error)})"
            observer.warn("the scheduler was lost; reconnecting")
            connection = connect.remote(self._scheduler, restarting=True)
            is_reconnecting = True

    def _worker_pool(self, client: DaskClient, observer: Observer) -> WorkerPool:
        if self._is_local:
            # The cluster was sized for the study, so each worker is one slot, whatever the study's options.
            return WorkerPool(client, task_threads=1, exclusive=False, task_memory=0, warn=observer.warn)
        options = self.study.options
        return WorkerPool(client, options.threads, options.exclusive, self._largest_task_bytes, observer.warn)


class _RunMonitor:
    """Passes the driver's progress on, and tells the driver when it must stop.

    `users_client` is the client that was given to `bench.run`, if any.
    """

    def __init__(
        self,
        driver: Driver,
        recorder: Recorder,
        lease: Lease,
        observer: Observer,
        users_client: DaskClient | None,
        worker_wait_seconds: float,
    ) -> None:
        self._driver = driver
        self._recorder = recorder
        self._lease = lease
        self._observer = observer
        self.worker_wait_seconds = worker_wait_seconds
        # It is normal for an adaptive cluster to be without workers for a while, so that gets no warning.
        cluster = getattr(users_client, "cluster", None)
        self._is_adaptive = getattr(cluster, "_adaptive", None) is not None
        self._had_workers = True

    def on_step(self, has_workers: bool) -> str:
        """Return why the run must stop, or "". The driver calls this at every step."""
        if self._had_workers and not has_workers and not self._is_adaptive:
            self._observer.warn(
                f"the cluster has no usable worker; waiting up to {self.worker_wait_seconds:g} s for one"
            )
        self._had_workers = has_workers

        seconds_left = self._driver.seconds_left
        self._lease.seconds_left = None if math.isnan(seconds_left) else seconds_left  # for the `status` command
        self._observer.progress(self._driver.finished_count, seconds_left)
        if self._recorder.failure:
            return "the store failed"
        return self._lease.stop_reason  # the `cancel` command, or a takeover of the store


def _seconds_from_environment(variable: str, default: float) -> float:
    """Return the positive number in an environment variable, or `default` if it is unset or empty."""
    text = os.environ.get(variable)
    if not text:
        return default
    with suppress(ValueError):  # an InputError is one too
        return real(variable, float(text), above=0)
    return real(variable, text, above=0)  # this always raises InputError, and quotes the text as it was given


def run(
    study: Study,
    store: str | os.PathLike[str],
    client: DaskClient | None = None,
    *,
    workers: int | None = None,
    rerun: bool = False,
    update: bool = False,
) -> "xr.Dataset":
    """Run what the store lacks, on a Dask client or on a local cluster of `workers`, and return its dataset.

    `update` recomputes the results that a change has outdated, and prints how they moved. `rerun` recomputes all.
    Bad input raises `InputError`. A run that stops early raises `RuntimeError`, with its results kept.
    """
    if not isinstance(study, Study):
        raise InputError(f"study is {study!r}; give a bench.Study")
    if client is not None and not hasattr(client, "nthreads"):
        raise InputError(f"client is {client!r}; give a dask.distributed.Client")
    if workers is not None:
        workers = whole("workers", workers, 1)
    files = open_files(store)
    observer = default_observer()
    submission = Submission(
        study, files, client=client, workers=workers, rerun=flag("rerun", rerun), update=flag("update", update)
    )

    complete = False
    try:
        plan = submission.run(observer)
        complete = not submission.stop_reason
    finally:
        observer.close(complete)
    if submission.stop_reason:
        raise RuntimeError(f"{store}: {submission.stop_reason}; finished results are kept, and running again resumes")
    if update:
        from bench.analysis.wording.updates import after_update

        observer.say(*after_update(files, submission.first_plan or plan).lines())
    return to_dataset(plan.table, files.address)
