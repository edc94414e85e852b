"""Share a kernel's rows among threads.

Kernels release the GIL and run on plain Python threads, which wait for one another at barriers inside the kernel.
Unlike OpenMP's, these threads sleep between calls, yield the core while they wait, survive a fork, need no system
library, and use the same compiled code as one thread does.

Python starts the work, with `over_rows` if the rows are independent, and otherwise with `run_on_threads`. A kernel
that is started by the latter takes a `ThreadGroup`, and uses `tile` and `barrier` to keep clear of the other threads.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from kernels.intrinsics import (
    Arguments,
    Builder,
    Context,
    Definition,
    NumbaType,
    Signature,
    TypingContext,
    Value,
    element_pointer,
    intrinsic,
)
from kernels.jit import helper, inline

T = TypeVar("T")

NODES_PER_THREAD = 100_000
"""With fewer nodes than this to each thread, waking a thread for one pass costs more than it saves."""

_COUNTER_PITCH = 16
"""The threads' counters lie this many integers apart, so that no two share a cache line."""
_FINISHED = 2**62
"""The counter of a thread that has left its kernel. It is beyond every barrier, so nobody waits for that thread."""
_SPINS_BEFORE_YIELDING = 2000
"""A waiting thread reads the counters this often before it starts to offer its core to others. The value is tuned."""
_POOL_SIZE = 4096
"""In effect no limit. All threads of a group must run at once, or they would wait at a barrier for ever."""
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ThreadGroup(NamedTuple):
    """What one thread knows of the group of threads that run a kernel together."""

    number: int
    """This thread's number, from 0."""
    counts: np.ndarray
    """Shared by the group, with a row for each thread. Column 0 counts the barriers that the thread has reached."""


class Tile(NamedTuple):
    """A thread's rows in a pipeline. Stage s covers the rows i with low + s·low_slope ≤ i < high + s·high_slope."""

    low: int
    high: int
    low_slope: int
    high_slope: int


_SINGLE_THREAD = ThreadGroup(0, np.zeros((1, _COUNTER_PITCH), np.int64))


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """Return this process's pool. A forked child has none of its parent's threads, so its id gets it a new pool."""
    return ThreadPoolExecutor(_POOL_SIZE, thread_name_prefix="kernel")


def useful_threads(threads: int, nodes: int) -> int:
    """Return how many of `threads` are worth waking for one pass over this many nodes."""
    return max(1, min(threads, nodes // NODES_PER_THREAD, _CORES))


def run_on_threads(work: Callable[[ThreadGroup], T], threads: int) -> list[T]:
    """Call `work` on each thread of a new group, and return the results in order. The caller is thread 0."""
    if threads == 1:
        return [work(_SINGLE_THREAD)]
    counts = np.zeros((threads, _COUNTER_PITCH), np.int64)

    def run_member(number: int) -> T:
        try:
            return work(ThreadGroup(number, counts))
        finally:
            counts[number, 0] = _FINISHED

    try:
        others = [_pool(os.getpid()).submit(run_member, number) for number in range(1, threads)]
        own_result = run_member(0)
        return [own_result, *(other.result() for other in others)]
    finally:
        # After an error or an interrupt, some threads may never have started. Release those that wait for them.
        counts[:, 0] = _FINISHED


def over_rows(work: Callable[[int, int], T], rows: int, threads: int) -> list[T]:
    """Call `work(first, last)` on equal shares of independent rows, first ≤ i < last. Return the results in order."""
    if threads == 1:
        return [work(0, rows)]

    def work_on_share(group: ThreadGroup) -> T:
        first = rows * group.number // threads
        last = rows * (group.number + 1) // threads
        return work(first, last)

    return run_on_threads(work_on_share, threads)


def _counter_pointer(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
    """Emit the address of counts[number, 0], for a call whose arguments are `counts` and `number`."""
    counts, number = args
    index = builder.mul(number, number.type(_COUNTER_PITCH))
    return element_pointer(context, builder, signature.args[0], counts, index)


@intrinsic
def _increment_counter(typing: TypingContext, counts: NumbaType, number: NumbaType) -> Definition:
    """Add one to a thread's counter atomically, and return its value before."""

    def emit(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
        pointer = _counter_pointer(context, builder, signature, args)
        return builder.atomic_rmw("add", pointer, ir.IntType(64)(1), "seq_cst")

    return types.int64(counts, types.int64), emit


@intrinsic
def _read_counter(typing: TypingContext, counts: NumbaType, number: NumbaType) -> Definition:
    """Read a thread's counter atomically. All that the thread wrote before it raised the counter is then visible."""

    def emit(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
        pointer = _counter_pointer(context, builder, signature, args)
        return builder.load_atomic(pointer, "acquire", align=8, typ=ir.IntType(64))

    return types.int64(counts, types.int64), emit


@intrinsic
def _yield_core(typing: TypingContext) -> Definition:
    """Let the operating system run another thread on this core."""

    def emit(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
        name = "SwitchToThread" if os.name == "nt" else "sched_yield"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), name)
        return builder.call(function, [])

    return types.int32(), emit


@helper
def barrier(group: ThreadGroup) -> None:
    """Wait until every thread of the group has reached as many barriers as this one."""
    number, counts = group
    if len(counts) > 1:
        passed = _increment_counter(counts, number)
        spins = 0
        for other in range(len(counts)):
            while _read_counter(counts, other) <= passed:
                spins += 1
                if spins > _SPINS_BEFORE_YIELDING:
                    _yield_core()


@inline
def tile(group: ThreadGroup, rows: int, stages: int, phase: int) -> Tile:
    """Return this thread's rows in phase 0 or 1 of a pipeline of `stages` stages, by split (trapezoidal) tiling.

    Row i of a stage may read rows i - 1 to i + 1 of the stage before. In phase 0 each thread takes a strip that
    narrows by a row a stage at its inner ends, and so needs nothing from another thread. After a `barrier`, phase 1
    fills the wedges between the strips, and another `barrier` must follow. With three threads:

        stage 3   0 0 0 0 0 0 0 w w w w w w 1 1 1 1 W W W W W W 2 2 2 2 2 2 2      0, 1, 2: the threads' strips
        stage 2   0 0 0 0 0 0 0 0 w w w w 1 1 1 1 1 1 W W W W 2 2 2 2 2 2 2 2      w: thread 1's wedge
        stage 1   0 0 0 0 0 0 0 0 0 w w 1 1 1 1 1 1 1 1 W W 2 2 2 2 2 2 2 2 2      W: thread 2's wedge
        stage 0   0 0 0 0 0 0 0 0 0 0 1 1 1 1 1 1 1 1 1 1 2 2 2 2 2 2 2 2 2 2
                  rows →

    A thread with nothing to do gets an empty tile, whose `high` is 0.
    """
    number = group.number
    # A strip must be wide enough to keep its two wedges apart. So few rows may leave some threads without one.
    narrowest = 2 * stages + 2
    strips = max(1, min(len(group.counts), rows // narrowest))
    if number >= strips or (phase == 1 and number == 0):
        return Tile(0, 0, 0, -1)
    low = rows * number // strips
    if phase == 1:
        return Tile(low, low, -1, 1)
    high = rows * (number + 1) // strips
    low_slope = 1 if number > 0 else 0
    high_slope = -1 if number < strips - 1 else 0
    return Tile(low, high, low_slope, high_slope)
