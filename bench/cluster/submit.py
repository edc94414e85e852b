"""Submit a study: check it, plan against its store, and run what is missing."""

import importlib.util
import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bench import machine
from bench.changes.blind_spots import blind_spots
from bench.changes.definitions import Definitions
from bench.cluster import connect, process
from bench.cluster.driver import Driver, setting
from bench.cluster.fleet import Fleet
from bench.cluster.observer import Observer, for_python
from bench.cluster.peer_versions import PeerVersions
from bench.errors import InputError, describe, flag, whole
from bench.store import loading, manifest, names
from bench.store.checkpoints import Checkpoints
from bench.store.files import Files, open_files
from bench.store.lock import Lease
from bench.store.plan import Plan
from bench.store.reader import to_dataset
from bench.store.recorder import Recorder
from bench.store.writer import Writer
from bench.study.checking import check
from bench.study.planning import make_plan
from bench.study.study import Study

if TYPE_CHECKING:
    import xarray as xr

_LARGEST_WORKER = 10**12


@dataclass
class Submission:
    """A study on its way to a store. `stopped` says why the run ended early, if it did."""

    study: Study
    files: Files
    client: Any = None
    scheduler: str | None = None
    workers: int | None = None
    rerun: bool = False
    name: str = "the study"
    stopped: str = ""
    update: bool = False

    @property
    def _is_local(self) -> bool:
        return self.client is None and self.scheduler is None

    def _prepare(self) -> None:
        """Refuse all bad input. The study is digested and packed first, while none of its caches is filled."""
        try:
            self._definitions = Definitions(self.study)
            self._peer_versions = PeerVersions(self._is_local)
            self._driver = Driver(self.study, self._definitions, self._peer_versions)
            self._memory = check(self.study, machine.memory() if self._is_local else _LARGEST_WORKER)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        self.files.check_writable()

    def plan(self) -> Plan:
        """Return what would run. Nothing is written."""
        self._prepare()
        return self._plan()

    def _plan(self) -> Plan:
        old, location, self._illegible = None, self.files.location, ""
        try:
            old = loading.read(self.files) if manifest.root(self.files) else None
        except manifest.Illegible as error:
            self._illegible = error.fault
        self._peer_versions.recall(old)
        plan = make_plan(
            self.study, self._definitions, old, location, self._peer_versions.expected, self.rerun, self.update
        )
        plan.warnings += self.study.warnings + names.check(self.files, plan.table)
        if self._illegible or (old and old.damage):
            fault = old.damage if old else f"the store is damaged ({self._illegible}), and no result can be read"
            plan.warnings.append(f"{location}: {fault}; submit mends it, and recomputes what the study asks for")
        return plan

    def _is_new(self) -> bool:
        return not self._illegible and self.files.get(manifest.ROOT) is None and manifest.root(self.files) is None

    def _local_workers(self, plan: Plan, observer: Observer) -> int:
        from dask.system import CPU_COUNT

        options = self.study.options
        fitting = min(CPU_COUNT // options.threads, machine.memory() // self._memory)
        workers = 1 if options.exclusive else min(self.workers or max(fitting, 1), len(plan.todo))
        if workers * options.threads > CPU_COUNT:
            observer.notice(
                f"{workers} workers × {options.threads} threads exceed the {CPU_COUNT} cores; timings will suffer"
            )
        return workers

    def run(self, observer: Observer) -> Plan:
        first, driver = self.plan(), self._driver
        connection = connect.remote(self.scheduler) if self.scheduler and len(first.todo) else nullcontext(self.client)
        with connection as client, Lease(self.files) as lease:
            plan = first if self._is_new() else self._plan()  # another driver may have just ended
            for text in plan.warnings:
                observer.notice(text)
            try:
                self._run(plan, client, lease, observer)
            finally:
                process.dismiss(driver.run_id)
        if lease.lost:
            self.stopped = lease.stop
        # Running may have shown more of what cannot be followed.
        for text in blind_spots(self._definitions, plan.table.get("definitions"), self.study.inputs is not None):
            if text not in plan.warnings:
                observer.notice(text)
        return plan

    def _open(self, plan: Plan) -> tuple[Writer, Checkpoints]:
        try:
            if self._illegible:
                self.files.remove(manifest.ROOT)
            checkpoints = Checkpoints(self.files, plan, discard=self.rerun)
            probes = max(3 if p.probes is None else len(p.probes) for p in self.study.problems.values())
            return Writer(self.files, plan, probes), checkpoints
        except OSError as error:
            raise InputError(
                f"{self.files.location}: cannot write the store ({error}); free space, or use --store"
            ) from None

    def _run(self, plan: Plan, client: Any, lease: Lease, observer: Observer) -> None:
        driver, threads = self._driver, self.study.options.threads
        cluster: AbstractContextManager[Any] = nullcontext(client)
        if self._is_local and len(plan.todo):
            workers = self._local_workers(plan, observer)
            driver.on_show = observer.wants_dashboard and importlib.util.find_spec("bokeh") is not None
            cluster = connect.local(workers)
            for _ in range(workers):  # they import while the cluster starts
                process.give_back(process.Runner(driver.run_id, threads))
        writer, checkpoints = self._open(plan)
        observer.started(plan)
        if not len(plan.todo):
            return
        driver.states, driver.printed = checkpoints.found, observer.printed
        driver.memory = 0 if self._is_local else self._memory
        with Recorder(plan.table, writer, checkpoints, lease.confirm) as recorder:
            driver.begin(plan, recorder)
            self.stopped = self._drive(cluster, recorder, lease, observer)
        if recorder.failure:
            self.stopped = f"cannot write the store ({describe(recorder.failure)})"

    def _fleet(self, client: Any, observer: Observer) -> Fleet:
        if not self._is_local:
            return Fleet(
                client, self.study.options.threads, self.study.options.exclusive, self._memory, observer.notice
            )
        if self._driver.on_show:
            observer.say(f"Dashboard: {connect.offer_dashboard(client)}")
        return Fleet(client, 1, False, 0, observer.notice)  # it was sized for the study: a worker is a slot

    def _drive(self, cluster: Any, recorder: Recorder, lease: Lease, observer: Observer) -> str:
        driver, waiting = self._driver, False
        patience = setting("RELAXBENCH_WORKER_WAIT_SECONDS", 60 if self.client is None else 3600)
        elastic = getattr(getattr(self.client, "cluster", None), "_adaptive", None) is not None

        def tick(staffed: bool) -> str:
            nonlocal waiting
            if not staffed and not waiting and not elastic:
                observer.notice(f"the cluster has no usable worker; waiting up to {patience:g} s for one")
            waiting = not staffed
            lease.seconds_left = None if math.isnan(driver.seconds_left) else driver.seconds_left
            observer.progress(driver.finished, driver.seconds_left)
            return "the store failed" if recorder.failure else lease.stop

        lost = False
        while True:
            try:
                with cluster as client:
                    lost = False
                    return driver.drive(client, self._fleet(client, observer), patience, tick)
            except InputError as error:
                if lost:
                    return f"the scheduler was lost: {error}"
                raise
            except Exception as error:
                if not connect.is_lost(error):
                    raise
                if not self.scheduler:
                    return f"the scheduler was lost ({describe(error)})"
            observer.notice("the scheduler was lost; reconnecting")
            cluster, lost = connect.remote(self.scheduler, restarting=True), True


def run(
    study: Study,
    store: Any,
    client: Any = None,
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
    workers = None if workers is None else whole("workers", workers, 1)
    files, observer, complete = open_files(store), for_python(), False
    submission = Submission(study, files, client, None, workers, flag("rerun", rerun), update=flag("update", update))
    try:
        plan = submission.run(observer)
        complete = not submission.stopped
    finally:
        observer.close(complete)
    if submission.stopped:
        raise RuntimeError(f"{store}: {submission.stopped}; finished results are kept, and running again resumes")
    if update:
        from bench.analysis.wording.moves import after_update

        observer.say(*after_update(files, plan).lines())
    return to_dataset(plan.table, files.address)
