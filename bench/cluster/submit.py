"""Submit a study: check it, plan against its store, and run what is missing."""

import math
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from bench import machine
from bench.cluster import connect, process
from bench.cluster.driver import Driver, setting
from bench.cluster.fleet import Fleet
from bench.errors import InputError, describe, flag, whole
from bench.solving.options import check_memory, memory_needed
from bench.store import manifest
from bench.store.checkpoints import Checkpoints
from bench.store.files import Files, open_files
from bench.store.lock import Lease
from bench.store.plan import Plan, make_plan
from bench.store.reader import to_dataset
from bench.store.recorder import Recorder
from bench.store.table import Table
from bench.store.writer import Writer
from bench.study.study import Study

if TYPE_CHECKING:
    import xarray as xr

_TRIAL_SIZE = 128
_LARGEST_WORKER = 10**12


class Observer(Protocol):
    """Hears how a submission goes. With `early_runners`, local runners may start before `started` is called."""

    early_runners: bool

    def started(self, plan: Plan) -> None: ...
    def progress(self, finished: int, seconds_left: float) -> None: ...
    def notice(self, text: str) -> None: ...


class _Quiet:
    early_runners = True

    def started(self, plan: Plan) -> None:
        pass

    def progress(self, finished: int, seconds_left: float) -> None:
        pass

    def notice(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)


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

    def _check(self) -> None:
        """Refuse grids that cannot fit, and try each problem's data on its smallest grid."""
        from bench.problems.system import check_data

        study, local = self.study, self.client is None and self.scheduler is None
        used: Any = study.planned.any((4, 5))
        self._memory = 0
        sizes = np.multiply.outer(*(np.array(study.axes[name], float) for name in "MN"))

        def grid(place: Any) -> tuple[int, int]:
            m, n = np.unravel_index(place, sizes.shape)
            return study.axes["M"][m], study.axes["N"][n]

        for method, grids in zip(study.methods.values(), used.any(0), strict=True):
            if grids.any():
                largest = grid((sizes * grids).argmax())
                check_memory(method, *largest, machine.memory() if local else _LARGEST_WORKER)
                self._memory = max(self._memory, memory_needed(method, *largest))
        for problem, grids in zip(study.problems.values(), used.any(1), strict=True):
            if grids.any():
                M, N = grid(np.where(grids, sizes, np.inf).argmin())
                check_data(problem, M, N, _TRIAL_SIZE)

    def plan(self) -> Plan:
        """Refuse all bad input, and return what would run. Nothing is written."""
        try:
            self._check()
            self._driver = Driver(self.study)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        self.files.check_writable()
        return self._plan()

    def _plan(self) -> Plan:
        old = Table.read(self.files) if manifest.attributes(self.files) else None
        return make_plan(self.study, old, self.rerun, self.files.location)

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
            plan = self._plan() if manifest.attributes(self.files) else first  # another driver may have just ended
            driver.begin(plan)
            try:
                self._run(plan, driver, client, lease, observer)
            finally:
                process.dismiss(driver.run_id)
        return plan

    def _run(self, plan: Plan, driver: Driver, client: Any, lease: Lease, observer: Observer) -> None:
        options = self.study.options
        cluster: AbstractContextManager[Any] = nullcontext(client)
        if client is None and len(plan.todo):
            workers = self._local_workers(plan, observer)
            cluster = connect.local(workers, options.threads)
            for _ in range(workers if observer.early_runners else 0):  # they import while the cluster starts
                process.give_back(process.Runner(driver.run_id, options.threads))
        try:
            checkpoints = Checkpoints(self.files, plan, discard=self.rerun)
            probes = max(3 if p.probes is None else len(p.probes) for p in self.study.problems.values())
            writer = Writer(self.files, plan, probes)
        except OSError as error:
            raise InputError(
                f"{self.files.location}: cannot write the store ({error}); free space, or use --store"
            ) from None
        driver.states = checkpoints.found
        observer.started(plan)
        if not len(plan.todo):
            return
        with Recorder(plan.table, writer, checkpoints, lease.confirm) as recorder:
            self.stopped = self._drive(cluster, driver, recorder, lease, observer)
        if recorder.failure:
            self.stopped = f"cannot write the store ({describe(recorder.failure)})"
            plan.table = Table.read(self.files)

    def _drive(self, cluster: Any, driver: Driver, recorder: Recorder, lease: Lease, observer: Observer) -> str:
        options, waiting = self.study.options, False
        patience = setting("RELAXBENCH_WORKER_WAIT_SECONDS", 60 if self.client is None else 3600)

        def tick(staffed: bool) -> str:
            nonlocal waiting
            if not staffed and not waiting:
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
                    fleet = Fleet(
                        client,
                        options.threads,
                        options.exclusive,
                        self._memory * bool(self.scheduler or self.client),
                        observer.notice,
                    )
                    return driver.drive(client, fleet, recorder, patience, tick)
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
            cluster, lost = connect.remote(self.scheduler), True


def run(
    study: Study, store: Any, client: Any = None, *, workers: int | None = None, rerun: bool = False
) -> "xr.Dataset":
    """Run what the store lacks, on a Dask client or on a local cluster of `workers`, and return the dataset.

    Bad input raises `InputError`. A run that stops early raises `RuntimeError`, with its results kept.
    """
    if not isinstance(study, Study):
        raise InputError(f"study is {study!r}; give a bench.Study")
    if client is not None and not hasattr(client, "nthreads"):
        raise InputError(f"client is {client!r}; give a dask.distributed.Client")
    workers = None if workers is None else whole("workers", workers, 1)
    submission = Submission(study, open_files(store), client, None, workers, flag("rerun", rerun))
    plan = submission.run(_Quiet())
    if submission.stopped:
        raise RuntimeError(f"{store}: {submission.stopped}; finished results are kept, and running again resumes")
    return to_dataset(plan.table)
