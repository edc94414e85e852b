"""Share a kernel's rows among threads.

Kernels release the GIL and run on plain Python threads, which meet at barriers inside the kernel.
Unlike OpenMP's, these threads sleep between calls, yield the core while they wait, survive a fork,
need no system library, and use the serial kernel's one compilation.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kernels.jit import helper, inline

T = TypeVar("T")


class ThreadGroup(NamedTuple):
    """This thread's number, and a row for each thread that counts the barriers it has reached."""

    number: int
    counts: np.ndarray


class Tile(NamedTuple):
    """A thread's rows in a pipeline: stage s covers low + s·low_slope to high + s·high_slope."""

    low: int
    high: int
    low_slope: int
    high_slope: int


NODES_PER_THREAD = 100_000
"""Below this share, waking a thread for one pass costs more than it saves."""
_ALONE = ThreadGroup(0, np.zeros((1, 16), np.int64))
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_intrinsic: Callable[[Any], Any] = intrinsic


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(4096, thread_name_prefix="kernel")  # a whole team must be able to run at once


def useful_threads(threads: int, nodes: int) -> int:
    """Return how many of `threads` pay on this much work."""
    return max(1, min(threads, nodes // NODES_PER_THREAD, _CORES))


def run_on_threads(work: Callable[[ThreadGroup], T], threads: int) -> list[T]:
    """Call `work` on each of a team's threads, and return the results in order."""
    if threads == 1:
        return [work(_ALONE)]
    counts = np.zeros((threads, 16), np.int64)  # rows this long share no cache line

    def member(number: int) -> T:
        try:
            return work(ThreadGroup(number, counts))
        finally:
            counts[number, 0] = 2**62  # nobody waits for a thread that has left, however it left

    try:
        others = [_pool(os.getpid()).submit(member, number) for number in range(1, threads)]
        return [member(0), *(other.result() for other in others)]
    finally:
        counts[:, 0] = 2**62


def over_rows(work: Callable[[int, int], T], rows: int, threads: int) -> list[T]:
    """Call `work(first, last)` on equal shares of independent rows."""
    if threads == 1:
        return [work(0, rows)]
    return run_on_threads(
        lambda group: work(rows * group.number // threads, rows * (group.number + 1) // threads), threads
    )


def _count(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [builder.mul(args[1], args[1].type(16))])


@_intrinsic
def _arrive(typing: Any, counts: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", _count(context, builder, signature, args), ir.IntType(64)(1), "seq_cst")

    return types.int64(counts, types.int64), emit


@_intrinsic
def _reached(typing: Any, counts: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_count(context, builder, signature, args), "acquire", 8, typ=ir.IntType(64))

    return types.int64(counts, types.int64), emit


@_intrinsic
def _yield_core(typing: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = "SwitchToThread" if os.name == "nt" else "sched_yield"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), name), []
        )

    return types.int32(), emit


@helper
def barrier(group: ThreadGroup) -> None:
    """Wait until every thread of the team has come here."""
    number, counts = group
    if len(counts) > 1:
        before, looks = _arrive(counts, number), 0
        for other in range(len(counts)):
            while _reached(counts, other) <= before:
                looks += 1
                if looks > 2000:
                    _yield_core()


@inline
def tile(group: ThreadGroup, rows: int, stages: int, phase: int) -> Tile:
    """Return this thread's rows in phase 0 or 1 of a pipeline, whose stages read rows i - 1 to i + 1 of the one before.

    In phase 0 each thread takes a strip that narrows by a row a stage, and so needs nothing from its
    neighbours. After a `barrier`, phase 1 fills the wedges between the strips.
    """
    number, strips = group.number, max(1, min(len(group.counts), rows // (2 * stages + 2)))
    low, high = rows * number // strips, rows * (number + 1) // strips
    if number >= strips or (phase == 1 and number == 0):
        return Tile(0, 0, 0, -1)
    return Tile(low, low, -1, 1) if phase else Tile(low, high, int(number > 0), -int(number < strips - 1))
