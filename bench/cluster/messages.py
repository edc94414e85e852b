"""What passes between the driver, a worker and its runner."""

import pickle
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bench.changes.dependencies import UsageReport
from bench.schema import Outcome
from bench.solving.options import Options


class Parcel(NamedTuple):
    """A problem or a method as cloudpickle bytes, which only the runner loads. `own` is false for a built-in."""

    kind: str
    label: str
    content: bytes
    own: bool


@dataclass
class Batch:
    """Tasks of one method."""

    run: str
    method: Parcel
    problems: dict[int, Parcel]
    helpers: bytes  # the pickled folder of the study, and the modules that its functions may import when called
    options: Options
    tasks: list[tuple[int, int, int, int, float, float]]  # cell, problem, M, N, ω, tolerance
    states: dict[int, bytes]
    checkpoint_seconds: float
    memory: int  # what a worker must be able to give a task


class PeerVersion(NamedTuple):
    """The version of the outside library with which a runner solves a batch."""

    version: str | None


class Paused(NamedTuple):
    cell: int
    state: bytes


@dataclass
class Delivery:
    """What became of a batch. A task that is named nowhere here was not started."""

    host: str
    cpu: str
    outcomes: list[Outcome] = field(default_factory=list)
    paused: dict[int, bytes] = field(default_factory=dict)
    seen: list[UsageReport] = field(default_factory=list)
    peer_version: str | None = None
    printed: str = ""
    running: int | None = None  # in an early delivery: the task that is holding up the rest
    crash: tuple[int, str, bool] | None = None  # cell, message, whether it looks like a kill from outside


def frame(message: Any) -> bytes:
    content = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(content).to_bytes(8, "little") + content


def unframe(buffer: bytearray) -> list[Any]:
    """Take the whole messages off the front of a buffer."""
    messages, at = [], 0
    while len(buffer) >= at + 8 and (end := at + 8 + int.from_bytes(buffer[at : at + 8], "little")) <= len(buffer):
        messages.append(pickle.loads(buffer[at + 8 : end]))
        at = end
    del buffer[:at]
    return messages
