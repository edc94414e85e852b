"""The data that pass between the driver, a worker and its runner. The package's docstring draws their routes.

Everything here travels as a pickle. On the pipes between a worker and its runner, each pickle follows its length:

    | length: 8 bytes, little-endian | pickle: `length` bytes | length | pickle | ...
"""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import BinaryIO, NamedTuple, TypedDict

from bench.changes.dependencies import UsageReport
from bench.schema import Outcome
from bench.solving.options import Options

_HEADER_BYTES = 8


# From the driver, through a worker, to its runner.


class PickledItem(NamedTuple):
    """A problem or a method as cloudpickle bytes, which only the runner loads."""

    kind: str  # "problem" or "method"
    label: str
    content: bytes
    own: bool  # false for a built-in, unless it has a user's smoother or preconditioner
    runs_built_in: bool = False  # true for a built-in method, even then


class BatchTask(NamedTuple):
    """One task of a batch."""

    cell: int
    problem_index: int  # a key of `Batch.problems`
    M: int
    N: int
    omega: float  # NaN if the method takes none, or is to choose its own
    tolerance: float


TaskRow = tuple[int, int, int, int, float, float]
"""The fields of a `BatchTask`, in order. Tasks travel as plain tuples, which pickle much faster than named ones."""


@dataclass
class Batch:
    """Tasks of one method, with everything that a runner needs to run them."""

    run: str
    """The id of the submission. It is the topic of the batch's Dask events, and a runner serves only one id."""
    method: PickledItem
    problems: dict[int, PickledItem]
    """The problems that the tasks name, by their index along the table's problem axis."""
    helper_modules: bytes
    """The pickled folder of the study, and the sources of the modules that its functions may import when called."""
    options: Options
    tasks: list[TaskRow]
    """The tasks, in the order in which they run."""
    checkpoints: dict[int, bytes]
    """The saved states of the tasks that resume, by cell."""
    checkpoint_seconds: float
    """How long a solve on a small grid runs before it stops for a checkpoint."""
    task_memory: int
    """The bytes that a worker must be able to give a task, or 0 if any worker will do."""


# From a runner to its worker.


class BatchMarker(Enum):
    """Sent before a batch's first task starts, and after its last result."""

    BEGIN = auto()
    END = auto()


class PeerVersion(NamedTuple):
    """The version of the peer, the outside library that does the work of a batch's method. None if it has none."""

    version: str | None


class Checkpoint(NamedTuple):
    """A solve that has stopped part of the way. `state` is the encoded `Attempt` from which it resumes."""

    cell: int
    state: bytes


TaskResult = Outcome | Checkpoint
RunnerMessage = BatchMarker | PeerVersion | UsageReport | list[TaskResult] | str
"""A string names the phase that a task is entering, one of `bench.solving.phases`. Phases are sent only if the
study has a timeout, which the worker enforces by them."""


# From a worker to the driver.


class WorkerFacts(TypedDict):
    """What a worker says about itself.

    This is how a worker with another release of relaxbench is recognised, so every release must be able to read
    it: it is a plain dictionary, and its keys must not change.
    """

    code: dict[str, str]  # the versions that must equal the driver's; see `machine.required_versions`
    machine: str  # the same for all workers on one machine
    memory: int  # the bytes that one task may take


class Crash(NamedTuple):
    """The death of a runner, and the task that it was running."""

    cell: int
    message: str
    killed_from_outside: bool  # by a signal such as SIGKILL, so the task may be innocent


@dataclass
class Delivery:
    """What became of a batch. A task that is named nowhere here has no result, and must be queued again.

    A batch ends with a final delivery. Before that, a worker may send an early one, so that finished tasks need
    not wait for a slow one. The final delivery repeats the results of the early one.
    """

    host: str
    cpu: str
    outcomes: list[Outcome] = field(default_factory=list)
    checkpoints: dict[int, bytes] = field(default_factory=dict)
    """The states of the solves that stopped part of the way, by cell."""
    usage_reports: list[UsageReport] = field(default_factory=list)
    """The files, modules and packages that the user's problems and methods were seen to use."""
    peer_version: str | None = None
    output: str = ""
    """What the tasks have printed."""
    running_cell: int | None = None
    """In an early delivery, the slow task, which is still running."""
    crash: Crash | None = None


def encode_message(message: Batch | RunnerMessage) -> bytes:
    """Return a message as it is written to a pipe."""
    content = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(content).to_bytes(_HEADER_BYTES, "little") + content


def read_batches(pipe: BinaryIO) -> Iterator[Batch]:
    """Yield the batches that a worker writes to its runner, waiting for each, until the pipe is closed."""
    while length := int.from_bytes(pipe.read(_HEADER_BYTES), "little"):
        yield pickle.loads(pipe.read(length))


def pop_messages(buffer: bytearray) -> list[RunnerMessage]:
    """Remove the complete messages from the front of `buffer`, and return them. An incomplete one stays."""
    messages = []
    position = 0
    while len(buffer) >= position + _HEADER_BYTES:
        start = position + _HEADER_BYTES
        end = start + int.from_bytes(buffer[position:start], "little")
        if end > len(buffer):
            break
        messages.append(pickle.loads(buffer[start:end]))
        position = end
    del buffer[:position]
    return messages
