"""Run the tasks that a store lacks on a Dask cluster, and survive the failure of any process on the way.

docs/cluster.md describes the behaviour for users. This is the map of the code.

Words
-----
task        One solve: a problem, a method, M, N, ω and a tolerance.
cell        The number that identifies a task: its flat index into the store's six-dimensional table.
batch       Tasks of one method that travel together. To Dask, a whole batch is one task.
slot        Room for one batch to run at a time. As a rule, each thread of a worker is one slot.
outcome     The result of one task, ready to be stored.
checkpoint  The saved state of an unfinished solve, from which any worker can resume it.
delivery    A worker's report on a batch: its outcomes, its checkpoints, and any crash.
own         Written by the user, as opposed to built in.

Processes and messages
----------------------
    store <-- recorder thread <-- DRIVER        sizes and orders the batches; the only writer of the store
                                   |  ^
                    pickled Batch  |  |  the future's result: the pickled Delivery
                                   v  |  Dask events: "started", and at most one early Delivery
                              DASK SCHEDULER    holds the queue, and places each batch on a worker
                                   |  ^
                                   v  |
                               DASK WORKER      watches the clock and the memory; never loads the user's code
                                   |  ^
          Batch, on a pipe (stdin) |  |  on a pipe (stdout): PeerVersion, BatchMarker.BEGIN, then phases,
                                   v  |  UsageReports and lists of Outcomes and Checkpoints, BatchMarker.END
                                  RUNNER        discretises, solves and measures; a child process of the worker

A thread cannot be killed, and a segmentation fault takes its whole process down. That is why tasks run in a
runner, and not in the worker. On a local cluster, the scheduler and the workers are threads in the driver's
process, and only the runners are separate.

When a process dies
-------------------
runner      The worker delivers what had finished, and names the task that was running. The driver tries that task
            again, and queues the rest of the batch anew. A task that keeps crashing gets the status `error`.
            If the worker itself killed the runner, for a timeout or for memory, the task fails at once.
worker      Its runners die with it, and Dask starts its batches on other workers. A batch that keeps being lost is
            halved again and again, so that only a task that was lost alone can be blamed.
scheduler   The driver takes back every unfinished task. If it was given the scheduler's address it reconnects and
            goes on, and otherwise it stops.
driver      Dask forgets its batches, and the workers kill the runners of those. The store keeps the outcomes and
            checkpoints that were committed, and the next submission runs only the rest.

Modules
-------
In the driver:
    submit          The entry point: checks a study, plans, locks the store, connects, and starts the driver.
    driver          The main loop: fills Dask's queue, records deliveries, and retries or blames lost tasks.
    rounds          Chooses the grids of a study that states only an accuracy.
    schedule        Chooses the tasks of the next batch, and estimates the time left.
    estimates       Predicts how long each task takes.
    batch_builder   Turns the chosen cells into a Batch.
    batch_queue     Keeps track of the batches that Dask holds, and reports what happens to them.
    worker_pool     Keeps track of the workers, and of which are fit for the study.
    connect         Starts a local cluster, or connects to a scheduler.
    peer_versions   Remembers which versions of outside solvers the workers have.
    observer        Reports progress and warnings to the user.
In a worker:
    worker          Hands one batch to a runner, and supervises it.
    process         Starts one runner, talks to it, and kills it.
    runner_pool     Keeps idle runners for the next batch.
In a runner:
    runner          Runs the tasks.
Shared:
    messages        The data that pass between the processes.
    shipping        Pickles the user's problems and methods in the driver, and unpickles them in a runner.
    dask_types      Names for Dask's objects in annotations.
"""
